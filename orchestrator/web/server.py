"""Puts the routes together, and runs the server."""

import logging
import secrets
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from functools import cache, partial
from typing import Any

import trio
from msgspec import structs
from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, WebSocketRoute

from config.loading import LiveSettings
from config.settings import Server
from config.token import ensure_token, publish_token
from orchestrator.actors.restarting import keep_running
from orchestrator.operations.common import folders
from orchestrator.operations.daemons import supervisor
from orchestrator.operations.daemons.spawning import registered
from orchestrator.operations.daemons.staleness import wait_until_stale
from orchestrator.operations.workflows import viewing
from orchestrator.store.db.database import Store
from orchestrator.store.service.daemons import Daemon
from orchestrator.web import (
    agents,
    approvals,
    assets,
    charts,
    cluster,
    jobs,
    openapi,
    pipelines,
    prompts,
    recovery,
    runs,
    schedules,
    system,
    workflows,
)
from orchestrator.web.api import Api
from orchestrator.web.connections import open_listeners, serve_connections, tls_context
from orchestrator.web.errors import Refused, error_response
from orchestrator.web.feed import Feed
from orchestrator.web.guard import Guard
from orchestrator.web.routing import Endpoint, Routes
from orchestrator.web.websocket import stream_events
from orchestrator.worker import processes
from protocol.errors import InvalidInput, OrchError

log = logging.getLogger(__name__)

route = Routes()


@route("GET", "/openapi.json", scope="read")
async def get_openapi(api: Api) -> dict[str, Any]:
    """Return the OpenAPI document that describes this API."""
    return _document()


ENDPOINTS = [
    endpoint
    for routes in (
        workflows.route,
        jobs.route,
        approvals.route,
        agents.route,
        recovery.route,
        cluster.route,
        runs.route,
        charts.route,
        pipelines.route,
        prompts.route,
        schedules.route,
        system.route,
        route,
    )
    for endpoint in routes.endpoints
]
_document = cache(partial(openapi.document, ENDPOINTS))


async def run_server(
    store: Store,
    settings: LiveSettings,
    server: Server,
    stopping: trio.Event,
    on_ready: Callable[[Daemon], None],
    ports: Sequence[int] = (),
) -> None:
    """Serve until `stopping` is set, on the first of `ports` that is free, or else the server's.

    Raises InstallationReplaced or DatabaseUpgraded when this process has become out of date.
    """
    token, tls = ensure_token(store.home), tls_context(server)
    feed = Feed(store, await viewing.latest_event_id(store))
    api = Api(store, settings, feed, folders.current_folder(), stopping, token)
    app = Guard(_application(api), token, server.host, settings, api.authenticator)
    listeners = await _listen(server, ports or [server.port])
    url = server.url_on(port := listeners[0].socket.getsockname()[1])
    with suppress(OSError):  # The disk may be full.
        store.home.last_port(server.host).write_text(str(port))
    publish_token(store.home, api.authenticator.own_token)
    await supervisor.start(store)
    daemon = Daemon(processes.own_identity(), time.time(), None, url)
    stale: list[OrchError] = []

    async def stop_when_stale() -> None:
        error = await wait_until_stale(store)
        if not stopping.is_set():
            stale.append(error)
            stopping.set()

    async with registered(store, "server", daemon), trio.open_nursery() as nursery:
        nursery.start_soon(stop_when_stale)
        nursery.start_soon(keep_running, "event feed", feed.run)
        nursery.start_soon(keep_running, "watchdog", partial(supervisor.keep_one_running, store))
        log.info("Listening", extra={"url": url})
        on_ready(daemon)
        await serve_connections(app, listeners, tls, stopping)
        nursery.cancel_scope.cancel()
    log.info("Stopped")
    if stale:
        raise stale[0]


@asynccontextmanager
async def open_private_server(
    store: Store, settings: LiveSettings, host: str
) -> AsyncIterator[tuple[str, str]]:
    """Serve one command's runners during the block, and yield the URL and the token.

    It has a free port and a runner's token of its own, starts no daemon, and is not recorded as a
    server.
    """
    token, stopping, server = secrets.token_urlsafe(32), trio.Event(), Server(host, 0)
    feed = Feed(store, await viewing.latest_event_id(store))
    api = Api(store, settings, feed, folders.current_folder(), stopping, token, "runner")
    app = Guard(_application(api), token, host, settings, api.authenticator)
    listeners = await open_listeners(server)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(keep_running, "event feed", feed.run)
        nursery.start_soon(serve_connections, app, listeners, None, stopping)
        yield server.url_on(listeners[0].socket.getsockname()[1]), token
        nursery.cancel_scope.cancel()


async def _listen(server: Server, ports: Sequence[int]) -> list[trio.SocketListener]:
    for port in ports[:-1]:
        with suppress(InvalidInput):
            return await open_listeners(structs.replace(server, port=port))
    return await open_listeners(structs.replace(server, port=ports[-1]))


def _application(api: Api) -> Starlette:
    by_path: dict[str, dict[str, Endpoint]] = {}
    for endpoint in ENDPOINTS:
        by_path.setdefault(endpoint.path, {})[endpoint.method] = endpoint

    async def respond(methods: dict[str, Endpoint], request: Request) -> Response:
        return await methods[request.method.replace("HEAD", "GET")].respond(api, request)

    routes = [
        Route(path, partial(respond, methods), methods=list(methods))
        for path, methods in by_path.items()
    ]
    application = Starlette(
        routes=[
            *routes,
            *(Route(path, assets.serve_file) for path in assets.files()),
            WebSocketRoute("/api/v1/ws", partial(stream_events, api)),
            WebSocketRoute("/api/v1/runners/ws", partial(cluster.serve_runner, api)),
        ],
        exception_handlers={HTTPException: _no_route},
    )
    application.router.redirect_slashes = False
    return application


async def _no_route(_: Request, error: Exception) -> Response:
    assert isinstance(error, HTTPException)
    code = "method_not_allowed" if error.status_code == 405 else "not_found"
    refusal = Refused(code, "There is no such route. See /api/v1/openapi.json.")
    return error_response(refusal, dict(error.headers or {}))
