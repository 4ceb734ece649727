-- The current schema, from which a new database is made. An older one gets here through the files
-- in migrations/, and a test checks that the two agree.
--
-- Times are seconds since 1970. A job's status is a number, and protocol/status.py names the sets:
--   0 uninitialized   1 blocked   2 ready      3 pending      4 running    5 completed
--   6 failed          7 canceled  8 terminated 9 disabled    10 pending_failed

-- Workflows and jobs
-- ==================

-- One submitted graph of jobs.
CREATE TABLE workflows (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL,
    spec TEXT NOT NULL,                 -- The file's own keys, as JSON.
    state TEXT NOT NULL DEFAULT 'created',  -- created, active, paused or done.
    run_id INTEGER NOT NULL DEFAULT 1,  -- Rises with each `reinitialize`.
    folder TEXT NOT NULL,
    output_dir TEXT NOT NULL,
    umask INTEGER,
    max_parallel INTEGER,
    gpus TEXT NOT NULL DEFAULT '',      -- The GPUs that whoever started it could see.
    last_turn INTEGER NOT NULL DEFAULT 0,  -- Its latest attempt. The lowest goes first in a tie.
    created_at REAL NOT NULL,
    started_at REAL,
    ended_at REAL,
    is_direct INTEGER NOT NULL DEFAULT 0,  -- It is one call to an agent, with a waiting caller.
    on_slurm INTEGER NOT NULL DEFAULT 0,  -- Its jobs run only in allocations.
    slurm_profile TEXT,
    is_one_off INTEGER NOT NULL DEFAULT 0,  -- It was made for a single run.
    triggered_by TEXT NOT NULL DEFAULT 'manual',
    schedule TEXT,
    scheduled_for INTEGER,
    rerun_of INTEGER,                   -- The job that it is a copy of.
    job_defaults TEXT NOT NULL DEFAULT '{}',  -- The settings' [jobs.default] when it was stored.
    process_limits TEXT,                -- The submitter's niceness and ulimits, as JSON.
    inputs TEXT NOT NULL DEFAULT '{}',  -- The values of its inputs, as JSON.
    after_id INTEGER,                   -- The workflow that must end before its jobs are initialized.
    skips_cache INTEGER NOT NULL DEFAULT 0,
    duration_secs REAL                  -- How long its jobs kept it busy, as of its last end.
);
CREATE INDEX workflows_active ON workflows (id) WHERE state = 'active';
CREATE INDEX workflows_in_line ON workflows (schedule, id)
    WHERE state = 'created' AND schedule IS NOT NULL;
CREATE INDEX workflows_held ON workflows (after_id) WHERE after_id IS NOT NULL;
CREATE INDEX workflows_by_end ON workflows (ended_at);
CREATE INDEX workflows_listed ON workflows (id) WHERE NOT is_direct AND NOT is_one_off;
CREATE INDEX workflows_by_name ON workflows (name, id) WHERE NOT is_direct AND NOT is_one_off;

-- The text of workflow files, as written. The runs of a schedule share one row.
CREATE TABLE source_texts (
    digest TEXT PRIMARY KEY,
    text TEXT NOT NULL
);

-- What a workflow was made from. One from Python, or from an earlier release, has no row.
CREATE TABLE sources (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    path TEXT,                          -- Null if the text came from stdin or from a request.
    format TEXT NOT NULL,               -- yaml, json5 or kdl.
    digest TEXT NOT NULL
);
CREATE INDEX sources_by_digest ON sources (digest);

CREATE TRIGGER forget_source_text AFTER DELETE ON sources
WHEN NOT EXISTS (SELECT 1 FROM sources WHERE digest = old.digest)
BEGIN
    DELETE FROM source_texts WHERE digest = old.digest;
END;

-- The environment of a workflow's jobs. It is apart, so that no query of a workflow can show it.
CREATE TABLE environments (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    inherits INTEGER NOT NULL,          -- The variables go over the supervisor's own.
    -- A null is a secret, which the supervisor has under that name.
    variables TEXT NOT NULL
);

