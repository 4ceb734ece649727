"""Maintains the full-text index of the run history.

A search scans the newest jobs, so it seldom has to write. Once those are many, it indexes them.
"""

from orchestrator.store.db.conditions import policy_key
from orchestrator.store.db.rows import Transaction, scalar

_MOST_TRIGRAMS = 64
_BATCH = 5_000
_MOST_SCANNED = 1_000
TEXT = f"""substr(
    j.name || char(10) || w.name || char(10) || coalesce(j.profile, '') || char(10)
    || coalesce(j.prompt, '') || char(10) || coalesce(j.schedule, '') || char(10)
    || coalesce({policy_key("folder")}, w.folder) || char(10)
    || j.command || char(10) || coalesce(p.text, ''), 1, 20000)
    || char(10, 10)"""  # So that each of its characters begins a trigram.
JOINS = """CROSS JOIN workflows w ON w.id = j.workflow_id
    LEFT JOIN job_prompts p ON p.job_id = j.id"""
_INDEX = f"""INSERT OR REPLACE INTO run_texts (rowid, text)
    SELECT j.id, {TEXT} FROM jobs j {JOINS} WHERE j.hook = ''"""


def query_for(db: Transaction, text: str) -> str | None:
    """Return the full-text query that finds `text`.

    Return None if the text is so short and so common that scanning the runs is faster.
    """
    phrases = [text] if len(text) >= 3 else _trigrams(db, text.lower())
    if len(phrases) > _MOST_TRIGRAMS:
        return None
    return " OR ".join('"' + one.replace('"', '""') + '"' for one in phrases or [text])


def is_behind(db: Transaction) -> bool:
    """Return whether more jobs are missing from the index than a search should scan."""
    sql = f"SELECT 1 FROM jobs WHERE id > ? AND hook = '' LIMIT 1 OFFSET {_MOST_SCANNED}"
    return bool(scalar(db, sql, (last_indexed(db),)))


def catch_up(db: Transaction) -> None:
    """Index the next batch of jobs. One batch is short enough not to hold up running work."""
    db.execute(f"{_INDEX} AND j.id > ? ORDER BY j.id LIMIT {_BATCH}", (last_indexed(db),))


def refresh(db: Transaction, workflow_id: int) -> None:
    """Reindex a workflow's jobs after they have been edited."""
    db.execute(f"{_INDEX} AND j.workflow_id = ? AND j.id <= ?", (workflow_id, last_indexed(db)))


def _trigrams(db: Transaction, start: str) -> list[str]:
    """Return the indexed trigrams that begin with `start`, stopping if there are too many.

    Each query seeks to the next distinct term, so the cost does not grow with their occurrences.
    """
    found: list[str] = []
    sql, least = "SELECT term FROM run_trigrams WHERE term >= ? LIMIT 1", start
    while (term := scalar(db, sql, (least,)) or "").startswith(start):
        found.append(term)
        if len(found) > _MOST_TRIGRAMS:
            break
        least = term + " "
    return found


def last_indexed(db: Transaction) -> int:
    """Return the id of the newest job in the index."""
    return int(scalar(db, "SELECT rowid FROM run_texts ORDER BY rowid DESC LIMIT 1") or 0)
