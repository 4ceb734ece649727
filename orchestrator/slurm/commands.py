"""Runs Slurm's commands, each with a timeout and, where that is safe, retries."""

import re
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import trio
from msgspec import structs

import resilience
from config.settings import SLURM, Gate, Profile
from orchestrator.slurm.profiles import SINFO_FORMAT, from_sinfo, seconds_of
from protocol.errors import WorkFailed
from resilience import CircuitOpen, CircuitStore, Policy, RetryPolicy, RetryRule, sources

# These variables are dropped: they would configure the new allocation, or alter squeue's list.
_INHERITED = re.compile(r"SLURM_(?!CONF$|CONF_SERVER$|JWT$).*|SQUEUE_.*|SINFO_.*")
_CHOOSING_A_CLUSTER = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT", "PATH")
# These match whole lines, because a site's wrapper may print a banner before the answer.
_SUBMITTED = re.compile(r"^(\d+)(?:;(\S+))?\s*$", re.MULTILINE)
_ADDRESS = re.compile(r"^[ \t]*([\w:][\w.:-]*)[ \t]*$", re.MULTILINE)
_USUAL_GATE = Gate()
_OVER = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}


class SlurmFailed(WorkFailed):
    """A Slurm command failed or timed out. This says nothing about any allocation's state."""

    code = "slurm_failed"


class Listed(NamedTuple):
    """One job in the output of `squeue`."""

    id: str
    state: str
    name: str

    @property
    def is_over(self) -> bool:
        return self.state in _OVER


class Slurm:
    """An async wrapper around squeue, sbatch, scancel and sinfo."""

    def __init__(
        self,
        environment: Mapping[str, str],
        timeout: float,
        circuit: CircuitStore | None = None,
        gate: Gate = _USUAL_GATE,
        cluster: str | None = None,
    ) -> None:
        """Set up the retry policy. With a `circuit`, queries stop while Slurm keeps failing."""
        self._environment = {k: v for k, v in environment.items() if not _INHERITED.fullmatch(k)}
        self._circuit = circuit
        self._on_cluster = (f"--clusters={cluster}",) if cluster else ()
        self._policy = structs.replace(
            sources.for_circuit(SLURM, gate),
            timeout_secs=timeout,
            retries=(RetryRule(RetryPolicy(3, 250, 1_000)),),
            failures=(SlurmFailed,),
        )

    @property
    def destination(self) -> tuple[object, ...]:
        """Return a key that is equal for two wrappers if they reach the same cluster."""
        return self._on_cluster, *(self._environment.get(name) for name in _CHOOSING_A_CLUSTER)

    async def squeue(self) -> list[Listed]:
        """List all of this user's jobs. Asking by id would fail for a job Slurm has forgotten."""
        options = "--noheader", "--me", "--all", "--states=all", "--format=%i|%T|%j"
        text = await self._ask("squeue", *self._on_cluster, *options)
        return [Listed(*line.split("|", 2)) for line in text.splitlines() if line.count("|") >= 2]

    async def sbatch(self, script: str, options: list[str], secrets: Mapping[str, str]) -> str:
        """Submit a batch script, and return its Slurm job id."""
        return (await self.submit(script, options, secrets))[0]

    async def submit(
        self, script: str, options: list[str], secrets: Mapping[str, str]
    ) -> tuple[str, str | None]:
        """Submit a batch script, and return its job id and the cluster, if `sbatch` names one.

        It is never retried here, because sbatch may have submitted the job even if it failed.
        """
        once = structs.replace(self._policy, retries=())
        output = await self._call(once, None, ["sbatch", "--parsable", *options], script, secrets)
        if not (found := _SUBMITTED.findall(output)):
            raise SlurmFailed(f"sbatch gave no job id: {output[:300]}")
        job_id, cluster = found[-1]
        return job_id, cluster or None

    async def scancel(self, job_ids: list[str]) -> None:
        await self._ask("scancel", *self._on_cluster, "--quiet", *job_ids)

    async def profile(self) -> Profile:
        """Return the cluster's partitions, as `sinfo` reports them."""
        return from_sinfo(await self._ask("sinfo", "--noheader", f"--format={SINFO_FORMAT}"))

    async def node_addresses(self) -> set[str]:
        text = await self._ask("sinfo", "--noheader", "--Node", "--format=%o")
        return set(_ADDRESS.findall(text))

    async def seconds_left(self, job_id: str) -> int | None:
        """Return the seconds of walltime that a Slurm job has left, or None if unknown."""
        text = await self._ask("squeue", "--noheader", f"--jobs={job_id}", "--format=%L")
        return seconds_of(text.strip().rpartition("\n")[2])

    async def _ask(self, *command: str) -> str:
        return await self._call(self._policy, self._circuit, list(command), "", {})

    async def _call(
        self,
        policy: Policy,
        circuit: CircuitStore | None,
        command: list[str],
        stdin: str,
        secrets: Mapping[str, str],
    ) -> str:
        try:
            run = partial(self._run, command, stdin, secrets)
            return await resilience.call(policy, run, circuit=circuit)
        except TimeoutError as error:
            raise SlurmFailed(f"{command[0]} gave {error}.") from None
        except CircuitOpen:
            raise SlurmFailed(
                "Slurm has not been answering. To ask at once: orch agents reset slurm"
            ) from None

    async def _run(self, command: list[str], stdin: str, secrets: Mapping[str, str]) -> str:
        try:
            done = await trio.run_process(
                command,
                stdin=stdin.encode(),
                capture_stdout=True,
                capture_stderr=True,
                env={**self._environment, **secrets},
                check=False,
            )
        except OSError as error:
            raise SlurmFailed(
                f"Cannot run {command[0]}: {error.strerror}. Is Slurm on PATH?"
            ) from None
        if done.returncode:
            raise SlurmFailed(
                f"{command[0]} failed: {done.stderr.decode(errors='replace').strip()[:500]}"
            )
        return done.stdout.decode(errors="replace")
