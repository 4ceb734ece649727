"""SQL conditions that both the queries and the life cycle use."""

from protocol.status import DEAD, NOT_FINAL, JobStatus, Reason

# The job has ended in a way that cancels its dependants.
STOPS_DEPENDANTS = f"(status = {JobStatus.CANCELED} OR status {DEAD} AND NOT allow_failure)"
# A query must repeat this to use the index of the reasons that are counted.
HAS_COUNTED_REASON = "reason IN ('skipped', 'cached', 'awaiting_approval')"

# The workflow is not a direct call or a one-off run. Two indexes have this condition.
IS_LISTED = "NOT is_direct AND NOT is_one_off"
# The job has an open attempt that no reset has replaced.
IS_CLAIMED = """EXISTS (SELECT 1 FROM attempts
    WHERE job_id = jobs.id AND ended_at IS NULL AND attempt_id = jobs.attempt_id)"""


def has_unfinished(hook: str | None = None) -> str:
    """Return the condition that the workflow `w` has a job that is not final.

    `hook` narrows it to one kind of hook or, if it is "", to the jobs that are not hooks.
    """
    kind = "" if hook is None else f"AND c.hook = '{hook}'"
    return f"""EXISTS (SELECT 1 FROM job_counts c
        WHERE c.workflow_id = w.id {kind} AND c.status {NOT_FINAL} AND c.n > 0)"""


def policy_key(key: str) -> str:
    """Return the SQL for one key of the policy of the job `j`, which is null if that is damaged."""
    return f"iif(json_valid(j.policy), json_extract(j.policy, '$.{key}'), NULL)"


def has_failed() -> str:
    """Return the condition that a job of the workflow `w` has failed, and was not allowed to."""
    dead = f"workflow_id = w.id AND status {DEAD}"
    return f"""(SELECT total(n) FROM job_counts WHERE {dead} AND hook = '')
        > (SELECT count(*) FROM jobs WHERE {dead} AND allow_failure)"""


def awaits_approval() -> str:
    """Return the condition that a job of the workflow `w` is waiting for a person."""
    return f"""EXISTS (SELECT 1 FROM jobs WHERE workflow_id = w.id AND {HAS_COUNTED_REASON}
        AND reason = '{Reason.AWAITING_APPROVAL}')"""
