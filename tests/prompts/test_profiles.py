import pytest

from orchestrator.store.db.named_tables import PROFILES
from protocol.prompts import ToolProfile
from protocol.status import Cause
from tests.support.specs import job


def prompted(rounds, names, share=True, **keys):
    rounds.call(PROFILES.add, ToolProfile(name="ai", command="tool", **keys), 0)
    own = {"profile": "ai", "prompt_text": "go", "share_workspace": share}
    rounds.submit([{"name": name, **own} for name in names])


def test_runs_in_one_workspace_go_one_at_a_time_across_workflows(rounds):
    prompted(rounds, "ab", share=False)
    rounds.submit([job("c", workspace="/tmp/.."), job("d", workspace="/tmp"), job("e")])
    assert sorted(rounds.step()) == ["a", "d", "e"]
    assert rounds.end("a").step() == ["b"]
    assert rounds.end("b").step() == ["c"]


def test_a_profile_limits_how_many_run_at_once(rounds):
    prompted(rounds, "abc", max_concurrency=2)
    assert rounds.step() == ["a", "b"]
    assert rounds.end("b").step() == ["c"]


def test_a_failure_is_retried_with_backoff_and_counts_once(rounds):
    prompted(rounds, "a")
    rounds.step()
    for wait in (1, 2):
        assert rounds.end("a", 1).step() == rounds.step(wait - 0.1) == []
        assert rounds.step(0.2) == ["a"]
    rounds.end("a", 1).step()
    assert (rounds.job("a").status, rounds.circuit("ai").consecutive_failures) == ("failed", 1)


@pytest.mark.parametrize(("most", "status"), [(None, "terminated"), (2, "ready")])
def test_a_timeout_is_retried_only_if_the_profile_says_how_often(rounds, most, status):
    prompted(rounds, "a", max_attempts=most)
    rounds.step()
    rounds.end("a", cause=Cause.TIMEOUT).step()
    assert rounds.job("a").status == status


def test_a_usage_limit_is_waited_out_with_ever_rarer_probes(rounds):
    prompted(rounds, "a", retry_on_output="limit")
    rounds.step()
    waits = []
    for _ in range(11):
        assert rounds.end("a", output_tails=("", "at the limit")).step() == []
        waits.append(rounds.circuit("ai").open_until - rounds.now)
        assert rounds.step(waits[-1]) == ["a"]
    assert waits == [10, 20, 40, 80, 160, 320, 640, 1280, 2560, 3600, 3600]
    rounds.end("a", output_tails=("done",)).step()
    assert (rounds.job("a").status, rounds.circuit("ai").health) == ("completed", "healthy")


def test_usage_limits_leave_the_ordinary_retries_unspent(rounds):
    prompted(rounds, "a", retry_on_output="limit")
    for _ in range(4):
        assert rounds.step(3600) == ["a"]
        rounds.end("a", output_tails=("limit",)).step()
    for _ in range(3):
        assert rounds.step(3600) == ["a"]
        rounds.end("a", 1).step()
    assert rounds.job("a").status == "failed"
