"""Records a scheduled run that could not start as a run that failed.

The history, the dashboard and the notifications then report it as they do any other run.
"""

import shlex
import time

from config.home import Home
from orchestrator.operations.workflows import one_offs, starting
from orchestrator.store import lifecycle, schedules
from orchestrator.store.db.named_tables import Entry
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.queries import attempts, runs
from protocol.messages import Outcome
from protocol.runs import Work
from protocol.schedules import Schedule
from protocol.status import Cause, JobStatus, Reason


def record_failure(
    db: Transaction, home: Home, entry: Entry[Schedule], window: int, error: str
) -> None:
    """Store the window as failed, with a run of one job whose note is the error."""
    name, now = entry.spec.name, time.time()
    # The command runs only if someone retries this run, which must not then seem to succeed.
    advice = f"This run never started. Try again with: orch schedule trigger {shlex.quote(name)}"
    work = Work(command=f"echo {shlex.quote(advice)} >&2; exit 1")
    submitter = Submitter(
        str(home.path), "", None, trigger="schedule", schedule=name, scheduled_for=window
    )
    workflow_id = starting.stored(db, one_offs.submission(home, name, work, submitter))
    lifecycle.start_workflow(db, workflow_id, None, None, (), now)
    (job,) = lifecycle.claim_jobs(db, [runs.only_job(db, workflow_id) or 0]).values()
    (row_id,) = lifecycle.add_attempts(db, [(job, "", (None, None))], None, now)
    with lifecycle.settling(db, now):
        lifecycle.end_attempt(
            db,
            attempts.open_attempts(db)[row_id],
            Outcome(row_id, now, now, cause=Cause.UNKNOWN, error=error),
            lifecycle.Verdict(JobStatus.FAILED, error, reason=Reason.ATTEMPT_FAILED),
        )
    schedules.record(db, entry.id, window, "failed", workflow_id, error)
