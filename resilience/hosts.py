"""Decides whether a host is to blame for the work that fails on it. All of this is pure.

A host is blamed when several different tasks in a row fail on it at once, while tasks of the same
kind succeed on another. Until that is known their failures are held, for a bounded time.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from enum import Enum, auto

from msgspec import Struct

from resilience.breaker import Circuit
from resilience.retry import RetryPolicy

SEVERAL = 3  # The fewest different tasks that must fail.
AT_ONCE_SECS = 30  # A slower failure is never held against a host.
PROOF_SECS = 60  # A task that has run for this long shows that its host works.
LONGEST_HOLD_SECS = 300
_JOINING_SECS = 10  # Hosts that are started together connect within this time of each other.
_FRESH_EVIDENCE_SECS = 30  # After this wait, an earlier success elsewhere is evidence enough.
_BY_CHANCE = 0.001  # The failures must be this unlikely on a host that works.
_LATEST = 20
_COOLDOWNS = RetryPolicy(0, 300_000, 3_600_000)


class Result(Enum):
    """What a trial has shown so far."""

    PASSED = auto()  # It succeeded, or has run for PROOF_SECS.
    FAILED_AT_ONCE = auto()
    FAILED_LATER = auto()
    RUNNING = auto()


class Trial(Struct, frozen=True):
    """One try of a task on a host."""

    id: int
    task: int
    host: str
    began: float  # By one clock for all hosts.
    result: Result
    is_pending: bool = False  # It failed, and what follows from that has not been settled.
    is_final: bool = False  # It failed, and its task has failed for good.


class Outlook(Struct, frozen=True):
    """What more may be learned of one kind of task."""

    waiting: int  # Tasks that could start now.
    able_hosts: frozenset[str]  # The hosts that are there to run them.
    expects_hosts: bool = False  # More have been asked for.
    set_aside: frozenset[str] = frozenset()
    all_hosts: frozenset[str] = frozenset()  # Those that are there, whatever they can run.


class Blame(Struct, frozen=True):
    """The host is to be set aside, and these trials given back."""

    spoiled: tuple[Trial, ...]
    witness: str  # A host on which such tasks succeed.


class Doubt(Struct, frozen=True):
    """These failures are to be held. With `pauses`, the host gets no more such tasks meanwhile."""

    held: tuple[Trial, ...]
    pauses: bool


def judge(host: str, trials: Sequence[Trial], outlook: Outlook, now: float) -> Blame | Doubt | None:
    """Judge a host by the recent trials of one kind of task, on all hosts, in the order begun.

    None means that its failures stand, as do those that a Blame or a Doubt does not name.
    """
    by_host: dict[str, list[Trial]] = defaultdict(list)
    for trial in trials:
        if trial.host not in outlook.set_aside:
            by_host[trial.host].append(trial)
    hosts = {*by_host, *outlook.all_hosts, *outlook.able_hosts, *outlook.set_aside}
    own = by_host.pop(host, [])
    streak = _streak(own)
    pending = [one.began for one in streak if one.is_pending]
    if not pending or not _may_set_aside(outlook.set_aside, hosts):
        return None
    waited, since = now - min(pending), streak[0].began
    # If the host worked before, earlier successes elsewhere say little, so they are a last resort.
    has_worked = any(one.result is Result.PASSED for one in own)
    patience = LONGEST_HOLD_SECS if has_worked and outlook.waiting else _FRESH_EVIDENCE_SECS
    is_patient = waited < patience
    witnesses = {
        name: proof
        for name, theirs in by_host.items()
        if (proof := _proof(theirs, since, is_patient)) is not None
    }
    needed = _needed([*own[: own.index(streak[0])], *(t for w in witnesses for t in by_host[w])])
    failed = len({one.task for one in streak})
    running = sum(one.result is Result.RUNNING and one.began >= since for one in own)
    pauses = failed >= needed
    if witnesses and failed >= needed and not running:
        # A run of bad tasks may have gone to this host together, so it gets some later ones too.
        witness = min(witnesses, key=lambda name: witnesses[name])
        if streak[-1].began > witnesses[witness] or not (outlook.waiting and is_patient):
            return Blame(streak, witness)
        pauses = False
    if waited >= LONGEST_HOLD_SECS or failed + running + outlook.waiting < needed:
        return None
    if not witnesses:
        has_waited_before = len({one.task for one in streak if one.is_final}) >= SEVERAL
        is_early = now - trials[0].began < _JOINING_SECS
        if has_waited_before or not (is_early or _may_find_witness(host, by_host, outlook)):
            return None
    return Doubt(streak, pauses)


def is_cleared(given_back: Collection[int], failed_for_good: Collection[int]) -> bool:
    """Return whether most of the tasks that a host was blamed for have failed elsewhere too."""
    return 2 * len(set(given_back) & set(failed_for_good)) > len(set(given_back))


def opened(circuit: Circuit, now: float) -> Circuit:
    """Return a host's circuit after blame or a failed probe. Each doubles the cooldown."""
    count = circuit.consecutive_failures + 1
    until = now + _COOLDOWNS.delay(count)
    return Circuit(count, now, circuit.last_success_at, until)


