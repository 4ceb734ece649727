ALTER TABLE jobs ADD COLUMN sweep TEXT;  -- Its name as written, if that had parameters.

CREATE INDEX attempts_by_end ON attempts (ended_at, cause) WHERE ended_at IS NOT NULL;
