"""Keeps stored allocations in sync with Slurm, and closes the attempts of dead runners.

Each step is safe to run from any process at any time, so CLI commands use them as the actor does.
"""

import json
import logging
import sys
import time
from pathlib import Path

import trio

from config import token
from config.loading import LiveSettings
from config.settings import SLURM, Settings
from orchestrator.actors.health import StoredCircuit
from orchestrator.actors.planner.recording import close_as_lost
from orchestrator.slurm.commands import Slurm, SlurmFailed
from orchestrator.slurm.scripts import batch_script
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store import lifecycle
from orchestrator.store.cluster import allocations, runners, schedulers
from orchestrator.store.cluster.allocations import Live
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments
from orchestrator.store.queries import attempts, workflows
from orchestrator.store.service import daemons
from orchestrator.worker import processes
from protocol.cluster import Synced
from protocol.errors import InvalidInput

log = logging.getLogger(__name__)


_TICK = 1.0
_IDLE_TICK = 2.0
_SUBMISSIONS = 3


def script_for(
    db: Transaction, workflow_id: int, scheduler: Scheduler, action: Action, url: str, tag: str
) -> str:
    """Return the batch script that starts runners in an allocation."""
    runner = [sys.executable, "-E", "-P", "-m", "orchestrator.cli", "runner", "--url", url]
    runner += ["--workflow", str(workflow_id), "--allocation", tag]
    spans_nodes = scheduler.nodes > 1 and schedulers.has_wide_jobs(db, workflow_id, scheduler)
    defaults = schedulers.defaults_of(db, workflow_id)
    return batch_script(scheduler, action, defaults, runner, spans_nodes)


