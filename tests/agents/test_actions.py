"""Listing an agent's actions, from the command line and over HTTP."""

import json

import pytest

from tests.support.agents import configure


def answering(**response):
    script = r"""sed -E 's/.*"request_id":("[^"]*").*/{"request_id":\1,%s/'"""
    return json.dumps(["bash", "-c", script % json.dumps(response)[1:]])


def test_a_built_in_agent_lists_its_actions_with_their_schemas(server, orch):
    listed = orch.json("agents", "actions", "obsidian_agent")
    assert listed == server.get("/agents/obsidian_agent/actions").json()
    search = listed[-1]
    assert search["name"] == "search_notes" and search["input_schema"]["required"] == ["query"]
    assert all(one["description"] for one in listed)
    assert "query [limit]" in orch("agents", "actions", "obsidian_agent").stdout


@pytest.mark.parametrize(
    "response",
    [
        {"status": "error", "code": 501, "error": "no such action"},
        {"status": "success", "code": 0, "result": {"data": "It is noon"}},
    ],
)
def test_an_agent_that_cannot_tell_is_said_to_be_one(server, orch, response):
    configure(orch, command=answering(**response))
    assert '"a" cannot tell its actions' in orch("agents", "actions", "a", code=2).stderr
    assert server.get("/agents/a/actions").status_code == 409


def test_a_failed_call_and_an_unknown_agent_are_told_apart(server, orch):
    configure(orch, "retry.max_attempts = 1", answering(status="error", code=504, error="slow"))
    assert 'actions of "a": slow' in orch("agents", "actions", "a", code=1).stderr
    assert server.get("/agents/a/actions").status_code == 504
    assert 'Did you mean "git_agent"?' in orch("agents", "actions", "git_agnt", code=2).stderr
    assert server.get("/agents/nobody/actions").status_code == 404
