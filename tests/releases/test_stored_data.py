"""A home folder that release 0.1.0 wrote opens whole, and its work can be finished."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

RELEASE = Path(__file__).with_name("0.1.0")
RENAMED = {
    "jobs.failures": "handler_retries_used",
    "jobs.tries": "own_retries_used",
    "jobs.losses": "lost_attempts",
    "jobs.limits_met": "usage_limit_hits",
    "verdicts.ticket": "attempt_row_id",
    "samples.ticket": "attempt_row_id",
}


@pytest.fixture
def released(orch):
    """The fixture was written under /tmp/fixture, which becomes this test's own folder."""
    orch.home.mkdir()
    shutil.copy(RELEASE / "config.toml", orch.home)
    # The indexed texts stay as they are, since SQLite checks them against their index.
    dump = "".join(
        line if "run_texts" in line else line.replace("/tmp/fixture", str(orch.home.parent))
        for line in (RELEASE / "home.sql").read_text().splitlines(keepends=True)
    )
    with closing(sqlite3.connect(orch.home / "orch.db")) as db:
        db.executescript(dump)
    return orch


def test_every_stored_value_is_kept(released):
    tables = released.sql("SELECT name FROM sqlite_master WHERE sql LIKE 'CREATE TABLE%'")
    columns = [
        (table, column)
        for (table,) in tables
        for (column,) in released.sql("SELECT name FROM pragma_table_info(?)", table)
    ]

    def values(table, column):
        return sorted(released.sql(f"SELECT quote({column}) FROM {table}"))

    before = {pair: values(*pair) for pair in columns}
    assert released.json("doctor")["ok"]
    assert {(t, c): values(t, RENAMED.get(f"{t}.{c}", c)) for t, c in columns} == before


def test_old_rows_get_their_reason_and_kind(released):
    found = {run["id"]: run for run in released.json("history")}
    assert [(r["name"], r["reason"]) for _, r in sorted(found.items()) if r["reason"]] == [
        ("flaky", "retries_exhausted"),
        ("after_flaky", "dependency_failed"),
        ("slow", "attempt_failed"),
        ("doubtful", "attempt_failed"),
        ("hopeless", "given_up"),
        ("middle", "interrupted"),
        ("unwanted", "canceled_by_user"),
        ("ping", "attempt_failed"),
        ("ping", "rejected"),
    ]
    kinds = {run["name"]: run["kind"] for run in found.values() if run["kind"] != "command"}
    assert kinds == {"ask": "prompt", "ping": "agent_call"}
    payloads = [event["payload"] for event in released.json("events")]
    assert all(bool(one.get("note")) == bool(one.get("reason")) for one in payloads)


def test_the_paused_work_is_finished(released):
    released.touch("fixed")
    assert released.json("run", 4, code=1)["counts"] == {"completed": 4, "canceled": 1}
    assert released.words("order") == ["middle", "last"]
    assert released("logs", "ask").stdout == "heard: Say hello\n"


def test_failures_health_and_the_schedule_carry_on(released):
    released.touch("fixed")
    released("reset-status", 2, "--job", "flaky", "--job", "slow")
    assert released.json("run", 2)["counts"] == {"completed": 3}
    released("classify", 3, "--job", "doubtful", "--action", "retry")
    assert released.json("run", 3, code=1)["counts"] == {"completed": 2, "failed": 1}
    assert released.json("user-data", "get", "answer", "-w", 1) == 42
    health = {one["agent_id"]: one["health"] for one in released.json("agents")}
    assert health["broken"] == "unhealthy"
    run = released.json("schedule", "trigger", "yearly")
    assert released("logs", "-f", run["job_id"]).stdout == "heard: Say hello\n"
