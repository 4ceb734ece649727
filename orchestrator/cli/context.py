"""Provides what all commands share: common options, the CliContext and the open store."""

import functools
import gc
import logging
import os
import pwd
import shlex
import sys
from collections.abc import Awaitable, Callable, Collection, Iterable
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, TypeVar

import click
from msgspec import Struct

from config.home import Home
from config.text import read_text
from config.token import URL_VARIABLE
from orchestrator.cli.naming import WORKFLOW_ID, Name, NameOrFile, latest_on_server
from orchestrator.cli.output import terminal
from protocol.errors import InvalidInput, NotFound, quoted
from protocol.values import as_id

if TYPE_CHECKING:
    from orchestrator.store.db.database import Store

T = TypeVar("T")


workflow_argument = click.argument("workflow_id", metavar="ID", type=WORKFLOW_ID)
workflow_option = click.option(
    "-w",
    "--workflow",
    "workflow_id",
    type=WORKFLOW_ID,
    help="The id or name of the workflow in which to look for a name.",
)
optional_workflow_argument = click.argument(
    "workflow_id", metavar="[ID]", type=WORKFLOW_ID, required=False
)
COUNT = click.IntRange(1, 2**31 - 1)
slots_option = click.option(
    "-j",
    "--jobs",
    "slots",
    type=COUNT,
    metavar="N",
    help="Run N jobs at once, ignoring their resource requirements. [default: as many as fit]",
)
input_option = click.option(
    "-i",
    "--input",
    "inputs",
    metavar="NAME=VALUE",
    multiple=True,
    help="Give a value to one of the file's inputs.",
)
log_format_option = click.option("--log-format", type=click.Choice(["text", "json"]))


def attempt_options(command: Callable[..., T]) -> Callable[..., T]:
    """Add --attempt and --run to a command."""
    attempt = click.option(
        "--attempt", type=COUNT, metavar="N", help="The attempt number. [default: the latest]"
    )
    run = click.option(
        "--run",
        "run_id",
        type=COUNT,
        metavar="N",
        help="The workflow run that the attempt belongs to.",
    )
    return attempt(run(command))


def log_options(command: Callable[..., T]) -> Callable[..., T]:
    """Add --log-format and --quiet to a command."""
    quiet = click.option(
        "--quiet", is_flag=True, help="Log only to the home folder, not to stderr."
    )
    return log_format_option(quiet(command))


def own_workflow() -> int | None:
    """Return the id of the calling job's workflow, or None outside a job."""
    return as_id(os.environ.get("ORCH_WORKFLOW_ID", ""))


def account_name() -> str:
    """Return the name of the account that runs this command, whatever $USER says."""
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:  # A container may run under an id that has no account.
        return f"uid {os.getuid()}"


class CliContext(Struct, frozen=True):
    """Holds the global options of a command: the home folder, and whether to print JSON."""

    home: Home
    as_json: bool

    @property
    def progress(self) -> TextIO:
        """Return the stream for progress messages: stderr with --json, otherwise stdout."""
        return sys.stderr if self.as_json else sys.stdout

    @property
    def orch_command(self) -> str:
        """Return `orch` with any --home and --config flags needed to reach this home folder."""
        usual, home = Home.locate(), self.home
        words = ["--home", str(home.path)] if home.path != usual.path else []
        words += ["--config", str(home.config)] if home.config != usual.config else []
        return shlex.join(["orch", *words])

    def report(self, value: T, render: Callable[[T], Iterable[str]]) -> None:
        """Print a result: as JSON with --json, otherwise as the lines that `render` returns."""
        try:
            if self.as_json:
                terminal.show_json(value)
            else:
                terminal.show(*render(value))
        except BrokenPipeError:  # The command goes on, so that its exit code is true.
            terminal.discard(sys.stdout)

    def with_store(
        self,
        work: Callable[["Store"], Awaitable[T]],
        taking_over: Collection[str] = (),
        runs_jobs: bool = False,
        meanwhile: Callable[[], object] | None = None,
    ) -> T:
        """Run the work with the store open, after an upgrade if the database needs one.

        `taking_over` names the kinds of older process that the upgrade may take from their
        terminal or service manager. With `runs_jobs`, a worker starts while the store is opening.
        `meanwhile` is a function to call while SQLite sets the database up, such as a slow import.
        """
        from orchestrator.store.db.authors import author
        from orchestrator.store.db.database import open_store
        from orchestrator.store.db.older_processes import OlderOrchRunning

        async def opened() -> T:
            job_id = as_id(os.environ.get("ORCH_JOB_ID", ""))
            author.set(f"user:{account_name()}" if job_id is None else f"job:{job_id}")
            async with AsyncExitStack() as stack:
                if runs_jobs:
                    from orchestrator.actors.executor.booting import starting_early

                    await stack.enter_async_context(starting_early(self.home))
                store = await stack.enter_async_context(open_store(self.home, meanwhile))
                return await work(store)

        try:
            return run(opened)
        except OlderOrchRunning:
            from orchestrator.cli.output.wording import replacements
            from orchestrator.operations.daemons.upgrading import upgrade

            terminal.complain(*replacements(run(lambda: upgrade(self.home, taking_over))))
            return run(opened)


