"""Options and formatting shared by the commands for prompts, profiles, schedules and runs."""

import math
import os
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any, TypeVar

import click
from msgspec import Struct, structs

from config.text import MAX_FILE_BYTES, decode_text, read_text
from orchestrator.cli.output import terminal
from orchestrator.cli.output.wording import local_time
from orchestrator.operations.common.folders import as_named
from orchestrator.spec.values import seconds_of
from protocol.errors import InvalidInput, quoted, shortened, suggest
from protocol.values import parse_json

T = TypeVar("T")
Decorator = Callable[[Callable[..., T]], Callable[..., T]]


class _Seconds(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    name = "secs"

    def convert(
        self, value: Any, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            seconds = seconds_of(str(value))
        except ValueError as error:
            self.fail(f"{value!r} {error}", param, ctx)
        if not 0 < seconds < math.inf:
            self.fail(f"{value!r} leaves no time at all. Give more.", param, ctx)
        return seconds


SECONDS = _Seconds()


def options(*each: Decorator[T]) -> Decorator[T]:
    """Combine several click options and arguments into one decorator."""

    def apply(command: Callable[..., T]) -> Callable[..., T]:
        for option in reversed(each):
            command = option(command)
        return command

    return apply


limit_options = options(
    click.option(
        "--timeout", "timeout_secs", type=SECONDS, help="The time limit for each attempt."
    ),
    click.option(
        "--idle-timeout",
        "idle_timeout_secs",
        type=SECONDS,
        help="Stop an attempt after this long without output.",
    ),
)
work_options = options(
    click.option("--profile", metavar="P", help="The profile to run a prompt with."),
    click.option("--prompt", metavar="NAME", help="The name of a stored prompt."),
    click.option("--text", metavar="T", help="The prompt's text."),
    click.option(
        "--workspace",
        metavar="DIR",
        type=as_named,
        help="The folder to run in. [default: the current folder]",
    ),
    click.option(
        "--share-workspace/--no-share-workspace",
        default=None,
        help="Do not wait for other runs in the workspace.",
    ),
    click.option("--pty", is_flag=True, default=None, help="Run in a pseudo-terminal."),
    click.option(
        "--check",
        metavar="COMMAND",
        help="A shell command that judges the tool's work. A failure goes back to the tool.",
    ),
    click.option(
        "--max-rounds",
        type=click.IntRange(1, 2**31 - 1),
        metavar="N",
        help="How many times the tool and the check may run. [default: 3]",
    ),
    click.option(
        "--worktree/--no-worktree",
        default=None,
        help="Work in a git worktree, on a branch of the run's own.",
    ),
    limit_options,
    click.argument("words", metavar="[-- COMMAND...]", nargs=-1, type=click.UNPROCESSED),
)
unset_option = click.option(
    "--unset", multiple=True, metavar="KEY", help="Reset a key, as `show` lists it, to its default."
)


def given(record: type[Struct], unset: Sequence[str] = (), **chosen: Any) -> dict[str, Any]:
    """Return the options that were given, keyed by field name. Keys in `unset` map to None."""
    for key in unset:
        if key not in (known := record.__struct_fields__):
            remedy = suggest(key, known, f"The keys are {', '.join(known)}.")
            raise InvalidInput(f"--unset: there is no key {quoted(key)}.{remedy}")
    if words := chosen.pop("words", None):
        chosen["command"] = command_of(words)
    return dict.fromkeys(unset) | {key: value for key, value in chosen.items() if value is not None}


def command_of(words: Sequence[str]) -> str:
    """Turn command-line words into a shell command.

    Several words are quoted as a program and its arguments. A single word is taken as shell text,
    unless it is the path of a file.
    """
    return words[0] if len(words) == 1 and not os.path.isfile(words[0]) else shlex.join(words)


def parse_payload(data: bytes) -> Any:
    """Parse the value of --payload. Raises InvalidInput if it is not JSON."""
    return parse_json(data, "--payload", """Write it like '{"key": "text"}'.""")


def read_file_or_stdin(file: str) -> str:
    """Return the text of a file, or of stdin if `file` is -. Raises InvalidInput."""
    if file == "-":
        return decode_text(sys.stdin.buffer.read(MAX_FILE_BYTES + 1), "stdin")
    return read_text(Path(file))


def something(changes: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return `changes`, or raise InvalidInput if there are none."""
    if not changes:
        raise InvalidInput("Say what is to change. --help lists the options.")
    return changes


def key_lines(record: Struct, but: Sequence[str] = ()) -> Iterator[str]:
    """Yield aligned `key: value` lines for a record, omitting empty fields and those in `but`."""
    shown = {
        key: value
        for key, value in structs.asdict(record).items()
        if key not in but and value is not None and value is not False and value not in ({}, ())
    }
    width = max(map(len, shown)) + 2
    for key, value in shown.items():
        text = local_time(value) if isinstance(value, datetime) else value
        text = text if isinstance(text, str) else terminal.as_json(text)
        yield f"{key + ':':{width}}" + text.rstrip("\n").replace("\n", "\n" + " " * width)


def abridged(text: str | None, most: int = 50) -> str | None:
    """Collapse the text to one line of at most `most` characters."""
    return text and shortened(" ".join(text[: 4 * most].split()), most)
