"""Turns the arguments of `run`, `create`, `submit` and `slurm submit` into a request."""

import os
import shlex
from collections.abc import Sequence
from typing import Any

import click
from msgspec import Struct

from config.settings import Settings
from orchestrator.actors.executor.adoption import enclosing_attempt
from orchestrator.cli.context import CliContext, input_option
from orchestrator.cli.naming import WORKFLOW_ID, file_or_id
from orchestrator.cli.options import SECONDS, options
from orchestrator.cli.output import terminal, wording
from orchestrator.operations.common.folders import current_folder
from orchestrator.operations.workflows import batches, starting
from orchestrator.operations.workflows.checking import read_workflow
from orchestrator.operations.workflows.starting import Move, RunOptions, Submission
from orchestrator.spec.graph import Graph
from orchestrator.spec.inputs import parse_assignments
from orchestrator.store.db.database import Store
from protocol.errors import InvalidInput, quoted

PATH = click.Path(allow_dash=True)

source_options = options(
    input_option,
    click.option(
        "--commands", metavar="FILE", type=PATH, help="Make a job of each line of this list."
    ),
    click.option(
        "--each",
        "template",
        metavar="TEMPLATE",
        help="Make a job of this command for each line of FILE, with the line as {item}.",
    ),
    click.option(
        "--retries",
        type=click.IntRange(0, 2**31 - 1),
        metavar="N",
        help="Retry a failed job up to N times, unless it has its own setting.",
    ),
    click.option(
        "--timeout",
        "timeout_secs",
        type=SECONDS,
        metavar="DURATION",
        help="The time limit for each attempt of a job that has none, such as 90 or 5m.",
    ),
)
start_options = options(
    click.option("--after", type=WORKFLOW_ID, help="Begin only once this workflow has ended."),
    click.option("--no-cache", is_flag=True, help="Run jobs even if they could be cached."),
)


class Source(Struct, frozen=True):
    """Holds the values of `source_options`, which say how a new workflow is made."""

    inputs: Sequence[str] = ()
    commands: str | None = None
    template: str | None = None
    retries: int | None = None
    timeout_secs: float | None = None

    @property
    def is_list(self) -> bool:
        return self.commands is not None or self.template is not None

    def submission(self, file: str | None, settings: Settings, output: str | None) -> Submission:
        """Read the workflow or the list, and print its warnings."""
        graph = batches.with_job_defaults(self._graph(file), self.retries, self.timeout_secs)
        terminal.complain(*wording.warnings(graph.warnings))
        return Submission(graph, starting.submitter_here(settings, output))

    def check_unused(self, workflow_id: int) -> None:
        """Raise InvalidInput if any option was given, since none can change a stored workflow."""
        if self.inputs:
            raise InvalidInput(
                f"Workflow {workflow_id} is stored with its inputs. Give a file in place of the "
                f"id, or use `orch reinitialize {workflow_id} --spec FILE -i NAME=VALUE`."
            )
        if self.retries is not None or self.timeout_secs is not None:
            raise InvalidInput(
                f"--retries and --timeout cannot change the stored workflow {workflow_id}. "
                "Give a file in place of the id, or leave them out."
            )

    def _graph(self, file: str | None) -> Graph:
        if self.is_list and self.inputs:
            raise InvalidInput("A list has no inputs. Leave --input out, or give a workflow file.")
        if self.commands is not None:
            if self.template is not None:
                raise InvalidInput("--commands does not go with --each. Keep one.")
            if file is not None:
                raise InvalidInput(f"--commands names the list itself. Leave {quoted(file)} out.")
            return batches.read_commands(self.commands)
        if self.template is not None:
            if file is None:
                raise InvalidInput("--each needs a list. Add a file, or - for standard input.")
            return batches.read_items(file, self.template)
        if file is None:
            raise InvalidInput(
                "Say what is to run: a workflow, --commands FILE or --each TEMPLATE FILE."
            )
        return read_workflow(file, parse_assignments(self.inputs))


def read_request(
    cli: CliContext,
    settings: Settings,
    workflow: str | None,
    slots: int | None,
    output: str | None,
    here: bool = False,
    after: int | None = None,
    no_cache: bool = False,
    failed: bool = False,
    **of_the_source: Any,
) -> tuple[Submission | int, RunOptions]:
    """Turn the FILE|ID argument and the flags into a submission or id, and its run options."""
    source = Source(**of_the_source)
    named = workflow if workflow is None or source.is_list else file_or_id(workflow)
    chosen: Submission | int
    if isinstance(named, int):
        source.check_unused(named)
        chosen = named
    elif here:
        raise InvalidInput("--here moves a stored workflow. Give its id, or leave --here out.")
    elif failed:
        raise InvalidInput(
            "--failed runs the failures of a stored workflow again. Give its id or its name, "
            "which `orch list` shows."
        )
    else:
        chosen = source.submission(named, settings, output)
    folder = os.path.abspath(output) if output else None
    move = Move(current_folder(), str(cli.home.path)) if here else None
    inside = enclosing_attempt(cli.home)
    return chosen, RunOptions(
        slots, folder, inside, move_to=move, after=after, no_cache=no_cache, reruns_failed=failed
    )


async def warn_if_edited(cli: CliContext, store: Store, chosen: Submission | int) -> None:
    """Warn if a stored workflow's file has changed, since the stored version is what runs."""
    if not isinstance(chosen, int):
        return
    from orchestrator.operations.workflows import sources  # Lazy, to keep `run FILE` quick.

    if path := await sources.changed_file(store, chosen):
        terminal.complain(
            f"warning: {path} has changed since workflow {chosen} was stored, and the stored "
            "version is the one that runs.",
            f"To apply the changes:  {cli.orch_command} reinitialize {chosen} "
            f"--spec {shlex.quote(path)}",
        )
