"""Keeps the Python names of earlier releases working, from the one table below.

No other module knows an old name. An import hook serves the modules that have gone, and adds the
old names to those that remain. Workers load this too, so it uses little of the standard library.
"""

from __future__ import annotations

import os
import sys
from functools import partial, wraps

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from importlib.machinery import ModuleSpec
    from types import ModuleType
    from typing import Any

# For each module, what a released program may ask of it, and what that is now.
#   "*": "module"              Every name that is not listed is in that module.
#   "name": "module:name"      The name has moved, or has been changed.
#   "Class.member": "member"   A method, an attribute or a field has another name.
#   "function(word)": "word"   A parameter has another name.
#   "@Class": "dataclass"      The class was a dataclass, so `dataclasses` must still accept it.
MOVED: dict[str, dict[str, str]] = {
    "config.home": {"@Home": "dataclass"},
    "orchestrator.actors.adoption": {
        "*": "orchestrator.actors.executor.adoption",
        "enclosing_ticket": "orchestrator.actors.executor.adoption:enclosing_attempt",
        "live_tickets": "orchestrator.actors.executor.adoption:live_attempts",
    },
    "orchestrator.actors.allocator": {"T": "resilience.calling:T"},
    "orchestrator.actors.decisions": {"*": "orchestrator.actors.planner.decisions"},
    "orchestrator.actors.dispatching": {"*": "orchestrator.actors.planner.dispatching"},
    "orchestrator.actors.executor": {
        "*": "orchestrator.actors.executor.executor",
        "Letter": "orchestrator.actors.executor.executor:Message",
    },
    "orchestrator.actors.executor.adoption": {
        "@History": "dataclass",
        "Started.ticket": "attempt_row_id",
    },
    "orchestrator.actors.executor.workers": {
        "Worker.tickets": "attempt_row_ids",
        "Worker.lane": "queue_id",
        "LinkedWorker.recall_spares": "recall_prefetched",
    },
    "orchestrator.actors.gates": {"*": "orchestrator.actors.planner.gates"},
    "orchestrator.actors.launching": {"*": "orchestrator.actors.planner.launching"},
    "orchestrator.actors.packing": {"*": "orchestrator.actors.planner.packing"},
    "orchestrator.actors.planner": {"*": "orchestrator.actors.planner.planner"},
    "orchestrator.actors.planner.gates": {
        "Gates.is_shut": "is_open",
        "Gates.troubled": "failing_services",
    },
    "orchestrator.actors.planner.packing": {
        "@Choice": "dataclass",
        "Choice.is_spare": "is_prefetched",
        "Choice.is_follower": "is_prefetched_dependant",
    },
    "orchestrator.actors.planner.planner": {
        "@Round": "dataclass",
        "@Term": "dataclass",
        "Planner.play": "run_round",
    },
    "orchestrator.actors.recording": {"*": "orchestrator.actors.planner.recording"},
    "orchestrator.actors.workers": {
        "*": "orchestrator.actors.executor.workers",
        "allow_many_workers": "orchestrator.actors.executor.booting:allow_many_workers",
    },
    "orchestrator.cli.agents": {
        "*": "orchestrator.cli.commands.agents.agents",
        "plan": "orchestrator.cli.commands.agents.tasks:plan",
        "dead_letters": "orchestrator.cli.commands.agents.tasks:dead_letters",
        "list_dead_letters": "orchestrator.cli.commands.agents.tasks:list_dead_letters",
        "requeue": "orchestrator.cli.commands.agents.tasks:requeue",
        "result": "orchestrator.cli.commands.workflows.results:result",
    },
    "orchestrator.cli.calling": {"*": "orchestrator.cli.commands.agents.calling"},
    "orchestrator.cli.checking": {"*": "orchestrator.cli.commands.workflows.checking"},
    "orchestrator.cli.commands.workflows.attending": {"conclude(door)": "cli"},
    "orchestrator.cli.commands.workflows.running": {"read_request(door)": "cli"},
    "orchestrator.cli.completion": {"*": "orchestrator.cli.commands.service.completion"},
    "orchestrator.cli.context": {"@CliContext": "dataclass", "CliContext.talk": "progress"},
    "orchestrator.cli.door": {
        "*": "orchestrator.cli.context",
        "Door": "orchestrator.cli.context:CliContext",
        "file_or_id": "orchestrator.cli.naming:file_or_id",
        "with_door": "orchestrator.cli.context:with_context",
    },
    "orchestrator.cli.events": {"*": "orchestrator.cli.commands.workflows.events"},
    "orchestrator.cli.executing": {"*": "orchestrator.cli.commands.workflows.executing"},
    "orchestrator.cli.forms": {"*": "orchestrator.cli.options"},
    "orchestrator.cli.history": {"*": "orchestrator.cli.commands.workflows.history"},
    "orchestrator.cli.logs": {"*": "orchestrator.cli.commands.workflows.logs"},
    "orchestrator.cli.output.streaming": {"stream(door)": "cli"},
    "orchestrator.cli.printing": {"*": "orchestrator.cli.output.printing"},
    "orchestrator.cli.profiles": {"*": "orchestrator.cli.commands.prompts.profiles"},
    "orchestrator.cli.progress": {"*": "orchestrator.cli.output.progress"},
    "orchestrator.cli.prompts": {"*": "orchestrator.cli.commands.prompts.prompts"},
    "orchestrator.cli.recovery": {
        "*": "orchestrator.cli.commands.recovery.recovery",
        "T": "orchestrator.cli.options:T",
    },
    "orchestrator.cli.remote_events": {"*": "orchestrator.cli.commands.workflows.remote_events"},
    "orchestrator.cli.resetting": {"*": "orchestrator.cli.commands.recovery.resetting"},
    "orchestrator.cli.runners": {"*": "orchestrator.cli.commands.slurm.runners"},
    "orchestrator.cli.running": {
        "*": "orchestrator.cli.commands.workflows.running",
        "cancel": "orchestrator.cli.commands.workflows.stopping:cancel",
        "conclude": "orchestrator.cli.commands.workflows.attending:conclude",
        "wait": "orchestrator.cli.commands.workflows.attending:wait",
    },
    "orchestrator.cli.schedules": {"*": "orchestrator.cli.commands.schedules"},
    "orchestrator.cli.serving": {
        "*": "orchestrator.cli.commands.service.serving",
        "token": "orchestrator.cli.commands.service.tokens:token",
    },
    "orchestrator.cli.settings": {"*": "orchestrator.cli.commands.service.settings"},
    "orchestrator.cli.slurm": {
        "*": "orchestrator.cli.commands.slurm.slurm",
        "T": "orchestrator.cli.options:T",
    },
    "orchestrator.cli.streaming": {"*": "orchestrator.cli.output.streaming"},
    "orchestrator.cli.summary": {"*": "orchestrator.cli.output.summary"},
    "orchestrator.cli.supervisor": {"*": "orchestrator.cli.commands.service.supervisor"},
    "orchestrator.cli.terminal": {"*": "orchestrator.cli.output.terminal"},
    "orchestrator.cli.triage": {
        "*": "orchestrator.cli.commands.recovery.triage",
        "mcp": "orchestrator.cli.commands.service.mcp:mcp",
    },
    "orchestrator.cli.upkeep": {"*": "orchestrator.cli.commands.service.upkeep"},
    "orchestrator.cli.user_data": {"*": "orchestrator.cli.commands.workflows.user_data"},
    "orchestrator.cli.viewing": {"*": "orchestrator.cli.commands.workflows.viewing"},
    "orchestrator.cli.wording": {"*": "orchestrator.cli.output.wording"},
    "orchestrator.operations.agents": {
        "*": "orchestrator.operations.agents.circuits",
        "plan": "orchestrator.operations.agents.tasks:plan",
        "task": "orchestrator.operations.agents.tasks:task",
        "result": "orchestrator.operations.agents.tasks:result",
        "dead_letters": "orchestrator.operations.agents.tasks:dead_letters",
        "requeue": "orchestrator.operations.agents.tasks:requeue",
    },
    "orchestrator.operations.autoscheduling": {"*": "orchestrator.operations.slurm.autoscheduling"},
    "orchestrator.operations.calling": {"*": "orchestrator.operations.agents.calling"},
    "orchestrator.operations.charts": {"*": "orchestrator.operations.workflows.charts"},
    "orchestrator.operations.checking": {"*": "orchestrator.operations.workflows.checking"},
    "orchestrator.operations.consulting": {"*": "orchestrator.operations.recovery.ai_triage"},
    "orchestrator.operations.daemons": {"*": "orchestrator.operations.daemons.spawning"},
    "orchestrator.operations.doctor": {"*": "orchestrator.operations.service.doctor"},
    "orchestrator.operations.editing": {"*": "orchestrator.operations.common.editing"},
    "orchestrator.operations.explaining": {"*": "orchestrator.operations.workflows.explaining"},
    "orchestrator.operations.firing": {
        "*": "orchestrator.operations.schedules.scheduler",
        "submission_for": "orchestrator.operations.schedules.building:submission_for",
        "stamped": "orchestrator.operations.schedules.building:stamped",
    },
    "orchestrator.operations.folding": {"*": "orchestrator.operations.workflows.folding"},
    "orchestrator.operations.following": {
        "*": "orchestrator.operations.workflows.following",
        "request_cancel": "orchestrator.operations.workflows.canceling:request_cancel",
        "cancel_if_going": "orchestrator.operations.workflows.canceling:cancel_if_going",
        "interrupt": "orchestrator.operations.workflows.canceling:interrupt",
        "cancel": "orchestrator.operations.workflows.canceling:cancel",
        "is_stopping": "orchestrator.operations.workflows.canceling:is_stopping",
        "until_stopped": "orchestrator.operations.workflows.canceling:until_stopped",
    },
    "orchestrator.operations.logs": {
        "*": "orchestrator.operations.workflows.logs",
        "CHUNK": "orchestrator.log_files:CHUNK",
        "read_bytes": "orchestrator.log_files:read_bytes",
        "read_slice": "orchestrator.log_files:read_slice",
        "read_clean": "orchestrator.log_files:read_clean",
        "tail_offset": "orchestrator.log_files:tail_offset",
        "last_lines": "orchestrator.log_files:last_lines",
        "stderr_lines": "orchestrator.log_files:stderr_lines",
    },
    "orchestrator.operations.metrics": {"*": "orchestrator.operations.service.metrics"},
    "orchestrator.operations.one_offs": {"*": "orchestrator.operations.workflows.one_offs"},
    "orchestrator.operations.profiles": {"*": "orchestrator.operations.prompts.profiles"},
    "orchestrator.operations.prompts": {"*": "orchestrator.operations.prompts.prompts"},
    "orchestrator.operations.recovering": {"*": "orchestrator.operations.recovery.recovering"},
    "orchestrator.operations.resetting": {"*": "orchestrator.operations.recovery.resetting"},
    "orchestrator.operations.retrying": {"*": "orchestrator.operations.recovery.retrying"},
    "orchestrator.operations.routing": {"*": "orchestrator.operations.agents.routing"},
    "orchestrator.operations.runners": {"*": "orchestrator.operations.slurm.runners"},
    "orchestrator.operations.runs": {"*": "orchestrator.operations.workflows.runs"},
    "orchestrator.operations.schedulers": {"*": "orchestrator.operations.slurm.planning"},
    "orchestrator.operations.schedules": {"*": "orchestrator.operations.schedules.schedules"},
    "orchestrator.operations.serving": {"*": "orchestrator.operations.daemons.server"},
    "orchestrator.operations.settings": {"*": "orchestrator.operations.common.settings"},
    "orchestrator.operations.slurm": {"*": "orchestrator.operations.slurm.slurm"},
    "orchestrator.operations.starting": {
        "*": "orchestrator.operations.workflows.starting",
        "rehearse": "orchestrator.operations.workflows.starting:dry_run",
        "current_folder": "orchestrator.operations.common.folders:current_folder",
    },
    "orchestrator.operations.supervising": {
        "*": "orchestrator.operations.daemons.supervisor",
        "serve": "orchestrator.operations.service.supervising:serve",
        "ensure": "orchestrator.operations.daemons.supervisor:start",
        "summon": "orchestrator.operations.daemons.supervisor:ensure_supervisor",
        "submit": "orchestrator.operations.workflows.submitting:submit",
        "hand_over": "orchestrator.operations.workflows.submitting:hand_over",
        "cancel_soon": "orchestrator.operations.workflows.canceling:cancel_soon",
    },
    "orchestrator.operations.triaging": {"*": "orchestrator.operations.recovery.triaging"},
    "orchestrator.operations.upkeep": {"*": "orchestrator.operations.service.upkeep"},
    "orchestrator.operations.user_data": {"*": "orchestrator.operations.workflows.user_data"},
    "orchestrator.operations.viewing": {"*": "orchestrator.operations.workflows.viewing"},
    "orchestrator.operations.watching": {"*": "orchestrator.operations.recovery.watching"},
    "orchestrator.spec.binding": {"@Scope": "dataclass"},
    "orchestrator.store.advancing": {
        "*": "orchestrator.store.lifecycle.advancing",
        "FINAL": "protocol.status:FINAL",
        "NOT_FINAL": "protocol.status:NOT_FINAL",
        "UNSUCCESSFUL": "protocol.status:UNSUCCESSFUL",
        "IS_CLAIMED": "orchestrator.store.db.conditions:IS_CLAIMED",
        "has_unfinished": "orchestrator.store.db.conditions:has_unfinished",
        "queue_like": "orchestrator.store.graph.limits:queue_like",
    },
    "orchestrator.store.allocations": {"*": "orchestrator.store.cluster.allocations"},
    "orchestrator.store.attempts": {
        "*": "orchestrator.store.lifecycle.attempts",
        "OpenAttempt": "orchestrator.store.queries.attempts:OpenAttempt",
        "open_attempts": "orchestrator.store.queries.attempts:open_attempts",
        "held_by": "orchestrator.store.queries.attempts:held_by",
        "elsewhere": "orchestrator.store.queries.attempts:elsewhere",
        "is_claimed": "orchestrator.store.queries.attempts:is_claimed",
        "close": "orchestrator.store.lifecycle.attempts:end_attempt",
    },
    "orchestrator.store.charts": {"*": "orchestrator.store.queries.charts"},
    "orchestrator.store.claiming": {
        "*": "orchestrator.store.lifecycle.claiming",
        "Queue": "orchestrator.store.queries.queues:Queue",
        "Candidate": "orchestrator.store.queries.queues:Candidate",
        "queues": "orchestrator.store.queries.queues:list_queues",
        "queue": "orchestrator.store.queries.queues:get",
        "candidates": "orchestrator.store.queries.queues:candidates",
        "followers": "orchestrator.store.queries.queues:chain_after",
        "top_blocked_priority": "orchestrator.store.queries.queues:top_blocked_priority",
        "shares_gpus": "orchestrator.store.queries.queues:shares_gpus",
        "environment": "orchestrator.store.graph.environments:as_json",
        "claim": "orchestrator.store.lifecycle.claiming:claim_jobs",
    },
    "orchestrator.store.copying": {"*": "orchestrator.store.graph.copying"},
    "orchestrator.store.creating": {"*": "orchestrator.store.graph.creating"},
    "orchestrator.store.daemons": {"*": "orchestrator.store.service.daemons"},
    "orchestrator.store.database": {"*": "orchestrator.store.db.database"},
    "orchestrator.store.db.database": {"Store.rehearse": "dry_run"},
    "orchestrator.store.db.doorbell": {"@Bell": "dataclass"},
    "orchestrator.store.db.named_tables": {"@Entry": "dataclass", "@NamedTable": "dataclass"},
    "orchestrator.store.deliveries": {"*": "orchestrator.store.service.deliveries"},
    "orchestrator.store.doorbell": {"*": "orchestrator.store.db.doorbell"},
    "orchestrator.store.events": {"*": "orchestrator.store.queries.events"},
    "orchestrator.store.health": {"*": "orchestrator.store.agents.health"},
    "orchestrator.store.jobs": {"*": "orchestrator.store.queries.jobs"},
    "orchestrator.store.lease": {"*": "orchestrator.store.service.lease"},
    "orchestrator.store.lifecycle.attempts": {
        "Verdict.spends_retry": "spends_handler_retry",
        "Verdict.spends_try": "spends_own_retry",
    },
    "orchestrator.store.lifecycle.claiming": {"note_turns(last_tickets)": "last_attempt_row_ids"},
    "orchestrator.store.lineage": {"*": "orchestrator.store.graph.lineage"},
    "orchestrator.store.migrating": {"*": "orchestrator.store.db.migrating"},
    "orchestrator.store.plans": {
        "*": "orchestrator.store.agents.plans",
        "turn_away": "orchestrator.store.lifecycle.control:reject_call",
    },
    "orchestrator.store.policy": {
        "*": "orchestrator.store.graph.policy",
        "Policy": "orchestrator.store.graph.policy:JobPolicy",
    },
    "orchestrator.store.prompting": {"*": "orchestrator.store.graph.prompting"},
    "orchestrator.store.queries.attempts": {
        "OpenAttempt.ticket": "attempt_row_id",
        "OpenAttempt.failures": "handler_retries_used",
        "OpenAttempt.tries": "own_retries_used",
        "OpenAttempt.limits_met": "usage_limit_hits",
        "OpenAttempt.losses": "lost_attempts",
        "OpenAttempt.is_follower": "is_prefetched_dependant",
    },
    "orchestrator.store.resetting": {
        "*": "orchestrator.store.lifecycle.resetting",
        "limits_of": "orchestrator.store.graph.limits:limits_of",
        "set_limits": "orchestrator.store.graph.limits:set_limits",
        "reset": "orchestrator.store.lifecycle.resetting:reset_jobs",
        "revive": "orchestrator.store.lifecycle.resetting:retry_job",
        "give_up": "orchestrator.store.lifecycle.control:give_up",
    },
    "orchestrator.store.rows": {"*": "orchestrator.store.db.rows"},
    "orchestrator.store.runners": {"*": "orchestrator.store.cluster.runners"},
    "orchestrator.store.runs": {"*": "orchestrator.store.queries.runs"},
    "orchestrator.store.samples": {"*": "orchestrator.store.queries.samples"},
    "orchestrator.store.scheduling": {"*": "orchestrator.store.cluster.schedulers"},
    "orchestrator.store.searching": {"*": "orchestrator.store.db.text_index"},
    "orchestrator.store.shelves": {
        "*": "orchestrator.store.db.named_tables",
        "Shelf": "orchestrator.store.db.named_tables:NamedTable",
    },
    "orchestrator.store.steering": {
        "*": "orchestrator.store.lifecycle.control",
        "start": "orchestrator.store.lifecycle.control:start_workflow",
        "interrupt": "orchestrator.store.lifecycle.control:pause_workflow",
        "FIRST_STATUS": "orchestrator.store.lifecycle.transitions:FIRST_STATUS",
    },
    "orchestrator.store.upkeep": {
        "*": "orchestrator.store.service.upkeep",
        "copy": "orchestrator.store.db.backup:copy",
    },
    "orchestrator.store.user_data": {"*": "orchestrator.store.graph.user_data"},
    "orchestrator.store.workflows": {"*": "orchestrator.store.queries.workflows"},
    "orchestrator.worker.spool": {
        "Spool.mark(ticket)": "attempt_row_id",
        "Spool.request_stop(ticket)": "attempt_row_id",
        "Spool.stop_request(ticket)": "attempt_row_id",
    },
    "protocol.charts": {"CircuitSettings": "protocol.views:CircuitSettings"},
    "protocol.messages": {
        "Launch.ticket": "attempt_row_id",
        "Outcome.ticket": "attempt_row_id",
        "Beat.ticket": "attempt_row_id",
        "Stop.ticket": "attempt_row_id",
        "Launch.lane": "queue_id",
        "Launch.is_spare": "is_prefetched",
        "Report.spare": "prefetched",
        "Orders.open_lanes": "prefetch_queue_ids",
    },
    "resilience.retry": {"@RetryPolicy": "dataclass"},
}


