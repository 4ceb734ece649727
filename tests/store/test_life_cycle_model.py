"""Random graphs and outcomes, checked against a model that knows nothing of barriers or SQL."""

from collections import Counter

from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.store.queries import events
from protocol.status import Cause, JobStatus
from tests.support.rounds import open_rounds
from tests.support.specs import handler, job

ENDINGS = {
    "ok": (0, None),
    "flaky": (7, Cause.UNKNOWN),
    "broken": (1, Cause.UNKNOWN),
    "killed": (137, Cause.SIGNAL),
    "lost": (None, Cause.LOST),
}
FINAL = {status.label for status in JobStatus if status.is_final}
MOVES = {
    "uninitialized": {"blocked", "ready", "disabled"},
    "blocked": {"ready", "canceled"},
    "ready": {"pending"},
    "pending": {"running", "ready"},
    "running": {"completed", "failed", "terminated", "pending_failed", "ready"},
}


@st.composite
def workflows(draw):
    jobs, scripts = [], {}
    for n in range(draw(st.integers(1, 12))):
        earlier = st.lists(st.sampled_from(list(scripts)), max_size=3) if n else st.just([])
        jobs.append(
            job(
                f"j{n}",
                depends_on=draw(earlier | st.just(list(scripts)[-1:])),
                cancel_on_blocking_job_failure=draw(st.booleans()),
                disabled=draw(st.integers(0, 9)) == 9,
                priority=draw(st.sampled_from([0, 0, 0, 1])),
                max_lost_attempts=1,
                failure_handler="h",
            )
        )
        scripts[f"j{n}"] = [*draw(st.lists(st.sampled_from(list(ENDINGS)), max_size=4)), "ok"]
    return jobs, scripts


def fate(script, parks):
    """The status in which a job ends, and how many times it runs."""
    seen = Counter()
    for runs, ending in enumerate(script, start=1):
        seen[ending] += 1
        if seen["flaky"] == 3 or seen["lost"] == 2:
            return "failed", runs
        broken = "pending_failed" if parks else "failed"
        if status := {"ok": "completed", "killed": "terminated", "broken": broken}.get(ending):
            return status, runs
    raise AssertionError("every script ends in ok")


def model(jobs, scripts, parks):
    fates, behind = {}, {}
    for one in jobs:
        before = {s for name in one["depends_on"] for s in behind.get(name, [fates[name][0]])}
        if one["disabled"]:
            behind[one["name"]] = before
            fates[one["name"]] = "disabled", 0
        elif before - FINAL:
            fates[one["name"]] = "blocked", 0
        elif before - {"completed", "disabled"} and one["cancel_on_blocking_job_failure"]:
            fates[one["name"]] = "canceled", 0
        else:
            fates[one["name"]] = fate(scripts[one["name"]], parks)
    return fates


@settings(max_examples=150)
@given(workflows(), st.booleans(), st.integers(1, 4), st.randoms(use_true_random=False))
def test_any_order_of_outcomes_ends_as_the_model_says(workflow, parks, slots, random):
    jobs, scripts = workflow
    runs = Counter()
    with open_rounds() as rounds:
        rounds.submit(jobs, slots, use_pending_failed=parks, **handler({"exit_codes": [7]}))
        for _ in range(1000):
            rounds.step(0.01)
            assert len(rounds.running) <= slots
            assert rounds.workflow().counts == Counter(rounds.statuses().values())
            if rounds.workflow().settled:
                break
            for name in [name for name in rounds.running if random.random() < 0.7] or list(
                rounds.running
            ):
                attempt_row_id, ending = (
                    rounds.running[name].attempt_row_id,
                    scripts[name][runs[name]],
                )
                rounds.end(name, *ENDINGS[ending], took=0.001)
                runs[name] += 1
                allowed = (None, attempt_row_id) if ending == "ok" else (None,)
                ahead = next(
                    (k for k, v in rounds.prefetched.items() if v.follows in allowed), None
                )
                if ahead and random.random() < 0.7:
                    rounds.running[ahead] = rounds.prefetched.pop(ahead)
                else:
                    rounds.prefetched.clear()

        fates = {name: (status, runs[name]) for name, status in rounds.statuses().items()}
        assert fates == model(jobs, scripts, parks)
        assert (rounds.workflow().state == "done") == all(s in FINAL for s, _ in fates.values())
        check_history(jobs, events.after(rounds.db, 0, 1))


def check_history(jobs, history):
    blockers = {one["name"]: one["depends_on"] for one in jobs}
    status = dict.fromkeys(blockers, "uninitialized")
    for event in history:
        if event.type == "job_updated":
            name, new = event.payload["name"], event.payload["status"]
            assert new in MOVES[status[name]]
            assert new != "pending" or {status[other] for other in blockers[name]} <= FINAL
            status[name] = new
