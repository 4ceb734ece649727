"""A workflow's duration leaves out its idle time, and its time left is estimated."""

from pytest import approx

from orchestrator.operations.workflows import estimating
from orchestrator.store import lifecycle
from orchestrator.store.queries import timing
from protocol.status import Cause
from tests.support.orch import gate, wait_for
from tests.support.specs import job, sweep

DAY = 86_400


def start(rounds):
    """Claim what is ready, and report that it has started."""
    started = rounds.step()
    rounds.step()
    return started


def finish(rounds, took, *names, **outcome):
    rounds.now += took
    for name in names:
        rounds.end(name, took=took, **outcome)
    return start(rounds)


def left(rounds, workflow=1):
    return estimating.time_left(rounds.db, rounds.workflow(workflow), rounds.now)


def test_overlaps_count_once_and_a_night_before_a_rerun_not_at_all(rounds):
    rounds.submit([job("a"), job("b")])
    start(rounds)
    rounds.now += 10
    rounds.end("a", took=10).step()
    assert timing.duration(rounds.db, 1, rounds.now + 2) == 12
    rounds.now += 20
    rounds.end("b", code=1, took=30).step()
    assert rounds.workflow().duration_secs == 30
    rounds.now += DAY
    rounds.call(lifecycle.retry_job, rounds.job("b"), "again", None, rounds.now)
    rounds.attend(1)
    assert rounds.workflow().duration_secs is None
    start(rounds)
    finish(rounds, 5, "b")
    assert rounds.workflow().duration_secs == 35


def test_the_time_until_a_loss_is_noticed_does_not_count(rounds):
    rounds.submit([job("a")])
    start(rounds)
    rounds.call(
        lambda db: db.execute("INSERT INTO samples VALUES (1, ?, 0, 0, 0, 0)", (rounds.now + 7,))
    )
    finish(rounds, DAY, "a", cause=Cause.LOST)
    assert timing.duration(rounds.db, 1, rounds.now) == 7


def test_a_batch_goes_by_its_finished_jobs_and_its_slots(rounds):
    rounds.submit([sweep("a", 10)], slots=2)
    first = start(rounds)
    assert left(rounds) is None
    finish(rounds, 60, *first)
    assert left(rounds) == approx(240, abs=1)
    rounds.now += 30
    assert left(rounds) == approx(210, abs=1)
    rounds.now += DAY
    assert left(rounds) is None


def test_a_chain_goes_by_the_last_workflow_of_its_name(rounds):
    chain = [job("a"), job("b", depends_on=["a"]), job("c", depends_on=["b"])]
    rounds.submit(chain, slots=4)
    start(rounds)
    for name, took in (("a", 10), ("b", 600), ("c", 20)):
        finish(rounds, took, name)
    assert left(rounds) is None
    rounds.submit(chain, slots=4)
    start(rounds)
    assert left(rounds, 2) == approx(630, abs=1)
    finish(rounds, 10, "a")
    assert left(rounds, 2) == approx(620, abs=1)


def test_the_copies_of_a_job_go_by_each_other(rounds):
    rounds.submit([job("each", for_each=[1, 2, 3]), job("last", depends_on=["each"])], slots=1)
    finish(rounds, 50, *start(rounds))
    assert left(rounds) == approx(150, abs=1)


def test_status_shows_both(orch):
    orch("submit", orch.write([job("a"), job("b", gate("go"), depends_on=["a"])]))
    orch.reach("go")
    orch.sql("UPDATE attempts SET started_at = ended_at - 7220 WHERE job_id = 1")
    wait_for(lambda: " so far, about " in orch("status").stdout)
    assert orch.json("status")["time_left_secs"] == approx(7220, abs=120)
