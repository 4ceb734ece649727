"""The `orch runner` and `orch runners` commands."""

import logging
import os
import signal
from pathlib import Path

import click
import trio

from config.text import read_text
from config.token import token_for, without_tokens
from orchestrator.cli.context import COUNT, CliContext, run, slots_option, with_context, with_store
from orchestrator.cli.naming import WORKFLOW_ID
from orchestrator.cli.output.terminal import complain, table
from orchestrator.cli.output.wording import local_time
from orchestrator.operations.slurm import runners
from orchestrator.store.db.database import Store
from protocol.cluster import RunnerView
from protocol.errors import InvalidInput, quoted
from protocol.units import format_size

_UNREACHABLE = 69  # EX_UNAVAILABLE, which tells the allocator that asking again is of no use.


@click.command()
@click.option("--url", required=True, help="The server's URL, such as http://login1:8181.")
@click.option("--workflow", type=WORKFLOW_ID, metavar="ID", help="Run only this workflow's jobs.")
@slots_option
@click.option(
    "--token-file",
    type=click.Path(),
    help="A file that holds a token with the scope runner. [default: $ORCH_API_TOKEN]",
)
@click.option(
    "--idle-timeout",
    type=click.IntRange(0),
    default=30,
    show_default=True,
    metavar="SECS",
    help="Exit after this long without work; 0 is never.",
)
@click.option(
    "--time-limit",
    type=COUNT,
    metavar="SECS",
    help="How long this runner may run. [default: the allocation's remaining time, or no limit]",
)
@click.option(
    "--label",
    "labels",
    multiple=True,
    metavar="LABEL",
    help="Take only jobs that have labels, all of which this runner has. Repeat it for more.",
)
@click.option("--allocation", hidden=True)
@click.option("--one-node", is_flag=True, hidden=True)
@with_context
def runner(
    cli: CliContext,
    url: str,
    workflow: int | None,
    slots: int | None,
    token_file: str | None,
    idle_timeout: int,
    time_limit: int | None,
    allocation: str | None,
    one_node: bool,
    labels: tuple[str, ...] = (),
) -> int | None:
    """Connect this host to a server, and run the jobs that the server sends."""
    from orchestrator.actors.node import Node
    from orchestrator.actors.runner import Runner, Stay
    from orchestrator.remote import Unreachable, host_of

    if workflow == 0:
        raise InvalidInput("--workflow: there is no workflow 0. See `orch list`.")
    host = host_of(url)
    token = read_text(Path(token_file)).strip() if token_file else token_for(host, cli.home)
    for name in os.environ.keys() - without_tokens(os.environ, [token]):
        del os.environ[name]  # Workers and jobs must not inherit the runner's token.
    labels = _parse_labels(labels)
    logging.getLogger("orchestrator").setLevel(logging.INFO)

    async def serve() -> None:
        facts = await runners.node_facts()
        seconds = time_limit or await runners.seconds_left()
        stay = Stay(seconds, idle_timeout, {}, runners.own_allocation(), not time_limit)
        offer = runners.own_offer(workflow, slots, allocation, one_node, labels, facts)
        is_ours = bool(allocation or one_node)  # orch started it, in its workflow's environment.
        node = Node(offer, os.environ, is_ours, facts.threads_per_core if facts else 0)
        with trio.open_signal_receiver(signal.SIGINT, signal.SIGTERM, signal.SIGCONT) as signals:
            await Runner(url, token, offer, stay, node).run(signals)

    try:
        run(serve)
    except Unreachable as error:
        complain(str(error))
        return _UNREACHABLE
    return None


def _parse_labels(written: tuple[str, ...]) -> tuple[str, ...]:
    """Return the labels, of which one option may give several with commas between them."""
    labels = tuple(dict.fromkeys(one.strip() for text in written for one in text.split(",")))
    for label in labels:
        if len(label.split()) != 1 or not label.isprintable():
            raise InvalidInput(f"--label: {quoted(label)} is not a label. Use one word.")
    return labels


@click.command("runners")
@click.option("--all", "with_gone", is_flag=True, help="Include runners that have left.")
@with_store
async def list_runners(cli: CliContext, store: Store, with_gone: bool) -> None:
    """List the runners."""
    cli.report(await runners.list_runners(store, with_gone), _runners)


def _runners(found: list[RunnerView]) -> list[str]:
    rows = [
        (
            r.id,
            "set aside" if r.set_aside and r.state == "connected" else r.state,
            r.cpus,
            format_size(r.memory),
            len(r.gpus),
            r.workflow_id,
            r.running_jobs,
            local_time(r.last_seen),
            ",".join(r.labels) or None,
        )
        for r in found
    ]
    headings = ("RUNNER", "STATE", "CPUS", "MEMORY", "GPUS", "WORKFLOW", "JOBS", "SEEN", "LABELS")
    if not rows:
        return ["No runners. Start one with `orch runner --url URL`."]
    notes = dict.fromkeys(f"{r.host} is set aside: {r.set_aside}" for r in found if r.set_aside)
    lines = table(headings, rows, ("SEEN", "WORKFLOW", "MEMORY", "GPUS"))
    return [*lines, *(["", *notes] if notes else [])]
