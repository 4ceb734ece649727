"""Works out what the success of a cached job follows from."""

import json
import os
from collections.abc import Iterable
from functools import cache, partial

from msgspec import structs

from config.paths import expand_path
from orchestrator.actors.planner.preparing import Prepared
from orchestrator.store import cache as stored
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import environments
from orchestrator.store.queries import queues
from protocol import lazy
from protocol.messages import Recipe

_VARIABLE = lazy.regex(r"\$\{?([A-Za-z_]\w*)")


def recipes(db: Transaction, jobs: Iterable[Prepared]) -> dict[int, Recipe]:
    """Return a recipe, with the fingerprints that are known, for each job that can be cached.

    A job that writes user data cannot, since the cache would not write it.
    """
    cached = {one.job.job_id: one for one in jobs if one.policy.cache}
    if not cached:
        return {}
    inputs = queues.files_of(db, cached, is_output=False)
    data, writers = stored.user_data_of(db, cached)
    ambient = cache(lambda workflow_id: json.loads(environments.as_json(db, workflow_id)))
    declared = cache(partial(stored.env_of, db))
    found = {}
    for key, one in cached.items():
        if key not in writers:
            own = declared(one.job.workflow_id) | (one.policy.env or {})
            found[key] = _recipe(
                one, inputs.get(key, []), data.get(key), ambient(one.job.workflow_id), own
            )
    known = stored.fingerprints(
        db, {p for one in found.values() for p in (*one.inputs, *one.outputs)}
    )
    for recipe in found.values():
        for files in (recipe.inputs, recipe.outputs):
            files.update({path: known.get(path) for path in files})
    return found


def _recipe(
    one: Prepared, inputs: list[str], data: object, ambient: dict[str, str], own: dict[str, str]
) -> Recipe:
    def place(path: str) -> str:
        if "$" in path or path.startswith("~"):
            path = expand_path(path, ambient | own | one.job.identity())
        return os.path.join(one.folder, path)

    policy = one.policy
    script, outputs = one.script, sorted(map(place, one.output_files))
    if policy.needs_driver:
        script = "\n".join([script, one.command, policy.check or ""])
    # A variable that the command names is as good as a part of it. Ids differ with every run.
    named = {name: ambient.get(name) for name in _VARIABLE.findall(script)}
    if policy.python and policy.python.startswith("__main__:"):
        named["script"] = json.loads(ambient.get("ORCH_PYTHON_SCRIPT", "{}")).get("file")
    name = one.job.name if "_JOB_NAME" in script else None
    call = one.call and [bytes(one.call.payload).decode(), bytes(one.call.context).decode()]
    parts = {
        "command": [script, one.policy.result, name],
        "folder": one.folder,
        "env": sorted((named | own).items()),
        "payload": call,
        "prompt": one.prompt,
        "tool": policy.ai and structs.astuple(policy.ai),
        "worktree": policy.worktree,
        "function": policy.python and [policy.python, policy.code_version, policy.interpreter],
        "arguments": policy.python and [policy.args, policy.kwargs],
        "user data": data,
        "list of outputs": outputs,
    }
    digests = {part: stored.digest(value) for part, value in parts.items() if value}
    return Recipe(digests, dict.fromkeys(sorted(map(place, inputs))), dict.fromkeys(outputs))
