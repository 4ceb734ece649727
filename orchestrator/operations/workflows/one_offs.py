"""Creates one-off runs: single-job workflows that run a command, a prompt or an agent call."""

import os

from msgspec import structs

from config.home import Home
from config.settings import Settings
from orchestrator.operations.common import editing
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.prompts.prompts import check_text
from orchestrator.operations.workflows import starting
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.spec import values
from orchestrator.spec.graph import Graph, Links
from orchestrator.spec.kinds import OWNERS
from orchestrator.spec.schema import JobSpec, WorkflowSpec
from orchestrator.store.db.database import Store
from orchestrator.store.db.named_tables import PROFILES, PROMPTS
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.queries import runs
from protocol.errors import InvalidInput, quoted, shortened
from protocol.runs import RunRequest, RunView, Work

_LONGEST_NAME = 60
_IN_A_REQUEST = {"prompt_text": "text"}  # Job keys that a request calls by another name.
_SHARED_KEYS = set(Work.__struct_fields__) & set(JobSpec.__struct_fields__)


async def begin(
    store: Store,
    settings: Settings,
    request: RunRequest,
    submitter: Submitter,
    *,
    in_background: bool = False,
) -> RunView:
    """Store and start a one-off run, with this process registered as waiting for it."""
    editing.check("name", request.name, values.name)

    def start(db: Transaction) -> RunView:
        check(db, settings, request)
        made = submission(store.home, request.name or _name_for(request), request, submitter)
        workflow, _ = starting.start_in(db, settings, made, RunOptions())
        return runs.get(db, runs.only_job(db, workflow.id) or 0)

    return await supervisor.request(store, start, in_background)


def check(db: Transaction, settings: Settings, work: Work) -> None:
    """Raise unless the work names exactly one valid command, profile or agent."""
    if work.profile and work.command and work.prompt is None and work.text is None:
        raise InvalidInput(
            "A profile runs a prompt, and not a command. Give the prompt with --text, or name a "
            "stored one with --prompt."
        )
    if sum(one is not None for one in (work.command, work.profile, work.agent)) != 1:
        raise InvalidInput("Say what is to run: a command, a profile or an agent. Give just one.")
    check_parts(work)
    if work.profile:
        PROFILES.get(db, work.profile)
        if (work.prompt is None) == (work.text is None):
            raise InvalidInput("A profile runs either a stored prompt or a text. Give one of them.")
    if work.prompt:
        PROMPTS.get(db, work.prompt)
    if work.agent:
        if fault := settings.fault_of(work.agent):
            raise InvalidInput(f"Cannot call it: {fault}")
        if not work.action or work.pty or work.idle_timeout_secs:
            raise InvalidInput("An agent takes an action, and no terminal or idle timeout.")
    editing.check("command", work.command)
    editing.check("check", work.check)
    if work.max_rounds and not work.check:
        raise InvalidInput("max_rounds: it goes with a check. Give one, or leave this out.")
    editing.check("action", work.action, values.name)
    check_text(work.text)


def check_parts(work: Work) -> None:
    """Raise InvalidInput for a key that does not fit the kind of work, or a bad workspace."""
    for job_key, owner in OWNERS.items():
        key = _IN_A_REQUEST.get(job_key, job_key)
        is_given = getattr(work, key, None) is not None and (key != "worktree" or work.worktree)
        if is_given and getattr(work, owner) is None:
            raise InvalidInput(f"{key}: it goes with a {owner}. Name one, or leave this out.")
    if work.workspace and not (os.path.isabs(work.workspace) and os.path.isdir(work.workspace)):
        raise InvalidInput(
            f"workspace: {quoted(work.workspace)} is not a folder. Give the full path of one."
        )


def submission(home: Home, name: str, work: Work, submitter: Submitter) -> Submission:
    """Build the single-job workflow. Its logs go to the home folder, not the workspace."""
    keys = {key: getattr(work, key) for key in _SHARED_KEYS}
    keys["command"] = work.command or ""
    job = JobSpec(name, prompt_text=work.text, **keys)
    own = structs.replace(submitter, output_dir=str(home.path / "output"), is_one_off=True)
    return Submission(Graph(WorkflowSpec(name), [job], [Links()]), own)


def _name_for(work: Work) -> str:
    said = work.prompt or work.text or work.command or f"{work.agent} {work.action}"
    line = " ".join("".join(c if c.isprintable() else " " for c in said[:1_000]).split()) or "run"
    return shortened(line, _LONGEST_NAME)
