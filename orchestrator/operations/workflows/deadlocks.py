"""Finds out whether a job would wait for ever for work that needs a place which it holds."""

from collections import defaultdict
from collections.abc import Iterator

from config.home import Home
from config.settings import Settings
from orchestrator.actors.planner.gates import services
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import limits, prompting
from orchestrator.store.queries import attempts, workflows
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.store.service import lease
from orchestrator.worker import processes
from orchestrator.worker.spool import MARK, SUFFIX
from protocol.errors import quoted


def reason(
    db: Transaction, home: Home, settings: Settings, attempt_row_id: int, workflow_id: int
) -> str | None:
    """Say why the workflow can never end while this attempt waits for it, or return None.

    A place that is merely taken is no deadlock: each of its holders must be stuck too.
    """
    running = attempts.open_attempts(db)
    if not any(services(one) or one.workspace for one in running.values()):
        return None
    settings = prompting.with_profiles(db, settings)
    awaited = _awaited(db, home)
    awaited[attempt_row_id].add(workflow_id)

    def why(workflow: int, stuck: list[OpenAttempt]) -> str | None:
        return next(_lacking(db, settings, workflow, stuck), None)

    def is_stuck(one: OpenAttempt, stuck: list[OpenAttempt]) -> bool:
        return any(
            why(workflow, stuck) or any(other.workflow_id == workflow for other in stuck)
            for workflow in awaited[one.attempt_row_id]
        )

    # Suppose that every waiting attempt is stuck, and drop those that can go on.
    stuck = [running[row_id] for row_id in awaited if row_id in running]
    while len(left := [one for one in stuck if is_stuck(one, stuck)]) < len(stuck):
        stuck = left
    return why(workflow_id, stuck)


def _awaited(db: Transaction, home: Home) -> dict[int, set[int]]:
    """Return the workflows that each attempt is waiting for, by the attempt's row id."""
    found = defaultdict(set)
    for workflow_id in lease.attended(db):
        if not workflows.get(db, workflow_id).max_parallel:  # A job that waits has lent slots.
            continue
        for process in limits.attendants(db, workflow_id):
            mark = processes.environment(processes.pid_of(process)).get(MARK, "")
            spool, _, row_id = mark.rpartition("-")
            if row_id.isdecimal() and (home.spool / f"{spool}{SUFFIX}").exists():
                found[int(row_id)].add(workflow_id)
    return found


def _lacking(
    db: Transaction, settings: Settings, workflow_id: int, stuck: list[OpenAttempt]
) -> Iterator[str]:
    """Describe each place that the workflow needs and that only stuck attempts hold."""
    for queue, job in workflows.demands(db, workflow_id):
        for name in sorted(services(queue)):
            most = settings.gate(name).max_concurrency
            if most and sum(name in services(one) for one in stuck) >= most:
                yield (
                    f"{quoted(job)} needs {quoted(name)}, which is at its max_concurrency of "
                    f"{most}, and each run that holds a place is waiting for work that it started. "
                    "Raise max_concurrency, or do not wait for it"
                )
        if queue.workspace and any(one.workspace == queue.workspace for one in stuck):
            yield (
                f"{quoted(job)} needs the workspace {queue.workspace}, and the run that holds it "
                "is waiting for work that it started. Set share_workspace, or do not wait for it"
            )
