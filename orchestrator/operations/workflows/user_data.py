"""Gets and sets the JSON values that jobs pass to each other."""

import time
from typing import Any

from orchestrator.store.db import authors
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.graph import user_data
from orchestrator.store.queries import workflows
from protocol.views import UserData


async def get(
    store: Store, key: str, workflow_id: int | None = None, caller: int | None = None
) -> UserData:
    """Return a record by id or name. `caller` is the workflow of the job that asks, if any."""
    return await store.read(user_data.find, key, workflow_id, caller)


async def put(
    store: Store, key: str, data: Any, workflow_id: int | None = None, caller: int | None = None
) -> UserData:
    """Replace the value of the record that `get` finds, and return the record."""

    is_routine = authors.is_a_job()

    def replace(db: Transaction) -> UserData:
        record = user_data.find(db, key, workflow_id, caller)
        user_data.replace(db, record.id, data, time.time())
        if not is_routine:
            authors.note_change(db, f"set user data {record.id} of workflow {record.workflow_id}")
        return user_data.find(db, key, workflow_id, caller)

    return await store.write(replace)


async def list_all(store: Store, workflow_id: int) -> list[UserData]:
    return await store.read(lambda db: user_data.of_workflow(db, workflows.get(db, workflow_id).id))
