"""Keeps an actor running."""

import logging
from collections.abc import Awaitable, Callable

import trio

from orchestrator.store.db.authors import author
from orchestrator.store.service.lease import LeaseLost
from resilience.retry import RetryPolicy

log = logging.getLogger(__name__)

_BACKOFF = RetryPolicy(max_attempts=0, initial_backoff_ms=100, max_backoff_ms=30_000)
_SETTLED_SECS = 60


async def keep_running(name: str, actor: Callable[[], Awaitable[None]]) -> None:
    """Return when the actor does. If it crashes, log that and start it again."""
    author.set(None)  # What an actor does is orch's own doing, whoever started the process.
    crashes = 0
    while True:
        began = trio.current_time()
        try:
            return await actor()
        except Exception as error:
            if ExceptionGroup("", [error]).subgroup(LeaseLost):
                raise
            crashes = 1 if trio.current_time() - began > _SETTLED_SECS else crashes + 1
            log.exception("The %s crashed, and restarts in %g s", name, _BACKOFF.delay(crashes))
        await trio.sleep(_BACKOFF.delay(crashes))
