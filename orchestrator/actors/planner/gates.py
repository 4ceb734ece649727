"""What an agent, a named circuit and the runner each let through in one round. It is pure."""

from collections import Counter
from collections.abc import Iterable, Mapping

from config.settings import Settings, runner_circuit
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.store.queries.queues import Queue
from protocol.units import format_duration
from resilience.breaker import Circuit
from resilience.pacing import pace

_MOST_UNPACKED = 64  # Direct calls and one-off runs take no slot, so this bounds each kind.


def services(of: Queue | OpenAttempt) -> set[str]:
    return set(filter(None, (of.agent, of.circuit)))


class Gates:
    def __init__(
        self,
        settings: Settings,
        circuits: Mapping[str, Circuit],
        paces: Mapping[str, float],
        held: Iterable[OpenAttempt],
        now: float,
        runner_id: str | None = None,
    ) -> None:
        self._runner_id = runner_id
        self._runner = runner_circuit(runner_id)
        self.new_paces: dict[str, float] = {}
        self._settings = settings
        self._circuits = circuits
        self._paces = dict(paces)
        self._now = now
        self._passing: Counter[str] = Counter()
        self._probed: set[str] = set()
        self._direct = self._one_offs = 0
        self._workspaces: set[str | None] = set()
        for attempt in held:
            self._pass(attempt, attempt.claimed_at)

    def obstacle(self, queue: Queue) -> str | None:
        """Why no job of this queue may start now, in words."""
        if queue.agent and (fault := self._settings.fault_of(queue.agent)):
            return fault
        for name in sorted({self._runner, *services(queue)}):
            gate, circuit = self._settings.gate(name), self._circuit(name)
            if circuit.is_open(self._now):
                left = format_duration((circuit.open_until or 0) - self._now)
                failures = circuit.consecutive_failures
                return (
                    f"the circuit {name} is open after {failures} failures; a probe goes in {left}"
                )
            if name in self._probed:
                return f"the circuit {name} is open, and waits to see how its probe ends"
            if gate.max_concurrency and self._passing[name] >= gate.max_concurrency:
                return f"{name} is at its max_concurrency of {gate.max_concurrency}"
            if gate.rate_per_minute and self._next_pace(name, gate.rate_per_minute) is None:
                return f"{name} is at its rate_per_minute of {gate.rate_per_minute:g}"
        if queue.workspace and queue.workspace in self._workspaces:
            return f"another run has the workspace {queue.workspace}"
        if queue.is_direct and self._direct >= _MOST_UNPACKED:
            return f"{_MOST_UNPACKED} direct calls are running"
        if queue.is_one_off and self._one_offs >= _MOST_UNPACKED:
            return f"{_MOST_UNPACKED} one-off runs are going"
        return None

    def admit(self, queue: Queue) -> None:
        self._pass(queue, self._now)
        for name in (self._runner, *services(queue)):
            if rate := self._settings.gate(name).rate_per_minute:
                self._paces[name] = self.new_paces[name] = self._next_pace(name, rate) or self._now

    def is_shut(self, name: str) -> bool:
        """Whether its breaker, and not a mere limit, turns callers away."""
        return self._circuit(name).is_open(self._now) or name in self._probed

    def troubled(self, queue: Queue) -> set[str]:
        """Those of its services that have failed since they last succeeded."""
        return {name for name in services(queue) if self._circuit(name).consecutive_failures}

    def is_clear(self, queue: Queue) -> bool:
        """Whether its jobs may pass without being counted one by one, as spares do."""
        names = (self._runner, *services(queue))
        gates = map(self._settings.gate, names)
        is_limited = queue.workspace or any(
            gate.max_concurrency or gate.rate_per_minute for gate in gates
        )
        return not is_limited and not any(self._circuit(n).consecutive_failures for n in names)

    def next_pace(self) -> float | None:
        return min((at for at in self._paces.values() if at > self._now), default=None)

    def _pass(self, who: Queue | OpenAttempt, began: float) -> None:
        self._direct += who.is_direct
        self._one_offs += who.is_one_off
        self._workspaces.add(who.workspace)
        own = [self._runner] if isinstance(who, Queue) or who.runner_id == self._runner_id else []
        for name in (*own, *services(who)):
            self._passing[name] += 1
            # A probe is known by when it began, so one that is canceled or lost frees the gate.
            if self._circuit(name).is_probe(began) and not self._has_proved(name, began):
                self._probed.add(name)

    def _has_proved(self, name: str, began: float) -> bool:
        """A job that has run for a whole cooldown has shown that the machine can run jobs."""
        return (
            name == self._runner
            and self._now - began > self._settings.gate(name).cooldown_ms / 1000
        )

    def _circuit(self, name: str) -> Circuit:
        return self._circuits.get(name) or Circuit()

    def _next_pace(self, name: str, rate: float) -> float | None:
        return pace(self._paces.get(name, 0), rate, self._now)
