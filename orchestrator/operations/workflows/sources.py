"""Shows the text that a workflow was made from, compares it with its file, and starts it again."""

import os
from collections.abc import Mapping
from pathlib import Path

import msgspec
import trio
from msgspec import structs

from config.redacting import LEFT_OUT, Redactor, names_a_secret
from config.settings import Settings
from config.text import read_text
from orchestrator.operations.workflows import submitting
from orchestrator.operations.workflows.source_secrets import redacted
from orchestrator.operations.workflows.starting import RunOptions, Submission, environment_of
from orchestrator.spec import formats
from orchestrator.spec.graph import Graph, Source
from orchestrator.spec.loading import declared_inputs, load_workflow
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import sources
from orchestrator.store.graph.creating import Submitter, submitter_of
from orchestrator.store.queries import workflows
from protocol.errors import Conflict, InvalidInput
from protocol.pipelines import DeclaredInput, FileState, RepeatRequest, SourceView
from protocol.views import WorkflowView


async def changed_file(store: Store, workflow_id: int) -> str | None:
    """Return the path of the workflow's file if its text differs from the stored one.

    Return None if it is the same or cannot be read, and if the workflow came from no file.
    """
    source = await store.read(sources.of, workflow_id)
    return source.path if source and await file_state(source) == "changed" else None


async def file_state(source: Source) -> FileState | None:
    """Return how the source's file compares with it, or None if it came from no file."""
    if source.path is None:
        return None
    if (text := await _present_text(source.path)) is None:
        return "missing"
    return "same" if text == source.text else "changed"


async def show(store: Store, settings: Settings, workflow_id: int, from_file: bool) -> SourceView:
    """Return a workflow's text and the inputs that it declares, both without secrets."""
    workflow, stored, submitter = await store.read(_origin, workflow_id)
    if stored is None:
        return SourceView()
    source = await _as_file_is_now(workflow, stored) if from_file else stored
    environ = environment_of(submitter)
    redactor = Redactor(settings, [environ])
    view = SourceView("", source.format, source.path, await file_state(stored))

    def read() -> SourceView:
        shown = view
        try:
            text = redacted(source.text, _name_of(source), redactor)
            shown = structs.replace(view, text=text, is_redacted=text != source.text)
            inputs = inputs_of(source.text, _name_of(source), environ, redactor)
            return structs.replace(shown, inputs=inputs)
        except InvalidInput as error:  # Text that does not parse cannot be searched for secrets.
            return structs.replace(shown, problems=[redactor.text(one) for one in error.problems])

    return await trio.to_thread.run_sync(read)


def inputs_of(
    text: str, source: str, environ: Mapping[str, str], redactor: Redactor
) -> list[DeclaredInput]:
    """Return the inputs that the text declares, without secret defaults. Raises InvalidInput."""
    found = []
    for one in declared_inputs(text, source, environ):
        fields = redactor.record(structs.asdict(one))
        if one.default and one.type != "boolean" and names_a_secret(one.name):
            fields["default"] = LEFT_OUT
        found.append(msgspec.convert(fields, DeclaredInput))
    return found


async def repeat(
    store: Store, settings: Settings, workflow_id: int, request: RepeatRequest, key: str | None
) -> WorkflowView:
    """Start a new workflow with an earlier one's text, inputs, folder and environment.

    Raises Conflict if it has no source or ran on Slurm, and InvalidInput if it cannot run.
    """
    workflow, stored, submitter = await store.read(_origin, workflow_id)
    if stored is None:
        raise Conflict(
            f"Workflow {workflow_id} has no stored source, because it came from Python or from an "
            "earlier release. Submit its file, or reset it to run its jobs again."
        )
    if workflow.on_slurm:
        raise Conflict(
            f"Workflow {workflow_id} ran on Slurm, and a copy would run on this machine. "
            f"Run `orch slurm submit {stored.path or 'FILE'}`."
        )
    if not os.path.isdir(workflow.folder):
        raise InvalidInput(
            f"Workflow {workflow_id} ran in {workflow.folder}, which is gone. "
            "Create it, or submit the workflow from another folder."
        )
    source = await _as_file_is_now(workflow, stored) if request.from_file else stored
    environ = environment_of(submitter)

    def load() -> Graph:
        place = _name_of(source), Path(workflow.folder)
        graph = load_workflow(source.text, *place, environ, request.inputs, stored=workflow.inputs)
        return structs.replace(graph, source=source)

    try:
        submission = Submission(await trio.to_thread.run_sync(load), submitter)
    except InvalidInput as error:
        raise InvalidInput(*map(Redactor(settings, [environ]).text, error.problems)) from None
    options = RunOptions(workflow.max_parallel, no_cache=request.no_cache)
    return await submitting.submit(store, settings, submission, options, key)


def _origin(db: Transaction, workflow_id: int) -> tuple[WorkflowView, Source | None, Submitter]:
    workflow = workflows.get(db, workflow_id)
    return workflow, sources.of(db, workflow_id), submitter_of(db, workflow_id, "api")


def _name_of(source: Source) -> str:
    """Return the name for messages. Its suffix, or else the content, gives the format."""
    return source.path or f"source.{source.format}"


async def _as_file_is_now(workflow: WorkflowView, stored: Source) -> Source:
    if stored.path is None:
        raise Conflict(f"Workflow {workflow.id} came from no file. Use its stored text.")
    if (text := await _present_text(stored.path)) is None:
        raise Conflict(f"{stored.path} cannot be read any more. Use the stored text.")
    return Source(text, formats.format_of(text, stored.path), stored.path)


async def _present_text(path: str) -> str | None:
    def read() -> str | None:
        try:
            return read_text(Path(path)) if os.path.isfile(path) else None
        except InvalidInput:
            return None

    return await trio.to_thread.run_sync(read, abandon_on_cancel=True)
