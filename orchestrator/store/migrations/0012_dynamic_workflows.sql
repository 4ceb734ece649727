ALTER TABLE workflows ADD COLUMN inputs TEXT NOT NULL DEFAULT '{}';
ALTER TABLE workflows ADD COLUMN after_id INTEGER;
ALTER TABLE workflows ADD COLUMN skips_cache INTEGER NOT NULL DEFAULT 0;
ALTER TABLE queues ADD COLUMN group_id INTEGER;
ALTER TABLE queues ADD COLUMN group_limit INTEGER;
ALTER TABLE jobs ADD COLUMN is_always INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN allow_failure INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN first_hold TEXT;
ALTER TABLE jobs ADD COLUMN hold TEXT;
ALTER TABLE jobs ADD COLUMN expires_at REAL;
ALTER TABLE jobs ADD COLUMN added_by INTEGER;
ALTER TABLE jobs ADD COLUMN depth INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN item TEXT;
ALTER TABLE jobs ADD COLUMN is_expanded INTEGER NOT NULL DEFAULT 0;
ALTER TABLE jobs ADD COLUMN own_barrier_id INTEGER;
ALTER TABLE jobs ADD COLUMN cache_miss TEXT;
ALTER TABLE barriers ADD COLUMN skipped INTEGER NOT NULL DEFAULT 0;
ALTER TABLE barriers ADD COLUMN added_by INTEGER;
ALTER TABLE files ADD COLUMN added_by INTEGER;
ALTER TABLE failure_handlers ADD COLUMN added_by INTEGER;

DROP INDEX jobs_ready;
DROP INDEX jobs_least_tried;
CREATE INDEX jobs_ready ON jobs (queue_id, priority DESC, id)
    WHERE status = 2 AND not_before IS NULL AND held_by IS NULL AND hold IS NULL;
CREATE INDEX jobs_least_tried ON jobs (queue_id, attempt_id, priority DESC, id)
    WHERE status = 2 AND not_before IS NULL AND held_by IS NULL AND hold IS NULL AND is_gated;
CREATE INDEX jobs_held ON jobs (hold, status, expires_at) WHERE hold IS NOT NULL;
CREATE INDEX jobs_added ON jobs (added_by) WHERE added_by IS NOT NULL;
CREATE INDEX jobs_expanded ON jobs (workflow_id) WHERE is_expanded;
CREATE INDEX jobs_allowed_to_fail ON jobs (workflow_id, status) WHERE allow_failure;
CREATE INDEX jobs_by_reason ON jobs (workflow_id, reason)
    WHERE reason IN ('skipped', 'cached', 'awaiting_approval');
CREATE INDEX workflows_held ON workflows (after_id) WHERE after_id IS NOT NULL;
CREATE INDEX barriers_added ON barriers (added_by) WHERE added_by IS NOT NULL;

CREATE TABLE results (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    value TEXT NOT NULL
);
CREATE TABLE cache (
    key TEXT PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,
    folder TEXT NOT NULL,
    parts TEXT NOT NULL,
    outputs TEXT NOT NULL,
    result TEXT
);
CREATE INDEX cache_by_workflow ON cache (workflow_id);
CREATE INDEX cache_by_name ON cache (name, folder);
CREATE TABLE file_digests (
    path TEXT PRIMARY KEY,
    stamp TEXT NOT NULL,
    digest TEXT NOT NULL
) WITHOUT ROWID;

DROP TRIGGER member_updated;
CREATE TRIGGER member_updated AFTER UPDATE OF status ON jobs
WHEN (new.status <= 1) != (old.status <= 1) OR new.is_expanded != old.is_expanded
    OR new.status BETWEEN 5 AND 9 OR old.status BETWEEN 5 AND 9
BEGIN
    UPDATE barriers SET
        unready = unready + (new.status <= 1 AND NOT new.is_expanded)
            - (old.status <= 1 AND NOT old.is_expanded),
        unfinished = unfinished + (old.status BETWEEN 5 AND 9) - (new.status BETWEEN 5 AND 9),
        failed = failed + (new.status = 7 OR new.status IN (6, 8) AND NOT new.allow_failure)
            - (old.status = 7 OR old.status IN (6, 8) AND NOT old.allow_failure),
        skipped = skipped + (new.reason IS 'skipped') - (old.reason IS 'skipped'),
        has_changed = 1
    WHERE id IN (SELECT barrier_id FROM barrier_members WHERE job_id = new.id);
END;

DROP TRIGGER plan_follows_workflow;
CREATE TRIGGER plan_follows_workflow AFTER UPDATE OF state ON workflows
WHEN new.state != old.state AND new.state != 'paused'
BEGIN
    UPDATE plans SET status = CASE
        WHEN new.state = 'active' THEN 'pending'
        WHEN (
            SELECT total(n) FROM job_counts
            WHERE workflow_id = new.id AND hook = '' AND status IN (6, 8)
        ) > (
            SELECT count(*) FROM jobs
            WHERE workflow_id = new.id AND allow_failure AND status IN (6, 8)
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