def install() -> None:
    """Add the import hook, unless it is there already."""
    if _HOOK not in sys.meta_path:
        sys.meta_path.insert(0, _HOOK)


class _Hook:
    """The finder of every module in the table, and the loader of those that have no file."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in MOVED:
            return None
        others = (one.find_spec(name, path, target) for one in sys.meta_path if one is not self)
        spec: Any = next(filter(None, others), None)
        if spec is None or spec.loader is None:
            from importlib.util import spec_from_loader

            return spec_from_loader(name, self)  # type: ignore[arg-type]
        execute = spec.loader.exec_module

        def execute_and_extend(module: ModuleType) -> None:
            execute(module)
            self.exec_module(module)

        spec.loader.exec_module = execute_and_extend
        return spec  # type: ignore[no-any-return]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an ordinary, empty module."""

    def exec_module(self, module: ModuleType) -> None:
        for old, new in MOVED[module.__name__].items():
            if old.startswith("@"):
                getattr(module, old[1:]).__dataclass_fields__ = _DataclassFields()
            elif "(" in old:
                _rename_parameter(module, old, new)
            elif "." in old:
                _rename_member(module, old, new)
            else:
                vars(module)["__getattr__"] = partial(_look_up, module)


_HOOK = _Hook()


class _DataclassFields:
    """Describes a Struct's fields to `dataclasses`, which is done only when it asks."""

    def __get__(self, instance: object, owner: Any) -> Any:
        from dataclasses import make_dataclass

        twin: Any = make_dataclass(owner.__name__, owner.__struct_fields__)
        return twin.__dataclass_fields__


