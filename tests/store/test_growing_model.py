"""Random graphs that decide as they run, under random failures, resets and cancels."""

import json
import random

import pytest

from orchestrator.spec import additions
from orchestrator.store import lifecycle
from orchestrator.store.graph import growth
from orchestrator.store.queries import jobs
from protocol.status import Cause, Reason
from tests.support.rounds import open_rounds
from tests.support.specs import graph_of, job

SPAWNED = additions.encode(
    graph_of([job("x"), job("y", for_each="${results.x}"), job("z", depends_on=["y"], always=True)])
).decode()
COUNTS = "SELECT id, size, unready, unfinished, failed, skipped FROM barriers ORDER BY id"


def random_job(dice, number):
    earlier = [f"j{n}" for n in range(number)]
    keys = {"depends_on": dice.sample(earlier, min(number, dice.randrange(3)))}
    other = dice.choice(earlier) if earlier else None
    if other and dice.random() < 0.3:
        keys["if"] = dice.choice([f"status.{other} == 'failed'", f"results.{other} != []"])
    if dice.random() < 0.35:
        keys["for_each"] = f"${{results.{other}}}" if other and dice.random() < 0.7 else [1, 2]
    keys |= {key: True for key in ("always", "allow_failure") if dice.random() < 0.15}
    if dice.random() < 0.15:
        return {"name": f"j{number}", "approval": "Go on?", **keys}
    return job(f"j{number}", **keys)


def check(rounds):
    db = rounds.db
    db.execute("BEGIN")
    kept = db.execute(COUNTS).fetchall()
    growth.recount(db, "1", ())
    assert db.execute(COUNTS).fetchall() == kept
    db.rollback()
    counted = "SELECT status, n FROM job_counts WHERE n ORDER BY 1"
    assert (
        db.execute(counted).fetchall()
        == db.execute("SELECT status, count(*) FROM jobs GROUP BY 1").fetchall()
    )
    unheld = """SELECT name FROM jobs j LEFT JOIN barriers b ON b.id = j.barrier_id
        WHERE hold IS NOT 'withdrawn' AND (j.barrier_id IS NOT NULL AND b.id IS NULL
            OR j.added_by NOT IN (SELECT id FROM jobs)
            OR status = 1 AND hold IS NOT 'approval' AND NOT coalesce(unfinished, 0))"""
    assert db.execute(unheld).fetchall() == []


def meddle(rounds, dice):
    found = jobs.matching(rounds.db, jobs.JobFilter(1))
    chosen, now = dice.choice(found), rounds.now
    if dice.random() < 0.25:
        rounds.call(lifecycle.cancel, 1, dice.choice([chosen.id, None]), now)
    else:
        ids = [one.id for one in found if dice.random() < 0.2] or [chosen.id]
        rounds.call(lifecycle.reset_jobs, 1, ids, "reset", now, Reason.RESET)
        check(rounds)
        rounds.call(lifecycle.start_workflow, 1, None, None, (), now)
        rounds.attend(1)


def end_some(rounds, dice, may_spawn):
    stopping = {stop.attempt_row_id for stop in rounds.orders.stop}
    for name, launch in list(rounds.running.items()):
        if launch.attempt_row_id in stopping and dice.random() < 0.7:
            rounds.end(name, cause=Cause.CANCELED)
        elif dice.random() < 0.1:
            rounds.end(name, 1)
        elif dice.random() < 0.6:
            spawned = SPAWNED if may_spawn and dice.random() < 0.15 else None
            rounds.end(name, result_json=json.dumps([0] * dice.randrange(3)), additions=spawned)


@pytest.mark.parametrize("seed", range(0, 120, 40))
def test_the_counts_stay_true_and_the_workflow_always_ends(seed):
    for dice in map(random.Random, range(seed, seed + 40)):
        with open_rounds() as rounds:
            rounds.submit([random_job(dice, number) for number in range(7)], slots=3)
            for turn in range(400):
                rounds.step(1)
                check(rounds)
                if turn > 25 and rounds.workflow().state == "done" and not rounds.running:
                    break
                if turn < 25 and dice.random() < 0.3:
                    meddle(rounds, dice)
                for asked in jobs.awaiting_approval(rounds.db, 1)[: dice.randrange(2)]:
                    rounds.call(
                        lifecycle.answer_approval, asked.id, dice.random() < 0.8, "", "[1]", 0
                    )
                end_some(rounds, dice, may_spawn=turn < 25)
            assert rounds.workflow().state == "done", rounds.statuses()
