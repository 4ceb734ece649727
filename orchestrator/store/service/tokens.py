"""Stores named tokens and dashboard sessions, and finds what a signed credential depends on."""

from msgspec import Struct, structs

from orchestrator.store.db.rows import Transaction, as_json, insert, scalar, select
from protocol.access import TOKEN_UPDATED, Scope, TokenKind

# Sessions of release 0.1.0 have no row until they are used. This row revokes all of those.
_UNLISTED_SESSIONS = "*"


class Token(Struct, frozen=True):
    """A row of the table `tokens`."""

    name: str
    kind: TokenKind
    scope: Scope
    hash: str | None
    parent: str | None
    created_at: float
    created_by: str | None
    expires_at: float | None
    is_revoked: bool = False

    def has_expired(self, now: float) -> bool:
        return self.expires_at is not None and self.expires_at <= now


def named(db: Transaction, name: str) -> Token | None:
    return next(iter(select(db, Token, "SELECT * FROM tokens WHERE name = ?", (name,))), None)


def with_hash(db: Transaction, digest: str) -> Token | None:
    return next(iter(select(db, Token, "SELECT * FROM tokens WHERE hash = ?", (digest,))), None)


def session(db: Transaction, name: str) -> Token | None:
    """Return the session's row, or the row that revokes it, or None if it is not yet listed."""
    return named(db, name) or named(db, _UNLISTED_SESSIONS)


def every(db: Transaction, now: float) -> list[Token]:
    """List the named tokens, expired ones too, and then the sessions that are still good."""
    sql = """SELECT * FROM tokens WHERE NOT is_revoked AND (kind = 'token' OR expires_at > ?)
        ORDER BY kind DESC, created_at"""
    return select(db, Token, sql, (now,))


def add(db: Transaction, token: Token, status: str = "added") -> None:
    insert(db, "tokens", **structs.asdict(token))
    announce(db, token.name, status)


def remove(db: Transaction, name: str) -> None:
    """End a token with the sessions that it opened, or end one session.

    A session keeps its row, since its signature would otherwise still be accepted.
    """
    db.execute("DELETE FROM tokens WHERE name = ? AND kind = 'token'", (name,))
    db.execute("UPDATE tokens SET is_revoked = 1 WHERE ? IN (name, parent)", (name,))


def revoke_sessions(db: Transaction, now: float) -> list[str]:
    """End every session, and return the names of those that were listed."""
    names = [one.name for one in every(db, now) if one.kind == "session"]
    db.execute("UPDATE tokens SET is_revoked = 1 WHERE kind = 'session'")
    db.execute(
        """INSERT OR IGNORE INTO tokens (name, kind, scope, created_at, is_revoked)
        VALUES (?, 'session', 'admin', ?, 1)""",
        (_UNLISTED_SESSIONS, now),
    )
    for name in names:
        announce(db, name, "revoked")
    return names


def forget_sessions(db: Transaction, created_before: float) -> None:
    sql = "DELETE FROM tokens WHERE kind = 'session' AND created_at < ? AND name != ?"
    db.execute(sql, (created_before, _UNLISTED_SESSIONS))


def announce(db: Transaction, name: str, status: str) -> None:
    """Log the change. This event also makes each server check its open connections again."""
    details = as_json({"name": name, "status": status})
    insert(db, "events", type=TOKEN_UPDATED, status=status, details=details)


def runs_jobs_of(db: Transaction, runner_id: str, workflow_id: int) -> bool:
    """Return whether the runner has an open attempt of one of the workflow's jobs."""
    sql = """SELECT 1 FROM attempts INDEXED BY attempts_open CROSS JOIN jobs j ON j.id = job_id
        WHERE ended_at IS NULL AND runner_id = ? AND j.workflow_id = ?"""
    return bool(scalar(db, sql, (runner_id, workflow_id)))


def allocation_lasted_until(db: Transaction, tag: str, moment: float) -> bool:
    """Return whether the allocation exists, and had not ended by this moment."""
    sql = "SELECT 1 FROM allocations WHERE tag = ? AND (state != 'ended' OR ended_at > ?)"
    return bool(scalar(db, sql, (tag, moment)))


def workflow_of(db: Transaction, table: str, record_id: int) -> int | None:
    """Return the workflow that a row of `jobs` or `user_data` belongs to."""
    found: int | None = scalar(db, f"SELECT workflow_id FROM {table} WHERE id = ?", (record_id,))
    return found
