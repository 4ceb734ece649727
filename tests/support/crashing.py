"""Runs a workflow while its supervisor and server, and perhaps its workers, get kill -9."""

import json
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter, defaultdict
from datetime import UTC, datetime

from orchestrator.actors.executor.adoption import read_history, spools_in
from orchestrator.worker import processes
from tests.support import mixed_work
from tests.support.agents import configure
from tests.support.orch import wait_for
from tests.support.specs import handler, job

# A lock that a dead attempt's leftovers would still hold shows two copies at once.
COMMAND = """exec 9> locks/$ORCH_JOB_NAME; flock -n 9 || echo $ORCH_JOB_NAME >> overlaps
echo start $ORCH_JOB_NAME $ORCH_ATTEMPT_ID >> effects
sleep {nap}
(( ORCH_ATTEMPT_ID > {failures} )) || exit 7
echo end $ORCH_JOB_NAME $ORCH_ATTEMPT_ID >> effects"""
WINDOW_SECS = 3
# Its planned failures and lost attempts must neither open its circuit nor use up its retries.
PATIENT_AGENT = """persistent = true
timeout_secs = 600
retry = { max_attempts = 100, initial_backoff_ms = 10, max_backoff_ms = 100 }
circuit_breaker = { failure_threshold = 1000 }"""


def crash_and_check(orch, size, kills, with_workers, seed=1):
    """Return how many kills landed while work remained."""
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
    landed = _harass(orch, dice, kills, with_workers).total()
    waiting = orch.start("wait", 1, "--json", stderr=subprocess.DEVNULL)
    assert json.loads(waiting.communicate(timeout=600)[0])["counts"] == {"completed": size}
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
        return _is_done(orch)

    landed = _harass(orch, random.Random(seed), kills, False, approve).total()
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


def crash_mixed_work(orch, kills, with_workers, stages=6, seed=1):
    """Do the same to commands, Python tasks, a persistent agent, fan-outs and a schedule at once.

    Graphs are submitted for as long as kills remain. Return the kills, and counts of the work.
    """
    # A copy runs, since the original has a neighbor that would hide the `orch` library.
    program = [sys.executable, shutil.copy(mixed_work.__file__, orch.folder)]
    configure(orch, PATIENT_AGENT, json.dumps([*program, "agent"]))
    (orch.folder / "locks").mkdir()
    (orch.folder / "record.sh").write_text(mixed_work.RECORD)
    jobs = [one if "agent" in one else one | mixed_work.OPTIONS for one in mixed_work.SCHEDULED]
    file = orch.write(jobs, inputs={"window": {}})
    orch(
        *("schedule", "add", "tick", "--every", f"{WINDOW_SECS}s", "--workflow", file),
        *("-i", "window={scheduled_for}", "--catch-up", "all", "--overlap", "allow"),
    )
    expected = []

    def keep_busy():
        if not orch.sql("SELECT 1 FROM workflows WHERE state != 'done' AND schedule IS NULL"):
            group = f"graph{len(expected)}"
            env = orch.env | {"ORCH_COMMAND": orch.program}
            subprocess.run([*program, group, str(stages)], cwd=orch.folder, env=env, check=True)
            expected.extend(mixed_work.labels_of_graph(group, stages))

    landed = _harass(orch, random.Random(seed), kills, with_workers, keep_busy, is_endless=True)
    orch("supervisor", "start")
    wait_for(lambda: orch.sql("SELECT 1 FROM windows"))
    orch("schedule", "pause", "tick")
    wait_for(lambda: _is_done(orch), 600)

    ((anchor, checkpoint),) = orch.sql("SELECT anchor, checkpoint FROM schedules")
    windows = orch.sql("SELECT scheduled_for, outcome FROM windows ORDER BY 1")
    due = range(anchor + WINDOW_SECS, checkpoint + 1, WINDOW_SECS)
    assert windows == [(moment, "fired") for moment in due]
    for moment in due:
        expected += mixed_work.labels_of_window(f"{datetime.fromtimestamp(moment, UTC):%FT%TZ}")
    lost = _check_labels(orch, expected)
    assert with_workers or not lost
    return landed, Counter({"jobs": len(expected), "windows": len(due), "lost attempts": lost})


def _check_labels(orch, expected):
    """Check what the jobs recorded against the database, and return the number of lost attempts."""
    assert not orch.sql("SELECT name, note FROM jobs WHERE run_status != 'completed'")
    assert not orch.has("overlaps")
    rows = orch.sql("SELECT job_id, attempt_id, cause FROM attempts")
    causes = {(job_id, attempt): cause for job_id, attempt, cause in rows}
    starts, steps, ended = defaultdict(list), defaultdict(list), set()
    for kind, label, job_id, attempt in map(str.split, orch.read("effects").splitlines()):
        group, step, _ = label.split(".")
        steps[group].append(int(step))
        if kind == "start":
            starts[label].append((int(job_id), int(attempt)))
        else:
            ended.add((int(job_id), int(attempt)))
    assert sorted(starts) == sorted(expected)
    assert all(order == sorted(order) for order in steps.values())
    for label, attempts in starts.items():
        *earlier, last = attempts
        assert len({job_id for job_id, _ in attempts}) == 1, label
        assert attempts == sorted(set(attempts)), label
        assert last in ended and causes[last] is None, label
        for one in earlier:  # Only a planned failure or a worker's death excuses another attempt.
            assert causes[one] == "lost" or (label.endswith("0") and one[1] == 1), label
    return list(causes.values()).count("lost")


def _harass(orch, dice, kills, with_workers, meanwhile=None, is_endless=False):
    """Kill and restart the daemons while work remains, and return the kills of each kind."""
    started = {}

    def living(kind):
        found = orch.sql("SELECT process FROM daemons WHERE kind = ?", kind)
        return [process for (process,) in found if processes.is_alive(process)]

    def restart(kind, *command):
        is_starting = kind in started and started[kind].poll() is None
        if not (is_starting or living(kind)):
            started[kind] = orch.start(*command, stdout=subprocess.DEVNULL, stderr=log)

    def holder():
        restart("server", "serve", "--port", 0)
        restart("supervisor", "supervisor", "run", "--quiet")
        pid = orch.supervisor()
        return pid and processes.identify(pid)

    landed = Counter()
    with (orch.folder / "daemons.log").open("a") as log:
        while landed.total() < kills:
            if meanwhile:
                meanwhile()
            supervisor = wait_for(holder)
            time.sleep(dice.uniform(0, 0.25))  # So that the kill lands at any point of a round.
            if _is_done(orch):
                if is_endless:
                    continue
                break
            victims = [("supervisor", supervisor)]
            victims += [("server", one) for one in living("server") if dice.random() < 0.2]
            victims += [("worker", one) for one in _a_worker(orch, dice) if with_workers]
            for kind, victim in victims[: kills - landed.total()]:
                landed[kind] += processes.is_alive(victim)
                processes.send_signal(victim, signal.SIGKILL)
                wait_for(lambda victim=victim: not processes.is_alive(victim))
    assert "Traceback" not in orch.read("daemons.log")
    return landed


def _is_done(orch):
    return not orch.sql("SELECT 1 FROM workflows WHERE state != 'done'")


def _a_worker(orch, dice):
    histories = map(read_history, spools_in(orch.home / "spool"))
    busy = [history.unfinished.worker for history in histories if history.unfinished]
    return dice.sample(busy, min(1, len(busy)))
