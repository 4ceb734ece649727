"""Tracks the load on each circuit during one round, and asks its policy what may start.

A job passes the circuits of its runner and its host, and those of its agent and its named service
if it has them.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

from msgspec import structs

from config.settings import Settings, runner_circuit
from orchestrator.store.agents.standing import Standing
from orchestrator.store.cluster.runners import HOST
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.store.queries.queues import Queue
from resilience import Circuit, Go, Load, Policy, Refuse, Wait, sources

_MOST_UNPACKED = 64  # Direct calls and one-off runs take no slot, so this bounds each kind.
_UNTRIED = Circuit()


def services(of: Queue | OpenAttempt) -> set[str]:
    """Return the names of the circuits that a job passes, apart from its host's."""
    return set() if of.checks else set(filter(None, (of.agent, of.circuit)))


class Gates:
    """Decides whether circuits, rate limits and workspaces let a queue's next job start."""

    def __init__(
        self,
        settings: Settings,
        circuits: Mapping[str, Circuit],
        paces: Mapping[str, float],
        held: Iterable[OpenAttempt],
        now: float,
        runner_id: str | None = None,
        profiles: Callable[[], Mapping[str, Standing]] = dict,
        host: str | None = None,
    ) -> None:
        """`profiles` is called only if a queue of prompts is asked about."""
        self._read_profiles = profiles
        self.new_paces: dict[str, float] = {}
        self._runner_id = runner_id
        self._runner = runner_circuit(runner_id)
        self._own = (self._runner, HOST + host) if host else (self._runner,)
        self._settings = settings
        self._circuits = circuits
        self._policies: dict[str, Policy] = {}
        self._paces = dict(paces)
        self._now = now
        self._passing: Counter[str] = Counter()
        self._probed: set[str] = set()
        self._direct = self._one_offs = 0
        self._workspaces: set[str | None] = set()
        self._groups: Counter[int | None] = Counter()
        for attempt in held:
            self._pass(attempt, attempt.claimed_at)

    @cached_property
    def _profiles(self) -> Mapping[str, Standing]:
        return self._read_profiles()

    def obstacle(self, queue: Queue) -> str | None:
        """Say why no job of this queue may start now, or return None if one may."""
        if queue.agent and (fault := self._settings.fault_of(queue.agent)):
            return fault
        if reason := self.profile_hold(queue):
            return reason
        for name in sorted({*self._own, *services(queue)}):
            if not isinstance(answer := self._ask(name), Go):
                return answer.reason
        most = self._policy(queue.agent).max_concurrency if queue.checks and queue.agent else None
        if most and self._passing[queue.agent or ""] >= most:
            return f"{queue.agent} is at its max_concurrency of {most}"
        if queue.workspace and queue.workspace in self._workspaces:
            return f"another run has the workspace {queue.workspace}"
        if queue.group_limit and self._groups[queue.group_id] >= queue.group_limit:
            return f"its for_each is at its max_parallel of {queue.group_limit}"
        if queue.is_direct and self._direct >= _MOST_UNPACKED:
            return f"{_MOST_UNPACKED} direct calls are running"
        if queue.is_one_off and self._one_offs >= _MOST_UNPACKED:
            return f"{_MOST_UNPACKED} one-off runs are going"
        return None

    def profile_hold(self, queue: Queue) -> str | None:
        """Say which budget or usage limit holds the queue's prompts back, if one does."""
        profile = self._profiles.get(queue.circuit or "") if queue.is_for_prompts else None
        return (profile.over_budget or profile.at_usage_limit) if profile else None

    def admit(self, queue: Queue) -> None:
        """Count one more job of this queue as started."""
        for name in (*self._own, *services(queue)):
            answer = self._ask(name) if self._policy(name).rate_per_minute else None
            if isinstance(answer, Go) and answer.next_start_at is not None:
                self._paces[name] = self.new_paces[name] = answer.next_start_at
        self._pass(queue, self._now)

    def is_open(self, name: str) -> bool:
        """Return whether the circuit's breaker is open. Reaching a limit does not count."""
        return isinstance(self._ask(name, can_wait=False), Refuse)

    def diverted(self, queue: Queue) -> Queue:
        """Return the queue as if it were a fallback's, if its own service's circuit is open."""
        if queue.is_for_prompts and queue.circuit:
            first = queue.fallback_from or queue.circuit
            return structs.replace(queue, circuit=self._profile_for(first, queue.circuit))
        if not queue.agent or queue.checks:
            return queue
        left = self._settings.fallbacks(queue.fallback_from or queue.agent, queue.agent)
        decision = Policy(name=queue.agent, fallbacks=left).divert(self.is_open)
        return structs.replace(queue, agent=decision.to) if decision else queue

    def _profile_for(self, first: str, current: str) -> str:
        """Choose the profile for a run that names `first`, and is now at `current`.

        A run stays where it is while it can, because its session is there. A budget never sends it
        away from its own profile.
        """
        chain = (first, *self._profiles.get(first, Standing()).fallbacks)

        def is_closed_to_it(name: str) -> bool:
            is_spare = name in chain[1:] and not self._profiles[name].over_budget
            return self.is_open(name) or not (name == first or is_spare)

        decision = Policy(name=current, fallbacks=chain).divert(is_closed_to_it)
        return decision.to if decision else current if current in chain else first

    def failing_services(self, queue: Queue) -> set[str]:
        """Return those of the queue's services that have failed since they last succeeded."""
        return {name for name in services(queue) if self._circuit(name).has_recent_failures}

    def is_clear(self, queue: Queue) -> bool:
        """Return whether the queue's jobs may be prefetched, which bypasses these checks."""
        names = (self._runner, *services(queue))
        is_limited = (
            queue.workspace
            or queue.checks
            or queue.is_for_prompts
            or queue.group_limit
            or any(
                policy.max_concurrency
                or policy.rate_per_minute
                or (policy.breaker and policy.breaker.is_strict)
                for policy in map(self._policy, names)
            )
        )
        return not is_limited and not any(self._circuit(n).has_recent_failures for n in names)

    def next_pace(self) -> float | None:
        """Return when a rate limit next lets a job start."""
        return min((at for at in self._paces.values() if at > self._now), default=None)

    def _ask(self, name: str, can_wait: bool = True) -> Go | Wait | Refuse:
        load = Load(self._passing[name], name in self._probed, self._paces.get(name, 0), can_wait)
        return self._policy(name).admit(self._circuit(name), load, self._now)

    def _pass(self, who: Queue | OpenAttempt, began: float) -> None:
        """Count a job towards the load on its circuits and its workspace."""
        self._direct += who.is_direct
        self._one_offs += who.is_one_off
        self._workspaces.add(who.workspace)
        self._groups[who.group_id] += 1
        own = self._own if isinstance(who, Queue) or who.runner_id == self._runner_id else ()
        for name in (*own, *services(who)):
            self._passing[name] += 1
            # A probe is identified by its start time, so if it is canceled or lost another may go.
            if self._circuit(name).is_probe(began) and not self._has_proved(name, began):
                self._probed.add(name)

    def _has_proved(self, name: str, began: float) -> bool:
        """Return whether a job has run for a whole cooldown, which shows that its host works."""
        return (
            name == self._runner
            and self._now - began > self._settings.gate(name).cooldown_ms / 1000
        )

    def _circuit(self, name: str) -> Circuit:
        return self._circuits.get(name, _UNTRIED)

    def _policy(self, name: str) -> Policy:
        if name not in self._policies:
            self._policies[name] = sources.for_circuit(name, self._settings.gate(name))
        return self._policies[name]
