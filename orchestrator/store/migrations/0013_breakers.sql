ALTER TABLE queues ADD COLUMN fallback_from TEXT;
ALTER TABLE queues ADD COLUMN checks TEXT;
CREATE INDEX queues_of_checks ON queues (checks) WHERE checks IS NOT NULL;

CREATE TABLE recent_calls (
    name TEXT PRIMARY KEY,
    record TEXT NOT NULL
);
CREATE TABLE pauses (
    name TEXT PRIMARY KEY
) WITHOUT ROWID;
