import pytest

from orchestrator.store import lifecycle
from protocol.status import Cause
from tests.support.specs import handler, job


def attempts_until_final(rounds, code, cause=None):
    count = 0
    while rounds.step() == ["a"]:
        count += 1
        rounds.end("a", code, cause)
    return count, rounds.job("a").status


def test_max_retries_counts_the_first_attempt(rounds):
    rounds.submit([job("a", failure_handler="h")], **handler({"exit_codes": [7]}))
    assert attempts_until_final(rounds, 7) == (3, "failed")


@pytest.mark.parametrize("order", [1, -1])
def test_a_specific_code_beats_a_catch_all_in_any_order(rounds, order):
    rules = [
        {"match_all_exit_codes": True, "max_retries": 5},
        {"exit_codes": [7], "max_retries": 2},
    ]
    rounds.submit([job("a", failure_handler="h")], **handler(*rules[::order]))
    assert attempts_until_final(rounds, 7) == (2, "failed")


def test_rules_apply_to_terminated_jobs_by_the_workflows_own_code(rounds):
    rounds.submit(
        [job("a", failure_handler="h", timeout_secs=1)],
        execution_config={"timeout_exit_code": 99},
        **handler({"exit_codes": [99], "max_retries": 2}),
    )
    assert attempts_until_final(rounds, 143, Cause.TIMEOUT) == (2, "failed")
    assert rounds.job("a").exit_code == 99


def test_a_backoff_doubles_and_holds_no_slot(rounds):
    rule = {"exit_codes": [1], "initial_backoff_ms": 1000, "max_backoff_ms": 1500}
    rounds.submit([job("a", failure_handler="h"), job("b")], slots=1, **handler(rule))
    rounds.step()
    assert rounds.end("a", 1).step() == ["b"]
    assert rounds.end("b").step(0.9) == []
    assert rounds.orders.report_within == pytest.approx(0.1)
    assert rounds.step(0.1) == ["a"]
    assert rounds.end("a", 1).step() == rounds.step(1.4) == []
    assert rounds.step(0.2) == ["a"]


def test_the_retry_is_reserved_first_and_starts_after_even_a_failed_script(rounds):
    rule = {"exit_codes": [1], "recovery_script": "mend", "max_retries": 2}
    rounds.submit([job("a", failure_handler="h")], **handler(rule))
    rounds.step()
    (script,) = rounds.end("a", 1).step()
    assert (rounds.job("a").status, rounds.job("a").attempt_id) == ("ready", 2)
    assert rounds.step() == []
    assert rounds.end(script, 1).step() == ["a"]
    assert rounds.end("a", 1).step() == []  # No script runs for a retry that will not happen.


def test_an_unmatched_exit_parks_the_job_and_keeps_dependants_blocked(rounds):
    jobs = [
        job("a", failure_handler="h"),
        job("b", depends_on=["a"]),
        job("c", failure_handler="h"),
    ]
    rounds.submit(jobs, use_pending_failed=True, **handler({"exit_codes": [9], "max_retries": 1}))
    rounds.step()
    rounds.end("a", 1).end("c", 9).step()
    assert rounds.statuses() == {"a": "pending_failed", "b": "blocked", "c": "failed"}
    assert rounds.workflow().settled and not rounds.workflow().complete


@pytest.mark.parametrize(("budget", "runs"), [(0, 1), (3, 4)])
def test_lost_attempts_have_their_own_budget(rounds, budget, runs):
    rounds.submit([job("a", max_lost_attempts=budget)])
    assert attempts_until_final(rounds, None, Cause.LOST) == (runs, "failed")


def test_an_attempt_lost_past_its_window_is_a_timeout(rounds):
    rounds.submit([job("a", timeout_secs=10)])
    rounds.step()
    assert rounds.end("a", None, Cause.LOST, took=11).step() == []
    assert (rounds.job("a").status, rounds.job("a").exit_code) == ("terminated", 152)


def test_an_interruption_spends_no_retry(rounds):
    rounds.submit([job("a", failure_handler="h")], **handler({"exit_codes": [1], "max_retries": 2}))
    rounds.step()
    rounds.call(lifecycle.pause_workflow, 1, False)
    assert rounds.end("a", 143, Cause.INTERRUPTED).step() == []
    rounds.call(lifecycle.start_workflow, 1, None, None, (), rounds.now)
    assert attempts_until_final(rounds, 1) == (2, "failed")


def test_a_job_that_fails_as_it_is_canceled_is_not_retried(rounds):
    rounds.submit([job("a", failure_handler="h")], **handler({"exit_codes": [1]}))
    rounds.step()
    rounds.call(lifecycle.cancel, 1, None, rounds.now)
    assert rounds.end("a", 1).step() == []
    assert rounds.statuses() == {"a": "canceled"}


def test_a_step_of_the_wall_clock_ends_no_running_job(rounds):
    rounds.submit([job("a", timeout_secs=60)])
    rounds.step()
    for step in (86_400, -2 * 86_400):
        rounds.step(step)
        assert (rounds.job("a").status, rounds.orders.stop) == ("running", [])
