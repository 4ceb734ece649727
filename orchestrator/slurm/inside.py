"""Asks Slurm about the allocation and the node in which this process runs."""

import os
from collections.abc import Mapping
from typing import NamedTuple

from orchestrator.slurm.commands import Slurm

_TIMEOUT = 15
_LIVE_STATES = ("RUNNING", "SUSPENDED", "CONFIGURING", "RESIZING", "SIGNALING", "STOPPED")


class NodeFacts(NamedTuple):
    """What Slurm's configuration says of a node. Zero means unknown."""

    megabytes: int = 0
    threads_per_core: int = 0
    has_managed_gpus: bool = True


class OwnAllocation(Slurm):
    """The allocation that the environment names. Its methods raise SlurmFailed."""

    def __init__(self, environment: Mapping[str, str]) -> None:
        super().__init__(environment, _TIMEOUT)
        self.job_id = environment["SLURM_JOB_ID"]
        self.is_in_a_step = "SLURM_STEP_ID" in environment  # As opposed to the batch script.
        self.node = environment.get("SLURMD_NODENAME") or os.uname().nodename.partition(".")[0]

    async def ending(self) -> str | None:
        """Return the state in which Slurm is ending the allocation, or None if it goes on.

        Slurm records this before it sends any signal. During a preemption's grace time the job is
        still RUNNING, and only its PreemptTime tells.
        """
        options = "--noheader", "--states=all", "--Format=State:|,PreemptTime:|"
        text = await self._ask("squeue", f"--jobs={self.job_id}", *options)
        for line in text.splitlines():
            if line.count("|") == 2:
                state, preempted_at, _ = (word.strip() for word in line.split("|"))
                if preempted_at[:1].isdigit():
                    return "PREEMPTED"
                return None if state in _LIVE_STATES else state
        return None

    async def node_facts(self) -> NodeFacts:
        options = "--noheader", "--all", "--Node", f"--nodes={self.node}", "--format=%m|%Z|%G"
        for line in (await self._ask("sinfo", *options)).splitlines():
            megabytes, threads, gres = [*line.split("|"), "", ""][:3]
            if megabytes.isdecimal() and threads.isdecimal():
                return NodeFacts(int(megabytes), int(threads), "gpu" in gres)
        return NodeFacts()