-- The jobs of one workflow that ask for the same. If the first does not fit, none does.
CREATE TABLE queues (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    num_cpus INTEGER NOT NULL,
    memory INTEGER NOT NULL,
    num_gpus INTEGER NOT NULL,
    num_nodes INTEGER NOT NULL,
    is_for_actions INTEGER NOT NULL DEFAULT 0,
    agent TEXT,
    circuit TEXT,
    workspace TEXT,                     -- A folder that its jobs take one at a time.
    group_id INTEGER,                   -- The job whose copies these are, if it has a max_parallel.
    group_limit INTEGER,
    fallback_from TEXT,                 -- The agent or profile that its jobs name, at a fallback.
    checks TEXT,                        -- The circuit whose health check its one job is.
    is_for_prompts INTEGER NOT NULL DEFAULT 0,  -- Its circuit is the profile that runs its jobs.
    scheduler TEXT,                     -- The Slurm scheduler whose allocations alone may run its jobs.
    labels TEXT                         -- What a runner must have to run them, as JSON.
);
CREATE INDEX queues_of_checks ON queues (checks) WHERE checks IS NOT NULL;
CREATE INDEX queues_by_workflow ON queues (workflow_id);
CREATE INDEX queues_with_gpus ON queues (workflow_id) WHERE num_gpus > 0;
CREATE INDEX queues_by_circuit ON queues (circuit) WHERE circuit IS NOT NULL;

-- A job's definition (see JobDefinition), and how far it has come.
CREATE TABLE jobs (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,
    status INTEGER NOT NULL DEFAULT 0 CHECK (status BETWEEN 0 AND 10),
    -- Why it has its status, in words. It is only ever displayed.
    note TEXT,
    hook TEXT NOT NULL DEFAULT '',      -- A Hook, for a job that orch added.
    parent_id INTEGER,                  -- The job that a recovery script is for.
    queue_id INTEGER NOT NULL,
    barrier_id INTEGER,                 -- What it waits for.
    handler_id INTEGER,
    priority INTEGER NOT NULL DEFAULT 0,
    is_disabled INTEGER NOT NULL DEFAULT 0,
    cancel_on_failure INTEGER NOT NULL DEFAULT 1,
    timeout_secs REAL,
    memory_limit INTEGER,
    attempt_id INTEGER NOT NULL DEFAULT 1,  -- The number of its present or next attempt, from 1.
    handler_retries_used INTEGER NOT NULL DEFAULT 0,  -- Retries that a failure handler granted.
    lost_attempts INTEGER NOT NULL DEFAULT 0,  -- Attempts whose worker died.
    not_before REAL,                    -- The end of its backoff.
    held_by INTEGER,                    -- The job whose attempt must end before this one starts.
    policy TEXT NOT NULL,               -- A JobPolicy, as JSON.
    command TEXT NOT NULL,
    is_gated INTEGER NOT NULL DEFAULT 0,  -- It has an agent, a circuit or a workspace.
    own_retries_used INTEGER NOT NULL DEFAULT 0,  -- Of its own, its agent's or its profile's.
    ready_at REAL,                      -- When it last became ready.
    triggered_by TEXT NOT NULL DEFAULT 'manual',
    schedule TEXT,                      -- This name and the next two are as they were at the time.
    profile TEXT,
    prompt TEXT,
    last_cause TEXT,                    -- That of its latest attempt.
    usage_limit_hits INTEGER NOT NULL DEFAULT 0,  -- Attempts that met a usage limit.
    run_status TEXT AS (CASE status
        WHEN 2 THEN iif(attempt_id > 1, 'retrying', 'queued')
        WHEN 3 THEN 'dispatched'
        WHEN 4 THEN 'running'
        WHEN 5 THEN 'completed'
        WHEN 6 THEN 'failed'
        WHEN 7 THEN iif(last_cause IS NULL, 'canceled', 'killed')
        WHEN 8 THEN iif(last_cause = 'timeout', 'timeout', 'killed')
        WHEN 9 THEN 'skipped'
        WHEN 10 THEN 'pending_failed'
        ELSE 'queued'
    END),
    sweep TEXT,                         -- Its name as written, if that had parameters.
    reason TEXT,                        -- Why it has its status, as a Reason.
    kind TEXT NOT NULL DEFAULT 'command',  -- A WorkKind.
    is_always INTEGER NOT NULL DEFAULT 0,
    allow_failure INTEGER NOT NULL DEFAULT 0,
    first_hold TEXT,                    -- The Hold that it has whenever it starts afresh.
    hold TEXT,                          -- What must happen, with no process, before it can go on.
    expires_at REAL,                    -- When it stops waiting for an approval.
    added_by INTEGER,                   -- The job whose for_each or spawn added it.
    depth INTEGER NOT NULL DEFAULT 0,   -- How many spawns lie between it and the workflow's file.
    item TEXT,                          -- For a copy, its item as JSON. Copies have ids in order.
    is_expanded INTEGER NOT NULL DEFAULT 0,  -- It has copies, and now waits for them.
    own_barrier_id INTEGER,             -- What it waited for until then.
    cache_miss TEXT                     -- Why it was not taken from the cache.
);
CREATE UNIQUE INDEX jobs_by_name ON jobs (name, workflow_id) WHERE hook = '';
CREATE INDEX jobs_by_workflow ON jobs (workflow_id);
CREATE INDEX jobs_by_barrier ON jobs (barrier_id) WHERE barrier_id IS NOT NULL;
CREATE INDEX jobs_blocked ON jobs (workflow_id, priority) WHERE status = 1;
CREATE INDEX jobs_backing_off ON jobs (not_before) WHERE not_before IS NOT NULL;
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
CREATE INDEX runs_by_status ON jobs (run_status);
CREATE INDEX runs_by_trigger ON jobs (triggered_by);
CREATE INDEX runs_by_schedule ON jobs (schedule) WHERE schedule IS NOT NULL;
CREATE INDEX runs_by_profile ON jobs (profile) WHERE profile IS NOT NULL;
CREATE INDEX runs_by_prompt ON jobs (prompt) WHERE prompt IS NOT NULL;
CREATE INDEX runs_gated ON jobs (id) WHERE is_gated;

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

