"""The actor that answers each report with orders.

One round is one transaction: it records what ended, settles what follows, and claims what is next.
That is one sync to disk however many jobs it covers.
"""

import logging
import time
from dataclasses import dataclass

import trio

from orchestrator.actors.dispatching import Dispatch
from orchestrator.actors.launching import claim
from orchestrator.actors.machine import Machine
from orchestrator.actors.recording import record
from orchestrator.store import claiming, lease
from orchestrator.store.advancing import advance
from orchestrator.store.database import Store
from orchestrator.store.rows import Transaction
from protocol.errors import StoreUnavailable
from protocol.messages import Orders, Report, Stop

log = logging.getLogger(__name__)

_TICK = 1.0


@dataclass(frozen=True)
class Term:
    """One supervisor's time in charge."""

    home: str
    epoch: int
    lease_secs: float
    machine: Machine


async def run_planner(
    store: Store,
    term: Term,
    reports: trio.MemoryReceiveChannel[Report],
    executor: trio.MemorySendChannel[Orders],
) -> None:
    async for report in reports:
        await executor.send(await _persist(store, term, report))


async def _persist(store: Store, term: Term, report: Report) -> Orders:
    complaint = None
    while True:
        try:
            return await store.write(lambda db: plan_round(db, term, report, time.time()))
        except StoreUnavailable as error:
            if str(error) != complaint:
                complaint = str(error)
                log.error("Starting nothing new for now. %s", complaint)
            await trio.sleep(_TICK)


def plan_round(db: Transaction, term: Term, report: Report, now: float) -> Orders:
    lease.renew(db, term.epoch, now, term.lease_secs)
    held, ended = record(db, report, now)
    advance(db, now)
    due = claiming.end_backoffs(db, now)
    stop = [Stop(one.ticket, one.stop, one.stop_at_once) for one in held if one.stop]
    within = min(_TICK, term.lease_secs / 4, _TICK if due is None else due - now)
    if not report.wants_work:
        return Orders([], set(), stop, within)
    dispatch = Dispatch(db, term.machine, held, report.running.keys(), now)
    choices, open_lanes = dispatch.choose(ended)
    return Orders(claim(db, choices, term.home, now), open_lanes, stop, within)
