"""The how-to pages on circuits, triage, MCP servers and AI runs go as they show."""

import json

import pytest

from tests.support.manual import ROOT
from tests.support.orch import cannot_run
from tests.support.repositories import Repository
from tests.support.sessions import follow

HOW_TO = ROOT / "docs/how-to"


def replay_claude(orch, answer, edit=""):
    """Put a `claude` on the PATH that runs the shell text `edit`, and replays a recorded answer."""
    recordings = json.loads((ROOT / "tests/prompts/streams/claude.json").read_text())
    stream = "\n".join(map(json.dumps, recordings["answer"]["stdout"]))
    stream = stream.replace(r"Hello.\nYou've hit your usage limit", answer)
    program = orch.folder.parent / "bin/claude"
    program.parent.mkdir()
    program.write_text(f"#!/bin/bash\ncat > /dev/null\n{edit}\ncat <<'END'\n{stream}\nEND\n")
    program.chmod(0o755)
    orch.env["PATH"] = f"{program.parent}:{orch.env['PATH']}"


@pytest.mark.parametrize("page", ["circuits.md", "triage.md"])
def test_the_page_goes_as_shown(orch, page):
    follow(HOW_TO / page, orch)


def test_the_page_on_prompts_goes_as_shown(orch):
    replay_claude(orch, "This project prints a greeting.")
    follow(HOW_TO / "prompts.md", orch)


@pytest.mark.real
def test_the_page_on_worktrees_goes_as_shown(orch):
    readme = "It prints a greeting.\n"
    (orch.folder / "README.md").write_text(readme)
    Repository(orch.folder)
    replay_claude(orch, "I added a title to README.md.", r"sed -i '1i # App\n' README.md")
    follow(HOW_TO / "worktrees.md", orch)
    assert orch.read("README.md") == readme


@pytest.mark.real
def test_the_page_on_mcp_servers_goes_as_shown(orch):
    programs = ROOT / ".mcp-servers/bin"
    if not (programs / "mcp-server-time").exists():
        cannot_run("The MCP servers are not installed. Run `make .mcp-servers/installed`.")
    orch.env["PATH"] += f":{programs}"
    follow(HOW_TO / "mcp-agents.md", orch)
