"""Works out why an active workflow is making no progress, and what would get it going."""

import time
from functools import cached_property

from msgspec import structs

from config.home import Home
from config.loading import LiveSettings
from config.settings import RUNNER, Settings
from orchestrator.actors.planner.gates import Gates, services
from orchestrator.actors.planner.routing import lack_of_runners
from orchestrator.store.agents import health, standing
from orchestrator.store.cluster import allocations, runners, spread
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import queues, workflows
from orchestrator.store.queries.queues import Queue
from orchestrator.store.service import daemons, lease
from orchestrator.worker import processes
from orchestrator.worker.logs import is_full
from protocol.errors import quoted
from protocol.status import JobStatus, WorkflowState
from protocol.units import format_moment
from protocol.views import WorkflowView
from resilience import Circuit
from resilience.breaker import UNTIL_RESET

_ORDINARY_WAITS = (None, "Priority", "Resources")


def with_stalls(db: Transaction, home: Home, found: list[WorkflowView]) -> list[WorkflowView]:
    """Return the workflows, with `stalled` filled in for those that cannot go on."""
    survey = _Survey(db, home)
    return [
        structs.replace(one, stalled=survey.why_stalled(one))
        if one.state is WorkflowState.ACTIVE and not one.settled
        else one
        for one in found
    ]


