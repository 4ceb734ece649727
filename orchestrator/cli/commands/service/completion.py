"""The `orch completion` command."""

import click
from click.shell_completion import BashComplete, FishComplete, ZshComplete

_SHELLS = {shell.name: shell for shell in (BashComplete, ZshComplete, FishComplete)}


@click.command()
@click.argument("shell", type=click.Choice(list(_SHELLS)))
@click.pass_context
def completion(context: click.Context, shell: str) -> None:
    """Print a shell's completion script.

    For bash, put this in ~/.bashrc:  eval "$(orch completion bash)"
    """
    click.echo(_SHELLS[shell](context.find_root().command, {}, "orch", "_ORCH_COMPLETE").source())
