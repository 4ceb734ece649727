"""Reads the environment in which a workflow's jobs run."""

import json
import os
from functools import lru_cache

from config.environment import for_others
from orchestrator.store.db.rows import Transaction


def as_json(db: Transaction, workflow_id: int) -> str:
    """Return the workflow's environment as JSON, taking unstored values from this process."""
    sql = "SELECT variables, inherits FROM environments WHERE workflow_id = ?"
    return _filled(*db.execute(sql, (workflow_id,)).fetchone())


@lru_cache(maxsize=64)
def _filled(stored: str, inherits: bool) -> str:
    variables = (for_others() if inherits else {}) | json.loads(stored)
    own = {k: os.environ.get(k) if value is None else value for k, value in variables.items()}
    return json.dumps({name: value for name, value in own.items() if value is not None})
