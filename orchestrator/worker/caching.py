"""Fingerprints a cached job's files around its run, so that its success can be reused."""

from orchestrator.worker.fingerprints import fingerprint
from orchestrator.worker.spool import Record


def before_run(recipe: Record) -> Record:
    """Return the launch's recipe, with its inputs as they are now."""
    inputs = {path: fingerprint(path, known) for path, known in recipe["inputs"].items()}
    return recipe | {"inputs": inputs}


def after_success(recipe: Record) -> Record | None:
    """Return the recipe with its outputs, or None if it is unsure what the job read or left."""
    inputs = before_run(recipe)["inputs"]
    for path, earlier in recipe["inputs"].items():
        if not (earlier and inputs[path] and earlier[1] == inputs[path][1]):
            return None
    outputs = {path: fingerprint(path) for path in recipe["outputs"]}
    return recipe | {"inputs": inputs, "outputs": outputs} if all(outputs.values()) else None
