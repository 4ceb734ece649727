"""Moves a job between the agent or the profile that it names, and the fallbacks of that.

A job's queue says which one it is at, so its gates, its request and its views all follow a move.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from orchestrator.store.db.conditions import policy_key
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.db.rows import Transaction, as_json, dictionaries, listed, scalar
from orchestrator.store.graph import prompting
from orchestrator.store.graph.limits import queue_like
from orchestrator.store.graph.policy import read_policy

_QUEUES = "FROM jobs j CROSS JOIN queues q ON q.id = j.queue_id"
_AT = "iif(q.is_for_prompts, q.circuit, q.agent)"
_REDEFINE = (
    "UPDATE jobs SET profile = :profile, command = :command, policy = :policy WHERE id = :id"
)


def send_to(db: Transaction, job_id: int, agent: str) -> None:
    """Have the job's next attempt go to this agent, with retries of its own, or this profile."""
    sql = (
        f"SELECT q.id, q.is_for_prompts, coalesce(q.fallback_from, {_AT}) {_QUEUES} WHERE j.id = ?"
    )
    queue_id, is_prompt, first = db.execute(sql, (job_id,)).fetchone()
    if is_prompt:
        agent = _hand_over(db, job_id, first, agent)
    else:
        db.execute("UPDATE jobs SET own_retries_used = 0 WHERE id = ?", (job_id,))
        db.execute("UPDATE tasks SET agent = ? WHERE job_id = ?", (agent, job_id))
    place = {"circuit" if is_prompt else "agent": agent}
    moved = queue_like(db, queue_id, **place, fallback_from=None if agent == first else first)
    db.execute("UPDATE jobs SET queue_id = ? WHERE id = ?", (moved, job_id))


def send_back(db: Transaction, job_ids: Iterable[int]) -> None:
    """Return those of the jobs that are at a fallback to the agent or profile that they name."""
    sql = f"""SELECT j.id, q.fallback_from {_QUEUES}
        WHERE j.id IN (SELECT value FROM json_each(?)) AND q.fallback_from IS NOT NULL"""
    for job_id, first in db.execute(sql, (listed(job_ids),)).fetchall():
        send_to(db, job_id, first)


@contextmanager
def kept(db: Transaction, workflow_id: int) -> Iterator[None]:
    """Keep jobs at their fallbacks through an edit, unless it gives them another first choice."""
    sql = f"""SELECT j.id, q.fallback_from, {_AT}, q.is_for_prompts {_QUEUES}
        WHERE j.workflow_id = ? AND q.fallback_from IS NOT NULL"""
    moved = db.execute(sql, (workflow_id,)).fetchall()
    send_back(db, [job_id for job_id, *_, is_prompt in moved if is_prompt])
    yield
    for job_id, first, at, _ in moved:
        if scalar(db, f"SELECT {_AT} {_QUEUES} WHERE j.id = ?", (job_id,)) == first:
            send_to(db, job_id, at)


def own_columns(db: Transaction, job_id: int) -> dict[str, Any]:
    """Return the job's own values of the columns that a fallback profile has replaced, if any."""
    # A move of its workflow, or a new scheduler, may have changed these two keys since.
    sql = f"""SELECT h.profile, h.command, json_set(
            h.policy, '$.folder', {policy_key("folder")}, '$.scheduler', {policy_key("scheduler")}
        ) AS policy FROM handovers h CROSS JOIN jobs j ON j.id = h.job_id WHERE h.job_id = ?"""
    return next(dictionaries(db, sql, (job_id,)), {})


def _hand_over(db: Transaction, job_id: int, first: str, name: str) -> str:
    """Redefine the job by the profile `name` or, if that is gone, by its own. Return which."""
    if own := own_columns(db, job_id):
        db.execute(_REDEFINE, own | {"id": job_id})
        db.execute("DELETE FROM handovers WHERE job_id = ?", (job_id,))
    policy = read_policy(scalar(db, "SELECT policy FROM jobs WHERE id = ?", (job_id,)))
    if name == first or policy.damage or not (found := PROFILES.look_up(db, name)):
        return first
    sql = "INSERT INTO handovers SELECT id, profile, command, policy FROM jobs WHERE id = ?"
    db.execute(sql, (job_id,))
    stored = as_json(prompting.under(found.spec, policy))
    columns = {"profile": name, "command": found.spec.command, "policy": stored}
    db.execute(_REDEFINE, columns | {"id": job_id})
    return name
