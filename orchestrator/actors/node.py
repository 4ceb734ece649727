"""Fits a launch to the host of the runner that got it: its environment, its GPUs and its share."""

import json
import os
import socket
from collections.abc import Mapping
from functools import lru_cache

from msgspec import structs

from config import gpus
from orchestrator.worker import steps
from protocol import lazy
from protocol.cluster import Offer
from protocol.messages import Launch, Share

# These describe the machine and the allocation that a process is in, never those of another host.
_OF_THE_HOST = lazy.regex(
    rf"SLURM_(?!CONF$|CONF_SERVER$|JWT$).*|SLURMD_.*|SRUN_CPUS_PER_TASK|{'|'.join(gpus.VARIABLES)}"
)
_SET_BY_SLURM = lazy.regex(r"SLURM_.*|TMPDIR")
_NEVER_PASSED = lazy.regex(r"(ORCH|TORC)_.*|PWD|OLDPWD|SHLVL|_")
# These describe the runner's own step. A program that saw them would take itself for one of its
# ranks, and `srun` would take some of them as options.
_OF_THE_STEP = lazy.regex(
    r"SLURM_(STEP.*|SRUN_COMM_.*|LAUNCH_NODE_IPADDR|CPU_BIND.*|DISTRIBUTION|UMASK|OVERLAP|WHOLE"
    r"|NTASKS|NPROCS|NTASKS_PER_NODE|TASKS_PER_NODE|PROCID|GTIDS|MPI_TYPE)|PMIX?_(?!MCA_).*"
)
_OF_THE_WHOLE = lazy.regex(r"SLURM_(N?(TASKS|CPUS|MEM|GPUS|TRES)_PER_.*|GPUS|STEP_GRES)")


class Node:
    """The host as its runner found it."""

    def __init__(
        self,
        offer: Offer,
        environment: Mapping[str, str],
        inherits_workflow: bool = False,
        threads_per_core: int = 0,
    ) -> None:
        """With `inherits_workflow`, the runner was started in its workflow's environment.

        Whatever differs from that was then set by Slurm or by the site, and jobs get all of it.
        """
        self._offer = offer
        self._threads_per_core = threads_per_core
        self._job_id = environment.get("SLURM_JOB_ID")
        self._name = environment.get("SLURMD_NODENAME")
        is_a_step = "SLURM_STEP_ID" in environment
        self._own = {
            name: value
            for name, value in environment.items()
            if not (_NEVER_PASSED.fullmatch(name) or (is_a_step and _OF_THE_STEP.fullmatch(name)))
            and (
                _OF_THE_HOST.fullmatch(name)
                or (self._job_id and (inherits_workflow or _SET_BY_SLURM.fullmatch(name)))
            )
        }
        self._environment = lru_cache(maxsize=16)(self._merged)

    def fit(self, launch: Launch) -> Launch:
        """Return the launch as this host is to run it. A job's own `env` is never overridden."""
        share = launch.share or Share()
        has_a_share = bool(self._job_id and self._name) and share.nodes == 1
        environment, path = self._environment(launch.environment, share.declared, has_a_share)
        variables = launch.variables
        if share.gpus is not None:
            variables = variables | gpus.selecting(share.gpus, self._own)
        pool = launch.pool
        if has_a_share:
            described = self._describe(share, launch.memory)
            variables = {k: v for k, v in described.items() if k not in share.declared} | variables
            variables["PATH"] = steps.FOLDER + os.pathsep + variables.get("PATH", path)
            # A persistent process keeps the share that it was started with.
            pool = pool and structs.replace(
                pool, key=f"{pool.key} {described['ORCH_RUNNER_SHARE']}"
            )
        is_a_step = share.as_step and has_a_share and not (pool or launch.pty)
        return structs.replace(
            launch,
            environment=environment,
            variables=variables,
            pool=pool,
            is_in_allocation=bool(self._job_id),
            is_a_step=is_a_step,
        )

    def _merged(self, stored: str, declared: tuple[str, ...], has_a_share: bool) -> tuple[str, str]:
        """Return a workflow's environment on this host, as JSON, and its PATH."""
        submitted = json.loads(stored or "{}")
        merged = {k: v for k, v in submitted.items() if not _OF_THE_HOST.fullmatch(k)} | self._own
        for name in () if self._offer.gpus else gpus.VARIABLES:
            if merged.get(name) and merged[name] == submitted.get(name):
                del merged[name]  # The runner only inherited it from the submitter's shell.
        if has_a_share:
            merged = {k: v for k, v in merged.items() if not _OF_THE_WHOLE.fullmatch(k)}
        elif nodes := merged.get("SLURM_JOB_NUM_NODES"):
            merged["SLURM_NNODES"] = nodes
        if "HOSTNAME" in merged:  # It names the host of the submitter, or of the batch script.
            merged["HOSTNAME"] = socket.gethostname()
        merged |= {name: submitted[name] for name in declared if name in submitted}
        return json.dumps(merged), merged.get("PATH", os.defpath)

    def _describe(self, share: Share, memory_limit: int | None) -> dict[str, str]:
        """Return the variables that make a job's share look like an allocation of its own."""
        offer = self._offer
        cpus = min(share.cpus, offer.cpus)
        count = len(offer.gpus if share.gpus is None else share.gpus)
        megabytes = max(1, min(memory_limit, offer.memory) >> 20) if memory_limit else 0
        # A step that reserves its CPUs is confined to them, but Slurm gives it whole cores and
        # picks its GPUs. Where that could clash with orch's own packing, it reserves nothing.
        is_whole_cores = self._threads_per_core and not cpus % self._threads_per_core
        sharing = "exact" if is_whole_cores and not (count or offer.slots) else "overlap"
        for_srun = self._job_id, self._name, cpus, megabytes, count, len(offer.gpus), sharing
        described = {
            "ORCH_RUNNER_SHARE": " ".join(map(str, for_srun)),
            **dict.fromkeys(("SLURM_NODELIST", "SLURM_JOB_NODELIST"), self._name),
            **dict.fromkeys(("SLURM_NNODES", "SLURM_JOB_NUM_NODES"), 1),
            **dict.fromkeys(("SLURM_NODEID", "SLURM_LOCALID"), 0),
            **dict.fromkeys(("SLURM_CPUS_PER_TASK", "SRUN_CPUS_PER_TASK"), cpus),
            **dict.fromkeys(("SLURM_CPUS_ON_NODE", "SLURM_JOB_CPUS_PER_NODE"), cpus),
            "SLURM_TASKS_PER_NODE": cpus,  # mpirun reads this as its number of slots.
            **({"SLURM_MEM_PER_NODE": megabytes} if megabytes else {}),
            **({"SLURM_GPUS_ON_NODE": count} if offer.gpus else {}),
        }
        return {name: str(value) for name, value in described.items()}
