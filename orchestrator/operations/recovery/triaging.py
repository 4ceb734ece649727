"""Groups pending_failed jobs by error, and applies the verdicts of a person or an AI to them."""

import time
from collections import defaultdict
from dataclasses import dataclass

import trio
from msgspec import structs

from config.settings import Settings
from orchestrator.actors.machine import most_memory
from orchestrator.log_files import stderr_lines
from orchestrator.operations.recovery.recovering import effective_limits
from orchestrator.operations.workflows import viewing
from orchestrator.recovery import grouping, sizing
from orchestrator.store import lifecycle, verdicts
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.limits import set_limits
from orchestrator.store.queries import charts, jobs
from orchestrator.store.queries.jobs import JobFilter
from protocol.charts import Backlog
from protocol.errors import InvalidInput, NotFound, quoted
from protocol.recovery import Classification, Group, Limits, Resolution, VerdictView
from protocol.status import JobStatus
from protocol.views import JobView

_TAIL_LINES = 50
_LONGEST_LINE = 500
_MOST_VERDICTS = 10


@dataclass(frozen=True)
class Pending:
    """A pending_failed job, with its error and the id of its group of similar failures."""

    job: JobView
    group: str
    error: str


@dataclass(frozen=True)
class Judge:
    """The person or AI that gives a verdict."""

    name: str
    is_unattended: bool = False  # An AI that reads job output with nobody watching.


def stderr_tail(job: JobView, settings: Settings) -> list[str]:
    """Return the last lines of a job's error output, truncated and with secrets masked."""
    lines = stderr_lines(job, _TAIL_LINES)
    if job.agent or not lines:  # An agent's error is in its reply.
        lines.append(job.note or "")
    return [settings.scrubbed(line)[:_LONGEST_LINE] for line in lines[-_TAIL_LINES:]]


async def pending(store: Store, settings: Settings, workflow_id: int) -> list[Pending]:
    """Return a workflow's pending_failed jobs, each with its group."""
    found = await viewing.list_jobs(store, JobFilter(workflow_id, [JobStatus.PENDING_FAILED]))

    def read(job: JobView) -> Pending:
        return Pending(job, *grouping.likeness(job.name, job.exit_code, stderr_tail(job, settings)))

    return await trio.to_thread.run_sync(lambda: list(map(read, found)))


async def history(store: Store, workflow_id: int) -> list[VerdictView]:
    """Return the verdicts given so far in a workflow."""
    await viewing.counts(store, workflow_id)
    return await store.read(verdicts.history, workflow_id)


async def groups(store: Store, settings: Settings, workflow_id: int) -> list[Group]:
    """Return the pending_failed jobs grouped by similar errors, largest group first."""
    alike = defaultdict(list)
    for one in await pending(store, settings, workflow_id):
        alike[one.group].append(one)
    earlier = await history(store, workflow_id)
    found = (_group(members, earlier, settings) for members in alike.values())
    return sorted(found, key=lambda group: (-group.count, group.job_ids[0]))


async def backlogs(store: Store, settings: Settings, limit: int) -> list[Backlog]:
    """Return the failure groups of up to `limit` workflows that await verdicts, newest first."""
    return [
        Backlog(one, (await viewing.counts(store, one)).name, await groups(store, settings, one))
        for one in await store.read(charts.awaiting_verdicts, limit)
    ]


def _group(members: list[Pending], earlier: list[VerdictView], settings: Settings) -> Group:
    first, own = members[0], {one.job.id: one.job for one in members}
    tail = stderr_tail(first.job, settings)
    related = [one for one in earlier if one.group == first.group or one.job_id in own]
    flags = {(one.job_id, one.attempt_id) for one in related if one.action == "flag"}
    # A verdict that covered many jobs is shown once per outcome, not once per job.
    distinct = {(v.action, v.by, v.reason, v.attempt_id, v.outcome): v for v in related}
    return Group(
        id=first.group,
        count=len(own),
        error=first.error,
        exit_code=first.job.exit_code,
        hint=grouping.hint(tail, settings.triage),
        stderr_tail=tail,
        job_ids=list(own),
        job_names=[job.name for job in own.values()],
        flagged=sum((job.id, job.attempt_id) in flags for job in own.values()),
        peak_memory_bytes=max(job.peak_memory_bytes or 0 for job in own.values()) or None,
        duration_secs=max(job.duration_secs or 0 for job in own.values()),
        cpu_secs=max(job.cpu_secs or 0 for job in own.values()),
        earlier_verdicts=list(distinct.values())[-_MOST_VERDICTS:],
    )


