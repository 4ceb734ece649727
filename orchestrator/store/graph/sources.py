"""Keeps the text that each workflow was made from."""

import hashlib

from msgspec import UnsetType

from orchestrator.spec.graph import Source
from orchestrator.store.db.rows import Transaction, insert


def keep(db: Transaction, workflow_id: int, source: Source | UnsetType) -> None:
    """Store the workflow's source in place of any earlier one. Equal texts are stored once."""
    db.execute("DELETE FROM sources WHERE workflow_id = ?", (workflow_id,))
    if isinstance(source, Source):
        digest = hashlib.sha256(source.text.encode()).hexdigest()
        db.execute("INSERT OR IGNORE INTO source_texts VALUES (?, ?)", (digest, source.text))
        columns = {"path": source.path, "format": source.format, "digest": digest}
        insert(db, "sources", workflow_id=workflow_id, **columns)


def of(db: Transaction, workflow_id: int) -> Source | None:
    """Return the workflow's source. One from Python, or from an earlier release, has none."""
    sql = """SELECT text, format, path FROM sources JOIN source_texts USING (digest)
        WHERE workflow_id = ?"""
    row = db.execute(sql, (workflow_id,)).fetchone()
    return Source(*row) if row else None
