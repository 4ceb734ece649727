ALTER TABLE lease ADD COLUMN is_service INTEGER NOT NULL DEFAULT 0;  -- Its holder serves all.
ALTER TABLE lease ADD COLUMN settings_file TEXT;
ALTER TABLE lease ADD COLUMN slots INTEGER;  -- The last supervisor's -j, for its replacement.
ALTER TABLE lease ADD COLUMN drainer TEXT;  -- While this process lives, no job is claimed.
ALTER TABLE lease ADD COLUMN is_stopped INTEGER NOT NULL DEFAULT 0;  -- On request: do not restart.

-- Long-running supervisors and servers. One that crashed leaves its row behind.
CREATE TABLE daemons (
    process TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    started_at REAL NOT NULL,
    slots INTEGER,
    url TEXT
) WITHOUT ROWID;

CREATE TABLE submission_keys (
    key TEXT PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE
) WITHOUT ROWID;
CREATE INDEX keys_by_workflow ON submission_keys (workflow_id);

-- Places in the event log: how far it has been pruned, and how far notifications have been made.
CREATE TABLE bookmarks (name TEXT PRIMARY KEY, event_id INTEGER NOT NULL) WITHOUT ROWID;

-- A notification stays here until it has been delivered.
CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY,
    target TEXT NOT NULL,  -- A digest, because a URL may hold a secret.
    failures INTEGER NOT NULL DEFAULT 0,
    not_before REAL NOT NULL DEFAULT 0,
    body TEXT NOT NULL
);
CREATE INDEX deliveries_due ON deliveries (target, not_before);

-- Totals for metrics, which pruning leaves alone. `bound` is a histogram's upper bound.
CREATE TABLE attempt_totals (
    outcome TEXT NOT NULL,
    is_retry INTEGER NOT NULL,
    bound REAL NOT NULL,
    n INTEGER NOT NULL,
    seconds REAL NOT NULL,
    PRIMARY KEY (outcome, is_retry, bound)
) WITHOUT ROWID;

CREATE TRIGGER attempt_ended AFTER UPDATE OF ended_at ON attempts
BEGIN
    INSERT INTO attempt_totals
    SELECT coalesce(new.cause, 'success'), new.attempt_id > 1, CASE
        WHEN took <= 0.1 THEN 0.1 WHEN took <= 1 THEN 1 WHEN took <= 10 THEN 10
        WHEN took <= 60 THEN 60 WHEN took <= 600 THEN 600 WHEN took <= 3600 THEN 3600
        WHEN took <= 86400 THEN 86400 ELSE 9e999
    END, 1, took
    FROM (SELECT max(0, new.ended_at - new.started_at) AS took) WHERE true
    ON CONFLICT (outcome, is_retry, bound)
    DO UPDATE SET n = n + 1, seconds = seconds + excluded.seconds;
END;

ALTER TABLE jobs ADD COLUMN ready_at REAL;

CREATE TRIGGER job_became_ready AFTER UPDATE OF status ON jobs
WHEN new.status = 2 AND old.status NOT IN (2, 3)
BEGIN
    UPDATE jobs SET ready_at = coalesce(not_before, (julianday('now') - 2440587.5) * 86400)
    WHERE id = new.id;
END;

CREATE TRIGGER workflow_ended AFTER UPDATE OF state ON workflows WHEN new.state = 'done'
BEGIN
    DELETE FROM attendants WHERE workflow_id = new.id;
END;
