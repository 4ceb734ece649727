"""Agents' retries and all breakers, in virtual time."""

import pytest

from config.settings import RUNNER
from orchestrator.store import lifecycle
from protocol.agents import AgentError, ErrorClass, Result
from protocol.status import Cause
from resilience.breaker import Circuit
from tests.support.agents import agent_job
from tests.support.specs import handler, job, sweep

AGENT = "[agents.a]\ncommand = ['x']\n"
ONCE = AGENT + "retry.max_attempts = 1\n"
DATABASE = "[circuits.db]\nfailure_threshold = 2\ncooldown_ms = 1000\n"
PATIENT = handler({"match_all_exit_codes": True, "max_retries": 3})


def fail(rounds, name, kind=ErrorClass.BACKEND_FAILURE, **more):
    return rounds.end(name, 1, agent_error=AgentError(kind, "no", **more))


def waits(rounds, **more):
    """Fail the job `t` for as long as it is retried, and return each backoff."""
    found = []
    while rounds.step(found[-1] if found else 0) == ["t"]:
        fail(rounds, "t", **more).step()
        if due := rounds.job("t").not_before:
            found.append(round(due.timestamp() - rounds.now, 3))
    return found


def test_the_defaults_are_3_attempts_and_500_ms_doubling(rounds):
    rounds.configure(AGENT)
    rounds.submit([agent_job("t")])
    assert waits(rounds) == [0.5, 1]
    assert rounds.job("t").status == "failed"
    assert rounds.circuit("a") == Circuit(1, rounds.now - 1, None, None)  # One, and not three.


def test_the_backoff_is_capped_at_5000_ms(rounds):
    rounds.configure(AGENT + "retry.max_attempts = 7")
    rounds.submit([agent_job("t")])
    assert waits(rounds) == [0.5, 1, 2, 4, 5, 5]


@pytest.mark.parametrize(("asked", "expected"), [(700, [0.7, 1]), (10**12, [60, 60])])
def test_retry_after_lengthens_a_wait_up_to_a_cap(rounds, asked, expected):
    rounds.configure(AGENT)
    rounds.submit([agent_job("t")])
    assert waits(rounds, retry_after_ms=asked) == expected


@pytest.mark.parametrize("kind", [ErrorClass.INVALID_REQUEST, ErrorClass.ACTION_NOT_SUPPORTED])
def test_the_callers_own_faults_are_never_retried_but_do_count(rounds, kind):
    rounds.configure(AGENT)
    rounds.submit([agent_job("t")])
    assert waits(rounds, kind=kind) == []
    assert rounds.circuit("a").health == "degraded"


def test_ignored_classes_do_not_count(rounds):
    rounds.configure(AGENT + "circuit_breaker.ignore_codes = ['invalid_request']")
    rounds.submit([agent_job("t")])
    waits(rounds, kind=ErrorClass.INVALID_REQUEST)
    assert rounds.circuit("a") == Circuit()


def test_a_handler_and_pending_failed_apply_once_the_agents_own_retries_are_spent(rounds):
    rounds.configure(AGENT)
    rule = {"exit_codes": [1], "max_retries": 2, "initial_backoff_ms": 9000}
    rounds.submit([agent_job("t", failure_handler="h")], **handler(rule))
    assert waits(rounds) == [0.5, 1, 9, 0.5, 1]
    rounds.configure(AGENT + "circuit_breaker.failure_threshold = 9")
    rounds.submit([agent_job("t")], use_pending_failed=True)
    assert (waits(rounds), rounds.job("t").status) == ([0.5, 1], "pending_failed")


def test_three_final_failures_open_the_circuit_for_60_s_and_a_success_resets_it(rounds):
    rounds.configure(ONCE)
    rounds.submit([agent_job("t_{i}", parameters={"i": "1:5"})], slots=1)
    rounds.step()
    seen = []
    for n in (1, 2, 3):
        fail(rounds, f"t_{n}").step()
        seen.append(rounds.circuit("a").health)
    assert seen == ["degraded", "degraded", "unhealthy"]
    assert rounds.circuit("a").open_until == rounds.now + 60
    rounds.call(lambda db: db.execute("UPDATE lease SET expires_at = 0"))
    rounds.take_over()
    assert rounds.step(59.9) == []
    assert rounds.step(0.2) == ["t_4"]
    rounds.end("t_4", result=Result()).step()
    assert rounds.circuit("a") == Circuit(last_success_at=rounds.now)


def opened(rounds, *others, slots=50):
    rounds.configure(DATABASE)
    rounds.submit([sweep("j", 500, circuit="db", failure_handler="h"), *others], 2, **PATIENT)
    assert rounds.step() == ["j_1", "j_2"]
    rounds.call(lifecycle.start_workflow, 1, slots, None, (), rounds.now)
    return rounds.end("j_1", 1).end("j_2", 1).step()


