"""schema.sql shows what the migrations make, and the released migrations never change."""

import hashlib
import re
import sqlite3
from contextlib import closing

from orchestrator.store.db.migrating import MIGRATIONS, SCHEMA


def definitions(script):
    """Return each object's SQL as a list of tokens, which leaves out comments and spacing."""
    with closing(sqlite3.connect(":memory:")) as db:
        db.executescript(script)
        rows = db.execute("SELECT name, sql FROM sqlite_master WHERE sql IS NOT NULL").fetchall()
        seeds = {"rows": [line for line in db.iterdump() if line.startswith('INSERT INTO "')]}
    return seeds | {name: re.findall(r"\w+|\S", re.sub(r"--.*", "", sql)) for name, sql in rows}


def test_the_schema_file_is_what_the_migrations_make():
    migrated = definitions("\n".join(path.read_text() for path in MIGRATIONS))
    assert "reason" in migrated["jobs"]
    assert definitions(SCHEMA.read_text()) == migrated


def test_the_released_migrations_are_unchanged():
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in MIGRATIONS[:7])).hexdigest()
    assert digest == "2d42a4864d184de203fe4f2873823b8238c8aac9583276006b6bd2c5c452271d"
