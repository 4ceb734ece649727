ALTER TABLE results ADD COLUMN forwards_to INTEGER;
ALTER TABLE submission_keys ADD COLUMN digest TEXT;
