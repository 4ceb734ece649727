"""Adds and removes health checks.

A check is a hook in a direct workflow of its own, so a worker runs it as it does any job. That
workflow is deleted when the check ends, and nothing of it stays in the history or the events.
"""

from uuid import uuid4

from msgspec import Struct, structs

from config.settings import HealthCheck
from orchestrator.spec.schema import Stdio, WorkflowSpec
from orchestrator.store.db.rows import Transaction, as_json, insert, select
from orchestrator.store.graph.policy import HOOK_POLICY
from orchestrator.store.lifecycle.advancing import add_hook
from protocol.status import Hook, WorkflowState, WorkKind

_POLICY = structs.replace(HOOK_POLICY, stdio=Stdio(mode="none"), grace=1)
_USUAL_TIMEOUT_SECS = 30


class StoredCheck(Struct, frozen=True):
    """A health check that is waiting or running."""

    circuit: str
    workflow_id: int
    is_claimed: bool


def stored_checks(db: Transaction) -> dict[str, StoredCheck]:
    """Return the health checks, by circuit."""
    sql = """SELECT checks AS circuit, workflow_id, EXISTS (
            SELECT 1 FROM jobs j CROSS JOIN attempts a ON a.job_id = j.id
            WHERE j.workflow_id = q.workflow_id AND a.ended_at IS NULL
        ) AS is_claimed FROM queues q WHERE checks IS NOT NULL"""
    return {one.circuit: one for one in select(db, StoredCheck, sql)}


def is_check_waiting(db: Transaction, check: StoredCheck) -> bool:
    """Return whether an unclaimed check can still start, as it cannot after a cancel."""
    sql = f"SELECT 1 FROM workflows WHERE id = ? AND state = '{WorkflowState.ACTIVE}'"
    return db.execute(sql, (check.workflow_id,)).fetchone() is not None


def add_check(db: Transaction, circuit: str, check: HealthCheck, folder: str, now: float) -> None:
    """Add a ready job for the check. Its command is left out, because it may hold a secret."""
    name = f"health check of {circuit}"
    workflow_id = insert(
        db,
        "workflows",
        name=name,
        spec=as_json(WorkflowSpec(name)),
        state=WorkflowState.ACTIVE,
        folder=folder,
        output_dir=folder,
        max_parallel=1,  # A slot of its own, so that it waits behind no job.
        is_direct=True,
        created_at=now,
        started_at=now,
    )
    insert(db, "environments", workflow_id=workflow_id, inherits=True, variables="{}")
    needs = {"num_cpus": 0, "memory": 0, "num_gpus": 0, "num_nodes": 1}
    agent = circuit if check.action else None
    job_id = add_hook(
        db,
        Hook.HEALTH_CHECK,
        workflow_id=workflow_id,
        queue_id=insert(
            db, "queues", workflow_id=workflow_id, agent=agent, checks=circuit, **needs
        ),
        name=Hook.HEALTH_CHECK,
        command=name,
        timeout_secs=check.timeout_secs or (None if agent else _USUAL_TIMEOUT_SECS),
        policy=_POLICY,
    )
    if agent:
        db.execute("UPDATE jobs SET kind = ? WHERE id = ?", (WorkKind.AGENT_CALL, job_id))
        ids = {"id": str(uuid4()), "correlation_id": str(uuid4())}
        insert(db, "plans", workflow_id=workflow_id, context="{}", **ids)
        call = {"agent": agent, "action": check.action, "payload": as_json(check.payload)}
        insert(db, "tasks", job_id=job_id, id=str(uuid4()), **call)


def remove_check(db: Transaction, workflow_id: int) -> None:
    """Delete a check that has ended, or that has not been claimed."""
    db.execute("DELETE FROM workflows WHERE id = ?", (workflow_id,))
    drop_check_events(db, workflow_id)


def drop_check_events(db: Transaction, workflow_id: int) -> None:
    """Delete the events that triggers have logged for a check, before anyone can read them."""
    db.execute("DELETE FROM events WHERE workflow_id = ?", (workflow_id,))
