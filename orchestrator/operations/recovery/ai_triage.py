"""Asks an AI for verdicts. The call is an ordinary job, so it has limits, retries and a log."""

import os
import shlex
import shutil
import tempfile
from pathlib import Path

import msgspec
import trio
from msgspec import structs

from config.home import Home
from config.loading import LiveSettings
from config.settings import McpServer, Settings
from orchestrator.operations.agents import calling
from orchestrator.operations.common.log_files import last_lines
from orchestrator.operations.daemons.spawning import own_command
from orchestrator.operations.recovery import triaging
from orchestrator.operations.workflows import canceling, following, starting, viewing
from orchestrator.operations.workflows.starting import RunOptions, Submission
from orchestrator.recovery import prompts, tools
from orchestrator.spec.graph import Graph, Links
from orchestrator.spec.schema import FailureHandler, JobSpec, Rule, WorkflowSpec
from orchestrator.store.db.database import Store
from orchestrator.store.graph.creating import Direct
from orchestrator.store.queries.jobs import JobFilter
from protocol.errors import InvalidInput, OrchError, WorkFailed, quoted, suggest
from protocol.recovery import VerdictView

_MOST_GROUPS = 30


def check_name(name: str, settings: Settings) -> None:
    """Raise InvalidInput unless `name` is a known AI tool or agent."""
    known = ["claude", *settings.triage.tools, *settings.agents]
    if name not in known:
        remedy = suggest(name, known, f"Add [triage.tools.{name}] to the settings.")
        raise InvalidInput(f"--ai-agent: {quoted(name)} is no AI tool or agent.{remedy}")


async def consult(
    store: Store, settings: LiveSettings, workflow_id: int, name: str
) -> list[VerdictView]:
    """Ask an AI to triage pending_failed jobs, and return its verdicts.

    Raise WorkFailed if it gives none.
    """
    before = len(await triaging.history(store, workflow_id))
    ask = _ask_agent if name in settings.current().agents else _run_tool
    try:
        job_id = await ask(store, settings, workflow_id, name)
        if not (given := (await triaging.history(store, workflow_id))[before:]):
            raise WorkFailed(f"it gave no verdict. See `orch logs {job_id}`.")
    except OrchError as error:
        raise WorkFailed(
            f"AI triage by {name} failed, so jobs stay pending_failed: {error}"
        ) from None
    return given


async def _ask_agent(store: Store, live: LiveSettings, workflow_id: int, agent: str) -> int:
    """Send the failure groups to an agent, apply its verdicts, and return the call's job id."""
    settings = live.current()
    found = await triaging.groups(store, settings, workflow_id)
    # Groups that were left for a person go last, so that they never crowd out the others.
    groups = sorted(found, key=lambda group: group.flagged == group.count)[:_MOST_GROUPS]
    payload = {"prompt": prompts.for_model(list(map(triaging.abridged, groups)))}
    ask = calling.Ask(agent, "execute", payload, str(store.home.path), calling.new_correlation_id())
    ask = structs.replace(ask, timeout_secs=settings.triage.timeout_secs)
    plan = await calling.begin(store, settings, ask)
    await following.finish(store, live, [plan.workflow_id])
    answer = await calling.answer(store, plan.id)
    if answer.error:
        raise WorkFailed(answer.error.message)
    if not (verdicts := prompts.read_verdicts(answer.output)):
        raise WorkFailed(f"its answer holds no verdicts. See `orch result {plan.tasks[0].job_id}`.")
    judge = triaging.Judge(agent, is_unattended=True)
    await triaging.classify(store, settings, workflow_id, verdicts, judge, dry_run=False)
    return plan.tasks[0].job_id


async def _run_tool(store: Store, live: LiveSettings, workflow_id: int, name: str) -> int:
    """Run an AI tool that gives its verdicts through orch's MCP server. Return the job's id."""
    settings = live.current()
    tool = settings.triage.tools.get(name)
    command = tool.command if tool else tools.CLAUDE
    if not (program := shutil.which(command[0])):
        raise WorkFailed(
            f"{command[0]} is not on PATH. Install it, or name another with --ai-agent."
        )
    # An empty folder, so that the tool picks up no project's instructions or hooks.
    with tempfile.TemporaryDirectory(dir=store.home.path, prefix="triage-") as folder:
        config = Path(folder, "mcp.json")
        servers = _servers(store.home, settings, workflow_id, name)
        config.write_bytes(msgspec.json.encode({"mcpServers": servers}))
        placeholders = {
            "prompt": prompts.for_tool(workflow_id),
            "mcp_config": str(config),
            "allowed_tools": ",".join(f"mcp__{server}" for server in servers),
        }
        if any("{claude_settings}" in word for word in command):
            placeholders["claude_settings"] = str(login := Path(folder, "settings.json"))
            login.touch(0o600)
            login.write_bytes(msgspec.json.encode(tools.claude_settings(os.environ)))
        words = [
            str(Path(program).absolute()),
            *(_filled(word, placeholders) for word in command[1:]),
        ]
        submitter = structs.replace(
            starting.submitter_here(settings, str(store.home.path / "output")),
            folder=folder,
            direct=Direct(calling.new_correlation_id(), {}),
        )
        graph = _graph(settings, name, shlex.join(words), placeholders)
        call, _ = await starting.start(store, settings, Submission(graph, submitter), RunOptions(1))
        try:
            await following.finish(store, live, [call.id])
        except BaseException:
            with trio.CancelScope(shield=True):
                await canceling.request_cancel(store, call.id)
            raise
    (job,) = await viewing.list_jobs(store, JobFilter(call.id))
    if job.status != "completed":
        # Some tools, such as Claude Code, print their errors on stdout.
        lines = [*last_lines(job.stdout, 1), *last_lines(job.stderr, 1)]
        last = " ".join(settings.scrubbed(line)[:300] for line in lines).strip()
        said = f" It said: {last}" if last else ""
        raise WorkFailed(f"{(job.note or '').rstrip('.')}.{said} See `orch why {job.id}`.")
    return job.id


def _servers(home: Home, settings: Settings, workflow_id: int, name: str) -> dict[str, object]:
    ours = own_command(home, ["mcp"], {"triage": workflow_id, "by": name})
    servers = {**settings.triage.mcp_servers, "orch": McpServer(tuple(ours))}
    return {
        key: {"command": one.command[0], "args": one.command[1:], "env": one.env}
        for key, one in servers.items()
    }


def _filled(word: str, placeholders: dict[str, str]) -> str:
    for key, value in placeholders.items():
        word = word.replace(f"{{{key}}}", value)
    return word


def _graph(settings: Settings, name: str, command: str, placeholders: dict[str, str]) -> Graph:
    rules = settings.triage
    rule = Rule(match_all_exit_codes=True, max_retries=rules.max_attempts, initial_backoff_ms=1_000)
    job = JobSpec(
        "triage",
        command,
        circuit=f"ai:{name}",
        timeout_secs=rules.timeout_secs,
        failure_handler="again",
        env={f"ORCH_{key.upper()}": value for key, value in placeholders.items()},
    )
    handlers = [FailureHandler("again", (rule,))]
    return Graph(WorkflowSpec(f"triage by {name}"), [job], [Links()], handlers=handlers)
