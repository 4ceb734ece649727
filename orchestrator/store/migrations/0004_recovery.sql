ALTER TABLE user_data ADD COLUMN as_written TEXT;  -- Its value in the workflow's file.

-- What someone decided about a pending_failed job.
CREATE TABLE verdicts (
    id INTEGER PRIMARY KEY,
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    ticket INTEGER NOT NULL,  -- The attempt that was judged. The one after it is the retry.
    error_group TEXT NOT NULL,
    action TEXT NOT NULL,     -- retry, fail, or flag: it is left for a person.
    given_by TEXT NOT NULL,
    is_unattended INTEGER NOT NULL,
    reason TEXT,
    confidence REAL,
    changes TEXT NOT NULL,
    time REAL NOT NULL
);
CREATE INDEX verdicts_by_job ON verdicts (job_id);

CREATE TRIGGER job_removed AFTER DELETE ON jobs
BEGIN
    UPDATE job_counts SET n = n - 1
    WHERE workflow_id = old.workflow_id AND hook = old.hook AND status = old.status;
END;