-- How many jobs of a workflow have each status. Triggers keep it.
CREATE TABLE job_counts (
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    hook TEXT NOT NULL,
    status INTEGER NOT NULL,
    n INTEGER NOT NULL,
    PRIMARY KEY (workflow_id, hook, status)
) WITHOUT ROWID;

-- A set of jobs that others wait for. Jobs that wait for the same set share one, so a stage of m
-- jobs after a stage of n costs m + n rows and not m * n. Triggers keep the counts.
CREATE TABLE barriers (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    size INTEGER NOT NULL,
    unready INTEGER NOT NULL,           -- Members that are UNREADY, and not expanded.
    unfinished INTEGER NOT NULL,        -- Members that are not FINAL.
    failed INTEGER NOT NULL DEFAULT 0,  -- Members that are UNSUCCESSFUL, and may not be.
    has_changed INTEGER NOT NULL DEFAULT 0,  -- The life cycle has yet to look at it.
    skipped INTEGER NOT NULL DEFAULT 0,  -- Members that were skipped.
    added_by INTEGER                    -- As for a job.
);
CREATE INDEX barriers_by_workflow ON barriers (workflow_id);
CREATE INDEX barriers_added ON barriers (added_by) WHERE added_by IS NOT NULL;
CREATE INDEX barriers_to_open ON barriers (id) WHERE has_changed AND unfinished = 0;

CREATE TABLE barrier_members (
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    barrier_id INTEGER NOT NULL REFERENCES barriers ON DELETE CASCADE,
    PRIMARY KEY (job_id, barrier_id)
) WITHOUT ROWID;
CREATE INDEX members_by_barrier ON barrier_members (barrier_id);

-- One try of a job. The row is made at the claim, so an attempt is counted before it can do harm.
CREATE TABLE attempts (
    -- The `attempt_row_id` that a worker holds. It is never reused.
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    run_id INTEGER NOT NULL,
    attempt_id INTEGER NOT NULL,
    gpus TEXT NOT NULL DEFAULT '',
    stdout TEXT,
    stderr TEXT,
    stop TEXT,                          -- 'canceled' or 'interrupted', once someone has asked.
    stop_at_once INTEGER NOT NULL DEFAULT 0,
    saw_reboot INTEGER NOT NULL DEFAULT 0,  -- Silence no longer proves that it never started.
    claimed_at REAL NOT NULL,
    started_at REAL,
    ended_at REAL,
    exit_code INTEGER,
    cause TEXT,                         -- Null after a success.
    error TEXT,
    cpu_secs REAL,
    peak_memory INTEGER,
    runner_id TEXT,                     -- Null on the supervisor's own machine.
    stderr_tail TEXT,                   -- From a runner, whose logs may be out of reach.
    report TEXT,                        -- For an AI run, the driver's Report, as JSON.
    is_given_back INTEGER NOT NULL DEFAULT 0,  -- Its host was to blame, so it spent no retry.
    stopped_by TEXT                     -- Who asked it to stop.
);
CREATE INDEX attempts_by_job ON attempts (job_id);
CREATE UNIQUE INDEX attempts_open ON attempts (job_id) WHERE ended_at IS NULL;
CREATE INDEX attempts_by_end ON attempts (ended_at, cause) WHERE ended_at IS NOT NULL;