def after_probe(circuit: Circuit, trial: Trial, now: float) -> Circuit:
    """Return an open circuit as a trial on its host leaves it. Only a probe changes it."""
    if not circuit.is_probe(trial.began) or trial.result is Result.RUNNING:
        return circuit
    if trial.result is Result.FAILED_AT_ONCE:
        return opened(circuit, now)
    return Circuit(last_success_at=now)


def _may_set_aside(already: Collection[str], hosts: Collection[str]) -> bool:
    """Return whether at most half of the hosts would be set aside. A lone host may get company."""
    return 2 * (len(already) + 1) <= max(2, len(hosts))


def _streak(own: list[Trial]) -> tuple[Trial, ...]:
    """Return the quick failures that began after the last trial that got going on the host."""
    got_going = (Result.PASSED, Result.FAILED_LATER)
    last = max((place for place, one in enumerate(own) if one.result in got_going), default=-1)
    return tuple(one for one in own[last + 1 :] if one.result is Result.FAILED_AT_ONCE)


def _decided(trials: list[Trial]) -> list[Trial]:
    return [one for one in trials if one.result is not Result.RUNNING][-_LATEST:]


def _failure_rate(decided: list[Trial]) -> float:
    return sum(one.result is not Result.PASSED for one in decided) / max(1, len(decided))


def _fails_too(trials: list[Trial]) -> bool:
    decided = _decided(trials)
    if len(decided) >= SEVERAL and _failure_rate(decided[-SEVERAL:]) == 1:
        return True
    return len(decided) >= 2 * SEVERAL and _failure_rate(decided) > 1 / 2


def _proof(trials: list[Trial], since: float, is_patient: bool) -> float | None:
    """Return when the trial began which shows that such tasks work on a host, if there is one.

    It should have begun after `since`, because something may have broken everywhere at that time.
    """
    if _fails_too(trials) or _failure_rate(_decided(trials)) > 1 / 2:
        return None
    fresh = [one for one in trials if one.began >= since]
    usable = fresh if fresh or is_patient else trials[-1:]
    return next((one.began for one in usable if one.result is Result.PASSED), None)


def _needed(usual: list[Trial]) -> int:
    """Return how many failures in a row are too many for chance, given how such tasks fare."""
    rate = min(1 / 2, _failure_rate([one for one in usual if one.result is not Result.RUNNING]))
    return max(SEVERAL, math.ceil(math.log(_BY_CHANCE, rate))) if rate else SEVERAL


def _may_find_witness(host: str, others: dict[str, list[Trial]], outlook: Outlook) -> bool:
    """Return whether another host may yet show that such tasks can succeed."""
    failing = {name for name, theirs in others.items() if _fails_too(theirs)}
    untried = outlook.able_hosts - failing - outlook.set_aside - {host}
    return (
        any(one.result is Result.RUNNING for theirs in others.values() for one in theirs)
        or any(_proof(theirs, math.inf, False) is not None for theirs in others.values())
        or bool(outlook.waiting and (untried or (outlook.expects_hosts and not failing)))
    )
