"""The `orch serve` and `dashboard` commands."""

import os
import signal
import sys
from collections.abc import Callable
from urllib.parse import urlsplit

import click
import trio
from msgspec import structs

from config.loading import LiveSettings
from config.logs import start_logging
from config.settings import Server
from orchestrator.cli.context import CliContext, log_options, with_context
from orchestrator.cli.output import terminal
from orchestrator.operations.daemons import server
from orchestrator.operations.daemons.staleness import InstallationReplaced
from orchestrator.store.db.database import Store
from orchestrator.store.service.daemons import Daemon


@click.command()
@click.option("--host", metavar="H", help="The address to listen on. [default: 127.0.0.1]")
@click.option(
    "--port",
    metavar="P",
    type=click.IntRange(0, 65535),
    help="The port to listen on. [default: 8181, or a free one]",
)
@click.option(
    "--tls-cert", metavar="FILE", type=os.path.abspath, help="Serve HTTPS with this certificate."
)
@click.option("--tls-key", metavar="FILE", type=os.path.abspath, help="The certificate's key.")
@click.option("--detach", is_flag=True, help="Run in the background.")
@click.option("--stop", is_flag=True, help="Stop the server. Jobs and the supervisor keep running.")
@log_options
@with_context
def serve(
    cli: CliContext,
    detach: bool,
    stop: bool,
    log_format: str | None,
    quiet: bool,
    **address: str | int | None,
) -> None:
    """Serve the dashboard and the HTTP API, and keep a supervisor running."""
    if stop:
        pids = cli.with_store(server.stop, taking_over=["server"])
        message = "The server has stopped." if pids else "No server is running."
        return cli.report({"stopped": pids}, lambda _: [message])

    same_port: list[str] = []

    def announce(daemon: Daemon) -> None:
        same_port.append(f"--port={urlsplit(daemon.url or '').port}")
        message = f"Serving on {daemon.url} (pid {daemon.pid}). `orch dashboard` opens it."
        found = {"url": daemon.url, "pid": daemon.pid}
        terminal.tell(sys.stdout, [terminal.as_json(found) if cli.as_json else message])

    settings = LiveSettings(cli.home)
    given = {name: value for name, value in address.items() if value is not None}
    chosen = structs.replace(settings.current().server, **given)
    if detach:
        options = given | {"log_format": log_format}
        return announce(cli.with_store(lambda store: server.start(store, chosen, options)))

    async def in_the_foreground(store: Store) -> None:
        start_logging(cli.home.path / "server.log", settings, log_format, not quiet)
        ports = [] if "port" in given else await server.ports_to_try(store, chosen)
        await _until_signalled(store, settings, chosen, announce, ports)

    try:
        cli.with_store(in_the_foreground)
    except InstallationReplaced as replaced:
        replaced.restart(*same_port)


@click.command()
@click.option("--no-browser", is_flag=True, help="Only print the link.")
@with_context
def dashboard(cli: CliContext, no_browser: bool) -> None:
    """Open the dashboard in a browser, signed in. A server is started if none is running."""
    import webbrowser

    chosen = LiveSettings(cli.home).current().server
    url = cli.with_store(lambda store: server.ensure_for_browser(store, chosen))
    link = server.sign_in_link(cli.home, url)
    cli.report({"url": link}, lambda _: ["This link signs in once, within ten minutes:", link])
    sys.stdout.flush()
    # Without a screen, webbrowser would start a text browser, which cannot show the page.
    has_screen = any(map(os.environ.get, ("BROWSER", "DISPLAY", "WAYLAND_DISPLAY")))
    if not no_browser and (has_screen or sys.platform == "darwin"):
        webbrowser.open(server.sign_in_link(cli.home, url))


async def _until_signalled(
    store: Store,
    settings: LiveSettings,
    chosen: Server,
    announce: Callable[[Daemon], None],
    ports: list[int],
) -> None:
    from orchestrator.web.server import run_server

    stopping = trio.Event()
    with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with trio.open_nursery() as nursery:

            async def stop_on_signal() -> None:
                await anext(signals)
                stopping.set()

            nursery.start_soon(stop_on_signal)
            await run_server(store, settings, chosen, stopping, announce, ports)
            nursery.cancel_scope.cancel()
