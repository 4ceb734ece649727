-- Tokens, sessions, and who made each change.
CREATE TABLE tokens (
    name TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    scope TEXT NOT NULL,
    hash TEXT UNIQUE,
    parent TEXT,
    created_at REAL NOT NULL,
    created_by TEXT,
    expires_at REAL,
    is_revoked INTEGER NOT NULL DEFAULT 0
) WITHOUT ROWID;

ALTER TABLE events ADD COLUMN author TEXT;
ALTER TABLE attempts ADD COLUMN stopped_by TEXT;
