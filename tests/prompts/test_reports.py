"""What the planner makes of the reports of AI runs: retries, fallbacks and budgets."""

import json
from datetime import datetime, timedelta

import msgspec
import pytest
from msgspec import structs

from orchestrator.store import lifecycle
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.graph import copying, creating
from orchestrator.store.queries import events, runs
from protocol.ai_runs import ORDER_VARIABLE, CheckResult, Ending, Order, Report, Tokens
from protocol.prompts import PRESETS, ToolProfile
from protocol.status import Cause
from protocol.units import format_moment
from tests.support.specs import graph_of, job


def add(rounds, name, **keys):
    rounds.call(PROFILES.add, structs.replace(PRESETS[name], **keys), 0)


def prompt(name, **keys):
    return {"name": name, "profile": "claude", "prompt_text": "go", "worktree": True, **keys}


def end(rounds, name, ending, cause=None, **keys):
    report = msgspec.json.encode(Report(ending, **keys)).decode()
    return rounds.end(name, int(ending is not Ending.SUCCESS), cause, report_json=report).step()


def order(rounds, name):
    return msgspec.json.decode(rounds.running[name].variables[ORDER_VARIABLE], type=Order)


def view(rounds, name):
    return runs.get(rounds.db, rounds.job(name).id)


def test_an_order_keeps_its_name_across_attempts_and_resets_but_not_in_a_rerun(rounds):
    add(rounds, "claude", access="edit", model="big")
    rounds.submit([prompt("../A b.lock", check="make test", max_rounds=2), prompt("b")])
    assert rounds.step() == ["../A b.lock", "b"]
    first = order(rounds, "../A b.lock")
    assert first.name.startswith("a-b-lock-1-")
    folder = f"/out/ai_runs/{first.name}"
    assert first == Order(
        folder, first.name, "claude", None, "edit", "big", None, "make test", 2, True
    )
    end(rounds, "../A b.lock", Ending.PASSING_ERROR)
    rounds.step(2)
    assert order(rounds, "../A b.lock") == first
    end(rounds, "../A b.lock", Ending.NEEDS_A_PERSON)
    rounds.call(lifecycle.retry_job, rounds.job("../A b.lock"), "again", None, rounds.now)
    rounds.step()
    assert order(rounds, "../A b.lock") == first
    end(rounds, "../A b.lock", Ending.SUCCESS)
    copy = rounds.call(copying.copy_job, 1, rounds.now)
    rounds.call(lifecycle.start_workflow, copy, None, None, (), rounds.now)
    rounds.attend(copy)
    rounds.step()
    assert order(rounds, "../A b.lock").name.startswith("a-b-lock-3-")


@pytest.mark.parametrize("keys", [{}, {"retries": 5}])
def test_an_error_that_needs_a_person_fails_at_once_without_its_secret(rounds, keys):
    add(rounds, "claude", env={"API_KEY": "sk-123456"})
    rounds.submit([prompt("a", **keys)])
    rounds.step()
    end(rounds, "a", Ending.NEEDS_A_PERSON, message="Bad key sk-123456.")
    assert (rounds.job("a").status, rounds.job("a").note) == ("failed", "Bad key ********")
    assert runs.report_of(rounds.db, 1).message == "Bad key ********."


def test_a_failed_check_is_final_and_says_nothing_against_the_tool(rounds):
    add(rounds, "claude", max_attempts=9)
    rounds.submit([prompt(name, check="false") for name in "abc"])
    for name in rounds.step():
        end(rounds, name, Ending.CHECK_FAILED, check=CheckResult("false", False, 3, "no"))
    assert set(rounds.statuses().values()) == {"failed"}
    assert rounds.job("a").note == 'its check "false" failed after 3 rounds'
    assert rounds.circuit("claude").health == "healthy"


@pytest.mark.parametrize(("stated", "wait"), [(18_000, 18_000), (1e15, 8 * 86_400), (-5, 10)])
def test_a_usage_limit_is_waited_out_until_its_reset_within_bounds(rounds, stated, wait):
    add(rounds, "claude")
    rounds.submit([prompt("a")])
    rounds.step()
    assert end(rounds, "a", Ending.USAGE_LIMIT, resets_at=rounds.now + stated) == []
    assert (format_moment(rounds.now + wait) in rounds.job("a").note) == (stated > 0)
    assert rounds.step(wait - 1) == []
    assert rounds.step(1) == ["a"]


def test_usage_is_summed_over_attempts_and_a_lost_one_counts(rounds):
    add(rounds, "claude")
    rounds.submit([prompt("a")])
    rounds.step()
    tree = {"branch": "orch/a", "base_commit": "abc", "worktree": "/tree"}
    used = {"tokens": Tokens(10, 1), "cost_usd": 0.1}
    end(rounds, "a", None, Cause.LOST, session_id="s", denied=("Edit",), **used, **tree)
    end(rounds, "a", None, Cause.LOST)
    end(rounds, "a", Ending.SUCCESS, denied=("Bash", "Edit"), **used)
    run = view(rounds, "a")
    assert (run.tokens, run.cost_usd, run.session_id) == (Tokens(20, 2), 0.2, "s")
    assert (run.denied, run.branch) == (("Edit", "Bash"), None)


def test_an_unreadable_report_is_no_success(rounds):
    add(rounds, "claude")
    rounds.submit([prompt("a")])
    rounds.step()
    rounds.end("a", report_json="{").step()
    assert "cannot be read" in rounds.job("a").note
    assert view(rounds, "a").status == "retrying"


