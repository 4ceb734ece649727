"""Handles an agent's stdin and stdout. Stdin is a file, so an unread request blocks nothing."""

from __future__ import annotations

import json
import os
from contextlib import suppress

from orchestrator.worker.spool import Record

TYPE_CHECKING = False
if TYPE_CHECKING:
    from protocol.messages import Exchange


class Reply:
    """Collects an agent's stdout from a pipe, up to a size limit."""

    def __init__(self, exchange: Exchange) -> None:
        self.descriptors: list[int] = []  # The pipe, until it has ended.
        self._exchange = exchange
        self._data: bytearray | None = None
        self._reply: Record | None = None

    @property
    def is_too_large(self) -> bool:
        return len(self._data or b"") > self._exchange.most_bytes

    def open(self, scratch: str) -> tuple[int, ...]:
        """Write the request, and return the descriptors for the agent's stdin and stdout."""
        with open(scratch, "w", encoding="utf-8") as file:
            file.write(self._exchange.request)
        stdin = os.open(scratch, os.O_RDONLY)
        os.unlink(scratch)
        reader, stdout = os.pipe()
        os.set_blocking(reader, False)
        self.descriptors = [reader]
        return stdin, stdout

    def variables(self) -> dict[bytes, bytes]:
        """Return what the process needs in its environment to take part, once this is open."""
        return {}

    def read(self) -> None:
        """Read whatever is available, without blocking."""
        self._data = self._data or bytearray()
        with suppress(BlockingIOError):
            while self.descriptors:
                chunk = os.read(self.descriptors[0], 1 << 16)
                self._data += chunk
                if not chunk or self.is_too_large:
                    self._close()

    def finish(self, log: str | None) -> Record:
        """Log the reply and return its fields for the outcome.

        The reply has no text if the agent never started.
        """
        self._close()
        asked = self._exchange
        reply: Record = {
            "agent": asked.agent,
            "request_id": asked.request_id,
            "action": asked.action,
        }
        if self._data is None:
            return {"reply": reply}
        if log:
            with suppress(OSError), open(log, "ab") as file:
                file.write(self._data)
        fault = f"is larger than the limit of {self._exchange.most_bytes >> 20} MiB"
        if not self.is_too_large:
            try:
                return {"reply": reply | {"text": self._data.decode()}}
            except UnicodeDecodeError:
                fault = "is not UTF-8"
        return {"reply": reply | {"text": ""}, "error": f"the agent's reply {fault}"}

    def amend(self, outcome: Record, log: str | None) -> None:
        """Finish, and add the reply's fields to the outcome."""
        outcome |= self.finish(log)

    def is_for_this_request(self) -> bool:
        return self._parsed().get("request_id") == self._exchange.request_id

    def reports_success(self) -> bool:
        """Return whether the reply is a success for this request.

        The agent's actor gives the verdict. This only tells the worker whether it may go on to a
        prefetched job, and whether it may delete the logs.
        """
        reply = self._parsed()
        is_success = (reply.get("status"), reply.get("code")) == ("success", 0)
        has_a_valid_result = isinstance(reply.get("result"), dict | None)
        return is_success and has_a_valid_result and self.is_for_this_request()

    def _parsed(self) -> Record:
        """Return the finished reply as JSON, or an empty object if it is none."""
        if self._reply is None:
            try:
                found = json.loads(self._data or b"")
            except (ValueError, RecursionError):
                found = None
            self._reply = found if isinstance(found, dict) else {}
        return self._reply

    def _close(self) -> None:
        while self.descriptors:
            os.close(self.descriptors.pop())
