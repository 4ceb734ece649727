"""Runs Slurm's commands, each with a timeout and, where that is safe, retries."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import trio
from tenacity import AsyncRetrying, retry_if_exception_type, stop_after_attempt, wait_exponential

from config.settings import Profile
from orchestrator.slurm.profiles import SINFO_FORMAT, from_sinfo, seconds_of
from protocol.errors import WorkFailed

# They would become the new allocation's settings, or change what squeue lists.
_INHERITED = re.compile(r"SLURM_(?!CONF$|CONF_SERVER$|JWT$).*|SQUEUE_.*|SINFO_.*")
_OVER = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "REVOKED", "TIMEOUT"),
}


class SlurmFailed(WorkFailed):
    """The command gave no answer, which says nothing of any allocation."""

    code = "slurm_failed"


class Listed(NamedTuple):
    id: str
    state: str
    name: str

    @property
    def is_over(self) -> bool:
        return self.state in _OVER


class Slurm:
    def __init__(self, environment: Mapping[str, str], timeout: float) -> None:
        self._environment = {k: v for k, v in environment.items() if not _INHERITED.fullmatch(k)}
        self._timeout = timeout

    async def squeue(self) -> list[Listed]:
        """All of this user's jobs. Asking by id would fail for one that Slurm has forgotten."""
        text = await self._ask(
            "squeue", "--noheader", "--me", "--all", "--states=all", "--format=%i|%T|%j"
        )
        return [Listed(*line.split("|", 2)) for line in text.splitlines() if line.count("|") >= 2]

    async def sbatch(self, script: str, options: list[str], secrets: Mapping[str, str]) -> str:
        """Never retried here: it may have submitted the job, whatever it says."""
        told = await self._run(["sbatch", "--parsable", *options], script, secrets)
        if not (found := re.search(r"^\d+", told, re.MULTILINE)):
            raise SlurmFailed(f"sbatch gave no job id: {told[:300]}")
        return found[0]

    async def scancel(self, job_ids: list[str]) -> None:
        await self._ask("scancel", "--quiet", *job_ids)

    async def profile(self) -> Profile:
        return from_sinfo(await self._ask("sinfo", "--noheader", f"--format={SINFO_FORMAT}"))

    async def node_addresses(self) -> set[str]:
        return set((await self._ask("sinfo", "--noheader", "--Node", "--format=%o")).split())

    async def seconds_left(self, job_id: str) -> int | None:
        return seconds_of(
            await self._ask("squeue", "--noheader", f"--jobs={job_id}", "--format=%L")
        )

    async def _ask(self, *command: str) -> str:
        retrying = AsyncRetrying(
            retry=retry_if_exception_type(SlurmFailed),
            stop=stop_after_attempt(3),
            wait=wait_exponential(0.25),
            reraise=True,
        )
        return await retrying(self._run, list(command), "", {})

    async def _run(self, command: list[str], stdin: str, secrets: Mapping[str, str]) -> str:
        try:
            with trio.fail_after(self._timeout):
                done = await trio.run_process(
                    command,
                    stdin=stdin.encode(),
                    capture_stdout=True,
                    capture_stderr=True,
                    env={**self._environment, **secrets},
                    check=False,
                )
        except trio.TooSlowError:
            raise SlurmFailed(f"{command[0]} gave no answer in {self._timeout:g} s.") from None
        except OSError as error:
            raise SlurmFailed(
                f"Cannot run {command[0]}: {error.strerror}. Is Slurm on PATH?"
            ) from None
        if done.returncode:
            raise SlurmFailed(
                f"{command[0]} failed: {done.stderr.decode(errors='replace').strip()[:500]}"
            )
        return done.stdout.decode(errors="replace")