def abridged(group: Group) -> Group:
    """Shorten a group's lists so that it fits in a language model's prompt."""
    return structs.replace(
        group,
        job_ids=group.job_ids[:10],
        job_names=group.job_names[:10],
        stderr_tail=group.stderr_tail[-10:],
    )


async def classify(
    store: Store,
    settings: Settings,
    workflow_id: int,
    given: list[Classification],
    judge: Judge,
    dry_run: bool,
) -> list[Resolution]:
    """Apply verdicts, and return one resolution per job. A refused one does not stop the rest."""
    if any((one.job_id is None) == (one.group is None) for one in given):
        raise InvalidInput("Each classification names either a job or a group. Give one of them.")
    asked = [(one, sizing.parse_limits(one.memory, one.runtime)) for one in given]
    waiting = await pending(store, settings, workflow_id)
    by_job = {one.job.id: one for one in waiting}

    def apply(db: Transaction) -> list[Resolution]:
        resolver = _Resolver(db, settings, workflow_id, judge, by_job)
        found = []
        for one, limits in asked:
            named = (
                [one.job_id]
                if one.group is None
                else [p.job.id for p in waiting if p.group == one.group]
            )
            found += [resolver.resolve(job_id or 0, one, limits) for job_id in named]
            if not named:
                message = f"No pending_failed job is in the group {quoted(one.group or '')}."
                found.append(Resolution(None, None, "refused", f"{message} See `orch triage`."))
        return found

    return await (store.dry_run if dry_run else store.request)(apply)


@dataclass(frozen=True)
class _Resolver:
    """Applies verdicts to single jobs inside one transaction."""

    db: Transaction
    settings: Settings
    workflow_id: int
    judge: Judge
    waiting: dict[int, Pending]

    def resolve(self, job_id: int, given: Classification, limits: Limits) -> Resolution:
        db, now, by = self.db, time.time(), self.judge.name
        try:
            job = jobs.find(db, f"id:{job_id}", self.workflow_id)
        except NotFound as error:
            return Resolution(job_id, None, "refused", str(error))
        seen = self.waiting.get(job.id)
        if job.status != "pending_failed" or not seen or seen.job.attempt_id != job.attempt_id:
            message = (
                f"Job {quoted(job.name)} is {job.status}, and only pending_failed is classified."
            )
            return Resolution(job.id, job.name, "refused", message)

        changes: list[str] = []
        if doubt := self._reason_to_flag(job, given):
            action, found = "flag", Resolution(job.id, job.name, "flagged", doubt)
        elif given.action == "fail":
            lifecycle.give_up(db, job.id, f"{job.note}; given up by {by}", now)
            action, found = "fail", Resolution(job.id, job.name, "failed", "given up")
        else:
            old = effective_limits(db, self.settings, job)
            if self.judge.is_unattended:
                limits = sizing.capped(limits, old, self.settings.triage.max_growth)
            limits = sizing.within(limits, old, most_memory(db, self.workflow_id))
            if changes := sizing.changes(old, limits):
                set_limits(db, job.id, limits)
            lifecycle.reset_jobs(db, self.workflow_id, [job.id], f"retried by {by}", now)
            message = ", ".join([f"attempt {job.attempt_id + 1} is next", *changes])
            action, found = "retry", Resolution(job.id, job.name, "retried", message)
        verdicts.add(
            db,
            job.id,
            seen.group,
            action,
            given,
            changes,
            by=by,
            is_unattended=self.judge.is_unattended,
            now=now,
        )
        return found

    def _reason_to_flag(self, job: JobView, given: Classification) -> str | None:
        """Return why the verdict must be left to a person, or None if it can be applied."""
        rules = self.settings.triage
        if given.confidence is None and self.judge.is_unattended and rules.min_confidence:
            return "left for a person: the verdict has no confidence"
        if given.confidence is not None and given.confidence < rules.min_confidence:
            return f"left for a person: its confidence is below {rules.min_confidence:g}"
        is_bounded = self.judge.is_unattended and given.action == "retry"
        if is_bounded and verdicts.unattended_retries(self.db, job.id) >= rules.max_ai_retries:
            return f"left for a person: it has had its {rules.max_ai_retries} AI retries"
        return None
