-- The first job of each queue that has one to start. Triggers keep it, so that a round can read
-- queues in the order in which they are served, and stop once the machine is full.
CREATE TABLE queue_heads (
    queue_id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL,
    rank INTEGER NOT NULL,              -- The job's priority, negated.
    job_id INTEGER NOT NULL,
    needs_cpu INTEGER NOT NULL
);
CREATE INDEX heads_in_order ON queue_heads (workflow_id, rank, job_id);
CREATE INDEX heads_without_cpu ON queue_heads (queue_id) WHERE NOT needs_cpu;
CREATE INDEX workflows_by_turn ON workflows (last_turn) WHERE state = 'active';
CREATE INDEX workflows_with_slots ON workflows (id)
    WHERE state = 'active' AND max_parallel IS NOT NULL;

-- The jobs that could start now.
CREATE VIEW startable AS
SELECT j.queue_id, j.workflow_id, j.priority, -j.priority AS rank, j.id AS job_id,
    q.num_cpus > 0 AS needs_cpu
FROM jobs j CROSS JOIN queues q ON q.id = j.queue_id
WHERE j.status = 2 AND j.not_before IS NULL AND j.held_by IS NULL AND j.hold IS NULL;

INSERT OR IGNORE INTO queue_heads
SELECT queue_id, workflow_id, rank, job_id, needs_cpu FROM startable ORDER BY rank, job_id;

-- These four keep queue_heads, when a ready job (2) may have become its queue's first, or was it.
CREATE TRIGGER head_added AFTER INSERT ON jobs
WHEN new.status = 2 AND NOT EXISTS (SELECT 1 FROM queue_heads
    WHERE queue_id = new.queue_id AND (rank, job_id) < (-new.priority, new.id))
BEGIN
    DELETE FROM queue_heads WHERE queue_id = new.queue_id;
    INSERT INTO queue_heads SELECT queue_id, workflow_id, rank, job_id, needs_cpu FROM startable
    WHERE queue_id = new.queue_id ORDER BY priority DESC, job_id LIMIT 1;
END;

CREATE TRIGGER head_overtaken
AFTER UPDATE OF status, not_before, held_by, hold, queue_id, priority ON jobs
WHEN new.status = 2 AND NOT EXISTS (SELECT 1 FROM queue_heads
    WHERE queue_id = new.queue_id AND (rank, job_id) < (-new.priority, new.id))
BEGIN
    DELETE FROM queue_heads WHERE queue_id = new.queue_id;
    INSERT INTO queue_heads SELECT queue_id, workflow_id, rank, job_id, needs_cpu FROM startable
    WHERE queue_id = new.queue_id ORDER BY priority DESC, job_id LIMIT 1;
END;

CREATE TRIGGER head_left
AFTER UPDATE OF status, not_before, held_by, hold, queue_id, priority ON jobs
WHEN old.status = 2 AND old.id = (SELECT job_id FROM queue_heads WHERE queue_id = old.queue_id)
BEGIN
    DELETE FROM queue_heads WHERE queue_id = old.queue_id;
    INSERT INTO queue_heads SELECT queue_id, workflow_id, rank, job_id, needs_cpu FROM startable
    WHERE queue_id = old.queue_id ORDER BY priority DESC, job_id LIMIT 1;
END;

CREATE TRIGGER head_removed AFTER DELETE ON jobs
WHEN old.status = 2 AND old.id = (SELECT job_id FROM queue_heads WHERE queue_id = old.queue_id)
BEGIN
    DELETE FROM queue_heads WHERE queue_id = old.queue_id;
    INSERT INTO queue_heads SELECT queue_id, workflow_id, rank, job_id, needs_cpu FROM startable
    WHERE queue_id = old.queue_id ORDER BY priority DESC, job_id LIMIT 1;
END;


CREATE INDEX queues_with_gpus ON queues (workflow_id) WHERE num_gpus > 0;