-- The heartbeats of an attempt.
CREATE TABLE samples (
    attempt_row_id INTEGER NOT NULL REFERENCES attempts ON DELETE CASCADE,
    time REAL NOT NULL,
    cpu_secs REAL NOT NULL,
    memory INTEGER NOT NULL,
    stdout_offset INTEGER NOT NULL,
    stderr_offset INTEGER NOT NULL,
    PRIMARY KEY (attempt_row_id, time)
) WITHOUT ROWID;

CREATE TABLE failure_handlers (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,
    rules TEXT NOT NULL,
    added_by INTEGER,                   -- As for a job.
    UNIQUE (workflow_id, name)
);

CREATE TABLE files (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,
    path TEXT NOT NULL,
    added_by INTEGER,                   -- As for a job.
    UNIQUE (workflow_id, name)
);

CREATE TABLE job_files (
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    file_id INTEGER NOT NULL REFERENCES files ON DELETE CASCADE,
    is_output INTEGER NOT NULL,
    PRIMARY KEY (job_id, file_id, is_output)
) WITHOUT ROWID;
CREATE INDEX job_files_by_file ON job_files (file_id, is_output);

-- JSON values that jobs pass to each other.
CREATE TABLE user_data (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT,
    is_ephemeral INTEGER NOT NULL,
    updated_at REAL NOT NULL,
    data TEXT NOT NULL,
    as_written TEXT,                    -- Its value in the workflow's file.
    UNIQUE (workflow_id, name)
);

CREATE TABLE job_user_data (
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    user_data_id INTEGER NOT NULL REFERENCES user_data ON DELETE CASCADE,
    is_output INTEGER NOT NULL,
    PRIMARY KEY (job_id, user_data_id, is_output)
) WITHOUT ROWID;
CREATE INDEX job_user_data_by_record ON job_user_data (user_data_id);

CREATE TABLE actions (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    number INTEGER NOT NULL,            -- Its place in the file, from 1.
    trigger_type TEXT NOT NULL,
    action_type TEXT NOT NULL,
    barrier_id INTEGER,                 -- The jobs that it watches.
    is_spent INTEGER NOT NULL DEFAULT 0,  -- It has fired in this run, or is not to.
    spec TEXT NOT NULL,
    is_recovery INTEGER NOT NULL DEFAULT 0,
    tops_up INTEGER NOT NULL DEFAULT 0  -- It asks only for the allocations that are lacking.
);
CREATE INDEX actions_by_workflow ON actions (workflow_id);

-- The idempotency keys of submissions.
CREATE TABLE submission_keys (
    key TEXT PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    digest TEXT                         -- Of what was submitted. Keys from 0.1.0 have none.
) WITHOUT ROWID;
CREATE INDEX keys_by_workflow ON submission_keys (workflow_id);

-- Every change of status, in order.
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    time REAL NOT NULL DEFAULT ((julianday('now') - 2440587.5) * 86400),
    type TEXT NOT NULL,
    workflow_id INTEGER,
    job_id INTEGER,
    status,                             -- A job's number, or a word.
    attempt_id INTEGER,
    note TEXT,
    details TEXT,                       -- The payload, for an event that is about no workflow.
    reason TEXT,                        -- A job's Reason, or that a circuit opened or closed.
    author TEXT                         -- Who asked for the change. Null if orch made it by itself.
);
CREATE INDEX events_by_workflow ON events (workflow_id);

-- Results and the cache
-- =====================

-- A job's result, as JSON. An agent's is in `tasks`, and that of a job with copies is theirs.
CREATE TABLE results (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    value TEXT NOT NULL,
    forwards_to INTEGER                 -- The job that it spawned, whose result stands for its own.
);

