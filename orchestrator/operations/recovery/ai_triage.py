"""Asks an AI for verdicts. The call is an ordinary job, so it has limits, retries and a log."""

import json
import re
import shlex
import shutil
import tempfile
from pathlib import Path

import trio
from msgspec import structs

from config.home import Home
from config.loading import LiveSettings
from config.settings import McpServer, Settings
from orchestrator.log_files import last_lines
from orchestrator.operations.agents import calling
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
from protocol import lazy
from protocol.errors import InvalidInput, OrchError, WorkFailed, quoted, suggest
from protocol.recovery import VerdictView
from protocol.views import JobView

_MOST_GROUPS = 30
_LAST_LINES = 50
_ERROR = lazy.regex(r"\W*\w*error\b", re.IGNORECASE)


def check_name(name: str, settings: Settings) -> None:
    """Raise InvalidInput unless `name` is a known AI tool or agent."""
    known = [*tools.BUILT_IN, *settings.triage.tools, *settings.agents]
    if name not in known:
        remedy = suggest(name, known, f"Add [triage.tools.{name}] to the settings.")
        raise InvalidInput(f"--ai-agent: {quoted(name)} is no AI tool or agent.{remedy}")


async def consult(
    store: Store, settings: LiveSettings, workflow_id: int, name: str
) -> list[VerdictView]:
    """Ask an AI to triage pending_failed jobs, and return its verdicts.

    Raise WorkFailed if it gives none.
    """
    check_name(name, settings.current())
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
    # An empty folder, so that the tool picks up no project's instructions or hooks.
    with tempfile.TemporaryDirectory(dir=store.home.path, prefix="triage-") as folder:
        servers = _servers(store.home, settings, workflow_id, name)
        start = tools.Start(tool.command) if tool else tools.BUILT_IN[name](Path(folder), servers)
        command = start.command
        if not (program := shutil.which(command[0])):
            raise WorkFailed(
                f"{command[0]} is not on PATH. Install it, or name another with --ai-agent."
            )
        config = json.dumps({"mcpServers": servers})
        placeholders = {
            "prompt": prompts.for_tool(workflow_id),
            "mcp_config": tools.write_private(Path(folder, "mcp.json"), config),
            "allowed_tools": ",".join(f"mcp__{server}" for server in servers),
        }
        words = [
            str(Path(program).absolute()),
            *(_filled(word, placeholders) for word in command[1:]),
        ]
        submitter = structs.replace(
            starting.submitter_here(settings, str(store.home.path / "output")),
            folder=folder,
            direct=Direct(calling.new_correlation_id(), {}),
        )
        env = {f"ORCH_{key.upper()}": value for key, value in placeholders.items()} | start.env
        graph = _graph(settings, name, shlex.join(words), env)
        call, _ = await starting.start(store, settings, Submission(graph, submitter), RunOptions(1))
        try:
            await following.finish(store, live, [call.id])
        except BaseException:
            with trio.CancelScope(shield=True):
                await canceling.request_cancel(store, call.id)
            raise
    (job,) = await viewing.list_jobs(store, JobFilter(call.id))
    if job.status != "completed":
        said = f" It said: {last}" if (last := _last_words(job, settings)) else ""
        raise WorkFailed(f"{(job.note or '').rstrip('.')}.{said} See `orch why {job.id}`.")
    return job.id


def _last_words(job: JobView, settings: Settings) -> str:
    """Return a failed tool's own message. Claude Code prints that on stdout."""
    found = []
    for path in (job.stdout, job.stderr):
        lines = [line.strip() for line in last_lines(path, _LAST_LINES) if line.strip()]
        errors = [line for line in lines if _ERROR.match(line)]  # A stack trace may follow one.
        found += (errors or lines)[-1:]
    return " ".join(settings.scrubbed(line)[:400] for line in found)


def _servers(home: Home, settings: Settings, workflow_id: int, name: str) -> tools.Servers:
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


def _graph(settings: Settings, name: str, command: str, env: dict[str, str]) -> Graph:
    rules = settings.triage
    rule = Rule(match_all_exit_codes=True, max_retries=rules.max_attempts, initial_backoff_ms=1_000)
    job = JobSpec(
        "triage",
        command,
        circuit=f"ai:{name}",
        timeout_secs=rules.timeout_secs,
        failure_handler="again",
        env=env,
    )
    handlers = [FailureHandler("again", (rule,))]
    return Graph(WorkflowSpec(f"triage by {name}"), [job], [Links()], handlers=handlers)
