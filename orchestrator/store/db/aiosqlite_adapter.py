"""Runs functions directly on aiosqlite's thread. This is the only use of its private API.

aiosqlite needs asyncio, and crossing from Trio to asyncio and back costs more than a whole planning
round does. So only opening and closing go through asyncio.
"""

import sqlite3
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import TypeVar

import aiosqlite

T = TypeVar("T")


class ThreadedConnection(aiosqlite.Connection):
    """A connection whose thread runs whole functions, one after another."""

    def __init__(self, connect: Callable[[], sqlite3.Connection]) -> None:
        super().__init__(connect, iter_chunk_size=64)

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