async def run_allocator(store: Store, live: LiveSettings) -> None:
    """Submit requested allocations and poll Slurm, until canceled."""
    poll_at, last_error = 0.0, ""
    while True:
        allocator = Allocator(store, live.current())
        waiting, has_runners = await store.read(
            lambda db: (allocations.live(db, None), runners.any_present(db))
        )
        try:
            await allocator.submit(waiting)
            if (waiting or has_runners) and trio.current_time() >= poll_at:
                poll_at = trio.current_time() + live.current().slurm.poll_secs
                await allocator.sync(None, by_hand=False, dry_run=False)
        except SlurmFailed as error:
            if str(error) != last_error:
                log.warning("The state of allocations is unknown: %s", last_error := str(error))
        await trio.sleep(_TICK if waiting else _IDLE_TICK)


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
            url = await self._store.read(daemons.api_url)
            if (url or one.is_unwanted) and await self._store.write(allocations.claim, one, me):
                try:
                    await self._submit(one, self._settings.server.advertised(url or ""))
                except BaseException as error:
                    with trio.CancelScope(shield=True):
                        await self._store.write(allocations.unclaim, one.id, str(error))
                    raise

    async def sync(self, workflow_id: int | None, by_hand: bool, dry_run: bool) -> Synced:
        """Cancel unwanted allocations, record ended ones, and close dead runners' attempts.

        If a cluster cannot be queried, the others are still dealt with. This then raises
        SlurmFailed, and treats as orphaned only the jobs of allocations that are known to be over.
        """
        clusters: dict[tuple[object, ...], tuple[Slurm, list[Live]]] = {}
        # Read before squeue. An allocation submitted after the listing would seem to have vanished.
        for one in await self._store.read(allocations.live, workflow_id):
            if one.slurm_job_id:
                slurm = await self._slurm(one.workflow_id, one.cluster)
                clusters.setdefault(slurm.destination, (slurm, []))[1].append(one)
        ended: dict[int, str] = {}
        failure = None
        for slurm, known in clusters.values():
            try:
                ended |= await _sync_cluster(slurm, known, dry_run)
            except SlurmFailed as error:
                failure = error
        if failure and not ended:
            raise failure
        transact = self._store.dry_run if dry_run else self._store.urgent_request
        names = await transact(self._settle, workflow_id, ended, by_hand, failure is None)
        if failure:
            raise failure
        return Synced(dry_run, list(ended), names)

    def _settle(
        self,
        db: Transaction,
        workflow_id: int | None,
        ended: dict[int, str],
        by_hand: bool,
        judges_silence: bool,
    ) -> list[str]:
        now = time.time()
        for allocation_id, note in ended.items():
            allocations.end(db, allocation_id, note, now)
        # A runner's silence counts only for the time that a server has been running.
        hearing_since = min((one.started_at for one in daemons.living(db, "server")), default=now)
        silent_since = now - self._settings.supervisor.runner_timeout_secs
        is_heard = judges_silence and (by_hand or hearing_since < silent_since)
        dead = runners.dead(db, silent_since if is_heard else 0, judges_silence and by_hand)
        left = [one for one in attempts.open_attempts(db).values() if one.runner_id in dead]
        orphans = [one for one in left if workflow_id in (None, one.workflow_id)]
        with lifecycle.settling(db, now):
            for attempt in orphans:
                close_as_lost(db, attempt, "its runner is gone", not by_hand, self._settings, now)
        runners.mark_gone(
            db, list(set(dead) - {one.runner_id for one in left if one not in orphans})
        )
        return [attempt.name for attempt in orphans]

    async def _submit(self, one: Live, url: str) -> None:
        slurm, fault = await self._slurm(one.workflow_id), "it was no longer needed"
        may_exist = one.submitter is not None
        for tries_left in reversed(range(_SUBMISSIONS + 1)):
            if may_exist:
                for job in await slurm.squeue():
                    if job.name == one.tag:
                        return await self._store.write(allocations.submitted, one.id, job.id)
            if one.is_unwanted or not tries_left:
                break
            try:
                job_id, cluster = await self._sbatch(slurm, one, url)
                return await self._store.write(allocations.submitted, one.id, job_id, cluster)
            except (SlurmFailed, InvalidInput, OSError) as error:
                fault, may_exist = str(error), True
                await trio.sleep(0.5)
        if not one.is_unwanted:
            log.error("An allocation was not submitted: %s", fault)
        await self._store.write(allocations.end, one.id, fault, time.time())

    async def _sbatch(self, slurm: Slurm, one: Live, url: str) -> tuple[str, str | None]:
        workflow = await self._store.read(workflows.get, one.workflow_id)
        script = await self._store.read(script_for, one.workflow_id, *one.specs, url, one.tag)
        logs = Path(workflow.output_dir, "slurm")
        logs.mkdir(parents=True, exist_ok=True)
        # These go on the command line, where a spec cannot override them. Requeueing is off
        # because orch retries lost jobs itself.
        options = [
            f"--job-name={one.tag}",
            "--no-requeue",
            "--export=ALL",
            f"--chdir={workflow.folder}",
        ]
        options.append(f"--output={str(logs).replace('%', '%%')}/slurm_wf{workflow.id}_%j.log")
        secret = self._store.home.runner_token.read_text()
        return await slurm.submit(script, options, {token.VARIABLE: secret})

    async def _slurm(self, workflow_id: int, cluster: str | None = None) -> Slurm:
        environment = json.loads(await self._store.read(environments.as_json, workflow_id))
        timeout, gate = self._settings.slurm.timeout_secs, self._settings.gate(SLURM)
        return Slurm(environment, timeout, StoredCircuit(self._store, SLURM), gate, cluster)


async def _sync_cluster(slurm: Slurm, known: list[Live], dry_run: bool) -> dict[int, str]:
    """Cancel one cluster's unwanted allocations, and return a note for each that has ended."""
    listed = {job.id: job for job in await slurm.squeue()}
    unwanted, ended = [], {}
    for one in known:
        if not (job := listed.get(one.slurm_job_id or "")):
            ended[one.id] = "Slurm no longer lists it"
        elif job.is_over:
            ended[one.id] = f"Slurm says {job.state}"
        elif one.is_unwanted and job.state != "COMPLETING":
            unwanted.append(job.id)
    if unwanted and not dry_run:
        await slurm.scancel(unwanted)
    return ended
