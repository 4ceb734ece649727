"""`orch serve`, `dashboard` and `token`."""

import os
import signal
import sys
from collections.abc import Callable

import click
import trio
from msgspec import structs

from config.loading import LiveSettings
from config.logs import start_logging
from config.settings import Server
from config.token import ensure_token
from orchestrator.cli.context import CliContext, log_options, with_context, with_store
from orchestrator.cli.output import terminal
from orchestrator.operations.daemons import server
from orchestrator.store.db.database import Store
from orchestrator.store.service.daemons import Daemon


@click.command()
@click.option("--host", metavar="H", help="The address to listen on. [default: 127.0.0.1]")
@click.option("--port", metavar="P", type=click.IntRange(0, 65535), help="[default: 8181]")
@click.option("--tls-cert", metavar="FILE", type=os.path.abspath, help="Serve HTTPS with this.")
@click.option("--tls-key", metavar="FILE", type=os.path.abspath, help="The certificate's key.")
@click.option("--detach", is_flag=True, help="Run in the background.")
@click.option("--stop", is_flag=True, help="End the server. Jobs and the supervisor go on.")
@log_options
@with_store
async def serve(
    door: CliContext,
    store: Store,
    detach: bool,
    stop: bool,
    log_format: str | None,
    quiet: bool,
    **address: str | int | None,
) -> None:
    """Serve the dashboard and the HTTP API, and keep a supervisor running."""
    if stop:
        pids = await server.stop(store)
        told = "The server has stopped." if pids else "No server is running."
        return door.report({"stopped": pids}, lambda _: [told])

    def announce(daemon: Daemon) -> None:
        told = f"Serving on {daemon.url} (pid {daemon.pid}). `orch dashboard` opens it."
        found = {"url": daemon.url, "pid": daemon.pid}
        terminal.tell(sys.stdout, [terminal.as_json(found) if door.as_json else told])

    settings = LiveSettings(door.home)
    given = {name: value for name, value in address.items() if value is not None}
    chosen = structs.replace(settings.current().server, **given)
    if detach:
        return announce(await server.start(store, chosen, given | {"log_format": log_format}))
    start_logging(door.home.path / "server.log", settings, log_format, not quiet)
    await _in_the_foreground(store, settings, chosen, announce)


@click.command()
@click.option("--no-browser", is_flag=True, help="Only print the link.")
@with_context
def dashboard(door: CliContext, no_browser: bool) -> None:
    """Open the dashboard, signed in. A server is started if none is running."""
    import webbrowser

    chosen = LiveSettings(door.home).current().server
    url = door.with_store(lambda store: server.ensure(store, chosen))
    link = server.sign_in_link(door.home, url)
    door.report({"url": link}, lambda _: ["This link signs in once, within ten minutes:", link])
    sys.stdout.flush()
    # Without a screen, webbrowser would start a text browser, which cannot show it.
    has_screen = any(map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")))
    if not no_browser and (has_screen or sys.platform == "darwin"):
        webbrowser.open(server.sign_in_link(door.home, url))


@click.command()
@with_context
def token(door: CliContext) -> None:
    """Print the API's token."""
    door.report({"token": ensure_token(door.home)}, lambda found: [found["token"]])


async def _in_the_foreground(
    store: Store, settings: LiveSettings, chosen: Server, announce: Callable[[Daemon], None]
) -> None:
    from orchestrator.web.server import run_server

    stopping = trio.Event()
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:

            async def stop_on_signal() -> None:
                await anext(signals)
                stopping.set()

            nursery.start_soon(stop_on_signal)
            await run_server(store, settings, chosen, stopping, announce)
            nursery.cancel_scope.cancel()
