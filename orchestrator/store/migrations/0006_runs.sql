CREATE TABLE prompts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    spec TEXT NOT NULL
);

CREATE TABLE profiles (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    spec TEXT NOT NULL
);

CREATE TABLE schedules (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    anchor INTEGER NOT NULL DEFAULT 0,      -- Intervals count from here.
    checkpoint INTEGER NOT NULL DEFAULT 0,  -- Every window up to here is settled. It only rises.
    next_at INTEGER,                        -- Null while it is paused.
    spec TEXT NOT NULL,
    submitter TEXT NOT NULL DEFAULT '{}'    -- The folder and environment of whoever added it.
);
CREATE INDEX schedules_due ON schedules (next_at) WHERE next_at IS NOT NULL;

-- The key is what refuses a second run of one window.
CREATE TABLE windows (
    schedule_id INTEGER NOT NULL REFERENCES schedules ON DELETE CASCADE,
    scheduled_for INTEGER NOT NULL,
    outcome TEXT NOT NULL,  -- fired, skipped or failed
    workflow_id INTEGER REFERENCES workflows ON DELETE CASCADE,
    count INTEGER NOT NULL DEFAULT 1,
    note TEXT,
    PRIMARY KEY (schedule_id, scheduled_for)
) WITHOUT ROWID;
CREATE INDEX windows_by_workflow ON windows (workflow_id) WHERE workflow_id IS NOT NULL;

ALTER TABLE workflows ADD COLUMN is_one_off INTEGER NOT NULL DEFAULT 0;  -- Made for a single run.
ALTER TABLE workflows ADD COLUMN triggered_by TEXT NOT NULL DEFAULT 'manual';
ALTER TABLE workflows ADD COLUMN schedule TEXT;
ALTER TABLE workflows ADD COLUMN scheduled_for INTEGER;
ALTER TABLE workflows ADD COLUMN rerun_of INTEGER;
-- A schedule's run that has not been started waits for the one before it.
CREATE INDEX workflows_in_line ON workflows (schedule, id)
    WHERE state = 'created' AND schedule IS NOT NULL;
CREATE INDEX workflows_by_end ON workflows (ended_at);
CREATE INDEX workflows_listed ON workflows (id) WHERE NOT is_direct AND NOT is_one_off;

ALTER TABLE queues ADD COLUMN workspace TEXT;  -- A folder that its jobs take one at a time.

-- These are names as they were at the time, so that history outlives an edit or a removal.
ALTER TABLE jobs ADD COLUMN triggered_by TEXT NOT NULL DEFAULT 'manual';
ALTER TABLE jobs ADD COLUMN schedule TEXT;
ALTER TABLE jobs ADD COLUMN profile TEXT;
ALTER TABLE jobs ADD COLUMN prompt TEXT;
ALTER TABLE jobs ADD COLUMN last_cause TEXT;  -- Of its latest attempt.
ALTER TABLE jobs ADD COLUMN limits_met INTEGER NOT NULL DEFAULT 0;  -- Usage limits spend no `tries`.

CREATE TABLE job_prompts (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    text TEXT NOT NULL
);

-- Work that brought no environment, and is no direct call, came through the API.
UPDATE workflows SET triggered_by = 'api'
WHERE NOT is_direct AND id IN (SELECT workflow_id FROM environments WHERE inherits);
UPDATE jobs SET triggered_by = 'api'
WHERE workflow_id IN (SELECT id FROM workflows WHERE triggered_by = 'api');
UPDATE jobs SET last_cause = (
    SELECT cause FROM attempts WHERE job_id = jobs.id ORDER BY id DESC LIMIT 1
) WHERE status IN (2, 7, 8);

-- A job's status, as the history tells it.
ALTER TABLE jobs ADD COLUMN run_status TEXT AS (CASE status
    WHEN 2 THEN iif(attempt_id > 1, 'retrying', 'queued')
    WHEN 3 THEN 'dispatched'
    WHEN 4 THEN 'running'
    WHEN 5 THEN 'completed'
    WHEN 6 THEN 'failed'
    WHEN 7 THEN iif(last_cause IS NULL, 'canceled', 'killed')
    WHEN 8 THEN iif(last_cause = 'timeout', 'timeout', 'killed')
    WHEN 9 THEN 'skipped'
    WHEN 10 THEN 'pending_failed'
    ELSE 'queued'
END);

CREATE INDEX runs_by_status ON jobs (run_status);
CREATE INDEX runs_by_trigger ON jobs (triggered_by);
CREATE INDEX runs_by_schedule ON jobs (schedule) WHERE schedule IS NOT NULL;
CREATE INDEX runs_by_profile ON jobs (profile) WHERE profile IS NOT NULL;
CREATE INDEX runs_by_prompt ON jobs (prompt) WHERE prompt IS NOT NULL;
CREATE INDEX runs_gated ON jobs (id) WHERE is_gated;

-- The first search after a job was stored adds it here, so that running work pays nothing.
CREATE VIRTUAL TABLE run_texts USING fts5(text, tokenize = 'trigram', columnsize = 0);
CREATE VIRTUAL TABLE run_trigrams USING fts5vocab(run_texts, instance);

CREATE TRIGGER run_text_removed AFTER DELETE ON jobs
BEGIN
    DELETE FROM run_texts WHERE rowid = old.id;
END;

CREATE TABLE samples (
    ticket INTEGER NOT NULL REFERENCES attempts ON DELETE CASCADE,
    time REAL NOT NULL,
    cpu_secs REAL NOT NULL,
    memory INTEGER NOT NULL,
    stdout_offset INTEGER NOT NULL,
    stderr_offset INTEGER NOT NULL,
    PRIMARY KEY (ticket, time)
) WITHOUT ROWID;
