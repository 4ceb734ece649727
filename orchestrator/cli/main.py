"""The `orch` entry point: finds the subcommand, and turns errors into messages and exit codes."""

import gc
import os
import sys
from importlib import import_module
from itertools import takewhile

import click

from orchestrator import __version__
from orchestrator.cli.contents import EVERYDAY, MODULES, SECTIONS
from orchestrator.cli.examples import add_examples
from orchestrator.cli.exits import Exit
from orchestrator.cli.output import terminal
from protocol.errors import InvalidInput, OrchError, StoreUnavailable, WorkFailed, quoted, suggest


class _Commands(click.Group):
    """A command group that imports a command's module only when that command is used."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in MODULES:
            return None
        gc.disable()  # Imported objects live until exit, so collecting during imports wastes time.
        members = vars(import_module(f"orchestrator.cli.commands.{MODULES[cmd_name]}")).values()
        gc.freeze()
        gc.enable()
        command = next(m for m in members if isinstance(m, click.Command) and m.name == cmd_name)
        add_examples(command, cmd_name)
        return command

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in MODULES and not ctx.resilient_parsing:
            ctx.fail(f"No such command {quoted(args[0])}.{suggest(args[0], MODULES)}")
        return super().resolve_command(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        self.format_commands(ctx, formatter)
        click.Command.format_options(self, ctx, formatter)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        summaries = {name: summary for rows in SECTIONS.values() for name, _, summary in rows}
        others = {
            title: [name for name, _, _ in rows if name not in EVERYDAY]
            for title, rows in SECTIONS.items()
        }
        for title, names in {"Everyday commands": EVERYDAY, **others}.items():
            with formatter.section(title):
                formatter.write_dl([(name, summaries[name]) for name in names])


_EXIT_CODES = (
    "Exit codes: 0 done, 1 work failed, 2 bad input, 3 waiting on approvals or pending_failed "
    "jobs, 130 interrupted."
)


@click.group(
    cls=_Commands, epilog=_EXIT_CODES, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, message="orch %(version)s")
@click.option(
    "--home",
    metavar="DIR",
    help="The folder that holds orch's state. [default: $ORCH_HOME, or ~/.orch]",
)
@click.option(
    "--config",
    metavar="FILE",
    help="The settings file. [default: $ORCH_CONFIG, or config.toml in the home folder]",
)
@click.option("--json", "as_json", is_flag=True, help="Print only JSON on stdout.")
def orch(home: str | None, config: str | None, as_json: bool) -> None:
    """Run workflows, and keep them running through failure.

    Start with `orch run FILE`. Each command's --help has examples.
    """


def main() -> None:
    """Run the command line, and exit with its code."""
    terminal.prepare()
    code: int = Exit.DONE
    try:
        code = _run()
        sys.stdout.flush()
    except BrokenPipeError:  # The reader closed the pipe, as `head` does.
        terminal.discard(sys.stdout)
    except OSError as error:
        from orchestrator.worker.logs import DISK_FULL  # Lazy, to keep `--help` quick.

        if error.errno not in DISK_FULL:
            raise
        terminal.discard(sys.stdout)
        terminal.complain(f"The output is incomplete: {error.strerror}. Free some space.")
        code = Exit.FAILED
    sys.exit(code)


def _run() -> int:
    # This guess serves for errors in parsing. A command that is reached replaces it with the fact.
    parsed = {"as_json": "--json" in takewhile(lambda word: word != "--", sys.argv[1:])}
    try:
        if os.environ.get("_ORCH_COMPLETE"):
            orch.main(prog_name="orch")
        if not all(map(terminal.is_unicode, sys.argv[1:])):
            raise InvalidInput("An argument is not valid UTF-8. Check the terminal's encoding.")
        with orch.make_context("orch", sys.argv[1:], obj=parsed) as context:
            return int(orch.invoke(context) or Exit.DONE)
    except click.exceptions.Exit as done:
        return done.exit_code
    except click.ClickException as error:
        error.show()
        _show_as_json(InvalidInput(error.format_message()), parsed["as_json"])
        return Exit.BAD_INPUT
    except OrchError as error:
        terminal.complain(str(error))
        _show_as_json(error, parsed["as_json"])
        return Exit.FAILED if isinstance(error, StoreUnavailable | WorkFailed) else Exit.BAD_INPUT
    except KeyboardInterrupt:
        return Exit.INTERRUPTED


def _show_as_json(error: OrchError, is_wanted: bool) -> None:
    if is_wanted:
        terminal.tell_json({"error": error.as_problem()})
