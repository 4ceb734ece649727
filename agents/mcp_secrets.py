"""Keeps the credentials of an MCP server out of the bridge's replies and log."""

import logging
from typing import Any
from urllib.parse import parse_qsl, urlsplit

from agents.mcp_connection import Server
from config.settings import MASK, SHORTEST_SECRET, SOUNDS_SECRET


class Secrets(logging.Formatter):
    """Masks the credentials in a server's headers and URL, in JSON values and in log records."""

    def __init__(self, server: Server) -> None:
        super().__init__()
        url = urlsplit(server.mcp_url or "")
        found = {url.password or ""}
        for name, value in (*server.headers.items(), *parse_qsl(url.query)):
            if SOUNDS_SECRET.search(name) or name.lower() == "cookie":
                # A server may repeat the token of "Bearer TOKEN" by itself.
                found |= {value.strip(), value.strip().rpartition(" ")[2]}
        self._secrets = sorted((s for s in found if len(s) >= SHORTEST_SECRET), key=len)[::-1]

    def masked(self, value: Any) -> Any:
        """Return the JSON value with each secret masked."""
        if not self._secrets:
            return value
        if isinstance(value, dict):
            return {self.masked(key): self.masked(one) for key, one in value.items()}
        if isinstance(value, list):
            return [self.masked(one) for one in value]
        if isinstance(value, str):
            for secret in self._secrets:
                value = value.replace(secret, MASK)
        return value

    def format(self, record: logging.LogRecord) -> str:
        # The SDK's tracebacks quote a server's messages in part, which would defeat the mask.
        return str(self.masked(f"{record.name}: {record.getMessage()}"))
