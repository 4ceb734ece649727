"""The life cycle of jobs and workflows. No status is written anywhere else.

`transitions` says which moves are legal. Each function here applies one event and its consequences,
such as unblocking dependants. The events of attempts are the exception, because a planning round
has many: they are applied inside `settling`, which works out their consequences once.
"""

from orchestrator.store.lifecycle.advancing import add_hook, settling
from orchestrator.store.lifecycle.attempts import (
    Closed,
    Verdict,
    add_spawned,
    end_attempt,
    hand_back,
    hold,
    mark_running,
    note_starts,
)
from orchestrator.store.lifecycle.blaming import give_back, hold_failure, uphold_failure
from orchestrator.store.lifecycle.checks import (
    StoredCheck,
    add_check,
    drop_check_events,
    is_check_waiting,
    remove_check,
    stored_checks,
)
from orchestrator.store.lifecycle.claiming import (
    Claimed,
    Logs,
    add_attempts,
    as_claimed,
    claim_jobs,
    end_backoffs,
    fail_unstarted,
    note_turns,
)
from orchestrator.store.lifecycle.control import (
    CANCELED_BY_HAND,
    answer_approval,
    cancel,
    give_up,
    interrupt_attempts,
    pause_workflow,
    reject_call,
    start_workflow,
)
from orchestrator.store.lifecycle.deciding import resolve
from orchestrator.store.lifecycle.resetting import (
    follow_new_barriers,
    reinitialize,
    remove_copies_before_edit,
    reset_jobs,
    retry_job,
)
from orchestrator.store.lifecycle.transitions import IllegalTransition

__all__ = [
    "CANCELED_BY_HAND",
    "Claimed",
    "Closed",
    "IllegalTransition",
    "Logs",
    "StoredCheck",
    "Verdict",
    "add_attempts",
    "add_check",
    "add_hook",
    "add_spawned",
    "answer_approval",
    "as_claimed",
    "cancel",
    "claim_jobs",
    "drop_check_events",
    "end_attempt",
    "end_backoffs",
    "fail_unstarted",
    "follow_new_barriers",
    "give_back",
    "give_up",
    "hand_back",
    "hold",
    "hold_failure",
    "interrupt_attempts",
    "is_check_waiting",
    "mark_running",
    "note_starts",
    "note_turns",
    "pause_workflow",
    "reinitialize",
    "reject_call",
    "remove_check",
    "remove_copies_before_edit",
    "reset_jobs",
    "resolve",
    "retry_job",
    "settling",
    "start_workflow",
    "stored_checks",
    "uphold_failure",
]
