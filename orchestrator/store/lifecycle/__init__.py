"""Life cycle."""

from orchestrator.store.lifecycle.advancing import add_hook, advance, open_barriers
from orchestrator.store.lifecycle.attempts import (
    Closed,
    Verdict,
    end_attempt,
    hand_back,
    hold,
    mark_running,
    note_starts,
)
from orchestrator.store.lifecycle.claiming import (
    Claimed,
    Logs,
    add_attempts,
    claim_jobs,
    end_backoffs,
    note_turns,
)
from orchestrator.store.lifecycle.control import (
    CANCELED_BY_HAND,
    FIRST_STATUS,
    cancel,
    interrupt_attempts,
    pause_workflow,
    reject_call,
    start_workflow,
)
from orchestrator.store.lifecycle.resetting import (
    begin_run,
    dependants,
    follow_new_barriers,
    give_up,
    rearm_actions,
    reset_jobs,
    resume,
    retry_job,
)

__all__ = [
    "CANCELED_BY_HAND",
    "FIRST_STATUS",
    "Claimed",
    "Closed",
    "Logs",
    "Verdict",
    "add_attempts",
    "add_hook",
    "advance",
    "begin_run",
    "cancel",
    "claim_jobs",
    "dependants",
    "end_attempt",
    "end_backoffs",
    "follow_new_barriers",
    "give_up",
    "hand_back",
    "hold",
    "interrupt_attempts",
    "mark_running",
    "note_starts",
    "note_turns",
    "open_barriers",
    "pause_workflow",
    "rearm_actions",
    "reject_call",
    "reset_jobs",
    "resume",
    "retry_job",
    "start_workflow",
]
