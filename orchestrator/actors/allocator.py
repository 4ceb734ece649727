"""Keeps stored allocations in sync with Slurm, and closes the attempts of dead runners.

Each step is safe to run from any process at any time, so CLI commands use them as the actor does.
"""

import json
import logging
import math
import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import trio

from config import credentials, token
from config.loading import LiveSettings
from config.settings import SLURM, Settings
from orchestrator.actors import journals
from orchestrator.actors.health import StoredCircuit
from orchestrator.actors.planner.recording import close_as_lost, record
from orchestrator.slurm import endings, options
from orchestrator.slurm.commands import Listed, Slurm, SlurmFailed
from orchestrator.slurm.scripts import batch_script
from orchestrator.slurm.supply import backoff
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store import lifecycle
from orchestrator.store.cluster import allocations, runners, schedulers
from orchestrator.store.cluster.allocations import Live
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments
from orchestrator.store.queries import attempts, workflows
from orchestrator.store.queries.attempts import OpenAttempt
from orchestrator.store.service import daemons
from orchestrator.worker import processes
from protocol.cluster import Fault, Synced
from protocol.errors import InvalidInput
from protocol.messages import OUT_OF_WALLTIME, Outcome, Report
from protocol.status import Cause

log = logging.getLogger(__name__)


_TICK = 1.0
_IDLE_TICK = 2.0
_SUBMISSIONS = 3
_SLOWEST_POLL = 12  # As a multiple of poll_secs.
_SILENCE_SECS = 15  # A runner that is this quiet may have lost its node.
_LEAVING_SECS = 15  # Runners get this long to exit after their workflow has ended.
_NOT_NEEDED = "it was no longer needed"
_WHY_LOST = {
    "TIMEOUT": OUT_OF_WALLTIME,
    "PREEMPTED": "its allocation was preempted",
    "NODE_FAIL": "a node of its allocation failed",
}


class _Ending(NamedTuple):
    note: str
    fault: Fault | None
    slurm_state: str | None


@dataclass
class _News:
    """What Slurm has said about allocations, by their ids."""

    ended: dict[int, _Ending] = field(default_factory=dict)
    changed: dict[int, Listed] = field(default_factory=dict)


def script_for(
    db: Transaction,
    workflow_id: int,
    scheduler: Scheduler,
    action: Action,
    url: str,
    tag: str,
    stands_for: str | None = None,
) -> str:
    """Return the batch script that starts runners in an allocation."""
    runner = [sys.executable, "-E", "-P", "-m", "orchestrator.cli", "runner", "--url", url]
    runner += ["--workflow", str(workflow_id), "--allocation", tag]
    defaults = schedulers.defaults_of(db, workflow_id)
    nodes = options.nodes(options.effective(scheduler, defaults))
    spans_nodes = schedulers.has_wide_jobs(db, workflow_id, stands_for or scheduler.name, nodes)
    return batch_script(scheduler, action, defaults, runner, spans_nodes)


class Polling:
    """Says when to ask Slurm again: half as often each time, until something changes."""

    def __init__(self) -> None:
        self._polled_at = -math.inf
        self._slowness = 1
        self._signs: object = None

    def is_due(self, signs: object, poll_secs: float, now: float) -> bool:
        """Return whether to poll now. `signs` that differ from the last restore the full rate."""
        if signs != self._signs:
            self._signs, self._slowness = signs, 1
        if now < self._polled_at + poll_secs * self._slowness:
            return False
        self._polled_at, self._slowness = now, min(2 * self._slowness, _SLOWEST_POLL)
        return True


async def run_allocator(store: Store, live: LiveSettings) -> None:
    """Submit requested allocations and poll Slurm, until canceled."""
    polling, last_error = Polling(), ""
    while True:
        settings = live.current()
        allocator = Allocator(store, settings)
        waiting, has_runners, signs = await store.read(_survey, settings, time.time())
        try:
            await allocator.submit(waiting)
            if (waiting or has_runners) and polling.is_due(
                signs, settings.slurm.poll_secs, trio.current_time()
            ):
                await allocator.sync(None, by_hand=False, dry_run=False, is_patient=True)
        except SlurmFailed as error:
            if str(error) != last_error:
                log.warning("The state of allocations is unknown: %s", last_error := str(error))
        await trio.sleep(_TICK if waiting else _IDLE_TICK)


