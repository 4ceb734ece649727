"""Copies a job's profile and prompt into it when it is stored, so later edits do not affect it."""

from functools import cache, partial

from msgspec import Struct, structs

from config.settings import Gate, HealthCheck, Settings, in_shell
from orchestrator.spec.late_values import has_marks
from orchestrator.spec.schema import JobSpec, Stdio
from orchestrator.store.db.named_tables import PROFILES, PROMPTS
from orchestrator.store.db.rows import Transaction, listed
from orchestrator.store.graph.policy import JobPolicy, ProfileRetry, ToolOptions
from protocol import lazy
from protocol.errors import InvalidInput, NotFound, quoted
from protocol.prompts import MAX_VARIABLE_BYTES, ToolProfile, checked_size

_READS_THE_VARIABLE = lazy.regex(r"\$\{?PROMPT\b")


class Prompted(Struct, frozen=True):
    """A prompt job after its profile and its prompt have been looked up."""

    job: JobSpec  # Now an ordinary command.
    text: str
    retry: ProfileRetry
    ai: ToolOptions | None = None
    variables: tuple[str, ...] = ()  # The names in its `env` that come from the profile.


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
            pty=(job.pty or profile.pty) and not profile.tool,
            env=profile.env | (job.env or {}) or None,
            timeout_secs=job.timeout_secs or profile.timeout_secs,
            idle_timeout_secs=job.idle_timeout_secs or profile.idle_timeout_secs,
        )
        variables = tuple(name for name in profile.env if name not in (job.env or {}))
        return Prompted(ordinary, text, _retry(profile), _tool_options(profile), variables)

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


def _retry(profile: ToolProfile) -> ProfileRetry:
    return ProfileRetry(profile.max_attempts, profile.initial_backoff_ms, profile.retry_on_output)


def _tool_options(profile: ToolProfile) -> ToolOptions | None:
    if not (profile.tool or profile.fail_on_output):
        return None
    return ToolOptions(profile.tool, profile.access, profile.model, profile.fail_on_output)


def under(profile: ToolProfile, policy: JobPolicy) -> JobPolicy:
    """Return a prompt job's policy with this profile in place of its own. Its limits stay."""
    own = {k: v for k, v in (policy.env or {}).items() if k not in policy.profile_variables}
    stdio = policy.stdio
    if profile.pty and stdio.mode != "none":  # A terminal has one stream.
        stdio = Stdio("combined", stdio.delete_on_success)
    elif policy.pty and stdio.mode == "combined":
        stdio = Stdio("separate", stdio.delete_on_success)
    return structs.replace(
        policy,
        env=profile.env | own or None,
        pty=profile.pty,
        stdio=stdio,
        profile_retry=_retry(profile),
        ai=_tool_options(profile),
    )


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
