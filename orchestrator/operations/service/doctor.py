"""Checks for problems that would keep work from running, for `orch doctor`."""

import os
import shutil
import time
from collections.abc import Iterator
from typing import get_args

import trio

from config.home import Home
from config.loading import LiveSettings, load_settings
from config.mounts import shared_file_system
from config.settings import Agent, Settings
from orchestrator import __version__
from orchestrator.operations.agents import workflow_rules
from orchestrator.operations.schedules.building import submission_or_error
from orchestrator.store import schedules
from orchestrator.store.agents import health
from orchestrator.store.db.damage import HOW_TO_RESTORE
from orchestrator.store.db.database import open_store
from orchestrator.store.db.migrating import FORMAT
from orchestrator.store.db.named_tables import SCHEDULES
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph.creating import Submitter
from orchestrator.store.queries import runs
from orchestrator.store.service import daemons, deliveries, lease, upkeep
from orchestrator.store.service.daemons import Kind
from orchestrator.worker import processes
from protocol.errors import OrchError, on_one_line, quoted, some
from protocol.schedules import Schedule, ScheduleFailure
from protocol.units import format_size
from protocol.views import Check, Diagnosis

_LITTLE_SPACE = 1 << 30
_NO_SPACE = 16 << 20
_Scheduled = tuple[Schedule, Submitter, ScheduleFailure | None]


async def diagnose(home: Home) -> Diagnosis:
    """Check the database, lease, schedules, disk, settings and agents, and return the findings."""
    checks = []
    try:
        async with open_store(home) as store:
            checks += await store.read(lambda db: list(_stored(db, home)))
            found = await store.read(_schedules)
        checks += await trio.to_thread.run_sync(lambda: list(_broken_schedules(home, found)))
        checks.append(_disk(home))
    except OrchError as error:
        checks.append(Check("home", "error", str(error)))
    try:
        settings = load_settings(home, strict=True)
    except OrchError as error:
        checks.append(Check("settings", "error", str(error)))
    else:
        path = home.settings_file
        checks.append(Check("settings", "ok", str(path) if path.exists() else "the defaults"))
        checks += _agents(settings)
        checks += await trio.to_thread.run_sync(lambda: list(workflow_rules.check(settings)))
    return Diagnosis(all(check.status != "error" for check in checks), checks, __version__)


def _stored(db: Transaction, home: Home) -> Iterator[Check]:
    if damage := upkeep.damage(db):
        yield Check("home", "error", f"{home.database}: {damage[0]}. {HOW_TO_RESTORE}")
    elif kind := shared_file_system(home.path):
        yield Check(
            "home", "warning", f"{home.path} is on {kind}, which is slow. Use a local disk."
        )
    else:
        yield Check("home", "ok", f"{home.path} (orch {__version__}, database format {FORMAT})")
    yield from _versions(db)
    yield _lease(db)
    now = time.time()
    if open_circuits := [
        name for name, circuit in health.circuits(db).items() if circuit.is_open(now)
    ]:
        yield Check("circuits", "warning", f"open: {some(open_circuits)}. See `orch agents`.")
    if failing := deliveries.failing(db):
        yield Check("notifications", "warning", f"{failing} are undelivered. See supervisor.log.")


def _versions(db: Transaction) -> Iterator[Check]:
    """Warn about each daemon whose version differs from this process's."""
    for kind in get_args(Kind):
        for one in daemons.living(db, kind):
            if one.version != __version__:
                summary = (
                    f"the {kind} (pid {one.pid}) is orch {one.version}, and this is {__version__}"
                )
                yield Check("versions", "warning", f"{summary}. Restart it.")


def _lease(db: Transaction) -> Check:
    held = lease.current(db)
    if held.holder and held.expires_at and processes.is_alive(held.holder):
        pid = processes.pid_of(held.holder)
        if held.is_held(time.time()):
            versions = {one.process: one.version for one in daemons.living(db, "supervisor")}
            version = f" (orch {versions[held.holder]})" if held.holder in versions else ""
            return Check("lease", "ok", f"held by pid {pid}{version}")
        return Check(
            "lease", "error", f"pid {pid} holds it and hangs. Run `orch supervisor start`."
        )
    if active := upkeep.active_workflows(db):
        message = f"free, though {active} workflows are active. Run `orch supervisor start`."
        return Check("lease", "warning", message)
    return Check("lease", "ok", "free, and no work is waiting")


def _schedules(db: Transaction) -> list[_Scheduled]:
    return [
        (one.spec, schedules.submitter(db, one.id), runs.latest_failure_to_start(db, one.spec.name))
        for one in SCHEDULES.every(db)
        if not one.spec.paused
    ]


def _broken_schedules(home: Home, found: list[_Scheduled]) -> Iterator[Check]:
    """Report each schedule whose next run would not start, or whose latest run did not."""
    scrubbed = LiveSettings(home, or_defaults=True).last.scrubbed
    for schedule, submitter, failure in found:
        name = quoted(schedule.name)
        if isinstance(error := submission_or_error(home, schedule, submitter), str):
            yield Check(
                "schedules", "error", f"{name} cannot start: {on_one_line(scrubbed(error))}"
            )
        elif failure:
            remedy = "Once that is fixed, try it with `orch schedule trigger`."
            message = (
                f"the latest run of {name} could not start: {on_one_line(failure.error)} {remedy}"
            )
            yield Check("schedules", "warning", message)


def _disk(home: Home) -> Check:
    free = shutil.disk_usage(home.path).free
    summary = f"{format_size(free)} free in {home.path}"
    if (counts := os.statvfs(home.path)).f_files and not counts.f_favail:
        return Check("disk", "error", f"{summary}, but no inodes are. Delete some files.")
    if free < _LITTLE_SPACE:
        status = "error" if free < _NO_SPACE else "warning"
        return Check("disk", status, f"{summary}. Free some, or see `orch prune`.")
    return Check("disk", "ok", summary)


def _agents(settings: Settings) -> list[Check]:
    faults = [
        Check("agents", "error", settings.scrubbed(f"{name}: {fault}. Correct [agents.{name}]."))
        for name, agent in settings.agents.items()
        if (fault := _fault(agent))
    ]
    return faults or [Check("agents", "ok", some(list(settings.agents), 10))]


def _fault(agent: Agent) -> str | None:
    for folder in filter(None, (agent.cwd, agent.repository, agent.vault)):
        if not os.path.isdir(folder):
            return f"{folder} is not a folder"
    program = (agent.mcp or agent.command)[0]
    place = os.path.join(agent.cwd or ".", program) if "/" in program else program
    found = shutil.which(place, path=agent.env.get("PATH"))
    return None if found else f"{program} is not a program that can be found and run"
