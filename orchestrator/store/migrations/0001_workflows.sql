-- Times are seconds since 1970. Job statuses are the numbers in protocol/status.py:
-- 0 uninitialized, 1 blocked, 2 ready, 3 pending, 4 running, 5 completed, 6 failed, 7 canceled,
-- 8 terminated, 9 disabled, 10 pending_failed.

CREATE TABLE workflows (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    spec TEXT NOT NULL,
    state TEXT NOT NULL DEFAULT 'created',
    run_id INTEGER NOT NULL DEFAULT 1,
    folder TEXT NOT NULL,
    output_dir TEXT NOT NULL,
    umask INTEGER,
    max_parallel INTEGER,
    gpus TEXT NOT NULL DEFAULT '',         -- Those that whoever started it could see.
    last_turn INTEGER NOT NULL DEFAULT 0,  -- Its latest ticket. The lowest goes first in a tie.
    created_at REAL NOT NULL,
    started_at REAL,
    ended_at REAL
);
CREATE INDEX workflows_active ON workflows (id) WHERE state = 'active';

-- Apart from the workflow, so that no query that shows one can show this.
CREATE TABLE environments (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    inherits INTEGER NOT NULL,  -- The variables go over the supervisor's own.
    variables TEXT NOT NULL     -- A null is a secret, which the supervisor has under that name.
);

-- Jobs of one workflow that ask for the same. If the first does not fit, none does.
CREATE TABLE queues (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    num_cpus INTEGER NOT NULL,
    memory INTEGER NOT NULL,
    num_gpus INTEGER NOT NULL,
    num_nodes INTEGER NOT NULL,
    is_for_actions INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX queues_by_workflow ON queues (workflow_id);

-- A set of jobs that others wait for. Jobs that wait for the same set share one, so that
-- a stage of m jobs after a stage of n costs m + n and not m * n.
CREATE TABLE barriers (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    size INTEGER NOT NULL,
    unready INTEGER NOT NULL,
    unfinished INTEGER NOT NULL,
    failed INTEGER NOT NULL DEFAULT 0,
    has_changed INTEGER NOT NULL DEFAULT 0
);
CREATE INDEX barriers_by_workflow ON barriers (workflow_id);
CREATE INDEX barriers_to_open ON barriers (id) WHERE has_changed AND unfinished = 0;

CREATE TABLE barrier_members (
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    barrier_id INTEGER NOT NULL REFERENCES barriers ON DELETE CASCADE,
    PRIMARY KEY (job_id, barrier_id)
) WITHOUT ROWID;
CREATE INDEX members_by_barrier ON barrier_members (barrier_id);

CREATE TABLE failure_handlers (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,
    rules TEXT NOT NULL,
    UNIQUE (workflow_id, name)
);

CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,
    status INTEGER NOT NULL DEFAULT 0 CHECK (status BETWEEN 0 AND 10),
    note TEXT,                       -- Why it has that status, in words.
    hook TEXT NOT NULL DEFAULT '',   -- 'action' or 'recovery', for a job that the engine added.
    parent_id INTEGER,               -- The job that a recovery script is for.
    queue_id INTEGER NOT NULL,
    barrier_id INTEGER,
    handler_id INTEGER,
    priority INTEGER NOT NULL DEFAULT 0,
    is_disabled INTEGER NOT NULL DEFAULT 0,
    cancel_on_failure INTEGER NOT NULL DEFAULT 1,
    timeout_secs REAL,
    memory_limit INTEGER,
    attempt_id INTEGER NOT NULL DEFAULT 1,
    failures INTEGER NOT NULL DEFAULT 0,  -- Attempts that spent a retry.
    losses INTEGER NOT NULL DEFAULT 0,    -- Attempts whose worker died.
    not_before REAL,
    held_by INTEGER,                 -- The recovery script that must end before it runs again.
    policy TEXT NOT NULL,
    command TEXT NOT NULL
);
CREATE UNIQUE INDEX jobs_by_name ON jobs (name, workflow_id) WHERE hook = '';
CREATE INDEX jobs_by_workflow ON jobs (workflow_id);
CREATE INDEX jobs_by_barrier ON jobs (barrier_id) WHERE barrier_id IS NOT NULL;
CREATE INDEX jobs_blocked ON jobs (workflow_id, priority) WHERE status = 1;
CREATE INDEX jobs_backing_off ON jobs (not_before) WHERE not_before IS NOT NULL;
CREATE INDEX jobs_ready ON jobs (queue_id, priority DESC, id)
    WHERE status = 2 AND not_before IS NULL AND held_by IS NULL;

CREATE TABLE job_counts (
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    hook TEXT NOT NULL,
    status INTEGER NOT NULL,
    n INTEGER NOT NULL,
    PRIMARY KEY (workflow_id, hook, status)
) WITHOUT ROWID;

