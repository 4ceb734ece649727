"""Exports metrics about jobs, attempts and circuits in the Prometheus text format."""

import math
import time
from collections import Counter
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from config.settings import Settings
from orchestrator.operations.agents.circuits import health_rows
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.service import lease, upkeep
from protocol.agents import Health
from protocol.status import Cause

_BOUNDS = (0.1, 1, 10, 60, 600, 3600, 86400, math.inf)  # As in the table attempt_totals.
_FIGURES = {
    "recent_calls": "The attempts in its window.",
    "failure_rate": "The share of its recent calls that failed.",
    "paused": "Whether a person has opened it.",
}
_LONGEST_LABEL = 100


class _Snapshot(Collector):
    def __init__(self, metrics: list[Metric]) -> None:
        self._metrics = metrics

    def collect(self) -> list[Metric]:
        return self._metrics


async def exposition(store: Store, settings: Settings) -> bytes:
    """Return the current metrics in the Prometheus text format."""
    metrics = await store.read(lambda db: [*_jobs(db), *_attempts(db), *_circuits(db, settings)])
    registry = CollectorRegistry()
    registry.register(_Snapshot(metrics))
    return generate_latest(registry)


def _jobs(db: Transaction) -> Iterator[Metric]:
    jobs = GaugeMetricFamily("orch_jobs", "Stored jobs.", labels=["status"])
    for status, count in upkeep.jobs_by_status(db).items():
        jobs.add_metric([status.label], count)
    yield jobs
    now = time.time()
    age = max(0, now - (upkeep.longest_waiting_since(db) or now))
    yield GaugeMetricFamily("orch_queue_age_seconds", "The longest wait of a ready job.", age)
    is_held = lease.current(db).is_held(now)
    yield GaugeMetricFamily("orch_supervisor_up", "Whether a supervisor holds the lease.", is_held)


def _attempts(db: Transaction) -> Iterator[Metric]:
    totals = upkeep.attempt_totals(db)
    by_outcome = Counter[str](dict.fromkeys(["success", *Cause], 0))
    for total in totals:
        by_outcome[total.outcome] += total.n
    attempts = CounterMetricFamily("orch_attempts", "Ended attempts.", labels=["outcome"])
    for outcome, count in by_outcome.items():
        attempts.add_metric([outcome], count)
    yield attempts
    retries = sum(total.n for total in totals if total.is_retry)
    yield CounterMetricFamily("orch_retries", "Ended attempts that were not a first.", retries)
    yield HistogramMetricFamily(
        "orch_attempt_duration_seconds",
        "How long attempts took.",
        buckets=[
            (str(float(bound)).replace("inf", "+Inf"), sum(t.n for t in totals if t.bound <= bound))
            for bound in _BOUNDS
        ],
        sum_value=sum(total.seconds for total in totals),
    )


def _circuits(db: Transaction, settings: Settings) -> Iterator[Metric]:
    states = GaugeMetricFamily("orch_circuit_state", "1 for its state.", labels=["name", "state"])
    rows = health_rows(db, settings)
    for row in rows:
        for state in Health:
            states.add_metric([row.agent_id, state], row.health is state)
    yield states
    for key, meaning in _FIGURES.items():
        figure = GaugeMetricFamily(f"orch_circuit_{key}", meaning, labels=["name"])
        for row in rows:
            if (value := getattr(row, key)) is not None:
                figure.add_metric([row.agent_id], value)
        yield figure
    latency = GaugeMetricFamily(
        "orch_circuit_latency_seconds",
        "How long its recent calls took.",
        labels=["name", "quantile"],
    )
    errors = GaugeMetricFamily(
        "orch_circuit_last_error_info", "1, with its last error.", labels=["name", "error"]
    )
    for row in rows:
        for quantile, took in (("0.5", row.latency_p50_ms), ("0.95", row.latency_p95_ms)):
            if took is not None:
                latency.add_metric([row.agent_id, quantile], took / 1000)
        if row.last_error:
            errors.add_metric([row.agent_id, row.last_error[:_LONGEST_LABEL]], 1)
    yield from (latency, errors)
