ALTER TABLE attempts ADD COLUMN report TEXT;
ALTER TABLE queues ADD COLUMN is_for_prompts INTEGER NOT NULL DEFAULT 0;
UPDATE queues SET is_for_prompts = 1 WHERE id IN (
    SELECT queue_id FROM jobs WHERE is_gated GROUP BY queue_id HAVING min(kind = 'prompt')
);

CREATE TABLE handovers (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    profile TEXT NOT NULL,
    command TEXT NOT NULL,
    policy TEXT NOT NULL
);
CREATE TABLE spending (
    profile TEXT PRIMARY KEY,
    day TEXT NOT NULL,
    cost_usd REAL NOT NULL,
    tokens INTEGER NOT NULL,
    is_announced INTEGER NOT NULL DEFAULT 0
) WITHOUT ROWID;
