"""Detects the CPUs, memory and GPUs that this process is allowed to use."""

import math
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from msgspec import Struct

from config import gpus
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import workflows
from protocol.resources import Demand
from protocol.units import format_size

_REMEASURE_SECS = 10
_CGROUPS = Path("/sys/fs/cgroup")


class Machine(Struct, frozen=True):
    """The resources that one host, or one allocation, offers to jobs."""

    cpus: int
    memory: int
    gpus: tuple[str, ...] = ()
    slots: int | None = None  # If set, this many jobs run at once, whatever they ask for.
    nodes: int = 1

    def shortfall(self, demand: Demand) -> str | None:
        """Return why a job could not run here even alone, or None if it fits."""
        if demand.num_nodes > self.nodes:
            return f"it asks for {demand.num_nodes} nodes, and this is one machine"
        if self.slots:
            return None
        for noun, asked, has, show in (
            ("CPUs", demand.num_cpus, self.cpus, str),
            ("of memory", demand.memory, self.memory, format_size),
            ("GPU" if demand.num_gpus == 1 else "GPUs", demand.num_gpus, len(self.gpus), str),
        ):
            if asked > has:
                return f"it asks for {show(asked)} {noun}, and this machine has {show(has)}"
        return None


def this_machine() -> Machine:
    """Measure this machine, respecting CPU affinity, cgroups and the variables that hide GPUs."""
    cpus, memory = _cpus_and_memory(int(time.monotonic() / _REMEASURE_SECS))
    return Machine(cpus, memory, gpus.visible(os.environ))


@lru_cache(maxsize=1)
def _cpus_and_memory(_period: int) -> tuple[int, int]:
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else ()
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    quotas = [
        *_cgroup_numbers("", "cpu.max"),
        *_cgroup_numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    limits = [
        *_cgroup_numbers("", "memory.max"),
        *_cgroup_numbers("memory", "memory.limit_in_bytes"),
    ]
    shares = [math.ceil(quota / period) for quota, period in quotas if quota > 0]
    cpus = min([len(allowed) or os.cpu_count() or 1, *shares])
    return cpus, min([installed, *(numbers[0] for numbers in limits)])


def most_memory(db: Transaction, workflow_id: int) -> int:
    """Return the most memory that a job of this workflow could ever be given."""
    workflow = workflows.get(db, workflow_id)
    is_packed_here = workflow.max_parallel is None and not workflow.on_slurm
    return this_machine().memory if is_packed_here else sys.maxsize


def _cgroup_numbers(controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in these files, for this process's cgroup and each one above it."""
    with suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if controller in controllers.split(","):
                group = Path(name.lstrip("/"))
                for level in (group, *group.parents):
                    with suppress(OSError, ValueError):  # Absent, or "max".
                        texts = [(_CGROUPS / controller / level / f).read_text() for f in files]
                        yield [int(word) for word in " ".join(texts).split()]