class _Survey:
    """Reads what can hold workflows up, each thing only if it is needed and only once."""

    def __init__(self, db: Transaction, home: Home) -> None:
        self._db = db
        self._home = home
        self._now = time.time()

    def why_stalled(self, workflow: WorkflowView) -> str | None:
        if is_full(str(self._home.path)):
            return _full_disk(str(self._home.path), ", for example with `orch prune`")
        if reason := self._why_unsupervised(workflow):
            return reason
        if workflow.after:
            return self._why_not_after(workflows.get(self._db, workflow.after))
        if self._is_working(workflow):
            return None
        if not (waiting := self._waiting.get(workflow.id)):
            return None  # Its jobs are backing off, which ends by itself.
        if is_full(f"{workflow.output_dir}/job_stdio"):
            return _full_disk(workflow.output_dir, "")
        reasons = [self._why_held(queue) for queue in waiting]
        return reasons[0] if all(reasons) else None

    def _why_not_after(self, earlier: WorkflowView) -> str | None:
        if not earlier.settled and lease.is_served(self._db, earlier.id, self._now):
            return None
        return (
            f"it waits for workflow {earlier.id} to end, which is not going on by itself. "
            f"See `orch status {earlier.id}`"
        )

    def _is_working(self, workflow: WorkflowView) -> bool:
        """Return whether a job is running. On a failing machine, a job only seems to, briefly."""
        return workflow.count(JobStatus.RUNNING) > 0 and not self._why_host_fails()

    def _why_unsupervised(self, workflow: WorkflowView) -> str | None:
        if lease.is_served(self._db, workflow.id, self._now):
            return None
        if workflow.on_slurm and self._has_runners:
            return None
        held = self._lease
        if held.holder and 0 < held.expires_at < self._now and processes.is_alive(held.holder):
            return (
                f"its supervisor (pid {processes.pid_of(held.holder)}) has stopped responding. "
                "Run `orch supervisor start` to replace it"
            )
        return (
            f"no supervisor is running it. Run `orch supervisor start` or `orch run {workflow.id}`"
        )

    def _why_held(self, queue: Queue) -> str | None:
        if queue.agent and (fault := self._settings.fault_of(queue.agent)):
            return fault.rstrip(".")
        gates = Gates(
            self._settings, self._circuits, {}, (), self._now, None, lambda: self._profiles
        )
        if reason := gates.profile_hold(diverted := gates.diverted(queue)):
            return reason
        for name in sorted(services(diverted)):
            if reason := self._why_open(name):
                return reason
        if queue.is_for_actions or queue.is_direct:
            return self._why_host_fails()
        if reason := lack_of_runners(self._db, self._settings, queue, self._now):
            return reason
        if queue.labels:
            return None  # A runner with its labels is connected.
        if queue.on_slurm:
            return self._why_no_nodes(queue.workflow_id)
        if self._has_runners:
            return None
        if self._settings.supervisor.local_slots == 0:
            return "local_slots is 0, and no runner is connected. Start one with `orch runner`"
        is_packed = not (
            queue.max_parallel or self._lease.slots or self._settings.supervisor.local_slots
        )
        if is_packed and queue.num_gpus > len(list(filter(None, queue.gpus.split(",")))):
            return "a job asks for more GPUs than this machine has. Start a runner that has them"
        return self._why_host_fails()

    def _why_no_nodes(self, workflow_id: int) -> str | None:
        from orchestrator.store.cluster import supplies  # It imports the planning of Slurm jobs.

        if spread.is_marked(self._db, workflow_id):
            return None  # The `orch run` that serves it starts its runners.
        supply = supplies.get(self._db, workflow_id)
        again = f"`orch slurm regenerate {workflow_id} --submit`"
        if supply.obstacle:
            return f"{supply.obstacle}. Once that is fixed, run {again}"
        live = [one for one in allocations.live(self._db, workflow_id) if not one.is_unwanted]
        if live and all(one.not_before and not one.slurm_job_id for one in live):
            return f"Slurm takes no allocation for now, and is asked again later: {live[0].note}"
        if live and all(one.slurm_reason not in _ORDINARY_WAITS for one in live):
            return (
                f"Slurm keeps its allocation {live[0].slurm_job_id} pending, for the reason "
                f"{live[0].slurm_reason}. See `scontrol show job {live[0].slurm_job_id}`"
            )
        if supply.is_automatic and not daemons.living(self._db, "supervisor"):
            return "no supervisor is running to ask Slurm for nodes. Run `orch supervisor start`"
        if live or supply.is_automatic:
            return None
        return f"it has no Slurm allocation. Ask for one with {again}"

    def _why_host_fails(self) -> str | None:
        circuit = self._circuits.get(RUNNER)
        if self._lease.fault and circuit and circuit.consecutive_failures:
            return f"this machine cannot start jobs: {self._lease.fault}"
        return self._why_open(RUNNER)

    def _why_open(self, name: str) -> str | None:
        circuit = self._circuits.get(name)
        if not (circuit and circuit.open_until and circuit.is_open(self._now)):
            return None
        until = f"until {format_moment(circuit.open_until)}"
        if circuit.is_manual:
            end = "" if circuit.open_until == UNTIL_RESET else f" {until}"
            return f"the circuit {quoted(name)} is paused{end}. Run `orch agents reset {name}`"
        return (
            f"the circuit {quoted(name)} is open {until}, after repeated "
            f"failures. Fix what is failing and wait, or run `orch agents reset {name}`"
        )

    @cached_property
    def _waiting(self) -> dict[int, list[Queue]]:
        by_workflow: dict[int, list[Queue]] = {}
        for queue in queues.list_queues(self._db, ()):
            if queue.may_start:
                by_workflow.setdefault(queue.workflow_id, []).append(queue)
        return by_workflow

    @cached_property
    def _lease(self) -> lease.Lease:
        return lease.current(self._db)

    @cached_property
    def _circuits(self) -> dict[str, Circuit]:
        return health.circuits(self._db)

    @cached_property
    def _profiles(self) -> dict[str, standing.Standing]:
        return standing.of_profiles(self._db, self._circuits, self._now)

    @cached_property
    def _has_runners(self) -> bool:
        return runners.any_present(self._db)

    @cached_property
    def _settings(self) -> Settings:
        return LiveSettings(self._home, or_defaults=True).current()


def _full_disk(folder: str, how: str) -> str:
    return f"the disk that holds {folder} is full. Free some space{how}, and work resumes by itself"
