"""Runs functions directly on aiosqlite's thread. This is the only use of its private API.

Its public API needs asyncio, and crossing from Trio to asyncio and back costs more than a whole
planning round does.
"""

import sqlite3
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import aiosqlite

T = TypeVar("T")


class ThreadedConnection(aiosqlite.Connection):
    """A connection whose thread runs whole functions, one after another."""

    def __init__(self, connect: Callable[[], sqlite3.Connection]) -> None:
        super().__init__(connect, iter_chunk_size=64)

    def begin_opening(self) -> Future[None]:
        """Start the thread and connect, in the background. If that fails, the thread ends."""
        self._thread.start()
        return self._enqueue(self._open)

    def begin_closing(self) -> Future[None]:
        """Close the connection after the queued calls, in the background, and end the thread."""
        return self._enqueue(self._close)

    def submit(self, function: Callable[[sqlite3.Connection], T]) -> Future[T]:
        """Queue a call of the function with the connection, and return its future."""
        db = self._conn
        return self._enqueue(lambda: function(db))

    def _open(self) -> None:
        try:
            self._connection = self._connector()
        except BaseException:
            self.stop()
            raise

    def _close(self) -> None:
        db, self._connection = self._conn, None
        self.stop()  # On this thread, it looks for no event loop to report to.
        db.close()

    def _enqueue(self, function: Callable[[], T]) -> Future[T]:
        future: Future[T] = Future()

        def run() -> None:
            try:
                future.set_result(function())
            except BaseException as error:
                future.set_exception(error)

        self._tx.put_nowait((None, run))
        return future
