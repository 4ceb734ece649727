"""Reads the environment in which a workflow's jobs run, and lays a file's `env` over it."""

import json
import os
from collections.abc import Iterable, Mapping
from functools import lru_cache

from config.environment import for_others
from config.withholding import restored
from orchestrator.store.db.rows import Transaction

# A submitter's variable that the workflow's `env` overrides is kept under its name after this
# prefix, which no real name has. An edit of the workflow may uncover it again.
_COVERED = "="


def as_json(db: Transaction, workflow_id: int) -> str:
    """Return the workflow's environment as JSON, taking unstored values from this process."""
    sql = "SELECT variables, inherits FROM environments WHERE workflow_id = ?"
    return _filled(*db.execute(sql, (workflow_id,)).fetchone())


def with_env(variables: Mapping[str, str | None], env: Mapping[str, str]) -> dict[str, str | None]:
    """Return the variables to store for a workflow that has this `env`."""
    covered = {_COVERED + name: variables[name] for name in env if name in variables}
    return {**variables, **covered, **env}


def without_env(stored: Mapping[str, str | None], env: Iterable[str]) -> dict[str, str | None]:
    """Undo `with_env`, and return the submitter's own variables."""
    names = set(env)
    return {k.removeprefix(_COVERED): value for k, value in stored.items() if k not in names}


@lru_cache(maxsize=64)
def _filled(stored: str, inherits: bool) -> str:
    variables = {k: v for k, v in json.loads(stored).items() if not k.startswith(_COVERED)}
    return json.dumps((for_others() if inherits else {}) | restored(variables, os.environ))
