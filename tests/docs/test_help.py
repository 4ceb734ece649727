"""The help leads with the everyday commands, and each command's help has a true example."""

import re
import shlex
import subprocess
import sys
from itertools import takewhile

import click
import pytest

from orchestrator.cli.contents import EVERYDAY, MODULES
from orchestrator.cli.examples import EXAMPLES
from orchestrator.cli.main import orch as root


def commands_under(group, prefix=""):
    context = click.Context(group)
    for name in group.list_commands(context):
        command = group.get_command(context, name)
        yield prefix + name, command
        if isinstance(command, click.Group):
            yield from commands_under(command, f"{prefix}{name} ")


def parsed_path(words):
    """Parse a command line as far as it goes, run nothing, and return the command's path."""
    command, path = root, []
    context = click.Context(root)
    while True:
        name, command, words = command.resolve_command(context, words)
        path.append(name)
        if not (isinstance(command, click.Group) and words and not words[0].startswith("-")):
            command.make_context(name, words, context)
            return " ".join(path)


def test_every_command_shows_its_examples_within_80_columns():
    commands = dict(commands_under(root))
    assert commands.keys() == EXAMPLES.keys()
    for path, command in commands.items():
        shown = command.get_help(click.Context(command)).splitlines()
        assert shown[-len(EXAMPLES[path]) :] == [f"    {one}" for one in EXAMPLES[path]]
        assert max(map(len, EXAMPLES[path])) <= 76


def test_every_example_parses_and_is_of_its_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("tidy.md", "token"):  # Some options check that their file exists.
        (tmp_path / name).touch()
    for path, examples in EXAMPLES.items():
        for example in examples:
            program, *words = takewhile(lambda word: word not in ("|", ">"), shlex.split(example))
            assert program == "orch" and f"{parsed_path(words)} ".startswith(f"{path} "), example


@pytest.mark.parametrize("line", ["run a --nope", "schedule add", "list --limit many"])
def test_a_wrong_example_would_be_noticed(line):
    with pytest.raises(click.UsageError):
        parsed_path(line.split())


def test_the_help_leads_with_the_everyday_commands_and_lists_each_command_once(orch):
    shown = orch("--help").stdout
    assert re.findall(r"^\S.*:$", shown, re.MULTILINE)[0] == "Everyday commands:"
    names = re.findall(r"^  ([a-z][\w-]+)  ", shown, re.MULTILINE)
    assert tuple(names[: len(EVERYDAY)]) == EVERYDAY and sorted(names) == sorted(MODULES)


def test_the_help_imports_no_command():
    code = """
import click, sys
from orchestrator.cli.main import orch
orch.get_help(click.Context(orch))
print([name for name in sys.modules if name == "trio" or ".cli.commands" in name])"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "[]\n"