def test_jobs_behind_an_open_circuit_wait_as_ready_while_other_work_goes_on(rounds):
    assert opened(rounds, job("other")) == ["other"]
    assert rounds.workflow().counts == {"ready": 500, "pending": 1}


def test_a_cooldown_that_ends_with_500_waiting_lets_one_probe_go_the_least_tried(rounds):
    opened(rounds)
    assert rounds.step(1.1) == ["j_3"]
    assert rounds.step(5) == []
    assert rounds.end("j_3", 1).step() == []
    assert rounds.step(1.1) == ["j_4"]
    assert len(rounds.end("j_4").step()) == 50


@pytest.mark.parametrize("cause", [Cause.CANCELED, Cause.LOST])
def test_a_probe_that_is_canceled_or_lost_frees_the_gate(rounds, cause):
    opened(rounds)
    rounds.step(1.1)
    if cause is Cause.CANCELED:
        rounds.call(lifecycle.cancel, 1, 3, rounds.now)
    assert rounds.end("j_3", None, cause).step() == ["j_4"]
    assert rounds.circuit("db").consecutive_failures == 2


def test_the_least_tried_job_of_any_workflow_is_the_probe(rounds):
    rounds.configure(DATABASE)
    rounds.submit([sweep("old", 2, circuit="db", failure_handler="h")], **PATIENT)
    rounds.step()
    rounds.end("old_1", 1).end("old_2", 1).step()
    rounds.submit([job("busy"), job("new", circuit="db")])
    rounds.step()
    assert rounds.step(1.1) == ["new"]


def test_a_failed_probe_of_an_agent_reopens_its_circuit_though_its_job_has_retries_left(rounds):
    rounds.configure(AGENT + "circuit_breaker = { failure_threshold = 1, cooldown_ms = 5000 }")
    rounds.submit([agent_job("t_{i}", parameters={"i": "1:5"})], slots=1)
    rounds.step()
    fail(rounds, "t_1", ErrorClass.INVALID_REQUEST).step()
    assert rounds.step(5.1) == ["t_2"]
    assert fail(rounds, "t_2").step() == rounds.step(4) == []
    assert rounds.step(1.1) == ["t_3"]


def test_a_recovery_script_does_not_wait_for_its_jobs_circuit(rounds):
    rounds.configure("[circuits.db]\nfailure_threshold = 1")
    rule = {"exit_codes": [1], "recovery_script": "restart"}
    rounds.submit([job("j", circuit="db", failure_handler="h")], **handler(rule))
    rounds.step()
    (script,) = rounds.end("j", 1).step()
    assert rounds.end(script).step() == []


def test_max_concurrency_holds_across_workflows(rounds):
    rounds.configure("[circuits.db]\nmax_concurrency = 3")
    for name in "ab":
        rounds.submit([sweep(name, 9, circuit="db")], slots=9)
    assert len(rounds.step()) == 3
    assert len(rounds.end("a_1").step()) == 1


def test_rate_per_minute_spaces_the_starts(rounds):
    rounds.configure(AGENT + "rate_per_minute = 120")
    rounds.submit([agent_job("t_{i}", parameters={"i": "1:99"})], slots=99)
    assert len(rounds.step()) == 1
    assert rounds.orders.report_within == 0.5
    assert [len(rounds.step(0.25)) for _ in range(6)] == [0, 1, 0, 1, 0, 1]


def test_losing_workers_under_several_jobs_opens_the_runners_circuit(rounds):
    rounds.submit([sweep("j", 9, max_lost_attempts=9)], slots=3)
    rounds.step()
    for _ in range(5):
        assert rounds.end("j_1", None, Cause.LOST).step() == ["j_1"]
    assert rounds.end("j_2", None, Cause.LOST).end("j_3", None, Cause.LOST).step() == []
    assert rounds.circuit(RUNNER).health == "unhealthy"
    assert rounds.step(5.1) == ["j_2"]
    assert len(rounds.end("j_2", 1).step()) == 2  # A job's own failure is no fault of the machine.


def test_a_less_tried_job_that_has_no_room_holds_up_nobody(rounds):
    rounds.submit([job("hog"), job("stuck", circuit="db")], slots=1)
    rounds.submit([job("flaky", circuit="db", failure_handler="h")], slots=1, **PATIENT)
    rounds.step()
    assert rounds.end("flaky", 1).step() == ["flaky"]


def test_jobs_wait_while_their_agent_is_missing_from_the_settings(rounds):
    rounds.submit([agent_job("t")])
    assert (rounds.step(), rounds.job("t").status) == ([], "ready")
    rounds.configure(AGENT)
    assert rounds.step() == ["t"]


def test_an_agent_that_times_out_can_wait_for_a_decision(rounds):
    rounds.configure(ONCE)
    rounds.submit([agent_job("t")], use_pending_failed=True)
    rounds.step()
    rounds.end("t", 143, Cause.TIMEOUT).step()
    assert rounds.job("t").status == "pending_failed"
