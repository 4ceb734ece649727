"""What follows from the statuses of jobs: dependants, actions, and the end of the workflow.

Every transaction that changes a status ends with `advance`, so no reader sees work half settled.
"""

from protocol.status import JobStatus

FINAL = f"BETWEEN {JobStatus.COMPLETED} AND {JobStatus.DISABLED}"
NOT_FINAL = f"NOT {FINAL}"
UNSUCCESSFUL = f"BETWEEN {JobStatus.FAILED} AND {JobStatus.TERMINATED}"
IS_CLAIMED = """EXISTS (SELECT 1 FROM attempts
    WHERE job_id = jobs.id AND ended_at IS NULL AND attempt_id = jobs.attempt_id)"""


def has_unfinished(hook: str | None = None) -> str:
    """An SQL condition on the workflow `w`: on one kind of its jobs, or on all."""
    kind = "" if hook is None else f"AND c.hook = '{hook}'"
    return f"""EXISTS (SELECT 1 FROM job_counts c
        WHERE c.workflow_id = w.id {kind} AND c.status {NOT_FINAL} AND c.n > 0)"""