def test_a_fallback_takes_over_with_its_own_tool_and_variables(rounds):
    add(rounds, "claude", fallback="codex", env={"ONE": "1", "BOTH": "claude"})
    rounds.submit(
        [prompt("a", env={"BOTH": "job"}), job("plain", circuit="claude", depends_on=["a"])]
    )
    rounds.step()
    first = order(rounds, "a")
    assert end(rounds, "a", Ending.USAGE_LIMIT, resets_at=rounds.now + 100) == []
    add(rounds, "codex", fallback="claude", access="edit", env={"TWO": "2", "BOTH": "codex"})
    assert rounds.step() == ["a"]
    assert order(rounds, "a") == structs.replace(first, tool="codex", access="edit")
    variables = rounds.running["a"].variables
    assert [variables.get(name) for name in ("ONE", "TWO", "BOTH")] == [None, "2", "job"]
    assert end(rounds, "a", Ending.SUCCESS) == []  # A command has no fallback.
    run = view(rounds, "a")
    assert (run.profile, run.fallback_from, run.tool) == ("codex", "claude", "codex")
    copy = runs.get(rounds.db, runs.only_job(rounds.db, rounds.call(copying.copy_job, 1, 0)))
    assert (copy.profile, copy.fallback_from, copy.tool) == ("claude", None, "claude")


def test_a_run_stays_at_a_fallback_until_that_is_shut_too(rounds):
    add(rounds, "claude", fallback="mine")
    mine = ToolProfile(name="mine", command="tool", pty=True, retry_on_output="limit")
    rounds.call(PROFILES.add, mine, 0)
    rounds.submit([prompt("a", worktree=False)])
    rounds.step()
    assert end(rounds, "a", Ending.USAGE_LIMIT, resets_at=rounds.now + 100) == ["a"]
    rounds.step(200)
    assert rounds.end("a", cause=Cause.LOST).step() == ["a"]
    assert (rounds.running["a"].command, rounds.running["a"].pty) == ("tool", True)
    assert rounds.end("a", output_tails=("limit",)).step() == ["a"]
    assert (order(rounds, "a").tool, rounds.running["a"].pty) == ("claude", False)


def test_a_run_goes_back_when_its_fallback_is_removed(rounds):
    add(rounds, "claude", fallback="codex")
    add(rounds, "codex")
    rounds.submit([prompt("a")])
    rounds.step()
    end(rounds, "a", Ending.USAGE_LIMIT, resets_at=rounds.now + 100)
    rounds.call(PROFILES.remove, PROFILES.get(rounds.db, "codex"))
    end(rounds, "a", Ending.PASSING_ERROR)
    assert rounds.step(50) == []
    assert rounds.step(50) == ["a"]
    assert order(rounds, "a").tool == "claude"


@pytest.mark.parametrize("budget", [{"daily_budget_usd": 0.8}, {"daily_budget_tokens": 20}])
def test_a_budget_holds_runs_until_midnight_and_is_announced_once(rounds, budget):
    add(rounds, "claude", fallback="codex", max_concurrency=2, **budget)
    add(rounds, "codex")
    rounds.submit([prompt(name) for name in "abcd"])
    rounds.step()
    assert end(rounds, "a", Ending.SUCCESS, cost_usd=0.7, tokens=Tokens(9, 1)) == ["c"]
    assert end(rounds, "b", Ending.SUCCESS, cost_usd=0.1, tokens=Tokens(9, 1)) == []
    assert end(rounds, "c", Ending.SUCCESS, cost_usd=0.1, tokens=Tokens(9, 1)) == []
    [event] = [one for one in events.notable(rounds.db, 0) if one.type == "budget_reached"]
    assert event.payload.items() >= {"cost_usd": 0.8, "tokens": 20, **budget}.items()
    tomorrow = datetime.fromtimestamp(rounds.now).replace(hour=0, minute=0, second=0) + timedelta(1)
    assert rounds.step(tomorrow.timestamp() - rounds.now - 1) == []
    assert rounds.step(1) == ["d"]


def test_a_check_takes_results_and_items_as_data(rounds):
    add(rounds, "claude")
    check = "test {item} = ${results.first}"
    rounds.submit([job("first", result="text"), prompt("a", for_each=["x; y"], check=check)])
    rounds.step()
    assert rounds.end("first", result_json=json.dumps("$(z)")).step() == ["a.0"]
    assert order(rounds, "a.0").check == "test 'x; y' = '$(z)'"


def test_an_edit_keeps_a_run_at_its_fallback_and_a_reset_sends_it_back(rounds):
    add(rounds, "claude", fallback="codex")
    add(rounds, "codex")
    rounds.submit([prompt("a")])
    rounds.step()
    end(rounds, "a", Ending.USAGE_LIMIT, resets_at=rounds.now + 100)
    end(rounds, "a", Ending.NEEDS_A_PERSON)
    rounds.call(creating.rewrite_workflow, 1, graph_of([prompt("a", check="new")]), rounds.now)
    assert view(rounds, "a").tool == "codex"
    rounds.call(lifecycle.retry_job, rounds.job("a"), "again", None, rounds.now)
    rounds.attend(1)
    assert rounds.step(100) == ["a"]
    assert (order(rounds, "a").tool, order(rounds, "a").check) == ("claude", "new")
