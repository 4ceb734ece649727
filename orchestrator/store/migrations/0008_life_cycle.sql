ALTER TABLE jobs ADD COLUMN reason TEXT;
ALTER TABLE jobs ADD COLUMN kind TEXT NOT NULL DEFAULT 'command';
ALTER TABLE events ADD COLUMN reason TEXT;
ALTER TABLE workflows ADD COLUMN job_defaults TEXT NOT NULL DEFAULT '{}';
ALTER TABLE daemons ADD COLUMN version TEXT NOT NULL DEFAULT '0.1.0';

ALTER TABLE jobs RENAME COLUMN failures TO handler_retries_used;
ALTER TABLE jobs RENAME COLUMN tries TO own_retries_used;
ALTER TABLE jobs RENAME COLUMN losses TO lost_attempts;
ALTER TABLE jobs RENAME COLUMN limits_met TO usage_limit_hits;
ALTER TABLE verdicts RENAME COLUMN ticket TO attempt_row_id;
ALTER TABLE samples RENAME COLUMN ticket TO attempt_row_id;

UPDATE jobs SET kind = 'hook' WHERE hook != '';
UPDATE jobs SET kind = 'prompt' WHERE profile IS NOT NULL;
UPDATE jobs SET kind = 'agent_call' WHERE id IN (SELECT job_id FROM tasks);

-- Until now the reason was only in the wording of the note. This is the last code to read that.
CREATE TEMP TABLE reasons AS
SELECT status, note, CASE
    WHEN note = 'reset' THEN 'reset'
    WHEN note = 'reinitialized' THEN 'reinitialized'
    WHEN status IN (1, 2, 9) AND (
        note IN ('requeued', 'recovered', 'retried on request') OR note GLOB 'retried by *'
    ) THEN 'retry_requested'
    WHEN status IN (1, 2) THEN iif(note = 'interrupted', 'interrupted', 'retry')
    WHEN note = 'canceled on request' THEN 'canceled_by_user'
    WHEN status IN (6, 7) AND (
        note GLOB 'Agent ''*'' is temporarily unavailable *'
        OR note GLOB 'the supervisor cannot call it: *'
    ) THEN 'rejected'
    WHEN status = 7 THEN 'dependency_failed'
    WHEN status = 6 AND note GLOB '*; given up by *' THEN 'given_up'
    WHEN status = 6 AND note GLOB '*; no retries are left' THEN 'retries_exhausted'
    WHEN status = 6 AND (note GLOB '*; max_lost_attempts is *' OR note = 'its runner is gone')
        THEN 'lost'
    WHEN status IN (6, 8, 10) THEN 'attempt_failed'
END AS reason
FROM (
    SELECT status, note FROM jobs WHERE note IS NOT NULL
    UNION SELECT status, note FROM events WHERE note IS NOT NULL AND job_id IS NOT NULL
);
CREATE INDEX temp.reasons_by_note ON reasons (note, status);

UPDATE jobs SET reason = (
    SELECT reason FROM reasons r WHERE r.note = jobs.note AND r.status = jobs.status
) WHERE note IS NOT NULL;
UPDATE events SET reason = (
    SELECT reason FROM reasons r WHERE r.note = events.note AND r.status = events.status
) WHERE note IS NOT NULL AND job_id IS NOT NULL;
UPDATE events SET reason = iif(status = 'unhealthy', 'circuit_opened', 'circuit_closed')
WHERE type = 'agent_health_changed' AND (status = 'unhealthy') != (note = 'unhealthy');
DROP TABLE reasons;

DROP TRIGGER job_updated;
CREATE TRIGGER job_updated AFTER UPDATE OF status ON jobs WHEN new.status != old.status
BEGIN
    UPDATE job_counts SET n = n - 1
    WHERE workflow_id = old.workflow_id AND hook = old.hook AND status = old.status;
    INSERT INTO job_counts VALUES (new.workflow_id, new.hook, new.status, 1)
    ON CONFLICT (workflow_id, hook, status) DO UPDATE SET n = n + 1;
    INSERT INTO events (type, workflow_id, job_id, status, attempt_id, note, reason)
    VALUES (CASE new.hook WHEN '' THEN 'job_updated' ELSE 'hook_updated' END,
            new.workflow_id, new.id, new.status, new.attempt_id, new.note, new.reason);
END;

-- The order in which triggers are made decides the order of their events, so it is kept.
DROP TRIGGER task_updated;
CREATE TRIGGER task_updated AFTER UPDATE OF status ON jobs
WHEN new.is_gated AND new.status != old.status
BEGIN
    UPDATE plans SET status = 'running'
    WHERE workflow_id = new.workflow_id AND status = 'pending' AND new.status = 3;
    INSERT INTO events (type, workflow_id, job_id, status, attempt_id, note, reason)
    SELECT 'task_updated', new.workflow_id, new.id, new.status, new.attempt_id, new.note, new.reason
    FROM tasks WHERE job_id = new.id;
END;

DROP TRIGGER plan_follows_workflow;
CREATE TRIGGER plan_follows_workflow AFTER UPDATE OF state ON workflows
WHEN new.state != old.state AND new.state != 'paused'
BEGIN
    UPDATE plans SET status = CASE
        WHEN new.state = 'active' THEN 'pending'
        WHEN EXISTS (
            SELECT 1 FROM job_counts
            WHERE workflow_id = new.id AND hook = '' AND status IN (6, 8) AND n > 0
        ) OR new.is_direct AND EXISTS (
            SELECT 1 FROM jobs WHERE workflow_id = new.id AND reason = 'rejected'
        ) THEN 'failed'
        WHEN EXISTS (
            SELECT 1 FROM job_counts WHERE workflow_id = new.id AND hook = '' AND status = 7 AND n > 0
        ) THEN 'cancelled'
        ELSE 'succeeded'
    END
    WHERE workflow_id = new.id;
END;
