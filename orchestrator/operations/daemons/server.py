"""Starts and stops the background server."""

import time
from collections.abc import Mapping
from urllib.parse import urlsplit

from config import passes
from config.home import Home
from config.settings import Server
from orchestrator.operations.common.folders import current_folder
from orchestrator.operations.daemons.spawning import detach, end, sole_starter
from orchestrator.store.db.database import Store
from orchestrator.store.service import daemons
from orchestrator.store.service.daemons import Daemon
from protocol.errors import Conflict


async def start(store: Store, server: Server, options: Mapping[str, object]) -> Daemon:
    """Return the server on the configured port, starting one with these options if needed."""
    async with sole_starter(store, "server"):
        for daemon in await store.read(daemons.living, "server"):
            if urlsplit(daemon.url or "").port != server.port:
                continue
            if daemon.url != server.url_on(server.port):
                raise Conflict(f"A server is on {daemon.url} already. End it: orch serve --stop")
            return daemon
        return await detach(store, "server", ["serve"], options, current_folder())


async def ensure(store: Store, server: Server) -> str:
    """Return the URL of a running server, which is started if there is none."""
    return await store.read(daemons.api_url) or (await start(store, server, {})).url or ""


def sign_in_link(home: Home, url: str) -> str:
    """Return a single-use sign-in link. Browsers never send the part after # to a server."""
    return f"{url}/#ticket={passes.issue(home.runner_token.read_text(), 'ticket', time.time())}"


async def stop(store: Store) -> list[int]:
    """Stop all running servers, and return their pids."""
    living = await store.read(daemons.living, "server")
    for daemon in living:
        await end(daemon)
    return [daemon.pid for daemon in living]
