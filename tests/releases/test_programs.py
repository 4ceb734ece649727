"""A program that was written against a release keeps working."""

import dataclasses
import subprocess
import sys
from functools import reduce
from importlib import import_module
from pathlib import Path

import msgspec
import pytest

from tests.releases import surface

RELEASES = sorted(Path(__file__).parent.glob("[0-9]*"))
each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def resolve(name):
    module, _, qualified = name.partition(":")
    return reduce(getattr, qualified.split(".") if qualified else (), import_module(module))


def words_of(signature):
    return [word for word in signature.strip("()").split(", ") if word]


def takes_the_same_arguments(value, released):
    """Each old parameter keeps its place and its name, and no new one is required."""
    now, renamed = words_of(surface.parameters_of(value)), getattr(value, "__renamed__", {})
    for place, word in enumerate(words_of(released)):
        name = word.strip("+=")
        word = word.replace(name, renamed.get(name, name))
        among = now if word[0] in "+*" else now[place : place + 1]
        if not {word, word + "="} & set(among):
            return False
    required = [word for word in now if not word.endswith("=") and word[0] != "*"]
    return len(required) <= len([word for word in words_of(released) if not word.endswith("=")])


def broken(lines):
    for line in lines:
        name, bracket, parameters = line.partition("(")
        try:
            value = resolve(name)
        except (ImportError, AttributeError):
            owner, _, field = name.rpartition(".")
            if "." not in name.partition(":")[2] or not is_declared(resolve(owner), field):
                yield line
        else:
            if bracket and not takes_the_same_arguments(value, parameters):
                yield f"{line} is now {surface.parameters_of(value)}"


def is_declared(owner, field):
    """A field with no default is no attribute of its class."""
    return any(field in getattr(one, "__annotations__", {}) for one in owner.__mro__)


@each_release
def test_every_python_name_is_there_with_the_same_arguments(release):
    assert list(broken((release / "python_names.txt").read_text().splitlines())) == []


def test_that_check_notices_a_break():
    lines = [
        "orchestrator.store.nothing",
        "orchestrator.store.steering:nothing",
        "protocol.messages:Stop.nothing",
        "protocol.units:parse_size(size)",
        "protocol.units:parse_size()",
        "protocol.messages:Stop(cause, ticket, at_once)",
    ]
    assert len(list(broken(lines))) == len(lines)


@each_release
def test_every_command_flag_route_key_and_tool_is_there(release):
    released = set((release / "interfaces.txt").read_text().splitlines())
    assert sorted(released - surface.interfaces()) == []


def test_a_renamed_field_takes_its_old_name_and_keeps_it_in_json():
    stop = resolve("protocol.messages:Stop")(ticket=7, cause="lost", at_once=False)
    assert stop.ticket == stop.attempt_row_id == msgspec.to_builtins(stop)["ticket"] == 7
    choice = resolve("orchestrator.actors.packing:Choice")(None, 1, is_spare=True)
    assert choice.is_spare and choice.is_prefetched


def test_a_class_that_was_a_dataclass_still_acts_as_one():
    term = resolve("orchestrator.actors.planner:Term")("home", 1, None, None)
    assert dataclasses.replace(term, epoch=2).epoch == 2
    assert dataclasses.astuple(term) == ("home", 1, None, None, None)
    entry = resolve("orchestrator.store.shelves:Entry")(1, 2.0, 3.0, "spec")
    assert dataclasses.asdict(entry)["spec"] == "spec"


def test_a_program_with_the_old_names_runs_a_workflow(orch):
    program = """
import trio
from config.home import Home
from config.loading import LiveSettings
from orchestrator.operations import following, starting, viewing
from orchestrator.operations.checking import read_workflow
from orchestrator.store.database import open_store
from orchestrator.store.steering import *
from orchestrator.worker.spool import Spool

async def main():
    async with open_store(Home.locate()) as store:
        live = LiveSettings(store.home)
        here = starting.submitter_here(live.current())
        made = starting.Submission(read_workflow("workflow.json"), here)
        await starting.rehearse(store, live.current(), made, starting.RunOptions())
        await starting.start(store, live.current(), made, starting.RunOptions())
        await store.rehearse(cancel, 1, None, 0)
        await following.finish(store, live, [1])
        print((await viewing.workflow(store, 1)).counts, Spool("a.spool").mark(ticket=3))

trio.run(main)
"""
    orch.write([{"name": "a", "command": "true"}])
    command = [sys.executable, "-c", program]
    out = subprocess.check_output(command, cwd=orch.folder, env=orch.env, text=True)
    assert out == "{'completed': 1} a-3\n"
