"""Stores the successes that can stand in for later jobs, and the digests of files."""

import hashlib
import json
from collections.abc import Collection, Mapping
from typing import Any

import msgspec
from msgspec import Struct

from orchestrator.store import lifecycle, results
from orchestrator.store.db.conditions import has_unfinished
from orchestrator.store.db.rows import Transaction, as_json, listed, scalar
from orchestrator.store.lifecycle import Claimed
from orchestrator.worker.fingerprints import MISSING
from protocol.errors import some
from protocol.messages import Fingerprint, Recipe
from protocol.status import Hold, Hook, JobStatus, Reason

_LISTED = "IN (SELECT value FROM json_each(?))"
_IS_HELD = f"j.hold = '{Hold.CACHE}' AND j.status = {JobStatus.READY}"
_INPUT = "input "


class Due(Struct, frozen=True):
    """A job that is waiting to be looked up."""

    ready_at: float | None  # This changes if the job is reset meanwhile.
    bypass: str | None  # Why it runs whatever the cache holds.


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def due(db: Transaction, limit: int, workflow_id: int | None = None) -> dict[int, Due]:
    """Return the ready jobs that await a lookup, by id. An action may yet make their inputs."""
    rows = db.execute(
        f"""SELECT j.id, j.ready_at, CASE
            WHEN w.skips_cache THEN 'it was started with --no-cache'
            WHEN j.reason IN ('{Reason.RESET}', '{Reason.RETRY_REQUESTED}') THEN 'it was reset'
        END FROM jobs j INDEXED BY jobs_held CROSS JOIN workflows w ON w.id = j.workflow_id
        WHERE {_IS_HELD} AND j.held_by IS NULL AND w.state = 'active'
            AND (w.id = :id OR :id IS NULL AND NOT {has_unfinished(Hook.ACTION)}) LIMIT :limit""",
        {"limit": limit, "id": workflow_id},
    )
    return {job_id: Due(*rest) for job_id, *rest in rows}


def still_due(db: Transaction, seen: Mapping[int, Due]) -> list[int]:
    """Return those of the jobs that nothing has happened to since they were seen."""
    sql = f"SELECT id, ready_at FROM jobs j WHERE id {_LISTED} AND {_IS_HELD.replace('j.', '+j.')}"
    return [key for key, at in db.execute(sql, (listed(seen),)) if at == seen[key].ready_at]


def release(db: Transaction, job_id: int, why: str) -> None:
    """Let a job run, and note why the cache does not stand in for it."""
    db.execute("UPDATE jobs SET hold = NULL, cache_miss = ? WHERE id = ?", (why, job_id))


def look_up(db: Transaction, job: Claimed, folder: str, recipe: Recipe) -> None:
    """Complete the job from the cache, or else release it. Call it in `lifecycle.settling`."""
    if unreadable := [path for path, found in recipe.inputs.items() if not found]:
        return release(db, job.job_id, f"its input {unreadable[0]} cannot be read, or is changing")
    parts = _parts(recipe)
    key = digest(parts)
    entry = db.execute("SELECT outputs, result FROM cache WHERE key = ?", (key,)).fetchone()
    if not entry:
        return release(db, job.job_id, _difference(db, job.name, folder, parts))
    left = msgspec.json.decode(entry[0])
    for path, found in recipe.outputs.items():
        if not found or found[1] != left.get(path):
            change = "is missing" if found and found[1] == MISSING else "has changed"
            return release(db, job.job_id, f"its output {path} {change}")
    if entry[1] is not None:
        results.save(db, job.job_id, entry[1])
    db.execute("UPDATE cache SET workflow_id = ? WHERE key = ?", (job.workflow_id, key))
    lifecycle.resolve(db, job.job_id, Reason.CACHED, "nothing has changed since an earlier success")


def save(db: Transaction, job_id: int, recipe: Recipe) -> None:
    """Store a job's success, once its result has been stored."""
    parts = _parts(recipe)
    outputs = {path: found[1] for path, found in recipe.outputs.items() if found}
    db.execute(
        """INSERT OR REPLACE INTO cache SELECT ?, w.id, j.name,
            coalesce(json_extract(j.policy, '$.folder'), w.folder), ?, ?, ?
        FROM jobs j CROSS JOIN workflows w ON w.id = j.workflow_id WHERE j.id = ?""",
        (digest(parts), as_json(parts), as_json(outputs), results.as_json(db, job_id), job_id),
    )
    save_fingerprints(db, recipe.inputs | recipe.outputs)


def fingerprints(db: Transaction, paths: Collection[str]) -> dict[str, Fingerprint]:
    sql = f"SELECT path, stamp, digest FROM file_digests WHERE path {_LISTED}"
    return {path: (stamp, own) for path, stamp, own in db.execute(sql, (listed(paths),))}


def save_fingerprints(db: Transaction, found: Mapping[str, Fingerprint | None]) -> None:
    """Remember the digests that have a stamp to vouch for them."""
    rows = ((path, *one) for path, one in found.items() if one and one[0] not in ("", MISSING))
    db.executemany(
        """INSERT INTO file_digests VALUES (?, ?, ?) ON CONFLICT (path)
        DO UPDATE SET stamp = excluded.stamp, digest = excluded.digest
        WHERE stamp != excluded.stamp""",
        rows,
    )


def forget_unused_fingerprints(db: Transaction) -> None:
    """Delete the digests of the files that no entry mentions any longer."""
    db.execute(
        f"""DELETE FROM file_digests WHERE path NOT IN (
            SELECT file.key FROM cache, json_each(outputs) file
            UNION SELECT substr(file.key, {len(_INPUT) + 1}) FROM cache, json_each(parts) file
        )"""
    )


def env_of(db: Transaction, workflow_id: int) -> dict[str, str]:
    """Return the workflow's own `env`."""
    sql = "SELECT json_extract(spec, '$.env') FROM workflows WHERE id = ?"
    return msgspec.json.decode(scalar(db, sql, (workflow_id,)) or "{}", type=dict[str, str])


def user_data_of(
    db: Transaction, job_ids: Collection[int]
) -> tuple[dict[int, list[str]], set[int]]:
    """Return the user data that each of these jobs reads, and the jobs that write any."""
    read: dict[int, list[str]] = {}
    writers = set()
    sql = f"""SELECT job_id, is_output, name, data FROM job_user_data
        CROSS JOIN user_data ON id = user_data_id WHERE job_id {_LISTED} ORDER BY name"""
    for job_id, is_output, name, data in db.execute(sql, (listed(job_ids),)):
        if is_output:
            writers.add(job_id)
        else:
            read.setdefault(job_id, []).extend((name, data))
    return read, writers


def _parts(recipe: Recipe) -> dict[str, str]:
    return recipe.parts | {_INPUT + path: one[1] for path, one in recipe.inputs.items() if one}


def _difference(db: Transaction, name: str, folder: str, parts: dict[str, str]) -> str:
    """Say how a job differs from the latest success of its name."""
    sql = "SELECT parts FROM cache WHERE name = ? AND folder = ? ORDER BY rowid DESC LIMIT 1"
    if not (latest := scalar(db, sql, (name, folder))):
        return "it has not succeeded in this folder before"
    earlier = msgspec.json.decode(latest)
    changed = [part for part in parts | earlier if parts.get(part) != earlier.get(part)]
    return f"its {some(changed)} changed"
