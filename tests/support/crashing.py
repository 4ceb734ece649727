"""Runs a workflow while its supervisor and server, and perhaps its workers, get kill -9."""

import json
import random
import re
import signal
import time
from collections import Counter

from orchestrator.actors.executor.adoption import read_history, spools_in
from orchestrator.worker import processes
from tests.support.orch import wait_for
from tests.support.specs import handler, job

# A lock that a dead attempt's leftovers would still hold shows two copies at once.
COMMAND = """exec 9> locks/$ORCH_JOB_NAME; flock -n 9 || echo $ORCH_JOB_NAME >> overlaps
echo start $ORCH_JOB_NAME $ORCH_ATTEMPT_ID >> effects
sleep {nap}
(( ORCH_ATTEMPT_ID > {failures} )) || exit 7
echo end $ORCH_JOB_NAME $ORCH_ATTEMPT_ID >> effects"""


def crash_and_check(orch, size, kills, with_workers, seed=1):
    """Return how many kills of the supervisor or the server landed while work remained."""
    dice = random.Random(seed)
    failures = {f"j{n}": dice.choice([0, 0, 0, 0, 1, 2]) for n in range(size)}
    jobs = [
        job(
            name,
            COMMAND.format(nap=dice.choice([0, 0, 0, 0.02, 0.2]), failures=count),
            depends_on=[f"j{dice.randrange(n)}" for _ in range(dice.randrange(3) if n else 0)],
            failure_handler="h",
            max_lost_attempts=1000,
        )
        for n, (name, count) in enumerate(failures.items())
    ]
    (orch.folder / "locks").mkdir()
    orch("submit", orch.write(jobs, **handler({"exit_codes": [7]})), "-j", 3)
    landed = _harass(orch, dice, kills, with_workers)
    assert orch.json("wait", 1)["counts"] == {"completed": size}
    assert not orch.has("overlaps")

    effects = [line.split() for line in orch.read("effects").splitlines()]
    blockers, ended = {one["name"]: one["depends_on"] for one in jobs}, set()
    for kind, name, _ in effects:
        assert ended.issuperset(blockers[name])
        ended |= {name} if kind == "end" else set()
    assert ended == set(failures)
    starts = Counter((name, int(attempt)) for kind, name, attempt in effects if kind == "start")
    assert set(starts.values()) == {1}
    if not with_workers:
        assert set(starts) == {
            (name, n + 1) for name, most in failures.items() for n in range(most + 1)
        }
        stored = orch.sql("SELECT name, a.attempt_id FROM attempts a JOIN jobs j ON j.id = job_id")
        assert sorted(stored) == sorted(starts)
    return landed


def crash_a_growing_graph(orch, stages, width, kills, seed=1):
    """Do the same to stages that each find a list, fan out, spawn jobs and ask for approval."""
    jobs, expected = [], []
    for n in range(stages):
        note = COMMAND.format(nap=0.05, failures=0)
        spawned = {"name": "s", "jobs": [job(f"spawned{n}_{{who}}", note)], "inputs": {"who": {}}}
        (orch.folder / f"more{n}.json").write_text(json.dumps(spawned))
        spawn = f"(({{index}} % 4)) || orch spawn more{n}.json -i who={{item}}\n"
        jobs += [
            job(f"find{n}", f"{note}\nseq {width}", result="lines", depends_on=[f"ask{n - 1}"][:n]),
            job(f"each{n}", spawn + COMMAND.format(nap=0.05, failures=1), retries=1)
            | {"for_each": f"${{results.find{n}}}"},
            {"name": f"ask{n}", "approval": "Go on?", "depends_on": [f"each{n}"]},
        ]
        expected += [(f"find{n}", 1), *((f"spawned{n}_{i + 1}", 1) for i in range(0, width, 4))]
        expected += [(f"each{n}.{i}", attempt) for i in range(width) for attempt in (1, 2)]
    (orch.folder / "locks").mkdir()
    orch("submit", orch.write(jobs), "-j", 3)

    def approve():
        for (job_id,) in orch.sql("SELECT id FROM jobs WHERE reason = 'awaiting_approval'"):
            orch("approve", job_id)
        return orch.sql("SELECT state FROM workflows") == [("done",)]

    landed = _harass(orch, random.Random(seed), kills, False, approve)
    orch("supervisor", "start")
    wait_for(approve, 600)
    total = len({name for name, _ in expected}) + 2 * stages
    assert orch.json("wait", 1)["counts"] == {"completed": total} and not orch.has("overlaps")
    effects = [line.split() for line in orch.read("effects").splitlines()]
    starts = [(name, int(attempt)) for kind, name, attempt in effects if kind == "start"]
    assert sorted(starts) == sorted(expected)
    order = [int(re.search(r"\d+", name)[0]) for _, name, _ in effects]
    assert order == sorted(order)
    return landed


def _harass(orch, dice, kills, with_workers, meanwhile=None):
    def living(kind):
        found = orch.sql("SELECT process FROM daemons WHERE kind = ?", kind)
        return [process for (process,) in found if processes.is_alive(process)]

    landed = 0
    while landed < kills:
        if not living("server"):
            orch("serve", "--detach", "--port", 0)
        wait_for(orch.supervisor)
        if meanwhile:
            meanwhile()
        time.sleep(dice.uniform(0, 0.25))  # So that the kill lands at any point of a round.
        if orch.sql("SELECT state FROM workflows") == [("done",)]:
            break
        victims = living("supervisor") + (living("server") if dice.random() < 0.4 else [])
        landed += len(victims)
        for victim in victims + (_a_worker(orch, dice) if with_workers else []):
            processes.send_signal(victim, signal.SIGKILL)
        wait_for(lambda victims=victims: not any(map(processes.is_alive, victims)))
    return landed


def _a_worker(orch, dice):
    histories = map(read_history, spools_in(orch.home / "spool"))
    busy = [history.unfinished.worker for history in histories if history.unfinished]
    return dice.sample(busy, min(1, len(busy)))
