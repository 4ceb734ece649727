"""The latest calls through a circuit, which give its failure rate and its latency."""

import math

from msgspec import Struct, structs


class Sample(Struct, frozen=True, array_like=True):
    """One ended attempt."""

    has_failed: bool
    latency_ms: float


class Window(Struct, frozen=True):
    """The latest attempts, oldest first."""

    samples: tuple[Sample, ...] = ()
    since_closed: int = 0  # How many of them came after the circuit was last open.

    def add(self, sample: Sample, size: int) -> "Window":
        return Window((*self.samples, sample)[-size:], min(size, self.since_closed + 1))

    def restarted(self) -> "Window":
        """Return the window with its figures kept, but with no sample that can open a circuit."""
        return structs.replace(self, since_closed=0)

    @property
    def failure_rate(self) -> float | None:
        failures = sum(sample.has_failed for sample in self.samples)
        return failures / len(self.samples) if self.samples else None

    def latency_ms(self, percent: int) -> float | None:
        """Return this percentile of the latencies, by nearest rank."""
        ordered = sorted(sample.latency_ms for sample in self.samples)
        return ordered[math.ceil(len(ordered) * percent / 100) - 1] if ordered else None