def run(work: Callable[[], Awaitable[T]]) -> T:
    """Run an async function under trio, unwrapping exception groups that hold a single error."""
    import trio  # Imported late: checking a file needs neither trio nor the store.

    logging.basicConfig(format="orch: %(message)s")
    gc.freeze()  # Imported objects live until exit, so keep the collector from rescanning them.
    try:
        return trio.run(work)
    except BaseExceptionGroup as group:
        raise _unwrap(group) from None


def _unwrap(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup) and len(error.exceptions) == 1:
        error = error.exceptions[0]
    return error


def with_context(command: Callable[..., T]) -> Callable[..., T]:
    """Give a command --home, --config and --json, which it receives as a CliContext.

    Any argument that names a workflow reaches the command as that workflow's id.
    """

    @click.option("--home", metavar="DIR", help="The folder that holds orch's state.")
    @click.option("--config", metavar="FILE", help="The settings file.")
    @click.option("--json", "as_json", is_flag=True, help="Print only JSON on stdout.")
    @functools.wraps(command)
    def wrapper(home: str | None, config: str | None, as_json: bool, **arguments: Any) -> T:
        context = click.get_current_context()
        while context.parent:
            context = context.parent
            before = context.params
            home, config = home or before.get("home"), config or before.get("config")
            as_json = as_json or before.get("as_json", False)
        context.ensure_object(dict)["as_json"] = as_json  # For the entry point to report errors.
        cli = CliContext(Home.locate(home, config), as_json)
        names = {key: one for key, one in arguments.items() if isinstance(one, Name)}
        found = {key: _look_up(cli, one, arguments) for key, one in names.items()}
        return command(cli, **arguments | found)

    return wrapper


def _look_up(cli: CliContext, name: Name, arguments: dict[str, Any]) -> int | NameOrFile:
    """Return the id of the latest workflow of that name, from --url's server if there is one."""
    if url := arguments.get("url"):
        file = arguments.get("token_file")
        return latest_on_server(name, url, cli.home, file and read_text(Path(file)).strip())
    is_on_a_runner = URL_VARIABLE in os.environ
    if isinstance(name, NameOrFile):
        if cli.home.database.exists() and not is_on_a_runner:
            with suppress(NotFound):
                name.workflow_id = _latest(cli, name)
        return name
    if is_on_a_runner:
        raise InvalidInput(
            f"A job on a runner cannot look up the workflow {quoted(name.bare)}. Give its id, "
            "such as $ORCH_WORKFLOW_ID."
        )
    return _latest(cli, name)


def _latest(cli: CliContext, name: Name) -> int:
    from orchestrator.operations.workflows import viewing

    return cli.with_store(lambda store: viewing.latest_id(store, name.bare))


def with_store(command: Callable[..., Awaitable[T]]) -> Callable[..., T]:
    """Turn an async function that takes a CliContext and an open store into a command."""

    @with_context
    @functools.wraps(command)
    def wrapper(cli: CliContext, **arguments: Any) -> T:
        return cli.with_store(lambda store: command(cli, store, **arguments))

    return wrapper
