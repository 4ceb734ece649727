"""Provides the data for charts: activity over time, and a workflow's stages and timeline."""

import time
from datetime import UTC, datetime

import trio

from orchestrator.operations.workflows import viewing
from orchestrator.operations.workflows.folding import fold
from orchestrator.store.db.database import Store
from orchestrator.store.queries import charts
from protocol.charts import Bucket, Span, Stage


async def activity(store: Store, bucket_secs: int, buckets: int) -> list[Bucket]:
    """Count succeeded and failed attempts in time buckets up to the present, oldest first."""
    start = max(0, int(time.time() // bucket_secs + 1 - buckets) * bucket_secs)
    counts = await store.read(charts.ended_attempts, start, bucket_secs)
    return [
        Bucket(datetime.fromtimestamp(start + n * bucket_secs, UTC), *counts.get(n, (0, 0)))
        for n in range(buckets)
    ]


async def stages(store: Store, workflow_id: int) -> list[Stage]:
    """Return a workflow's graph, with similar jobs folded into stages."""
    await viewing.counts(store, workflow_id)
    return await trio.to_thread.run_sync(fold, *await store.read(charts.nodes, workflow_id))


async def timeline(store: Store, workflow_id: int, limit: int) -> list[Span]:
    """Return the time spans of running and recent attempts, oldest first."""
    await viewing.counts(store, workflow_id)
    return await store.read(charts.spans, workflow_id, limit)
