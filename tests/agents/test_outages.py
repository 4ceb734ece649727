"""Failure rates, health checks, fallbacks and pauses, in virtual time."""

import pytest

from orchestrator.store import lifecycle
from orchestrator.store.agents import health, plans
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.db.rows import column, scalar
from orchestrator.store.graph.copying import copy_job
from orchestrator.store.graph.creating import rewrite_workflow
from protocol.agents import ErrorClass, Result
from protocol.prompts import ToolProfile
from protocol.status import Cause
from tests.agents.test_circuits import AGENT, ONCE, PATIENT, fail
from tests.support.agents import agent_job
from tests.support.specs import graph_of, handler, sweep

CHECK = "health_check"
OTHERS = "[agents.b]\ncommand = ['x']\n[agents.c]\ncommand = ['x']\nretry.max_attempts = 1\n"
BREAKER = "failure_threshold = 5\ncooldown_ms = 1000\nhealth_check = 'ping'\n"


def row(rounds, name="a"):
    return health.view(name, rounds.circuit(name), health.recent(rounds.db, name))


def pause(rounds, name, *until):
    old = rounds.circuit(name)
    rounds.call(health.save, name, old, old.paused(*until))


def agent_jobs(count):
    return [agent_job("j_{i}", parameters={"i": f"1:{count}"})]


def submit_500(rounds, kind):
    if kind == "agent":
        rounds.configure(f"{AGENT}[agents.a.circuit_breaker]\n{BREAKER}")
        return rounds.submit(agent_jobs(500), slots=2)
    rounds.configure(f"[circuits.a]\n{BREAKER}")
    if kind == "circuit":
        return rounds.submit([sweep("j", 500, circuit="a", failure_handler="h")], 2, **PATIENT)
    rounds.call(PROFILES.add, ToolProfile(name="a", command="tool"), rounds.now)
    keys = {"profile": "a", "prompt_text": "hi", "share_workspace": True}
    return rounds.submit([{"name": "j_{i}", "parameters": {"i": "1:500"}, **keys}], slots=2)


@pytest.mark.parametrize("kind", ["agent", "circuit", "profile"])
@pytest.mark.parametrize("outage_secs", [10, 200])
def test_with_a_health_check_an_outage_under_500_jobs_costs_at_most_7_attempts(
    rounds, kind, outage_secs
):
    submit_500(rounds, kind)
    down, checks = rounds.now + 1, 0
    while not rounds.workflow().complete:
        is_down = down < rounds.now < down + outage_secs
        rounds.step(0.25)
        assert not rounds.prefetched
        for name in list(rounds.running)[:1]:  # One at a time, so that the other is in flight.
            checks += name == CHECK
            rounds.end(name, int(is_down), took=0.01)
    assert rounds.workflow().counts == {"completed": 500}
    assert 5 <= scalar(rounds.db, "SELECT count(*) FROM attempts WHERE cause IS NOT NULL") <= 7
    assert checks >= outage_secs / 2
    assert column(rounds.db, "SELECT id FROM workflows") == [1]
    assert set(column(rounds.db, "SELECT workflow_id FROM events")) == {1, None}


def checking(rounds):
    rounds.configure(f"{ONCE}health_check = 'ping'\ncircuit_breaker.failure_threshold = 1")
    rounds.submit(agent_jobs(3), slots=2)
    rounds.step()
    fail(rounds, "j_1").step()
    assert rounds.end("j_2", result=Result()).step(59) == []  # It was in flight, so it is no probe.
    assert rounds.step(61) == [CHECK]


def test_only_a_check_that_passes_closes_the_circuit(rounds):
    checking(rounds)
    assert rounds.step(100) == []
    assert rounds.end(CHECK, 152, Cause.TIMEOUT).step() == []
    assert row(rounds).last_error == "its health check failed: timed out after 30s"
    assert plans.dead_letters(rounds.db)[0].name == "j_1" and row(rounds).recent_calls == 2
    assert rounds.step(60) == [CHECK]
    assert rounds.end(CHECK, result=Result()).step() == ["j_3"]


