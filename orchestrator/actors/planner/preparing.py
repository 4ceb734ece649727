"""Puts together what each job is to run, with the results that it reads filled in."""

from collections.abc import Mapping

import msgspec
from msgspec import Raw, Struct, structs

from orchestrator.actors.planner.ai_runs import order_for
from orchestrator.store import results
from orchestrator.store.agents import plans
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import prompting
from orchestrator.store.graph.policy import JobPolicy
from orchestrator.store.lifecycle import Claimed
from orchestrator.store.queries import queues
from protocol.ai_runs import Order
from protocol.messages import Call
from protocol.status import WorkKind

_STRICT = "set -euo pipefail; "  # On the same line, so that bash's line numbers stay true.
_START_PYTHON = '"${ORCH_PYTHON:-python3}" "$ORCH_PYTHON_HOST"'  # The worker knows where that is.
_START_DRIVER = '"$ORCH_AI_PYTHON" -E -P -m agents.ai_run'  # The worker names its own Python.


class Prepared(Struct, frozen=True):
    """A job with nothing left to fill in."""

    job: Claimed
    policy: JobPolicy
    command: str
    call: Call | None
    prompt: str | None
    output_files: list[str]

    @property
    def folder(self) -> str:
        return self.policy.folder or self.job.folder

    @property
    def order(self) -> Order | None:
        """Return what the driver of AI runs is to do, if the job runs through it."""
        if not self.policy.needs_driver:
            return None
        command = _STRICT + self.command if self.policy.strict else self.command
        return order_for(self.job, self.policy, command)

    @property
    def script(self) -> str:
        """Return the text that bash runs.

        An invocation script with any newline runs before the command. One without is a wrapper,
        which takes the command as its arguments.
        """
        text = _START_PYTHON if self.policy.python else self.command
        if self.policy.needs_driver:
            text = _START_DRIVER
        before = self.policy.invocation_script or ""
        if before.strip():
            text = before.strip() + ("\n" if "\n" in before else " ") + text
        return _STRICT + text if self.policy.strict else text


def prepare(
    db: Transaction, jobs: Mapping[int, Claimed]
) -> tuple[dict[int, Prepared], dict[int, str]]:
    """Return the prepared jobs, and why each of the others cannot start. Both are by job id."""

    def of_kind(kind: WorkKind) -> list[int]:
        return [job.job_id for job in jobs.values() if job.kind is kind]

    calls = plans.calls(db, of_kind(WorkKind.AGENT_CALL))
    prompts = prompting.texts(db, of_kind(WorkKind.PROMPT))
    outputs = queues.files_of(db, jobs, is_output=True)
    reader = results.Reader(db)
    prepared, faults = {}, {}
    for key, job in jobs.items():
        policy = job.policy
        one = Prepared(
            job, policy, job.command, calls.get(key), prompts.get(key), outputs.get(key, [])
        )
        if policy.damage:
            faults[key] = (
                f"its stored settings are damaged ({policy.damage}). Submit its file again"
            )
            continue
        try:
            prepared[key] = _with_results(one, reader) if policy.sources else one
        except ValueError as error:
            faults[key] = str(error)
    return prepared, faults


def _with_results(one: Prepared, reader: results.Reader) -> Prepared:
    filler, call = reader.filler(one.job.workflow_id, one.policy.sources or {}), one.call
    if call:
        payload = filler.json(msgspec.json.decode(call.payload))
        call = structs.replace(call, payload=Raw(msgspec.json.encode(payload)))
    return structs.replace(
        one,
        policy=one.policy.filled(filler),
        command=one.policy.command_of(one.job.kind, one.command, filler),
        call=call,
        prompt=one.prompt and filler.text(one.prompt),
    )