-- A success that can stand in for a later job. It goes with the last workflow that used it.
CREATE TABLE cache (
    key TEXT PRIMARY KEY,               -- A digest of `parts`.
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT NOT NULL,                 -- These two find the entry to explain a miss by.
    folder TEXT NOT NULL,
    parts TEXT NOT NULL,                -- The digest of its command, each input file and so on.
    outputs TEXT NOT NULL,              -- The digest of each output file.
    result TEXT
);
CREATE INDEX cache_by_workflow ON cache (workflow_id);
CREATE INDEX cache_by_name ON cache (name, folder);

-- A file's digest, which holds for as long as its size, inode and times are those in `stamp`.
CREATE TABLE file_digests (
    path TEXT PRIMARY KEY,
    stamp TEXT NOT NULL,
    digest TEXT NOT NULL
) WITHOUT ROWID;

-- Agents
-- ======

-- A workflow that has agent jobs is also a plan, and those jobs are its tasks.
CREATE TABLE plans (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    id TEXT NOT NULL UNIQUE,
    correlation_id TEXT NOT NULL,
    status TEXT NOT NULL DEFAULT 'draft',
    context TEXT NOT NULL
);

CREATE TABLE tasks (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    id TEXT NOT NULL UNIQUE,
    agent TEXT NOT NULL,
    action TEXT NOT NULL,
    last_error TEXT,
    payload TEXT NOT NULL,
    result TEXT
);
CREATE INDEX tasks_with_errors ON tasks (job_id) WHERE last_error IS NOT NULL;

-- The circuits. Here times are RFC 3339 text.
CREATE TABLE agent_health (
    tool_name TEXT PRIMARY KEY,
    health TEXT NOT NULL,
    consecutive_failures INTEGER NOT NULL,
    last_failure_at TEXT,
    last_success_at TEXT,
    circuit_open_until TEXT
);

-- Each circuit's latest attempts and last error: a Recent, as JSON.
CREATE TABLE recent_calls (
    name TEXT PRIMARY KEY,
    record TEXT NOT NULL
);

-- The circuits that a person has opened.
CREATE TABLE pauses (
    name TEXT PRIMARY KEY
) WITHOUT ROWID;

-- When each circuit with a rate_per_minute may next let a job start.
CREATE TABLE paces (
    name TEXT PRIMARY KEY,
    next_at REAL NOT NULL
) WITHOUT ROWID;

-- Prompts and schedules
-- =====================

CREATE TABLE prompts (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    spec TEXT NOT NULL
);

CREATE TABLE profiles (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    spec TEXT NOT NULL
);

-- The text that a job sends, which later edits of the prompt do not reach.
CREATE TABLE job_prompts (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    text TEXT NOT NULL
);

-- A job's own values of these columns, while a fallback profile's stand in their place.
CREATE TABLE handovers (
    job_id INTEGER PRIMARY KEY REFERENCES jobs ON DELETE CASCADE,
    profile TEXT NOT NULL,
    command TEXT NOT NULL,
    policy TEXT NOT NULL
);

-- What each profile spent on the last local day on which it ran. Pruning leaves this alone.
CREATE TABLE spending (
    profile TEXT PRIMARY KEY,
    day TEXT NOT NULL,
    cost_usd REAL NOT NULL,
    tokens INTEGER NOT NULL,
    is_announced INTEGER NOT NULL DEFAULT 0  -- An event has said that a budget is reached.
) WITHOUT ROWID;

CREATE TABLE schedules (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    name TEXT NOT NULL UNIQUE,
    created_at REAL NOT NULL,
    updated_at REAL NOT NULL,
    anchor INTEGER NOT NULL DEFAULT 0,  -- Intervals count from here.
    checkpoint INTEGER NOT NULL DEFAULT 0,  -- Every window up to here is settled.
    next_at INTEGER,                    -- Null while it is paused.
    spec TEXT NOT NULL,
    submitter TEXT NOT NULL DEFAULT '{}'  -- The folder and environment of whoever added it.
);
CREATE INDEX schedules_due ON schedules (next_at) WHERE next_at IS NOT NULL;

-- What became of each due time. The key is what refuses a second run of one window.
CREATE TABLE windows (
    schedule_id INTEGER NOT NULL REFERENCES schedules ON DELETE CASCADE,
    scheduled_for INTEGER NOT NULL,
    outcome TEXT NOT NULL,              -- fired, skipped or failed.
    workflow_id INTEGER REFERENCES workflows ON DELETE CASCADE,
    count INTEGER NOT NULL DEFAULT 1,
    note TEXT,
    PRIMARY KEY (schedule_id, scheduled_for)
) WITHOUT ROWID;
CREATE INDEX windows_by_workflow ON windows (workflow_id) WHERE workflow_id IS NOT NULL;

