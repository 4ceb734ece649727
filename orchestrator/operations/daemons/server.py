"""Starts and stops the background server, and chooses where it listens."""

import logging
import os
import time
import tomllib
from collections.abc import Awaitable, Callable, Collection, Mapping
from contextlib import suppress
from urllib.parse import urlsplit

from msgspec import structs

from config import passes
from config.home import Home
from config.settings import Server
from config.text import read_text
from orchestrator.operations.common.folders import current_folder
from orchestrator.operations.daemons import network
from orchestrator.operations.daemons.spawning import detach, end, sole_starter
from orchestrator.store.cluster import allocations, runners
from orchestrator.store.db.database import Store
from orchestrator.store.service import daemons
from orchestrator.store.service.daemons import Daemon
from protocol.addresses import is_loopback
from protocol.errors import Conflict, InvalidInput

log = logging.getLogger(__name__)

_SET_HOST = 'Set [server] host to an address of this machine that they can reach, or to "0.0.0.0".'


async def start(store: Store, server: Server, options: Mapping[str, object]) -> Daemon:
    """Return the server on the configured port, starting one with these options if needed."""
    takes_any_port = "port" not in options and _may_change_port(server)
    async with sole_starter(store, "server"):
        for_nodes = _address_for_nodes(store.home)
        for daemon in await store.read(daemons.living, "server"):
            parts = urlsplit(daemon.url or "")
            if daemon.url == server.url_on(parts.port or 0 if takes_any_port else server.port):
                return daemon
            # The server for compute nodes has an address of its own, beside any other server's.
            if parts.port == server.port and for_nodes not in (parts.hostname, server.host):
                raise Conflict(f"A server is on {daemon.url} already. End it: orch serve --stop")
        return await detach(store, "server", ["serve"], options, current_folder())


async def ensure(store: Store, server: Server) -> str:
    """Return the URL of a running server for runners, which is started if there is none."""
    address = _address_for_nodes(store.home)
    if address and is_loopback(server.host):
        opened = structs.replace(server, host=address)
        for daemon in await store.read(daemons.living, "server"):
            if urlsplit(daemon.url or "").hostname == address:
                return daemon.url or ""
        return (await start(store, opened, {"host": address})).url or ""
    return await store.read(daemons.api_url) or (await start(store, server, {})).url or ""


async def ensure_for_browser(store: Store, server: Server) -> str:
    """Do what `ensure` does, but pass over the server that listens only for compute nodes."""
    for_nodes = _address_for_nodes(store.home)
    for daemon in await store.read(daemons.living, "server"):
        if urlsplit(daemon.url or "").hostname != for_nodes:
            return daemon.url or ""
    return (await start(store, server, {})).url or ""


async def open_to_nodes(
    store: Store, server: Server, list_nodes: Callable[[], Awaitable[Collection[str]]]
) -> None:
    """Decide where `ensure` is to listen, so that the nodes can reach it, or raise Conflict.

    Unless the settings name a host, that is this machine's address on the nodes' private network,
    and no other. `list_nodes` returns the nodes' addresses, and is called only if they matter.
    """
    address = None
    if is_loopback(server.host) or is_loopback(urlsplit(server.advertise_url or "").hostname or ""):
        nodes = network.others(await list_nodes())
        address = await _choose_address(store, server, nodes) if nodes else None
    elif (url := await store.read(daemons.url_for_runners)) and not server.advertise_url:
        await _check_running(url, list_nodes)
    if not address:
        store.home.nodes_address.unlink(missing_ok=True)
    elif address != _address_for_nodes(store.home):
        store.home.nodes_address.write_text(f"{os.uname().nodename} {address}")
        log.warning(
            "The server will listen on %s, for the compute nodes. Every request needs its token. "
            "To choose another address, set [server] host.",
            address,
        )


