ALTER TABLE workflows ADD COLUMN on_slurm INTEGER NOT NULL DEFAULT 0;  -- In allocations alone.
ALTER TABLE workflows ADD COLUMN slurm_profile TEXT;

ALTER TABLE actions ADD COLUMN is_recovery INTEGER NOT NULL DEFAULT 0;
-- It was planned, and asks only for as many allocations as its scheduler lacks.
ALTER TABLE actions ADD COLUMN tops_up INTEGER NOT NULL DEFAULT 0;

-- requested -> submitting -> pending -> active -> ended
CREATE TABLE allocations (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    scheduler TEXT NOT NULL,
    tag TEXT NOT NULL UNIQUE,  -- Its Slurm job's name, by which it is found if sbatch goes wrong.
    state TEXT NOT NULL DEFAULT 'requested',
    submitter TEXT,            -- The last process that tried to submit it.
    slurm_job_id TEXT,
    is_unwanted INTEGER NOT NULL DEFAULT 0,
    has_worked INTEGER NOT NULL DEFAULT 0,
    note TEXT,
    created_at REAL NOT NULL,
    ended_at REAL,
    scheduler_spec TEXT NOT NULL,
    action_spec TEXT NOT NULL
);
CREATE INDEX allocations_by_workflow ON allocations (workflow_id);
CREATE INDEX allocations_live ON allocations (id) WHERE state != 'ended';

CREATE TABLE runners (
    id TEXT PRIMARY KEY,
    session INTEGER NOT NULL,  -- Rises with each connection, and fences the one before.
    state TEXT NOT NULL,       -- connected, away or gone
    allocation TEXT,           -- Its tag.
    last_seen REAL NOT NULL,
    offer TEXT NOT NULL
) WITHOUT ROWID;

ALTER TABLE attempts ADD COLUMN runner_id TEXT;    -- Null on the supervisor's own machine.
ALTER TABLE attempts ADD COLUMN stderr_tail TEXT;  -- From a runner, whose logs may be out of reach.

CREATE TRIGGER workflow_needs_no_nodes AFTER UPDATE OF state ON workflows WHEN new.state = 'done'
BEGIN
    UPDATE allocations SET is_unwanted = 1 WHERE workflow_id = new.id AND state != 'ended';
END;