-- Recovery
-- ========

-- What someone decided about a pending_failed job.
CREATE TABLE verdicts (
    id INTEGER PRIMARY KEY,
    job_id INTEGER NOT NULL REFERENCES jobs ON DELETE CASCADE,
    attempt_row_id INTEGER NOT NULL,    -- The attempt that was judged.
    error_group TEXT NOT NULL,
    action TEXT NOT NULL,               -- retry, fail, or flag, which leaves it for a person.
    given_by TEXT NOT NULL,
    is_unattended INTEGER NOT NULL,
    reason TEXT,
    confidence REAL,
    changes TEXT NOT NULL,
    time REAL NOT NULL
);
CREATE INDEX verdicts_by_job ON verdicts (job_id);

-- Slurm and runners
-- =================

CREATE TABLE schedulers (
    id INTEGER PRIMARY KEY,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    name TEXT,
    spec TEXT NOT NULL,
    is_planned INTEGER NOT NULL DEFAULT 0,  -- It is not from the workflow's file.
    stands_for TEXT,                    -- The file's scheduler whose jobs it was planned for.
    UNIQUE (workflow_id, name)
);

-- How a workflow on Slurm gets its allocations.
CREATE TABLE supplies (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    is_automatic INTEGER NOT NULL,      -- The supervisor asks for them as jobs need them.
    overrides TEXT NOT NULL,            -- The account, partition, QOS and walltime, as JSON.
    partitions TEXT NOT NULL,           -- The cluster's, as they were at submission, as JSON.
    obstacle TEXT                       -- Why some jobs get none.
);

-- A Slurm job that runs runners: requested, submitting, pending, active, and then ended.
CREATE TABLE allocations (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    scheduler TEXT NOT NULL,
    -- Its Slurm job's name, which finds it if sbatch goes wrong.
    tag TEXT NOT NULL UNIQUE,
    state TEXT NOT NULL DEFAULT 'requested',
    submitter TEXT,                     -- The last process that tried to submit it.
    slurm_job_id TEXT,
    is_unwanted INTEGER NOT NULL DEFAULT 0,
    has_worked INTEGER NOT NULL DEFAULT 0,
    note TEXT,
    created_at REAL NOT NULL,
    ended_at REAL,
    scheduler_spec TEXT NOT NULL,
    action_spec TEXT NOT NULL,
    cluster TEXT,                       -- The cluster that sbatch named, if it named one.
    is_supplied INTEGER NOT NULL DEFAULT 0,  -- The supply asked for it, and not an action.
    is_surplus INTEGER NOT NULL DEFAULT 0,  -- It is canceled, unless it has started by then.
    refusals INTEGER NOT NULL DEFAULT 0,  -- How often sbatch has said to try again later.
    not_before REAL,                    -- The end of its backoff after that.
    started_at REAL,
    slurm_state TEXT,                   -- These two are as squeue last gave them.
    slurm_reason TEXT,
    fault TEXT                          -- Why it did no work, as a Fault.
);
CREATE INDEX allocations_by_workflow ON allocations (workflow_id);
CREATE INDEX allocations_live ON allocations (id) WHERE state != 'ended';

CREATE TABLE runners (
    id TEXT PRIMARY KEY,
    session INTEGER NOT NULL,           -- Rises with each connection, and fences the one before.
    state TEXT NOT NULL,                -- connected, away or gone.
    allocation TEXT,                    -- That allocation's tag.
    last_seen REAL NOT NULL,
    offer TEXT NOT NULL
) WITHOUT ROWID;

-- The service
-- ===========

-- The right to dispatch. It has one row.
CREATE TABLE lease (
    id INTEGER PRIMARY KEY CHECK (id = 1),
    epoch INTEGER NOT NULL,
    holder TEXT,                        -- The latest one: pid, start time and boot id.
    expires_at REAL NOT NULL,
    is_service INTEGER NOT NULL DEFAULT 0,  -- Its holder serves every workflow.
    settings_file TEXT,
    slots INTEGER,                      -- The last supervisor's -j, for its replacement.
    drainer TEXT,                       -- While this process lives, no job is claimed.
    is_stopped INTEGER NOT NULL DEFAULT 0,  -- It was stopped on request, and is not restarted.
    fault TEXT                          -- Why its holder last failed to start a process.
);
INSERT INTO lease (id, epoch, expires_at) VALUES (1, 0, 0);

