"""Runs Slurm's commands, each with a timeout and, where that is safe, retries."""

import re
import shutil
from collections.abc import Collection, Mapping
from copy import copy
from functools import partial
from typing import NamedTuple

import trio
from msgspec import structs

import resilience
from config.settings import SLURM, Gate, Profile
from orchestrator.slurm.profiles import SINFO_FORMAT, from_sinfo, seconds_of, with_rules
from protocol import lazy
from protocol.errors import WorkFailed
from resilience import CircuitOpen, CircuitStore, Policy, RetryPolicy, RetryRule, sources

# These variables are dropped: they would configure the new allocation, or alter squeue's list.
_INHERITED = lazy.regex(r"SLURM_(?!CONF$|CONF_SERVER$|JWT$).*|S(QUEUE|INFO|RUN|CANCEL)_.*")
# A SBATCH_ variable would override the script. These stay, unless the script has their option.
_SITE_CHOICES = ("account", "clusters", "constraint", "partition", "qos", "reservation", "wckey")
_TRANSIENT = lazy.regex(
    r"MaxSubmit|MaxJobs|GrpSubmit|temporar|timed out|try again|Unable to contact|sbatch gave",
    re.IGNORECASE,
)
# Slurm's commands are not installed, or they are and know of no cluster.
NO_CLUSTER = lazy.regex(r"^Cannot run|fatal: .*configuration (source|file)")
# Slurm says this of any policy. A line before it names the limit, unless the site has hidden that.
_SOME_LIMIT = "job submit limit"
_NAMED_LIMIT = lazy.regex(r"\b(QOS|Assoc)[A-Z]\w+")
_CLUSTER_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
# These match whole lines, because a site's wrapper may print a banner before the answer.
_SUBMITTED = lazy.regex(r"^(\d+)(?:;(\S+))?\s*$", re.MULTILINE)
_ADDRESS = lazy.regex(r"^[ \t]*([\w:][\w.:-]*)[ \t]*$", re.MULTILINE)
_USUAL_GATE = Gate()
_ENDED_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}


class SlurmFailed(WorkFailed):
    """A Slurm command failed or timed out. This says nothing about any allocation's state."""

    code = "slurm_failed"

    @property
    def will_pass(self) -> bool:
        """Return whether the same request may succeed later, as when a queue limit was reached."""
        text = str(self)
        return bool(
            _TRANSIENT.search(text) or (_SOME_LIMIT in text and not _NAMED_LIMIT.search(text))
        )


class Listed(NamedTuple):
    """One job in the output of `squeue`."""

    id: str
    state: str
    name: str
    elapsed: int = 0
    reason: str | None = None  # Why it is pending, in Slurm's words.

    @property
    def is_over(self) -> bool:
        return self.state in _ENDED_STATES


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
        squeue = shutil.which("squeue", path=self._environment.get("PATH"))
        return (
            self._on_cluster,
            squeue,
            *(self._environment.get(name) for name in _CLUSTER_VARIABLES),
        )

    async def squeue(self) -> list[Listed]:
        """List all of this user's jobs. Asking by id would fail for a job Slurm has forgotten."""
        options = "--noheader", "--me", "--all", "--states=all", "--format=%i|%T %M %r|%j"
        text = await self._ask("squeue", *self._on_cluster, *options)
        return [_listed(line) for line in text.splitlines() if line.count("|") >= 2]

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

    async def scancel(self, job_ids: list[str], only_pending: bool = False) -> None:
        states = ["--state=PENDING"] * only_pending
        await self._ask("scancel", *self._on_cluster, "--quiet", *states, *job_ids)

    def for_script(self, options: Collection[str]) -> "Slurm":
        """Return a wrapper whose SBATCH_ variables cannot override a script with these options."""
        kept = {f"SBATCH_{name.upper()}" for name in _SITE_CHOICES if name not in options}
        other = copy(self)
        other._environment = {
            k: v for k, v in self._environment.items() if k in kept or not k.startswith("SBATCH_")
        }
        return other

    async def refusal(self, script: str) -> str | None:
        """Return why Slurm would never take a script, or None if it may. Nothing is submitted."""
        try:
            await self._ask_once(["sbatch", "--test-only"], script)
        except SlurmFailed as error:
            if error.will_pass:
                return None
            # It says this too of nodes that are only out of service, for which a job would wait.
            if "not available" in str(error) and await self._has_nodes_out():
                return None
            return str(error)
        return None

    async def exit_code(self, job_id: str) -> int | None:
        """Return the exit code of a batch script that has ended, if Slurm still knows it."""
        options = "--noheader", f"--jobs={job_id}", "--states=all", "--Format=exit_code"
        try:
            words = (await self._ask_once(["squeue", *self._on_cluster, *options])).split()
        except SlurmFailed:
            return None
        return int(words[-1]) >> 8 if words and words[-1].isdecimal() else None  # A wait status.

    async def node_names(self, hosts: Collection[str]) -> list[str]:
        """Return Slurm's names for those of the hosts that are its nodes."""
        short = {host.partition(".")[0] for host in hosts}
        text = await self._ask("sinfo", *self._on_cluster, "--noheader", "--Node", "--format=%N|%n")
        rows = (line.strip().split("|") for line in text.splitlines())
        return sorted({row[0] for row in rows if short & {one.partition(".")[0] for one in row}})

    async def profile(self) -> Profile:
        """Return the cluster's partitions, as `sinfo` reports them."""
        options = *self._on_cluster, "--noheader", "--exact", f"--format={SINFO_FORMAT}"
        return from_sinfo(await self._ask("sinfo", *options))

    async def with_rules(self, profile: Profile) -> Profile:
        """Add each partition's rules to a profile, unless the site keeps `scontrol` from users."""
        command = ["scontrol", *self._on_cluster, "--oneliner", "show", "partition"]
        try:
            return with_rules(profile, await self._ask_once(command))
        except SlurmFailed:
            return profile

    async def node_addresses(self) -> set[str]:
        text = await self._ask("sinfo", "--noheader", "--Node", "--format=%o")
        return set(_ADDRESS.findall(text))

    async def seconds_left(self, job_id: str) -> int | None:
        """Return the seconds of walltime that a Slurm job has left, or None if unknown."""
        text = await self._ask("squeue", "--noheader", f"--jobs={job_id}", "--format=%L")
        return seconds_of(text.strip().rpartition("\n")[2])

    async def _has_nodes_out(self) -> bool:
        states = "--states=down,drain,fail,maint,no_respond,reserved"
        text = await self._ask("sinfo", *self._on_cluster, "--noheader", states, "--format=%D")
        return any(line.strip().isdecimal() and int(line) for line in text.splitlines())

    async def _ask_once(self, command: list[str], stdin: str = "") -> str:
        return await self._call(structs.replace(self._policy, retries=()), None, command, stdin, {})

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


def _listed(line: str) -> Listed:
    job_id, status, name = line.split("|", 2)
    state, elapsed, reason = (*status.split(" ", 2), "", "")[:3]
    has_reason = state == "PENDING" and reason not in ("", "None")
    return Listed(job_id, state, name, seconds_of(elapsed) or 0, reason if has_reason else None)
