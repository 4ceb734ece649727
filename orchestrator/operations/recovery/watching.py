"""Watches a workflow and recovers it, until it succeeds or cannot be recovered any further."""

from collections.abc import Callable
from dataclasses import dataclass

import trio

from config.loading import LiveSettings
from orchestrator.operations.recovery import ai_triage, recovering
from orchestrator.operations.slurm.autoscheduling import AutoSchedule, auto_schedule
from orchestrator.operations.workflows import following, lending, starting, submitting, viewing
from orchestrator.store.db.database import Store
from orchestrator.store.queries.jobs import JobFilter
from protocol.errors import WorkFailed
from protocol.recovery import Recovery, RecoveryOptions, VerdictView
from protocol.status import FAILURES, JobStatus, WorkflowState
from protocol.views import WorkflowView

News = Recovery | list[VerdictView] | str

_POLL = 0.25
_BATCH_SECS = 2.0  # Failures come in bursts, so wait and triage them in one AI call.
_ASK_AGAIN_SECS = 300
_AI_FINISH_SECS = 30


@dataclass(frozen=True)
class Watch:
    """Holds the options of `orch watch` and `orch recover`."""

    recovery: RecoveryOptions | None
    max_retries: int
    hook: str | None
    ai_agent: str | None
    auto_schedule: AutoSchedule | None = None
    hook_timeout_secs: float = recovering.HOOK_TIMEOUT_SECS


@dataclass(frozen=True)
class Recovered:
    """The result of `recover_once`. `is_going` says whether the workflow has work left to run."""

    recovery: Recovery
    verdicts: list[VerdictView]
    ai_error: str | None
    is_going: bool


async def recover_once(
    store: Store, settings: LiveSettings, workflow_id: int, how: Watch, tell: Callable[[News], None]
) -> Recovered:
    """Run any AI triage, recover by rule even if that failed, and hand over to a supervisor."""
    options = how.recovery or RecoveryOptions()
    verdicts: list[VerdictView] = []
    fault = None
    is_waiting = (await viewing.counts(store, workflow_id)).count(JobStatus.PENDING_FAILED)
    if how.ai_agent and is_waiting and not options.dry_run:
        try:
            tell(verdicts := await ai_triage.consult(store, settings, workflow_id, how.ai_agent))
        except WorkFailed as error:
            tell(fault := str(error))
    done = await recovering.recover(
        store, settings, workflow_id, options, how.hook, how.hook_timeout_secs
    )
    return Recovered(done, verdicts, fault, await submitting.hand_over(store, done))


async def watch(
    store: Store,
    settings: LiveSettings,
    workflow_id: int,
    how: Watch,
    watcher: following.Watcher,
    tell: Callable[[News], None],
) -> WorkflowView:
    """Run a workflow, recovering it as `how` says, and return it once it ends or is paused.

    `watcher` receives its progress, and `tell` receives recoveries, verdicts and messages.
    """
    _, after = await starting.start(store, settings.current(), workflow_id, starting.RunOptions())
    consultation = trio.Lock()
    async with (
        lending.while_waiting(store, workflow_id),
        following.attending(store, settings),
        trio.open_nursery() as nursery,
    ):
        if how.ai_agent:
            nursery.start_soon(
                _consult_as_needed, store, settings, workflow_id, how.ai_agent, tell, consultation
            )
        if how.auto_schedule:
            nursery.start_soon(auto_schedule, store, settings, workflow_id, how.auto_schedule, tell)
        left = how.max_retries if how.recovery else 0
        while True:
            workflow, after = await following.relay(store, workflow_id, after, watcher)
            if workflow.state is WorkflowState.PAUSED:
                break
            if how.recovery and left and workflow.count(*FAILURES):
                done = await recovering.recover(
                    store, settings, workflow_id, how.recovery, how.hook, how.hook_timeout_secs
                )
                tell(done)
                if done.retried:
                    left -= 1
                    continue
            if not workflow.count(JobStatus.PENDING_FAILED):
                break
            tell(f"Jobs wait for a verdict. See `orch triage {workflow_id}`.")
            while not await viewing.list_events(store, after, workflow_id, 1):  # noqa: ASYNC110
                await trio.sleep(_POLL)
        # The AI's last verdict may have ended the workflow, so give its call time to finish.
        with trio.move_on_after(_AI_FINISH_SECS):
            await consultation.acquire()
        nursery.cancel_scope.cancel()
    return workflow


async def _consult_as_needed(
    store: Store,
    settings: LiveSettings,
    workflow_id: int,
    name: str,
    tell: Callable[[News], None],
    consultation: trio.Lock,
) -> None:
    """Ask the AI about each new pending_failed attempt once, while the workflow keeps running."""
    shown: set[tuple[int, int]] = set()
    wanted = JobFilter(workflow_id, [JobStatus.PENDING_FAILED])

    async def waiting() -> set[tuple[int, int]]:
        return {(job.id, job.attempt_id) for job in await viewing.list_jobs(store, wanted)}

    while True:
        workflow = await viewing.counts(store, workflow_id)
        if not workflow.count(JobStatus.PENDING_FAILED) or await waiting() <= shown:
            await trio.sleep(_POLL if not shown else _BATCH_SECS)
            continue
        await trio.sleep(0 if workflow.settled else _BATCH_SECS)
        now_waiting = await waiting()
        try:
            async with consultation:
                tell(await ai_triage.consult(store, settings, workflow_id, name))
            shown |= now_waiting
        except WorkFailed as error:
            tell(str(error))
            await trio.sleep(_ASK_AGAIN_SECS)
