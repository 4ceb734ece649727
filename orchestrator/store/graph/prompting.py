"""Copies a job's profile and prompt into it when it is stored, so later edits do not affect it."""

import re
from functools import cache, partial

from msgspec import Struct, structs

from config.settings import Gate, HealthCheck, Settings, in_shell
from orchestrator.spec.late_values import has_marks
from orchestrator.spec.schema import JobSpec
from orchestrator.store.db.named_tables import PROFILES, PROMPTS
from orchestrator.store.db.rows import Transaction, listed
from orchestrator.store.graph.policy import ProfileRetry
from protocol.errors import InvalidInput, NotFound, quoted
from protocol.prompts import MAX_VARIABLE_BYTES, ToolProfile, checked_size

_READS_THE_VARIABLE = re.compile(r"\$\{?PROMPT\b")


class Prompted(Struct, frozen=True):
    """A prompt job after its profile and its prompt have been looked up."""

    job: JobSpec  # Now an ordinary command.
    text: str
    retry: ProfileRetry


class Prompter:
    """Turns prompt jobs into ordinary commands."""

    def __init__(self, db: Transaction) -> None:
        self._db = db
        self._profile = cache(partial(PROFILES.get, db))

    def resolve(self, job: JobSpec) -> Prompted:
        """Apply the job's profile and prompt. Raises InvalidInput if either is unusable."""
        try:
            profile = self._profile(job.profile or "").spec
            name, text = self._prompt(job)
        except NotFound as error:
            raise InvalidInput(f"job {quoted(job.name)}: {error}") from None
        size = checked_size(text)
        if size > MAX_VARIABLE_BYTES and _READS_THE_VARIABLE.search(profile.command):
            raise InvalidInput(
                f"The prompt has {size:,} bytes, and the system's limit for $PROMPT is "
                f"{MAX_VARIABLE_BYTES:,}. Let the profile {quoted(profile.name)} read $PROMPT_FILE."
            )
        ordinary = structs.replace(
            job,
            command=profile.command,
            profile=profile.name,
            prompt=name,
            circuit=profile.name,
            pty=job.pty or profile.pty,
            env=profile.env | (job.env or {}) or None,
            timeout_secs=job.timeout_secs or profile.timeout_secs,
            idle_timeout_secs=job.idle_timeout_secs or profile.idle_timeout_secs,
        )
        retry = profile.max_attempts, profile.initial_backoff_ms, profile.retry_on_output
        return Prompted(ordinary, text, ProfileRetry(*retry))

    def _prompt(self, job: JobSpec) -> tuple[str | None, str]:
        """Return the name of the job's stored prompt, if it uses one, and the prompt's text.

        If `prompt` has several words and no stored prompt has that name, it is used as the text. A
        single unknown word is more likely a typo, and raises NotFound.
        """
        if job.prompt is None:
            return None, job.prompt_text or ""
        if (len(job.prompt.split()) > 1 or has_marks(job.prompt)) and not PROMPTS.look_up(
            self._db, job.prompt
        ):
            return None, job.prompt
        stored = PROMPTS.get(self._db, job.prompt).spec
        return stored.name, stored.text


def texts(db: Transaction, job_ids: list[int]) -> dict[int, str]:
    """Return the prompt text of each of these jobs that has one, by job id."""
    sql = "SELECT job_id, text FROM job_prompts WHERE job_id IN (SELECT value FROM json_each(?))"
    return dict(db.execute(sql, (listed(job_ids),))) if job_ids else {}


def with_profiles(db: Transaction, settings: Settings) -> Settings:
    """Return the settings with a circuit for each profile."""
    gates = {
        one.spec.name: _gate(one.spec, settings.circuits.get(one.spec.name))
        for one in PROFILES.every(db)
    }
    return structs.replace(settings, circuits=settings.circuits | gates) if gates else settings


def _gate(profile: ToolProfile, written: Gate | None) -> Gate:
    """Return a profile's circuit. A [circuits.NAME] table replaces its limit and its cooldown."""
    gate = written or Gate(
        cooldown_ms=round(profile.cooldown_secs * 1000), max_concurrency=profile.max_concurrency
    )
    if profile.health_check and not gate.health_check:
        gate = structs.replace(gate, health_check=HealthCheck(in_shell(profile.health_check)))
    if not gate.failure_rate and (profile.failure_rate or not written):
        gate = structs.replace(gate, failure_rate=profile.failure_rate, window=profile.window)
    return gate
