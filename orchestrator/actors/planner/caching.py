"""The actor that looks ready jobs up in the cache. It reads files outside every transaction."""

import time
from collections.abc import Callable, Mapping
from contextlib import suppress

import trio
from msgspec import Struct, structs

from orchestrator.actors.planner.preparing import Prepared, prepare
from orchestrator.actors.planner.recipes import recipes
from orchestrator.store import cache, lifecycle
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.worker.fingerprints import fingerprint
from protocol.errors import StoreUnavailable
from protocol.messages import Fingerprint, Nudge, Recipe

_BATCH = 1_000
_BATCH_SECS = 0.25  # After this long, the jobs that have been hashed go on without the rest.

Fingerprints = dict[str, Fingerprint | None]


class Batch(Struct, frozen=True):
    """Jobs that are waiting to be looked up."""

    due: dict[int, cache.Due]
    jobs: dict[int, Prepared]
    recipes: dict[int, Recipe]


def read_batch(db: Transaction, workflow_id: int | None = None) -> Batch:
    due = cache.due(db, _BATCH, workflow_id)
    jobs = prepare(db, lifecycle.as_claimed(db, list(due)))[0] if due else {}
    return Batch(due, jobs, recipes(db, jobs.values()))


def read_files(batch: Batch) -> Fingerprints:
    """Fingerprint the files of the first job, and of as many more as there is time for."""
    found: Fingerprints = {}
    deadline = time.monotonic() + _BATCH_SECS
    for recipe in batch.recipes.values():
        for path, known in (recipe.inputs | recipe.outputs).items():
            if path not in found:
                found[path] = fingerprint(path, known)
        if time.monotonic() > deadline:
            break
    return found


def settle(db: Transaction, batch: Batch, found: Mapping[str, Fingerprint | None]) -> None:
    """Complete or release each job of the batch whose files have been read."""
    cache.save_fingerprints(db, found)
    with lifecycle.settling(db, time.time()):
        for key in cache.still_due(db, batch.due):
            recipe = batch.recipes.get(key)
            if recipe and not found.keys() >= {*recipe.inputs, *recipe.outputs}:
                continue
            if not recipe:  # If it cannot be prepared, its claim says why.
                why = "it writes user data" if key in batch.jobs else "its command is incomplete"
                cache.release(db, key, why)
            elif bypass := batch.due[key].bypass:
                cache.release(db, key, bypass)
            else:
                inputs, outputs = (
                    {p: found[p] for p in f} for f in (recipe.inputs, recipe.outputs)
                )
                now = structs.replace(recipe, inputs=inputs, outputs=outputs)
                cache.look_up(db, batch.jobs[key].job, batch.jobs[key].folder, now)


async def run_cache(
    store: Store, inbox: trio.MemoryReceiveChannel[Nudge], wake_executor: Callable[[], None]
) -> None:
    """At each nudge, look jobs up until none is waiting."""
    async for _ in inbox:
        with suppress(StoreUnavailable):  # The planner nudges again with its next round.
            while (batch := await store.read(read_batch)).due:
                found = await trio.to_thread.run_sync(read_files, batch, abandon_on_cancel=True)
                await store.write(settle, batch, found)
                wake_executor()