def _survey(db: Transaction, settings: Settings, now: float) -> tuple[list[Live], bool, object]:
    """Return the live allocations, whether there are runners, and the signs for `Polling`."""
    dead = runners.dead(db, now - settings.supervisor.runner_timeout_secs, by_hand=False)
    signs = allocations.signs_of_change(db, now - _SILENCE_SECS)
    # With no allocation, a poll only looks for dead runners and costs Slurm nothing.
    return allocations.live(db, None), runners.any_present(db), (signs or now, dead)


class Allocator:
    """Submits allocations to Slurm, and records what becomes of them."""

    def __init__(self, store: Store, settings: Settings) -> None:
        self._store = store
        self._settings = settings

    async def submit(self, waiting: list[Live]) -> None:
        """Submit the allocations that are requested, or whose submitter died partway."""
        me = processes.own_identity()
        for one in waiting:
            is_abandoned = one.state == "submitting" and not processes.is_alive(one.submitter or me)
            if not (one.state == "requested" or is_abandoned):
                continue
            if time.time() < (one.not_before or 0) and not one.is_needless:
                continue
            url = await self._store.read(daemons.url_for_runners)
            if (url or one.is_needless) and await self._store.write(allocations.claim, one, me):
                try:
                    await self._submit(one, self._settings.server.advertised(url or ""))
                except BaseException as error:
                    with trio.CancelScope(shield=True):
                        await self._store.write(allocations.unclaim, one.id, str(error))
                    raise

    async def sync(
        self, workflow_id: int | None, by_hand: bool, dry_run: bool, is_patient: bool = False
    ) -> Synced:
        """Cancel unwanted allocations, record ended ones, and close dead runners' attempts.

        If a cluster cannot be queried, the others are still dealt with. This then raises
        SlurmFailed, and treats as orphaned only the jobs of allocations that are known to be over.
        With `is_patient`, the runners of a workflow that has just ended get time to exit, so that
        Slurm records their allocation as completed.
        """
        clusters: dict[tuple[object, ...], tuple[Slurm, list[Live]]] = {}
        # Read before squeue. An allocation submitted after the listing would seem to have vanished.
        for one in await self._store.read(allocations.live, workflow_id):
            if one.slurm_job_id:
                slurm = await self._slurm(one.workflow_id, one.cluster)
                clusters.setdefault(slurm.destination, (slurm, []))[1].append(one)
        news, failure = _News(), None
        for slurm, known in clusters.values():
            try:
                await self._sync_cluster(slurm, known, news, dry_run, is_patient)
            except SlurmFailed as error:
                failure = error
        if failure and not (news.ended or news.changed):
            raise failure
        if not dry_run:  # A dead runner may have left results that it could not deliver.
            await journals.apply(self._store, self._settings, None)
        transact = self._store.dry_run if dry_run else self._store.urgent_request
        names = await transact(self._settle, workflow_id, news, by_hand, failure is None)
        if failure:
            raise failure
        return Synced(dry_run, list(news.ended), names)

    async def _sync_cluster(
        self, slurm: Slurm, known: list[Live], news: _News, dry_run: bool, is_patient: bool
    ) -> None:
        """Add what one cluster says to the news, and cancel its unwanted allocations."""
        listed = {job.id: job for job in await slurm.squeue()}
        unwanted, surplus = [], []
        for one in known:
            job = listed.get(one.slurm_job_id or "")
            if not job or job.is_over:
                news.ended[one.id] = await self._ending(slurm, one, job)
                continue
            if (job.state, job.reason) != (one.slurm_state, one.slurm_reason):
                news.changed[one.id] = job
            if one.is_unwanted and job.state != "COMPLETING":
                if not (is_patient and job.state == "RUNNING" and await self._is_leaving(one)):
                    unwanted.append(job.id)
            elif one.is_surplus and job.state == "PENDING":
                surplus.append(job.id)
        if unwanted and not dry_run:
            await slurm.scancel(unwanted)
        if surplus and not dry_run:
            await slurm.scancel(surplus, only_pending=True)

    async def _is_leaving(self, one: Live) -> bool:
        ended_at = (await self._store.read(workflows.get, one.workflow_id)).ended_at
        return ended_at is not None and time.time() < ended_at.timestamp() + _LEAVING_SECS

    async def _ending(self, slurm: Slurm, one: Live, job: Listed | None) -> _Ending:
        """Work out why an allocation has ended, and whether that speaks against asking again."""
        state = job.state if job else None
        note = f"Slurm says {state}" if job else "Slurm no longer lists it"
        if one.is_needless and one.state != "active" and state in (None, "CANCELLED"):
            return _Ending(_NOT_NEEDED, None, state)
        if state in ("PREEMPTED", "NODE_FAIL"):
            return _Ending(note, None, state)
        workflow = await self._store.read(workflows.get, one.workflow_id)
        path = Path(workflow.output_dir, "slurm", _log_name(workflow.id, one.slurm_job_id))
        tail = await trio.to_thread.run_sync(endings.log_tail, path, abandon_on_cancel=True)
        if state == "FAILED" and endings.is_out_of_memory(tail):
            state = "OUT_OF_MEMORY"
        if one.state == "active":
            return _Ending(note, Fault.IDLE, state)
        said = f"Its log, {path}, ends: {endings.last_words(tail)}" if tail.strip() else ""
        if job and state == "FAILED" and await slurm.exit_code(job.id) == os.EX_UNAVAILABLE:
            # A server that has started since then may be within reach.
            servers = await self._store.read(daemons.living, "server")
            is_final = any(server.started_at < one.created_at for server in servers)
            note = (
                "Its runner could not reach the server. Open the server's port to the compute "
                "nodes, set [server] host or advertise_url, or use `orch run` inside `sbatch`"
            )
            return _Ending(
                f"{note}. {said}".strip(), Fault.UNREACHABLE if is_final else Fault.FAILED, state
            )
        return _Ending(f"{note}. {said}" if said else note, Fault.FAILED, state)

    def _settle(
        self,
        db: Transaction,
        workflow_id: int | None,
        news: _News,
        by_hand: bool,
        judges_silence: bool,
    ) -> list[str]:
        now = time.time()
        dead = self._dead_after(db, news, by_hand, judges_silence)
        left = [one for one in attempts.open_attempts(db).values() if one.runner_id in dead]
        orphans = [one for one in left if workflow_id in (None, one.workflow_id)]
        with lifecycle.settling(db, now):
            for runner_id in {one.runner_id for one in orphans}:
                own = [one for one in orphans if one.runner_id == runner_id]
                self._close(db, runner_id, own, by_hand, now)
        runners.mark_gone(
            db, list(set(dead) - {one.runner_id for one in left if one not in orphans})
        )
        return [attempt.name for attempt in orphans]

    def _dead_after(
        self, db: Transaction, news: _News, by_hand: bool, judges_silence: bool
    ) -> list[str]:
        """Record the news, and return the runners that are dead."""
        now = time.time()
        for allocation_id, job in news.changed.items():
            started_at = None if job.state == "PENDING" else now - job.elapsed
            allocations.observe(db, allocation_id, job.state, job.reason, started_at)
        for allocation_id, (note, fault, state) in news.ended.items():
            allocations.end(db, allocation_id, self._settings.scrubbed(note), now, fault, state)
        # A runner's silence counts only for the time that a server has been running.
        hearing_since = min((one.started_at for one in daemons.living(db, "server")), default=now)
        silent_since = now - self._settings.supervisor.runner_timeout_secs
        is_heard = judges_silence and (by_hand or hearing_since < silent_since)
        return runners.dead(db, silent_since if is_heard else 0, judges_silence and by_hand)

    def _close(
        self,
        db: Transaction,
        runner_id: str | None,
        orphans: list[OpenAttempt],
        by_hand: bool,
        now: float,
    ) -> None:
        """End a dead runner's attempts, with the cause that its allocation's end gives."""
        state, last_seen = allocations.ending_of(db, runner_id) or (None, now)
        if state == "OUT_OF_MEMORY":
            why = "its allocation ran out of memory"
            ended = [
                Outcome(
                    one.attempt_row_id,
                    one.started_at or one.claimed_at,
                    now,
                    cause=Cause.OOM,
                    error=why,
                )
                for one in orphans
            ]
            record(db, Report({}, [], ended, False), runner_id, self._settings, now)
            return
        why = _WHY_LOST.get(state or "", "its runner is gone")
        for attempt in orphans:
            # The time that it took to find out must not count against the job's runtime.
            lost_at = (
                now
                if state == "TIMEOUT"
                else max(last_seen, attempt.started_at or attempt.claimed_at)
            )
            close_as_lost(db, attempt, why, not by_hand, self._settings, lost_at)

    async def _submit(self, one: Live, url: str) -> None:
        defaults = await self._store.read(schedulers.defaults_of, one.workflow_id)
        given = options.effective(one.specs[0], defaults)
        slurm = (await self._slurm(one.workflow_id, given.get("clusters"))).for_script(given)
        fault, will_pass, may_exist = _NOT_NEEDED, False, one.submitter is not None
        excluded = [] if one.is_needless else await self._nodes_set_aside(slurm)
        for tries_left in reversed(range(_SUBMISSIONS + 1)):
            if may_exist:
                for job in await slurm.squeue():
                    if job.name == one.tag:
                        found = one.id, job.id, given.get("clusters")
                        return await self._store.write(allocations.submitted, *found)
            if one.is_needless or will_pass or not tries_left:
                break
            try:
                # This option replaces the script's, so it repeats what that one excludes.
                nodes = ",".join(filter(None, [given.get("exclude"), *excluded]))
                job_id, cluster = await self._sbatch(slurm, one, url, nodes if excluded else None)
                return await self._store.write(allocations.submitted, one.id, job_id, cluster)
            except (SlurmFailed, InvalidInput, OSError) as error:
                fault, may_exist = str(error), True
                will_pass = isinstance(error, SlurmFailed) and error.will_pass
                excluded = []  # The partition may have too few other nodes.
                await trio.sleep(0.5)
        if will_pass:
            until = time.time() + backoff(one.refusals + 1, self._settings.slurm)
            return await self._store.write(allocations.postpone, one, fault, until)
        if not one.is_needless:
            log.error("An allocation was not submitted: %s", fault)
        await self._store.write(allocations.end, one.id, fault, time.time(), Fault.REFUSED)

    async def _nodes_set_aside(self, slurm: Slurm) -> list[str]:
        hosts = await self._store.read(runners.hosts_set_aside, time.time())
        return await slurm.node_names(hosts) if hosts else []

    async def _sbatch(
        self, slurm: Slurm, one: Live, url: str, excluded: str | None
    ) -> tuple[str, str | None]:
        workflow = await self._store.read(workflows.get, one.workflow_id)
        script = await self._store.read(
            script_for, one.workflow_id, *one.specs, url, one.tag, one.scheduler
        )
        logs = Path(workflow.output_dir, "slurm")
        logs.mkdir(parents=True, exist_ok=True)
        # These go on the command line, where a spec cannot override them. Requeueing is off
        # because orch retries lost jobs itself.
        arguments = [
            f"--job-name={one.tag}",
            "--no-requeue",
            "--export=ALL",
            f"--chdir={workflow.folder}",
            f"--output={str(logs).replace('%', '%%')}/{_log_name(workflow.id, '%j')}",
            *([f"--exclude={excluded}"] if excluded else []),
        ]
        secret = credentials.issue(self._store.home, "allocation", one.workflow_id, one.tag)
        return await slurm.submit(script, arguments, {token.VARIABLE: secret})

    async def _slurm(self, workflow_id: int, cluster: str | None = None) -> Slurm:
        environment = json.loads(await self._store.read(environments.as_json, workflow_id))
        with suppress(FileNotFoundError):  # An allocation inherits this environment.
            main_token = self._store.home.runner_token.read_text()
            environment = token.without_tokens(environment, [main_token])
        timeout, gate = self._settings.slurm.timeout_secs, self._settings.gate(SLURM)
        return Slurm(environment, timeout, StoredCircuit(self._store, SLURM), gate, cluster)


def _log_name(workflow_id: int, slurm_job_id: str | None) -> str:
    return f"slurm_wf{workflow_id}_{slurm_job_id}.log"
