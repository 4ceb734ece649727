-- How long each finished workflow ran, without the time when none of its jobs did.

ALTER TABLE workflows ADD COLUMN duration_secs REAL;

UPDATE workflows AS w SET duration_secs = (
    SELECT round(total(max(0, finish - iif(start - reach > 1, start, reach))), 6)
    FROM (
        SELECT start, finish, coalesce(max(finish) OVER (
            ORDER BY start ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
        ), w.started_at) AS reach
        FROM (
            SELECT a.started_at AS start, iif(a.cause = 'lost',
                coalesce((SELECT max(time) FROM samples WHERE attempt_row_id = a.id), a.started_at),
                coalesce(a.ended_at, w.ended_at)) AS finish
            FROM jobs j CROSS JOIN attempts a ON a.job_id = j.id
            WHERE j.workflow_id = w.id AND a.started_at IS NOT NULL
        )
    )
)
WHERE state = 'done' AND started_at IS NOT NULL;