def _look_up(module: ModuleType, name: str) -> Any:
    """Find a name that the module no longer has."""
    from importlib import import_module

    moved = MOVED[module.__name__]
    folders = vars(module).get("__path__", ())
    is_submodule = any(os.path.exists(f"{folder}/{name}.py") for folder in folders)
    if name in moved:
        place, _, new_name = moved[name].partition(":")
        return getattr(import_module(place), new_name)
    if name == "__all__" and "*" in moved:
        names = {*vars(import_module(moved["*"])), *filter(str.isidentifier, moved)}
        return [one for one in names if not one.startswith("_")]
    if "*" in moved and not (is_submodule or name.startswith("__")):
        return getattr(import_module(moved["*"]), name)
    raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")


def _rename_member(module: ModuleType, path: str, new: str) -> None:
    class_name, old = path.split(".")
    owner = getattr(module, class_name)
    if callable(method := getattr(owner, new, None)):
        return setattr(owner, old, method)
    read, write = (lambda self: getattr(self, new)), (lambda self, to: setattr(self, new, to))
    setattr(owner, old, property(read, write))
    owner.__renamed__ = getattr(owner, "__renamed__", {}) | {old: new}  # Renamable reads this.


def _rename_parameter(module: ModuleType, path: str, new: str) -> None:
    qualified, old = path.removesuffix(")").split("(")
    class_name, _, name = qualified.rpartition(".")
    owner = getattr(module, class_name) if class_name else module
    setattr(owner, name, _accepting(getattr(owner, name), old, new))


def _accepting(function: Callable[..., Any], old: str, new: str) -> Callable[..., Any]:
    """Wrap the function so that it also takes the keyword `old`, as `new`."""

    @wraps(function)
    def wrapper(*arguments: Any, **keywords: Any) -> Any:
        if old in keywords:
            keywords[new] = keywords.pop(old)
        return function(*arguments, **keywords)

    vars(wrapper)["__renamed__"] = getattr(function, "__renamed__", {}) | {old: new}
    return wrapper