-- The processes that wait for a workflow. A supervisor inside `orch run` serves only these.
CREATE TABLE attendants (
    workflow_id INTEGER NOT NULL REFERENCES workflows ON DELETE CASCADE,
    process TEXT NOT NULL,
    PRIMARY KEY (workflow_id, process)
) WITHOUT ROWID;

-- Long-running supervisors and servers. One that crashed leaves its row behind.
CREATE TABLE daemons (
    process TEXT PRIMARY KEY,
    kind TEXT NOT NULL,
    started_at REAL NOT NULL,
    slots INTEGER,
    url TEXT,
    version TEXT NOT NULL DEFAULT '0.1.0'
) WITHOUT ROWID;

-- The API's named tokens, and the dashboard's sessions.
CREATE TABLE tokens (
    name TEXT PRIMARY KEY,
    kind TEXT NOT NULL,                 -- token or session.
    scope TEXT NOT NULL,
    hash TEXT UNIQUE,                   -- A token's SHA-256. A session is known by its signature.
    parent TEXT,                        -- The token that opened a session.
    created_at REAL NOT NULL,
    created_by TEXT,
    expires_at REAL,
    is_revoked INTEGER NOT NULL DEFAULT 0  -- Only for a session. A revoked token loses its row.
) WITHOUT ROWID;

-- Places in the event log: how far it has been pruned, and how far it has been notified.
CREATE TABLE bookmarks (
    name TEXT PRIMARY KEY,
    event_id INTEGER NOT NULL
) WITHOUT ROWID;

-- A notification stays here until it has been delivered.
CREATE TABLE deliveries (
    id INTEGER PRIMARY KEY,
    target TEXT NOT NULL,               -- A name or a digest, because a URL may hold a secret.
    failures INTEGER NOT NULL DEFAULT 0,
    not_before REAL NOT NULL DEFAULT 0,
    body TEXT NOT NULL
);
CREATE INDEX deliveries_due ON deliveries (target, not_before);

-- A workflow's current stall. It stays here until it is over, so that it is notified only once.
CREATE TABLE stalls (
    workflow_id INTEGER PRIMARY KEY REFERENCES workflows ON DELETE CASCADE,
    reason TEXT NOT NULL,
    completed INTEGER NOT NULL,         -- How many of its jobs had completed when it stalled.
    moving_since REAL,                  -- Since when it has not looked stalled.
    is_notified INTEGER NOT NULL DEFAULT 0
);

-- Totals for metrics, which pruning leaves alone.
CREATE TABLE attempt_totals (
    outcome TEXT NOT NULL,
    is_retry INTEGER NOT NULL,
    bound REAL NOT NULL,                -- The upper bound of a histogram's bucket.
    n INTEGER NOT NULL,
    seconds REAL NOT NULL,
    PRIMARY KEY (outcome, is_retry, bound)
) WITHOUT ROWID;

-- The text index of the history. A search adds new jobs to it, so running work pays nothing.
CREATE VIRTUAL TABLE run_texts USING fts5(text, tokenize = 'trigram', columnsize = 0);
CREATE VIRTUAL TABLE run_trigrams USING fts5vocab(run_texts, instance);

-- Triggers
-- ========
-- They keep counts and events in step with a status, in the statement that changes it. None of
-- them changes the status of a job or a workflow: only store/lifecycle does.

-- Counts a new job.
CREATE TRIGGER job_added AFTER INSERT ON jobs
BEGIN
    INSERT INTO job_counts VALUES (new.workflow_id, new.hook, new.status, 1)
    ON CONFLICT (workflow_id, hook, status) DO UPDATE SET n = n + 1;
END;

-- Stops counting a job that is deleted.
CREATE TRIGGER job_removed AFTER DELETE ON jobs
BEGIN
    UPDATE job_counts SET n = n - 1
    WHERE workflow_id = old.workflow_id AND hook = old.hook AND status = old.status;
END;

