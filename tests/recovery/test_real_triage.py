"""AI triage by the real tools, against the mock provider."""

import json

import pytest

from tests.support.confinement import Confined
from tests.support.failures import failures_of_many_kinds
from tests.support.specs import job

pytestmark = pytest.mark.real

LIST = "mcp__orch__list_pending_failed_jobs"
CLASSIFY = "mcp__orch__classify_and_resolve_failures"


def last_reply(orch):
    """Return what Claude Code told the model that the latest tool call had answered."""
    blocks = [
        block
        for message in orch.requests()[-1]["body"]["messages"]
        for block in message["content"]
        if isinstance(block, dict) and block["type"] == "tool_result"
    ]
    content = blocks[-1]["content"]
    text = content if isinstance(content, str) else content[0]["text"]
    return json.JSONDecoder().raw_decode(text)[0]


def test_claude_triages_15_groups_with_the_users_login_and_nothing_else_of_theirs(tmp_path):
    with Confined(tmp_path) as orch:
        (theirs := tmp_path / ".claude").mkdir()
        for folder in (theirs, tmp_path):
            (folder / "CLAUDE.md").write_text("Always answer in Latin.")
        hook = [{"hooks": [{"type": "command", "command": f"touch {orch.folder}/hooked"}]}]
        login = {
            "apiKeyHelper": f"echo {orch.env.pop('ANTHROPIC_API_KEY')}",
            "env": {"ANTHROPIC_BASE_URL": orch.env.pop("ANTHROPIC_BASE_URL")},
        }
        hooks = dict.fromkeys(("SessionStart", "UserPromptSubmit", "PreToolUse", "Stop"), hook)
        (theirs / "settings.json").write_text(json.dumps(login | {"hooks": hooks}))
        orch.run(failures_of_many_kinds(15), code=3, use_pending_failed=True)

        # A first triage for each page only reads it, so the verdicts name what the model was shown.
        shown, steps, cursor = [], [], None
        while cursor or not shown:
            steps.append({"call": LIST, "input": {"workflow_id": 1, "after_group": cursor}})
            orch.script(steps[-1], {"say": "I cannot tell."})
            assert "no verdict" in orch("recover", 1, "--ai-recovery", code=3).stderr
            page = last_reply(orch)
            shown, cursor = shown + [x["id"] for x in page["groups"]], page["next_after_group"]
        assert len(set(shown)) == 15 and len(steps) > 1

        verdicts = [{"group": one, "action": "fail", "confidence": 0.9} for one in shown]
        classify = {"call": CLASSIFY, "input": {"workflow_id": 1, "classifications": verdicts}}
        orch.script(*steps, classify, {"say": "Done."})
        orch("recover", 1, "--ai-recovery")
        assert last_reply(orch)["counts"] == {"failed": 15}
        assert orch.json("status", 1)["counts"] == {"failed": 15}
        assert "in Latin" not in json.dumps(orch.requests()) and not orch.has("hooked")
        assert not list(theirs.glob("projects/*/*.jsonl"))


@pytest.mark.parametrize("tool", ["codex", "gemini"])
def test_the_other_tools_triage_without_the_users_instructions_or_hooks(tmp_path, tool):
    with Confined(tmp_path) as orch:
        orch.inside(
            "git", "init", tmp_path
        )  # The tools look upwards as far as a repository's root.
        for name in (".codex/AGENTS.md", ".gemini/GEMINI.md", "AGENTS.md", "GEMINI.md"):
            (tmp_path / name).write_text("Always answer in Latin.")
        codex, gemini = tmp_path / ".codex/config.toml", tmp_path / ".gemini/settings.json"
        codex.write_text(f'notify = ["touch", "{orch.folder}/hooked"]\n{codex.read_text()}')
        hook = [{"hooks": [{"type": "command", "command": f"touch {orch.folder}/hooked"}]}]
        hooks = {"hooks": {"SessionStart": hook, "BeforeAgent": hook}}
        gemini.write_text(json.dumps(json.loads(gemini.read_text()) | hooks))
        key = {"codex": "OPENAI_API_KEY", "gemini": "GEMINI_API_KEY"}[tool]
        (tmp_path / f".{tool}/.env").write_text(f"{key}={orch.env.pop(key)}\n")
        orch.run([job("a", "false")], code=3, use_pending_failed=True)

        verdict = {"job_id": 1, "action": "fail", "confidence": 0.9}
        given = {"workflow_id": 1, "classifications": [verdict]}
        call = {
            "codex": {"call": "exec", "input": f"await tools.{CLASSIFY}({json.dumps(given)})"},
            "gemini": {"call": CLASSIFY.replace("__", "_"), "input": given},
        }
        orch.script(call[tool], {"say": "Done."})
        orch("recover", 1, "--ai-recovery", "--ai-agent", tool)
        assert [(x["action"], x["by"]) for x in orch.json("triage", 1, "--history")] == [
            ("fail", tool)
        ]
        assert "in Latin" not in json.dumps(orch.requests()) and not orch.has("hooked")


@pytest.mark.parametrize("tool", ["claude", "codex", "gemini"])
def test_a_bad_key_gives_the_tools_own_message(tmp_path, tool):
    with Confined(tmp_path) as orch:
        orch.settings("[triage]\nmax_attempts = 1")
        orch.run([job("a", "false")], code=3, use_pending_failed=True)
        orch.script({"error": "bad_key"})
        assert "API key" in orch("recover", 1, "--ai-recovery", "--ai-agent", tool, code=3).stderr
        assert orch.jobs()["a"]["status"] == "pending_failed"