def test_a_check_that_was_handed_back_or_interrupted_goes_again(rounds):
    checking(rounds)
    rounds.running.clear()
    assert rounds.step() == [CHECK]
    assert rounds.end(CHECK, None, Cause.INTERRUPTED).step() == [CHECK]


def test_a_check_in_flight_does_not_end_a_pause(rounds):
    checking(rounds)
    pause(rounds, "a")
    assert rounds.end(CHECK, result=Result()).step() == rounds.step(10**6) == []


def test_a_pause_outlasts_calls_in_flight_and_ends_with_a_probe(rounds):
    rounds.configure(ONCE)
    rounds.submit(agent_jobs(5), slots=2)
    rounds.step()
    pause(rounds, "a", rounds.now + 600)
    assert fail(rounds.end("j_1", result=Result()), "j_2").step() == rounds.step(599) == []
    assert rounds.step(2) == ["j_3"]
    assert rounds.end("j_3", result=Result()).step() == ["j_4", "j_5"]
    assert not rounds.circuit("a").is_manual


@pytest.mark.parametrize(("rate", "calls"), [("circuit_breaker.failure_rate = 0.5", 21), ("", 60)])
def test_failing_every_other_call_trips_a_failure_rate_though_each_retry_succeeds(
    rounds, rate, calls
):
    rounds.configure(f"{AGENT}retry.initial_backoff_ms = 0\n{rate}")
    rounds.submit(agent_jobs(30), slots=1)
    made = 0
    while started := rounds.step():
        made += 1
        fail(rounds, started[0]) if made % 2 else rounds.end(started[0], result=Result())
    assert made == calls
    assert (row(rounds).recent_calls, row(rounds).failure_rate) == (20, 0.5)


def test_a_circuit_that_has_closed_needs_a_new_window_to_open_by_its_rate(rounds):
    rounds.configure("[circuits.a]\nfailure_rate = 0.5\nwindow = 2")
    rounds.submit([sweep("j", 9, circuit="a")], slots=1)
    rounds.step()
    rounds.end("j_1").step()
    assert rounds.end("j_2", 1).step() == []
    assert rounds.step(61) == ["j_3"]
    rounds.end("j_3").step()
    assert rounds.end("j_4", 1).step() == ["j_5"]
    assert rounds.end("j_5", 1).step() == []


def test_a_health_row_has_the_latencies_and_the_last_error_without_its_secret(rounds):
    rounds.configure(f"{ONCE}env.TOKEN = 'hunter2222'")
    rounds.submit(agent_jobs(20), slots=20)
    rounds.step()
    for n in range(1, 20):
        rounds.end(f"j_{n}", took=n, result=Result())
    rounds.end("j_20", 1, took=20, error="refused hunter2222").step()
    found = row(rounds)
    assert (found.latency_p50_ms, found.latency_p95_ms) == (10_000, 19_000)
    assert (found.failure_rate, found.last_error) == (0.05, "refused ********")


def test_a_slip_of_the_caller_counts_nowhere_and_does_not_fall_back(rounds):
    rounds.configure(f"{ONCE}fallback = ['b']\n{OTHERS}")
    rounds.submit([agent_job("t", circuit="db")])
    rounds.step()
    assert rounds.end("t", 1, spares_health=True).step() == []
    for name in ("a", "db"):
        assert (row(rounds, name).health, row(rounds, name).recent_calls) == ("healthy", 0)


def agents_tried(rounds, kind=ErrorClass.BACKEND_FAILURE):
    tried = []
    while rounds.step() or rounds.step(10):
        tried.append(rounds.job("t").agent)
        fail(rounds, "t", kind)
    return "".join(tried)


