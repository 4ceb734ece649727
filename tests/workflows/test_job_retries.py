"""`retry`, `retries`, `job_defaults` and `[jobs.default]`."""

import json

import pytest

from protocol.status import Cause
from tests.support.agents import agent_job, call, configure, requests, script
from tests.support.orch import wait_for
from tests.support.specs import handler, job, problems, resources


def waits_until_it_ends(rounds, **ending):
    waits = []
    while rounds.step(3600):
        rounds.end("a", **ending).step()
        if not_before := rounds.job("a").not_before:
            waits.append(round(not_before.timestamp() - rounds.now, 3))
    return waits


@pytest.mark.parametrize(
    ("keys", "waits"),
    [
        ({}, []),
        ({"retries": 0}, []),
        ({"retries": 6}, [0.5, 1, 2, 4, 5, 5]),
        ({"retry": {}}, [0.5, 1]),
        (
            {"retry": {"max_attempts": 4, "initial_backoff_ms": 100, "max_backoff_ms": 300}},
            [0.1, 0.2, 0.3],
        ),
        ({"retry": {"initial_backoff_ms": 30_000}}, [30, 30]),
    ],
)
def test_a_job_retries_without_a_handler(rounds, keys, waits):
    rounds.submit([job("a", **keys)])
    assert waits_until_it_ends(rounds, code=1) == waits
    ended = rounds.job("a")
    reason = "retries_exhausted" if waits else "attempt_failed"
    assert (ended.status, ended.attempt_id, ended.reason) == ("failed", len(waits) + 1, reason)


def test_jitter_stays_under_the_plain_wait(rounds):
    retry = {"max_attempts": 9, "initial_backoff_ms": 5_000, "jitter": True}
    rounds.submit([job("a", retry=retry)])
    waits = waits_until_it_ends(rounds, code=1)
    assert max(waits) <= 5 and len(set(waits)) > 1


def test_a_timeout_is_retried_and_a_loss_is_not(rounds):
    rounds.submit([job("a", retries=1, timeout_secs=5)])
    assert waits_until_it_ends(rounds, cause=Cause.TIMEOUT) == [0.5]
    assert rounds.job("a").status == "terminated"
    rounds.submit([job("a", retries=5, max_lost_attempts=0)])
    assert waits_until_it_ends(rounds, cause=Cause.LOST) == []


def test_a_handler_and_then_triage_come_after_the_jobs_own_retries(rounds):
    rule = {"exit_codes": [7], "max_retries": 2, "initial_backoff_ms": 9_000}
    jobs = [job("a", retries=1, failure_handler="h")]
    rounds.submit(jobs, **handler(rule))
    assert waits_until_it_ends(rounds, code=7) == [0.5, 9, 0.5]
    rounds.submit(jobs, use_pending_failed=True, **handler(rule))
    assert waits_until_it_ends(rounds, code=1) == [0.5]
    assert rounds.job("a").status == "pending_failed"


def test_a_named_circuit_counts_each_of_those_attempts(rounds):
    rounds.submit([job("a", retries=1, circuit="db")])
    waits_until_it_ends(rounds, code=1)
    assert rounds.circuit("db").consecutive_failures == 2


def test_the_job_beats_the_workflow_which_beats_the_settings(orch):
    orch.settings("""
        [jobs.default]
        retry = { max_attempts = 3, initial_backoff_ms = 0 }
        timeout_secs = "1m"
        circuit = "db"
        [circuits.db]
        failure_threshold = 99
    """)
    own = {"retries": 0, "timeout_secs": 7, "circuit": "own"}
    jobs = [
        job("plain", "false"),
        job("own", "false", **own),
        job("long", resource_requirements="r"),
    ]

    def settings_in_effect(**keys):
        ended = orch.run(jobs, code=1, **resources(r={"runtime": "2h"}), **keys)
        return {
            name: (one["attempt_id"], orch.json("show", one["id"])["timeout_secs"], one["circuit"])
            for name, one in ended.items()
        }

    others = {"own": (1, 7, "own"), "long": (1, 7200, "db")}
    assert settings_in_effect() == {"plain": (3, 60, "db"), **others}
    defaults = {"retries": 1, "timeout_secs": 30}
    assert settings_in_effect(job_defaults=defaults) == {"plain": (2, 30, "db"), **others}


def test_defaults_reach_every_way_in_and_stay_through_rerun_and_reinitialize(server, orch):
    orch.settings("[jobs.default]\nretry = { max_attempts = 2, initial_backoff_ms = 0 }")
    file = orch.write([job("a", "false")])
    orch("create", file)
    server.submit([job("a", "false")])
    orch("exec", "false", code=1)
    orch("schedule", "add", "s", "--every", "9h", "--workflow", file)
    orch("schedule", "trigger", "s")
    orch.settings("")
    orch("reinitialize", 1, "--spec", file)
    orch("run", 1, code=1)
    orch("rerun", 1, "--follow", code=1)
    wait_for(lambda: orch.sql("SELECT status, attempt_id FROM jobs") == [(6, 2)] * 5)


def test_a_job_overrides_its_agent_and_a_direct_call_takes_no_default(orch):
    configure(orch, "retry = { initial_backoff_ms = 0 }\n[jobs.default]\nretries = 0")
    orch.run([agent_job("t", script(500), retries=4)], code=1)
    assert len(requests(orch)) == 5
    call(orch, script(500), code=1)
    assert len(requests(orch)) == 5 + 3


def test_both_spellings_at_once_are_refused(orch):
    both = {"retry": {"max_attempts": 2}, "retries": 1}
    for keys in ({"jobs": [job("a", **both)]}, {"jobs": [job("a")], "job_defaults": both}):
        (problem,) = problems(json.dumps({"name": "w", **keys}), "w.json")
        assert '"retries" does not go with "retry"' in problem
    orch.settings("[jobs.default]\nretry = {}\nretries = 1")
    assert "config.toml:3: jobs.default.retries" in orch("config", "check", code=2).stderr
