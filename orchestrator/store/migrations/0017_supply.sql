CREATE TABLE supplies (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    is_automatic INTEGER NOT NULL,
    overrides TEXT NOT NULL,
    partitions TEXT NOT NULL,
    obstacle TEXT
);

ALTER TABLE schedulers ADD COLUMN is_planned INTEGER NOT NULL DEFAULT 0;
ALTER TABLE schedulers ADD COLUMN stands_for TEXT;
UPDATE schedulers SET is_planned = 1
WHERE (name GLOB '*_scheduler' OR name GLOB '*_deferred')
    AND json_extract(spec, '$.ntasks_per_node') = 1
    AND json_extract(spec, '$.extra') GLOB '*--cpus-per-task=*'
    AND name NOT IN (
        SELECT json_extract(a.spec, '$.scheduler') FROM actions a
        WHERE a.workflow_id = schedulers.workflow_id AND action_type = 'schedule_nodes'
            AND NOT tops_up
    );

ALTER TABLE allocations ADD COLUMN is_supplied INTEGER NOT NULL DEFAULT 0;
ALTER TABLE allocations ADD COLUMN is_surplus INTEGER NOT NULL DEFAULT 0;
ALTER TABLE allocations ADD COLUMN refusals INTEGER NOT NULL DEFAULT 0;
ALTER TABLE allocations ADD COLUMN not_before REAL;
ALTER TABLE allocations ADD COLUMN started_at REAL;
ALTER TABLE allocations ADD COLUMN slurm_state TEXT;
ALTER TABLE allocations ADD COLUMN slurm_reason TEXT;
ALTER TABLE allocations ADD COLUMN fault TEXT;