-- A row is made when the job is claimed, so that an attempt is counted before it can do harm.
-- Its id is the ticket that the worker holds, and is never used again.
CREATE TABLE attempts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    run_id INTEGER NOT NULL,
    attempt_id INTEGER NOT NULL,
    gpus TEXT NOT NULL DEFAULT '',
    stdout TEXT,
    stderr TEXT,
    stop TEXT,                       -- 'canceled' or 'interrupted', once someone has asked.
    stop_at_once INTEGER NOT NULL DEFAULT 0,
    saw_reboot INTEGER NOT NULL DEFAULT 0,
    claimed_at REAL NOT NULL,
    started_at REAL,
    ended_at REAL,
    exit_code INTEGER,
    cause TEXT,
    error TEXT,
    cpu_secs REAL,
    peak_memory INTEGER
);
CREATE INDEX attempts_by_job ON attempts (job_id);
CREATE UNIQUE INDEX attempts_open ON attempts (job_id) WHERE ended_at IS NULL;

CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,
    path TEXT NOT NULL,
    UNIQUE (workflow_id, name)
);

CREATE TABLE job_files (
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    file_id INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    is_output INTEGER NOT NULL,
    PRIMARY KEY (job_id, file_id, is_output)
) WITHOUT ROWID;
CREATE INDEX job_files_by_file ON job_files (file_id, is_output);

CREATE TABLE user_data (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT,
    is_ephemeral INTEGER NOT NULL,
    updated_at REAL NOT NULL,
    data TEXT NOT NULL,
    UNIQUE (workflow_id, name)
);

CREATE TABLE job_user_data (
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    user_data_id INTEGER NOT NULL REFERENCES user_data ON DELETE CASCADE,
    is_output INTEGER NOT NULL,
    PRIMARY KEY (job_id, user_data_id, is_output)
) WITHOUT ROWID;
CREATE INDEX job_user_data_by_record ON job_user_data (user_data_id);

CREATE TABLE schedulers (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT,
    spec TEXT NOT NULL,
    UNIQUE (workflow_id, name)
);

CREATE TABLE actions (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    number INTEGER NOT NULL,         -- Its place in the file, from 1.
    trigger_type TEXT NOT NULL,
    action_type TEXT NOT NULL,
    barrier_id INTEGER,
    is_spent INTEGER NOT NULL DEFAULT 0,
    spec TEXT NOT NULL
);
CREATE INDEX actions_by_workflow ON actions (workflow_id);

CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL NOT NULL DEFAULT ((julianday('now') - 2440587.5) * 86400),
    type TEXT NOT NULL,
    workflow_id INTEGER,
    job_id INTEGER,
    status,                          -- A job's number, or a word.
    attempt_id INTEGER,
    note TEXT
);
CREATE INDEX events_by_workflow ON events (workflow_id);

CREATE TABLE lease (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    epoch INTEGER NOT NULL,
    holder TEXT,                     -- The latest one: pid, start time and boot id.
    expires_at REAL NOT NULL
);
INSERT INTO lease VALUES (1, 0, NULL, 0);

-- The processes that wait for a workflow. A supervisor inside `orch run` serves only these.
CREATE TABLE attendants (
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    process TEXT NOT NULL,
    PRIMARY KEY (workflow_id, process)
) WITHOUT ROWID;

-- Counts, barriers and events follow from a status in the same statement, whoever changes it.

CREATE TRIGGER job_added AFTER INSERT ON jobs
BEGIN
    INSERT INTO job_counts VALUES (new.workflow_id, new.hook, new.status, 1)
    ON CONFLICT (workflow_id, hook, status) DO UPDATE SET n = n + 1;
END;

CREATE TRIGGER job_updated AFTER UPDATE OF status ON jobs WHEN new.status != old.status
BEGIN
    UPDATE job_counts SET n = n - 1
    WHERE workflow_id = old.workflow_id AND hook = old.hook AND status = old.status;
    INSERT INTO job_counts VALUES (new.workflow_id, new.hook, new.status, 1)
    ON CONFLICT (workflow_id, hook, status) DO UPDATE SET n = n + 1;
    INSERT INTO events (type, workflow_id, job_id, status, attempt_id, note)
    VALUES (CASE new.hook WHEN '' THEN 'job_updated' ELSE 'hook_updated' END,
            new.workflow_id, new.id, new.status, new.attempt_id, new.note);
END;

CREATE TRIGGER member_updated AFTER UPDATE OF status ON jobs
WHEN (new.status <= 1) != (old.status <= 1)
    OR new.status BETWEEN 5 AND 9 OR old.status BETWEEN 5 AND 9
BEGIN
    UPDATE barriers SET
        unready = unready + (new.status <= 1) - (old.status <= 1),
        unfinished = unfinished + (old.status BETWEEN 5 AND 9) - (new.status BETWEEN 5 AND 9),
        failed = failed + (new.status BETWEEN 6 AND 8) - (old.status BETWEEN 6 AND 8),
        has_changed = 1
    WHERE id IN (SELECT barrier_id FROM barrier_members WHERE job_id = new.id);
END;

CREATE TRIGGER workflow_added AFTER INSERT ON workflows
BEGIN
    INSERT INTO events (type, workflow_id, status) VALUES ('workflow_updated', new.id, new.state);
END;

CREATE TRIGGER workflow_updated AFTER UPDATE OF state ON workflows WHEN new.state != old.state
BEGIN
    INSERT INTO events (type, workflow_id, status) VALUES ('workflow_updated', new.id, new.state);
END;
