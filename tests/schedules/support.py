"""Helpers that the tests of schedules share."""

from config.settings import Settings
from orchestrator.operations.schedules import scheduler, schedules
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.schedules import start_next_in_line
from protocol.messages import WindowDue
from tests.support.orch import wait_for
from tests.support.specs import job


def daily_file(orch):
    """Write a workflow that appends its inputs to the file `ran`."""
    inputs = {"day": {"type": "date"}, "tag": {"default": "plain"}}
    return orch.write([job("a", "echo {day},{tag} >> ran")], inputs=inputs)


def all_done(orch):
    wait_for(lambda: not orch.sql("SELECT 1 FROM workflows WHERE state != 'done'"))


async def add(store, **keys):
    here = Submitter(str(store.home.path), str(store.home.path), {})
    given = {"name": "s", "command": "true", "timezone": "UTC", **keys}
    return await schedules.add(store, Settings(), given, here)


async def fire(store, now, serving_since=0):
    """Do what a supervisor would at that time."""
    await scheduler.fire(store, Settings(), "s", WindowDue(0, serving_since), now)
    await store.write(start_next_in_line, (), 0)