-- Moves a job between counts, and logs the change.
CREATE TRIGGER job_updated AFTER UPDATE OF status ON jobs WHEN new.status != old.status
BEGIN
    UPDATE job_counts SET n = n - 1
    WHERE workflow_id = old.workflow_id AND hook = old.hook AND status = old.status;
    INSERT INTO job_counts VALUES (new.workflow_id, new.hook, new.status, 1)
    ON CONFLICT (workflow_id, hook, status) DO UPDATE SET n = n + 1;
    INSERT INTO events (type, workflow_id, job_id, status, attempt_id, note, reason)
    VALUES (CASE new.hook WHEN '' THEN 'job_updated' ELSE 'hook_updated' END,
            new.workflow_id, new.id, new.status, new.attempt_id, new.note, new.reason);
END;

-- Keeps the counts of a job's barriers. UNREADY is 0 to 1, FINAL is 5 to 9, and UNSUCCESSFUL is 6
-- to 8.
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

-- Notes when a job became ready (2). One that was handed back from pending (3) keeps its time.
CREATE TRIGGER job_became_ready AFTER UPDATE OF status ON jobs
WHEN new.status = 2 AND old.status NOT IN (2, 3)
BEGIN
    UPDATE jobs SET ready_at = coalesce(not_before, (julianday('now') - 2440587.5) * 86400)
    WHERE id = new.id;
END;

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

-- Logs a task's change. Its plan is running once a task is claimed (3).
CREATE TRIGGER task_updated AFTER UPDATE OF status ON jobs
WHEN new.is_gated AND new.status != old.status
BEGIN
    UPDATE plans SET status = 'running'
    WHERE workflow_id = new.workflow_id AND status = 'pending' AND new.status = 3;
    INSERT INTO events (type, workflow_id, job_id, status, attempt_id, note, reason)
    SELECT 'task_updated', new.workflow_id, new.id, new.status, new.attempt_id, new.note, new.reason
    FROM tasks WHERE job_id = new.id;
END;

-- These four log workflows and plans.
CREATE TRIGGER workflow_added AFTER INSERT ON workflows
BEGIN
    INSERT INTO events (type, workflow_id, status) VALUES ('workflow_updated', new.id, new.state);
END;

CREATE TRIGGER workflow_updated AFTER UPDATE OF state ON workflows WHEN new.state != old.state
BEGIN
    INSERT INTO events (type, workflow_id, status) VALUES ('workflow_updated', new.id, new.state);
END;

CREATE TRIGGER plan_added AFTER INSERT ON plans
BEGIN
    INSERT INTO events (type, workflow_id, status)
    VALUES ('plan_updated', new.workflow_id, new.status);
END;

CREATE TRIGGER plan_updated AFTER UPDATE OF status ON plans WHEN new.status != old.status
BEGIN
    INSERT INTO events (type, workflow_id, status)
    VALUES ('plan_updated', new.workflow_id, new.status);
END;

-- Adds an attempt to the totals.
CREATE TRIGGER attempt_ended AFTER UPDATE OF ended_at ON attempts
BEGIN
    INSERT INTO attempt_totals
    SELECT coalesce(new.cause, 'success'), new.attempt_id > 1, CASE
        WHEN took <= 0.1 THEN 0.1 WHEN took <= 1 THEN 1 WHEN took <= 10 THEN 10
        WHEN took <= 60 THEN 60 WHEN took <= 600 THEN 600 WHEN took <= 3600 THEN 3600
        WHEN took <= 86400 THEN 86400 ELSE 9e999
    END, 1, took
    FROM (SELECT max(0, new.ended_at - new.started_at) AS took) WHERE true
    ON CONFLICT (outcome, is_retry, bound)
    DO UPDATE SET n = n + 1, seconds = seconds + excluded.seconds;
END;

-- Nobody attends a workflow that is done.
CREATE TRIGGER workflow_ended AFTER UPDATE OF state ON workflows WHEN new.state = 'done'
BEGIN
    DELETE FROM attendants WHERE workflow_id = new.id;
END;

-- A workflow that is done gives its allocations back.
CREATE TRIGGER workflow_needs_no_nodes AFTER UPDATE OF state ON workflows WHEN new.state = 'done'
BEGIN
    UPDATE allocations SET is_unwanted = 1 WHERE workflow_id = new.id AND state != 'ended';
END;

-- Removes a deleted job from the text index.
CREATE TRIGGER run_text_removed AFTER DELETE ON jobs
BEGIN
    DELETE FROM run_texts WHERE rowid = old.id;
END;

-- A plan has failed if a job is DEAD (6, 8) or was rejected. Otherwise a canceled job (7) cancels
-- it.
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
