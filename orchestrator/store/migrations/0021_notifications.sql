-- Notifications of stalls.

-- A workflow's current stall. It stays here until it is over, so that it is notified only once.
CREATE TABLE stalls (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    reason TEXT NOT NULL,
    completed INTEGER NOT NULL,         -- How many of its jobs had completed when it stalled.
    moving_since REAL,                  -- Since when it has not looked stalled.
    is_notified INTEGER NOT NULL DEFAULT 0
);
