"""`if`, `always`, `allow_failure`, approvals and `--after`, on the planner's own clock."""

import pytest

from orchestrator.spec.conditions import read_condition
from orchestrator.store import lifecycle
from protocol.status import Cause
from tests.support.specs import job


def when(name, condition, **keys):
    return job(name, **{"if": condition}, **keys)


def reset(rounds, *names):
    ids = [rounds.job(name).id for name in names]
    rounds.call(lifecycle.reset_jobs, 1, ids, "reset", rounds.now)
    rounds.call(lifecycle.start_workflow, 1, None, None, (), rounds.now)
    rounds.attend(1)


@pytest.mark.parametrize(
    ("text", "holds"),
    [
        ("results.a.items > 1 and results.a.list[-1] == 'z'", True),
        ("len(results['a'].list) % 2 == 1 or inputs.mode in ['full']", False),
        ("not results.a.nothing and results.a.nothing == null", True),
    ],
)
def test_a_condition_reads_json(text, holds):
    result = {"items": 2, "list": ["y", "z"], "nothing": None}
    assert read_condition(text).holds({"results": {"a": result}, "inputs": {"mode": "q"}}) is holds


@pytest.mark.parametrize(
    "text", ["__import__('os')", "inputs.a.upper()", "9 ** 9", "a && b", "status.a == 'done'", "x"]
)
def test_anything_else_is_refused(text):
    with pytest.raises(ValueError, match=r"\.$"):
        read_condition(text)


def test_a_skip_reaches_dependants_but_not_always_jobs_and_a_reset_undoes_it(rounds):
    last = job("last", depends_on=["after"], always=True)
    rounds.submit([job("a"), when("b", "results.a > 0"), job("after", depends_on=["b"]), last])
    rounds.step()
    assert rounds.end("a", result_json="0").step() == ["last"]
    assert [rounds.job(name).reason for name in ("b", "after")] == ["skipped", "skipped"]
    rounds.end("last").step()
    assert rounds.workflow().skipped == 2 and rounds.workflow().complete
    reset(rounds, "a")
    assert rounds.step() == ["a"] and rounds.end("a", result_json="1").step() == ["b"]
    assert rounds.end("b").step() == ["after"] and rounds.end("after").step() == ["last"]


@pytest.mark.parametrize(
    ("ending", "runs"), [({}, []), ({"code": 1}, ["b"]), ({"cause": Cause.TIMEOUT}, ["b"])]
)
def test_a_condition_on_a_status_decides_in_place_of_the_failure(rounds, ending, runs):
    rounds.submit([job("a"), when("b", 'status.a == "failed"')])
    rounds.step()
    assert rounds.end("a", **ending).step() == runs


def test_a_condition_that_cannot_be_decided_fails_its_job(rounds):
    rounds.submit([job("a"), when("b", "results.a > 0")])
    rounds.step()
    rounds.end("a", result_json='"3"').step()
    assert rounds.job("b").status == "failed" and "int()" in rounds.job("b").note


def test_an_allowed_failure_cancels_nothing_and_gives_null(rounds):
    rounds.submit(
        [job("a", allow_failure=True), job("b", "echo ${results.a}")], use_pending_failed=True
    )
    rounds.step()
    assert rounds.end("a", 1).step() == ["b"] and rounds.running["b"].command == "echo null"
    rounds.end("b").step()
    assert (rounds.workflow().allowed_failures, rounds.workflow().failures) == (1, 0)


@pytest.mark.parametrize(("force", "runs"), [(False, ["clean"]), (True, [])])
def test_always_runs_after_a_cancel_unless_it_is_forced(rounds, force, runs):
    rounds.submit(
        [job("a"), job("b", depends_on=["a"]), job("clean", depends_on=["b", "a"], always=True)]
    )
    rounds.step()
    rounds.call(lifecycle.cancel, 1, None, rounds.now, force)
    assert rounds.step() == []
    assert rounds.end("a", cause=Cause.CANCELED).step() == runs


def test_an_approval_waits_with_no_process_until_its_timeout(rounds):
    ask = {"name": "ask", "approval": "Send ${results.a} rows?", "timeout_secs": 60}
    rounds.submit([job("a"), ask, job("b", depends_on=["ask"])], job_defaults={"timeout_secs": 1})
    rounds.step()
    assert rounds.end("a", result_json="7").step() == []
    assert rounds.job("ask").note == "Send 7 rows?" and rounds.workflow().settled
    rounds.call(lifecycle.start_workflow, 1, None, None, (), rounds.now + 30)
    rounds.step(59)
    assert rounds.workflow().awaiting_approval == 1
    rounds.step(2)
    assert rounds.statuses() == {"a": "completed", "ask": "terminated", "b": "canceled"}


def test_a_workflow_begins_when_the_one_before_it_has_ended(rounds):
    rounds.submit([job("first")])
    rounds.submit([job("second")], after=1)
    assert rounds.step() == ["first"] and not rounds.workflow(2).settled
    assert rounds.end("first", 1).step() == ["second"]
