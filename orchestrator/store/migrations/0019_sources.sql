-- The text that each workflow was made from.

CREATE TABLE source_texts (
    digest TEXT PRIMARY KEY,
    text TEXT NOT NULL
);

CREATE TABLE sources (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    path TEXT,
    format TEXT NOT NULL,
    digest TEXT NOT NULL
);
CREATE INDEX sources_by_digest ON sources (digest);

CREATE TRIGGER forget_source_text AFTER DELETE ON sources
WHEN NOT EXISTS (SELECT 1 FROM sources WHERE digest = old.digest)
BEGIN
    DELETE FROM source_texts WHERE digest = old.digest;
END;

CREATE INDEX workflows_by_name ON workflows (name, id) WHERE NOT is_direct AND NOT is_one_off;
