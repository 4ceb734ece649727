"""Runs functions directly on aiosqlite's thread. This is the only use of its private API.

aiosqlite needs asyncio, and crossing from Trio to asyncio and back costs more than a whole planning
round does. So only opening and closing go through asyncio.
"""

import asyncio
import sqlite3
from collections.abc import Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import TypeVar

import aiosqlite

T = TypeVar("T")


class ThreadedConnection(aiosqlite.Connection):
    """A connection whose thread runs whole functions, one after another."""

    def __init__(self, connect: Callable[[], sqlite3.Connection]) -> None:
        super().__init__(connect, iter_chunk_size=64)

    def begin_opening(self) -> Future[None]:
        """Start the thread and connect, in the background."""
        return _in_asyncio(self._open())

    def begin_closing(self) -> Future[None]:
        """Close the connection after the queued calls, in the background."""
        return _in_asyncio(self.close())

    async def _open(self) -> None:
        try:
            await self
        except Exception:
            self._thread.join()  # As it stops, it still needs this event loop.
            raise

    def submit(self, function: Callable[[sqlite3.Connection], T]) -> Future[T]:
        """Queue a call of the function with the connection, and return its future."""
        future: Future[T] = Future()

        def run(db: sqlite3.Connection) -> None:
            try:
                future.set_result(function(db))
            except BaseException as error:
                future.set_exception(error)

        self._tx.put_nowait((None, partial(run, self._conn)))
        return future


def _in_asyncio(work: Coroutine[None, None, None]) -> Future[None]:
    """Run the coroutine in an event loop of its own, on a thread that then ends."""
    thread = ThreadPoolExecutor(1)
    future = thread.submit(asyncio.run, work)
    thread.shutdown(wait=False)
    return future