async def ports_to_try(store: Store, server: Server) -> list[int]:
    """Return the ports that a server may listen on if none was named, with 0 for any free one.

    The last server's port comes first while runners may still be looking for it.
    """
    own = {daemon.url for daemon in await store.read(daemons.living, "server")}
    if server.url_on(server.port) in own or not (_may_change_port(server) or server.port == 0):
        return [server.port]
    ports = [server.port, 0]
    if await store.read(lambda db: allocations.live(db, None) or runners.any_present(db)):
        with suppress(OSError, ValueError):
            ports.insert(0, int(store.home.last_port(server.host).read_text()))
    return ports


def sign_in_link(home: Home, url: str) -> str:
    """Return a single-use sign-in link. Browsers never send the part after # to a server."""
    return f"{url}/#ticket={passes.issue(home.runner_token.read_text(), 'ticket', time.time())}"


async def stop(store: Store) -> list[int]:
    """Stop all running servers, and return their pids."""
    living = await store.read(daemons.living, "server")
    for daemon in living:
        await end(daemon)
    return [daemon.pid for daemon in living]


def _may_change_port(server: Server) -> bool:
    """Return whether another port will do, because nothing in the settings depends on this one."""
    return server.port == Server().port and not server.advertise_url


def _address_for_nodes(home: Home) -> str | None:
    with suppress(OSError):
        host, _, address = home.nodes_address.read_text().partition(" ")
        return address if host == os.uname().nodename else None
    return None


async def _choose_address(store: Store, server: Server, nodes: list[str]) -> str | None:
    """Return the address to listen on for the nodes, or None if they have a way in already."""

    def refusal(why: str, remedy: str = _SET_HOST) -> Conflict:
        return Conflict(
            f"Compute nodes such as {nodes[0]} could not reach the server: {why}. {remedy}"
        )

    listens = f"it listens only on {server.host}"
    if server.advertise_url:
        parts = urlsplit(server.advertise_url)
        name, port = parts.hostname or "", network.port_of(server.advertise_url)
        if is_loopback(name):
            remedy = "Set [server] advertise_url to a URL that they can reach, or remove it."
            raise refusal(f"{server.advertise_url} leads each of them to itself", remedy)
        if port != server.port and await network.is_listening(name, port):
            return None  # It is a proxy or a tunnel.
        is_same = (parts.scheme == "https", port) == (bool(server.tls_cert), server.port)
        if (
            is_same
            and not _is_host_configured(store.home)
            and (address := await network.own_address(name))
        ):
            return address
        remedy = _SET_HOST if is_same else f"Have it name port {server.port}, or start its proxy."
        raise refusal(f"{listens}, where advertise_url does not lead", remedy)
    chosen = _address_for_nodes(store.home)
    url = await store.read(daemons.url_for_runners)
    running = urlsplit(url or "").hostname
    if running and running != chosen and not is_loopback(running):
        return None  # It was started with --host.
    if _is_host_configured(store.home) or server.tls_cert:
        raise refusal(listens)
    if not (address := await network.address_towards(nodes)):
        raise refusal(f"{listens}, and orch found no route to them")
    if not network.is_private(address):
        raise refusal(f"{listens}, and orch opens no public address, such as {address}, unasked")
    return address


async def _check_running(url: str, list_nodes: Callable[[], Awaitable[Collection[str]]]) -> None:
    """Raise Conflict if the running server is on loopback alone, whatever the settings now say."""
    if not is_loopback(urlsplit(url).hostname or ""):
        return
    address = await network.address_towards(network.others(await list_nodes()))
    if address and not await network.is_listening(address, network.port_of(url)):
        raise Conflict(
            f"Compute nodes could not reach the server that is running on {url}, which was not "
            "started with your [server] host. End it with `orch serve --stop`, and submit again."
        )


def _is_host_configured(home: Home) -> bool:
    """Return whether the settings file itself sets the host, which is then never overridden."""
    with suppress(InvalidInput, ValueError):
        return "host" in tomllib.loads(read_text(home.settings_file)).get("server", {})
    return False
