"""Delivers notifications to webhooks and commands, at least once.

A notification is stored in the round that sees its event, and is deleted only after delivery.
"""

import hashlib
import hmac
import logging
import math
import subprocess
import time
from contextlib import suppress
from functools import partial

import trio

import resilience
from config.environment import for_others
from config.loading import LiveSettings
from config.settings import DEFAULT_OCCASIONS, FIRST_OCCASIONS, Notification, Settings
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction, as_json
from orchestrator.store.queries import events
from orchestrator.store.service import deliveries, stalls
from orchestrator.store.service.deliveries import Delivery
from orchestrator.store.service.stalls import Stall
from orchestrator.subprocesses import kill_tree
from protocol.addresses import is_loopback
from protocol.agents import ErrorClass
from protocol.messages import Leave, Nudge
from protocol.views import Event
from resilience import Attempts, ClassifiedError, Policy, Retry, RetryPolicy, RetryRule

log = logging.getLogger(__name__)

_AT_ONCE = 4  # For each target.
_LONGEST_BACKOFF_MS = 300_000


class _Undelivered(Exception):
    """The target did not take the notification."""


def open_bookmark(db: Transaction, settings: Settings) -> bool:
    """Set the event log's bookmark when notifications are turned on, and clear it when off.

    It starts at the latest event, so that nobody is notified of past history. A question that is
    still open is not history, so it is queued. Return whether any was.
    """
    is_on = bool(settings.notifications)
    if is_on == (events.bookmark(db, "notified") is not None):
        return False
    events.set_bookmark(db, "notified", events.latest_id(db) if is_on else None)
    return is_on and _queue(db, settings, events.open_questions(db), [])


def store_notifications(db: Transaction, settings: Settings) -> bool:
    """Queue notifications for new events and stalls. Return whether there were any."""
    if (seen := events.bookmark(db, "notified")) is None:
        return False
    new_stalls = stalls.take_new(db)
    if not new_stalls and seen == events.latest_id(db):
        return False
    is_news = _queue(db, settings, events.notable(db, seen), new_stalls)
    events.set_bookmark(db, "notified", events.latest_id(db))
    return is_news


def is_caught_up(db: Transaction) -> bool:
    """Return whether every event so far has had its notifications queued."""
    seen = events.bookmark(db, "notified")
    return seen is not None and not events.notable(db, seen)


def _queue(
    db: Transaction, settings: Settings, notable: list[Event], new_stalls: list[Stall]
) -> bool:
    """Store a delivery for each target that wants to hear of these. Return whether any did."""
    from orchestrator.actors import notices  # It is needed only if there are targets.

    found = [notice for event in notable for notice in notices.of_event(db, event)]
    found += [notices.of_stall(db, stall) for stall in new_stalls]
    targets, is_news = targets_of(settings) if found else {}, False
    for notice in found:
        if takers := {key: one for key, one in targets.items() if notice.is_for(one)}:
            body, is_news = notices.body_of(db, notice, settings), True
            for key, target in takers.items():
                deliveries.add(db, key, as_json({"text": body.text} if target.text_only else body))
    return is_news


def targets_of(settings: Settings) -> dict[str, Notification]:
    """Return the notification targets, keyed by name or, if unnamed, by a digest."""
    return {one.name or _digest(one): one for one in settings.notifications}


def _digest(target: Notification) -> str:
    # An occasion that joins the default must not change the key of undelivered notifications.
    occasions = FIRST_OCCASIONS if target.events == DEFAULT_OCCASIONS else target.events
    parts: list[object] = [target.url, target.command, occasions]
    if target.workflows or target.text_only:
        parts += [target.workflows, target.text_only]
    return hashlib.sha256(as_json(parts).encode()).hexdigest()


class Notifier:
    """The actor that delivers stored notifications, and retries those that fail."""

    def __init__(self, store: Store, settings: LiveSettings) -> None:
        self.inbox, self._messages = trio.open_memory_channel[Nudge | Leave](64)
        self._store = store
        self._settings = settings
        self._is_leaving = False

    async def run(self) -> None:
        """Deliver notifications until told to leave, each in a task so none blocks another."""
        in_flight: set[int] = set()

        async def deliver(target: Notification, delivery: Delivery) -> None:
            await self._deliver(target, delivery)
            in_flight.remove(delivery.id)
            with suppress(trio.WouldBlock):
                self.inbox.send_nowait(Nudge())

        async with trio.open_nursery() as nursery:
            while True:
                targets, now, busy = (
                    targets_of(self._settings.current()),
                    time.time(),
                    set(in_flight),
                )
                due, next_at = await self._store.read(deliveries.due, targets, now, _AT_ONCE)
                for delivery in due:
                    if delivery.id not in busy:
                        in_flight.add(delivery.id)
                        nursery.start_soon(deliver, targets[delivery.target], delivery)
                if self._is_leaving and not (due or in_flight):
                    return
                with trio.move_on_after(math.inf if next_at is None else next_at - now):
                    self._is_leaving |= isinstance(await self._messages.receive(), Leave)

    async def _deliver(self, target: Notification, delivery: Delivery) -> None:
        """Make one attempt. The wait before the next is stored, so that it survives a crash."""
        policy = Policy(timeout_secs=target.timeout_secs, failures=(_Undelivered,))
        backoff = RetryPolicy(target.max_attempts, target.initial_backoff_ms, _LONGEST_BACKOFF_MS)
        send, retry_at = _post if target.url else _run, None
        try:
            await resilience.call(policy, partial(send, target, delivery.body.encode()))
        except (_Undelivered, TimeoutError) as fault:
            later = Policy(retries=(RetryRule(backoff),))
            error = ClassifiedError(ErrorClass.IO)
            decision = later.decide(error, Attempts(own=delivery.failures), time.time())
            retry_at = decision.not_before if isinstance(decision, Retry) else None
            ending = "It will be tried again" if retry_at else "No attempts are left"
            told = self._settings.current().scrubbed(str(fault))
            log.warning("A notification failed: %s. %s.", told, ending)
        with trio.CancelScope(shield=True):
            await self._store.write(deliveries.settle, delivery.id, retry_at)


async def _post(target: Notification, body: bytes) -> None:
    import httpx  # Slow to import, and seldom needed.

    headers = {"Content-Type": "application/json"}
    if target.secret:
        digest = hmac.new(target.secret.encode(), body, "sha256").hexdigest()
        headers["X-Orch-Signature"] = f"sha256={digest}"
    try:
        url = httpx.URL(target.url or "")
        async with (
            httpx.AsyncClient(timeout=None, trust_env=not is_loopback(url.host)) as client,
            client.stream("POST", url, content=body, headers=headers) as response,
        ):
            if not response.is_success:
                raise _Undelivered(f"{url.host} answered {response.status_code}")
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise _Undelivered(f"the webhook cannot be reached ({type(error).__name__})") from None


async def _run(target: Notification, body: bytes) -> None:
    try:
        done = await trio.run_process(
            list(target.command),
            stdin=body + b"\n",
            stdout=subprocess.DEVNULL,
            check=False,
            deliver_cancel=kill_tree,
            cwd=target.cwd,
            env=for_others(),
            start_new_session=True,
        )
    except OSError as error:
        raise _Undelivered(f"its command cannot start: {error}") from None
    if done.returncode:
        raise _Undelivered(f"its command exited with {done.returncode}")
