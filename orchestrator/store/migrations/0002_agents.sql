ALTER TABLE queues ADD COLUMN agent TEXT;
ALTER TABLE queues ADD COLUMN circuit TEXT;
CREATE INDEX queues_by_circuit ON queues (circuit) WHERE circuit IS NOT NULL;

-- Made for one request, whose caller waits for it and would rather fail than queue.
ALTER TABLE workflows ADD COLUMN is_direct INTEGER NOT NULL DEFAULT 0;

ALTER TABLE jobs ADD COLUMN is_gated INTEGER NOT NULL DEFAULT 0;  -- It has an agent or a circuit.
ALTER TABLE jobs ADD COLUMN tries INTEGER NOT NULL DEFAULT 0;     -- An agent's own retries, spent.
CREATE INDEX jobs_least_tried ON jobs (queue_id, attempt_id, priority DESC, id)
    WHERE status = 2 AND not_before IS NULL AND held_by IS NULL AND is_gated;

-- A workflow that has agent jobs is also a plan, and those jobs are its tasks.
CREATE TABLE plans (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    id TEXT NOT NULL UNIQUE,
    correlation_id TEXT NOT NULL,
    status TEXT NOT NULL DEFAULT 'draft',
    context TEXT NOT NULL
);

CREATE TABLE tasks (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    id TEXT NOT NULL UNIQUE,
    agent TEXT NOT NULL,
    action TEXT NOT NULL,
    last_error TEXT,
    payload TEXT NOT NULL,
    result TEXT
);
CREATE INDEX tasks_with_errors ON tasks (job_id) WHERE last_error IS NOT NULL;

-- Here times are RFC 3339 text.
CREATE TABLE agent_health (
    tool_name TEXT PRIMARY KEY,
    health TEXT NOT NULL,
    consecutive_failures INTEGER NOT NULL,
    last_failure_at TEXT,
    last_success_at TEXT,
    circuit_open_until TEXT
);

-- When each gate with a rate_per_minute may next let a job start.
CREATE TABLE paces (name TEXT PRIMARY KEY, next_at REAL NOT NULL) WITHOUT ROWID;

ALTER TABLE events ADD COLUMN details TEXT;  -- The payload, of an event that is about no workflow.

CREATE TRIGGER task_updated AFTER UPDATE OF status ON jobs
WHEN new.is_gated AND new.status != old.status
BEGIN
    UPDATE plans SET status = 'running'
    WHERE workflow_id = new.workflow_id AND status = 'pending' AND new.status = 3;
    INSERT INTO events (type, workflow_id, job_id, status, attempt_id, note)
    SELECT 'task_updated', new.workflow_id, new.id, new.status, new.attempt_id, new.note
    FROM tasks WHERE job_id = new.id;
END;

CREATE TRIGGER plan_follows_workflow AFTER UPDATE OF state ON workflows
WHEN new.state != old.state AND new.state != 'paused'
BEGIN
    UPDATE plans SET status = CASE
        WHEN new.state = 'active' THEN 'pending'
        WHEN EXISTS (
            SELECT 1 FROM job_counts
            WHERE workflow_id = new.id AND hook = '' AND status IN (6, 8) AND n > 0
        ) OR new.is_direct AND EXISTS (
            SELECT 1 FROM jobs CROSS JOIN tasks ON job_id = jobs.id
            WHERE workflow_id = new.id AND note = json_extract(last_error, '$.message')  -- Turned away.
        ) THEN 'failed'
        WHEN EXISTS (
            SELECT 1 FROM job_counts WHERE workflow_id = new.id AND hook = '' AND status = 7 AND n > 0
        ) THEN 'cancelled'
        ELSE 'succeeded'
    END
    WHERE workflow_id = new.id;
END;

CREATE TRIGGER plan_added AFTER INSERT ON plans
BEGIN
    INSERT INTO events (type, workflow_id, status)
    VALUES ('plan_updated', new.workflow_id, new.status);
END;

CREATE TRIGGER plan_updated AFTER UPDATE OF status ON plans WHEN new.status != old.status
BEGIN
    INSERT INTO events (type, workflow_id, status)
    VALUES ('plan_updated', new.workflow_id, new.status);
END;