def test_each_fallback_gets_its_own_retries_and_a_reset_or_a_rerun_starts_again(rounds):
    rounds.configure(f"{AGENT}retry.max_attempts = 2\nfallback = ['b', 'c']\n{OTHERS}")
    rounds.submit([agent_job("t")])
    assert agents_tried(rounds) == "aabbbc"
    assert [rounds.circuit(name).consecutive_failures for name in "abc"] == [1, 1, 1]
    assert plans.dead_letters(rounds.db)[0].agent_id == "c"
    copy = rounds.call(copy_job, 1, rounds.now)
    assert plans.find(rounds.db, str(copy)).tasks[0].agent_id == rounds.job("2").agent == "a"
    rounds.call(lifecycle.reset_jobs, 1, [1], "again", rounds.now)
    assert plans.find_task(rounds.db, "1").agent_id == rounds.job("1").agent == "a"


def test_an_invalid_request_does_not_fall_back(rounds):
    rounds.configure(f"{AGENT}fallback = ['b']\n{OTHERS}")
    rounds.submit([agent_job("t")])
    assert agents_tried(rounds, ErrorClass.INVALID_REQUEST) == "a"


def test_a_failure_handler_comes_after_the_fallbacks_and_starts_again(rounds):
    rounds.configure(f"{ONCE}fallback = ['c']\n{OTHERS}")
    rule = {"exit_codes": [1], "max_retries": 2}
    rounds.submit([agent_job("t", failure_handler="h")], **handler(rule))
    assert agents_tried(rounds) == "acac"


def test_jobs_pass_over_open_circuits_only_for_as_long_as_they_are_open(rounds):
    rounds.configure(f"{AGENT}fallback = ['b', 'c']\n{OTHERS}")
    for name, seconds in (("a", 100), ("b", 1000), ("c", 10)):
        pause(rounds, name, rounds.now + seconds)
    rounds.submit(agent_jobs(3), slots=1)
    assert rounds.step() == []
    assert rounds.step(11) == ["j_1"]
    assert rounds.end("j_1", result=Result()).step() == ["j_2"]
    assert rounds.end("j_2", result=Result()).step(100) == ["j_3"]
    assert [task.agent_id for task in plans.find(rounds.db, "1").tasks] == ["c", "c", "a"]


def direct_call(rounds, name):
    workflow = rounds.submit([agent_job(name)], slots=1)
    rounds.db.execute("UPDATE workflows SET is_direct = 1 WHERE id = ?", (workflow,))


def test_direct_calls_fall_back_while_another_is_the_probe_and_fail_if_all_are_open(rounds):
    rounds.configure(f"{AGENT}fallback = ['b']\n{OTHERS}")
    pause(rounds, "a", rounds.now + 10)
    direct_call(rounds, "paused")
    assert rounds.step() == ["paused"]
    direct_call(rounds, "probe")
    direct_call(rounds, "other")
    assert rounds.step(11) + rounds.step() == ["probe", "other"]
    assert [rounds.job(name).agent for name in ("paused", "probe", "other")] == ["b", "a", "b"]
    pause(rounds, "b")
    direct_call(rounds, "last")
    assert (rounds.step(), rounds.job("last").reason) == ([], "rejected")


def test_a_direct_call_during_a_health_check_is_refused(rounds):
    checking(rounds)
    direct_call(rounds, "call")
    assert (rounds.step(), rounds.job("call").reason) == ([], "rejected")


def test_an_edit_of_the_workflow_keeps_the_agent_that_answered(rounds):
    rounds.configure(f"{AGENT}fallback = ['b']\n{OTHERS}")
    pause(rounds, "a")
    rounds.submit([agent_job("t")])
    rounds.step()
    rounds.end("t", result=Result()).step()
    rounds.call(rewrite_workflow, 1, graph_of([agent_job("t"), agent_job("new")]), rounds.now)
    assert [task.agent_id for task in plans.find(rounds.db, "1").tasks] == ["b", "a"]
    assert rounds.job("t").agent == "b"
