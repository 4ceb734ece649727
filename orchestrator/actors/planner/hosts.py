"""Puts each round's failures on runners to `resilience.hosts`, and acts on its answers."""

from collections import defaultdict
from collections.abc import Iterable

from orchestrator.actors.planner.decisions import after_attempt, as_recorded
from orchestrator.actors.planner.routing import serves
from orchestrator.store import lifecycle
from orchestrator.store.agents import health
from orchestrator.store.cluster import runners
from orchestrator.store.db.rows import Transaction
from orchestrator.store.lifecycle import Closed, Verdict
from orchestrator.store.queries import attempts, queues, trials
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.store.queries.trials import Tried
from protocol.messages import Outcome
from protocol.status import FAILURES, Cause, JobStatus, Reason, WorkKind
from resilience import Circuit, hosts
from resilience.hosts import Blame, Doubt, Outlook, Result, Trial

_SUSPECT_CAUSES = (Cause.UNKNOWN, Cause.SIGNAL)  # A job's limits are its own affair.
_OWN_MACHINE = "the supervisor's machine"  # It can be a witness, but is never blamed.
_ENOUGH_WAITING = 10  # No streak needs to be longer.


class HostReview:
    """One round's review of hosts: `weigh` its outcomes, `amend` each verdict, then `conclude`."""

    def __init__(self, db: Transaction, runner_id: str | None, now: float) -> None:
        self.paused_queues: set[int] = set()  # This runner gets none of their jobs for now.
        self._db = db
        self._now = now
        self._host = runners.host_of(db, runner_id) if runner_id else None
        self._held = trials.held(db)
        self._blamed = runners.blamed_hosts(db) if self._host or self._held else {}
        self._outcomes: dict[int, Outcome] = {}
        self._doubted: set[int] = set()
        self._spoiled: dict[int, str] = {}  # The host of each attempt that is to be given back.

    def weigh(self, ended: Iterable[tuple[OpenAttempt, Outcome]]) -> None:
        """Judge each host that has a failure held or in this report, before any is recorded."""
        workflow_ids = set(self._held.values())
        for attempt, reported in ended if self._host else ():
            outcome = as_recorded(attempt, reported, self._now)
            self._outcomes[attempt.attempt_row_id] = outcome
            if outcome.cause in _SUSPECT_CAUSES:
                workflow_ids.add(attempt.workflow_id)
        for workflow_id in sorted(workflow_ids):
            families: dict[str, list[Tried]] = defaultdict(list)
            for one in trials.recent(self._db, workflow_id):
                if one.is_held and one.host in self._blamed:
                    self._spoiled[one.attempt_row_id] = one.host
                elif one.tests_host and not one.is_given_back:
                    families[one.family].append(one)
            for family in families.values():
                self._judge(family)

    def amend(self, attempt: OpenAttempt, outcome: Outcome, verdict: Verdict) -> Verdict | None:
        """Return the verdict that replaces this one, if the host is in doubt or to blame."""
        if not (self._host and _is_suspect(attempt, outcome)):
            return None
        if self._host in self._blamed:
            self._spoiled[attempt.attempt_row_id] = self._host
            return Verdict(JobStatus.READY, _given_back(self._host), reason=Reason.GIVEN_BACK)
        if attempt.attempt_row_id in self._doubted and verdict.status in FAILURES:
            note = f"{verdict.note}; waiting to see whether {self._host} is to blame"
            return Verdict(JobStatus.READY, note, reason=Reason.HOST_IN_DOUBT)
        return None

    def conclude(self, still_open: list[OpenAttempt], closed: list[Closed]) -> None:
        """Give attempts back, uphold the failures that are no longer in doubt, and end probes."""
        for attempt_row_id, host in sorted(self._spoiled.items(), reverse=True):
            spent = attempt_row_id not in self._held and attempt_row_id not in self._outcomes
            lifecycle.give_back(self._db, attempt_row_id, _given_back(host), refunds=spent)
        failed_in = {one.attempt.workflow_id for one in closed if one.verdict.status in FAILURES}
        for attempt_row_id in sorted(self._held.keys() - self._doubted - self._spoiled.keys()):
            attempt, outcome = attempts.ended(self._db, attempt_row_id)
            verdict, _ = after_attempt(attempt, outcome, None, self._now)
            lifecycle.uphold_failure(self._db, attempt.job_id, verdict)
            failed_in.add(attempt.workflow_id)
        if self._host and self._host in self._blamed:
            self._end_probe(self._host, still_open, closed)
        for workflow_id in sorted(failed_in):
            self._clear_wrongly_blamed(workflow_id)

    def _judge(self, family: list[Tried]) -> None:
        evidence = [trial for one in family if (trial := self._as_trial(one))]
        suspects = {one.host for one in evidence if one.is_pending} - {_OWN_MACHINE}
        for host in sorted(suspects - self._blamed.keys()):
            last = next(one for one in reversed(family) if one.host == host)
            match hosts.judge(host, evidence, self._outlook(last), self._now):
                case Blame(spoiled, witness):
                    self._spoiled |= {one.id: host for one in spoiled}
                    count = len({one.task for one in spoiled})
                    why = (
                        f"{count} jobs in a row failed on it, while jobs like them ran on {witness}"
                    )
                    seen = health.Recent(last_error=why, workflow_id=last.workflow_id)
                    health.save_recent(self._db, runners.HOST + host, seen)
                    self._save(host, hosts.opened(Circuit(), self._now))
                case Doubt(held, pauses):
                    ids = {one.id for one in held}
                    self._doubted |= ids
                    if pauses and host == self._host:
                        self.paused_queues |= {
                            t.queue_id for t in family if t.attempt_row_id in ids
                        }

    def _as_trial(self, one: Tried) -> Trial | None:
        """Return what the attempt shows of its host, or None if it was lost or stopped."""
        if outcome := self._outcomes.get(one.attempt_row_id):
            result = _result(outcome.cause, outcome.ended_at - outcome.started_at)
        elif one.ended_at is not None:
            result = _result(one.cause, one.ended_at - (one.started_at or one.ended_at))
        else:
            result = Result.PASSED if self._has_lasted(one) else Result.RUNNING
        is_pending = result is Result.FAILED_AT_ONCE and (one.is_held or outcome is not None)
        place = one.attempt_row_id, one.job_id, one.host or _OWN_MACHINE, one.claimed_at
        return result and Trial(*place, result, is_pending, one.has_failed)

    def _has_lasted(self, one: Tried | OpenAttempt) -> bool:
        return one.started_at is not None and self._now - one.claimed_at >= hosts.PROOF_SECS

    def _outlook(self, like: Tried) -> Outlook:
        db, present = self._db, runners.present(self._db)
        queue, here = queues.get(db, like.queue_id), frozenset(one.host for one in present)
        return Outlook(
            waiting=trials.count_waiting(db, like, _ENOUGH_WAITING),
            able_hosts=frozenset(one.host for one in present if serves(db, one, queue)),
            expects_hosts=runners.are_expected(db, like.workflow_id),
            set_aside=frozenset(
                host
                for host, circuit in self._blamed.items()
                if host in here or circuit.is_open(self._now)
            ),
            all_hosts=here,
        )

    def _end_probe(self, host: str, still_open: list[OpenAttempt], closed: list[Closed]) -> None:
        results = [
            *((one, Result.PASSED) for one in still_open if self._has_lasted(one)),
            *((one.attempt, _result(one.outcome.cause, _duration(one.outcome))) for one in closed),
        ]
        for attempt, result in results:
            if result and host in self._blamed:
                trial = Trial(
                    attempt.attempt_row_id, attempt.job_id, host, attempt.claimed_at, result
                )
                self._save(host, hosts.after_probe(self._blamed[host], trial, self._now))

    def _clear_wrongly_blamed(self, workflow_id: int) -> None:
        """Take a host back if the jobs that it was blamed for fail on a host that works, too."""
        blamed = runners.blamed_hosts(self._db)
        tried = trials.recent(self._db, workflow_id) if blamed else []
        working = {one.host for one in tried if one.ended_at and not one.cause}
        working |= {one.host for one in tried if not one.ended_at and self._has_lasted(one)}
        failed = {
            one.job_id
            for one in tried
            if one.has_failed and one.host in working and not one.is_given_back
        }
        for host, circuit in blamed.items():
            given_back = {one.job_id for one in tried if one.is_given_back and one.host == host}
            if not circuit.is_manual and hosts.is_cleared(given_back, failed):
                self._save(host, Circuit())

    def _save(self, host: str, new: Circuit) -> None:
        name = runners.HOST + host
        if new != (old := health.circuit(self._db, name)):
            health.save(self._db, name, old, new)
        if new.open_until is None:
            self._blamed.pop(host, None)
        else:
            self._blamed[host] = new


def _is_suspect(attempt: OpenAttempt, outcome: Outcome) -> bool:
    """Return whether the attempt failed in a way that a bad host could explain."""
    return (
        _result(outcome.cause, _duration(outcome)) is Result.FAILED_AT_ONCE
        and attempt.kind is not WorkKind.HOOK  # A script may not be safe to repeat.
        and not (attempt.stop or attempt.is_replaced)
    )


def _result(cause: Cause | None, seconds: float) -> Result | None:
    if cause is None:
        return Result.PASSED
    if cause in _SUSPECT_CAUSES:
        return Result.FAILED_AT_ONCE if seconds < hosts.AT_ONCE_SECS else Result.FAILED_LATER
    return Result.FAILED_LATER if cause in (Cause.OOM, Cause.TIMEOUT) else None


def _duration(outcome: Outcome) -> float:
    return outcome.ended_at - outcome.started_at


def _given_back(host: str) -> str:
    return f"it failed on {host}, which was set aside; running it again with no retry spent"
