"""Lists a preview of each result of a workflow's jobs."""

from config.settings import Settings
from orchestrator.store import results
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import workflows
from protocol.pipelines import ResultPreview

LONGEST = 2_000


async def previews(
    store: Store, settings: Settings, workflow_id: int, limit: int
) -> list[ResultPreview]:
    """Return the results of the first `limit` jobs that have one. A fan-out gives one list."""

    def read(db: Transaction) -> list[ResultPreview]:
        found = []
        for job_id, name in results.givers(db, workflows.get(db, workflow_id).id, limit):
            # It is cut after masking, so that no part of a secret is left at its end.
            if text := settings.scrubbed(results.as_json(db, job_id) or ""):
                found.append(ResultPreview(job_id, name, text[:LONGEST], len(text) <= LONGEST))
        return found

    return await store.read(read)
