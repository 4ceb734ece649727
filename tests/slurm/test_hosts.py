"""Routing and bad hosts, with several runners played against the real planner in virtual time."""

import random
from collections import Counter

import pytest

from orchestrator.actors.health import HealthTracker
from orchestrator.actors.machine import Machine
from orchestrator.actors.planner.planner import Duty, Planner, Term
from orchestrator.operations.workflows.explaining import _explain
from orchestrator.spec.schema import Action, Scheduler
from orchestrator.store import lifecycle
from orchestrator.store.cluster import allocations, runners, schedulers
from orchestrator.store.service import daemons
from orchestrator.worker.processes import own_identity
from protocol.cluster import Offer
from protocol.messages import Outcome, Report
from protocol.status import Cause
from tests.support.rounds import open_rounds
from tests.support.specs import action, handler, job, problems, resources, sweep


def works(_):
    return 0, 1


def breaks(_):
    return 1, 0


class Site:
    """Each runner is given a function from a job's name to its exit code and its seconds."""

    def __init__(self, rounds):
        self.rounds, self.db = rounds, rounds.db
        self.runners = {}
        self.started = []  # Pairs of a job and a host.
        self.dismissed = set()
        self.ever_blamed = set()
        rounds.configure("[supervisor]\nlocal_slots = 0")

    def join(self, host, behaviour=works, cpus=4, **offered):
        offer = Offer(f"{host}-{len(self.runners)}", host, cpus, 1 << 30, **offered)
        session = self.rounds.call(runners.connect, offer, self.rounds.now)
        machine = Machine(cpus, offer.memory, offer.gpus)
        term = Term("/home", session, machine, Duty.ALL, offer)
        planner = Planner(None, term, None, HealthTracker(None, session, None), None)
        self.runners[offer] = planner, behaviour, {}
        return offer

    def allocate(self, scheduler, stands_for=None):
        """Request an allocation, and return what a runner in it offers."""
        self.rounds.call(schedulers.move_to_slurm, 1, None)
        self.rounds.call(schedulers.put_scheduler, 1, Scheduler(scheduler), True, stands_for)
        asked = Action("on_workflow_start", "schedule_nodes", scheduler=scheduler)
        self.rounds.call(allocations.request, 1, asked, False, self.rounds.now)
        return {"workflow_id": 1, "allocation": allocations.live(self.db, 1)[-1].tag}

    def play(self, seconds, tick=0.5):
        for _ in range(int(seconds / tick)):
            for offer in self.runners:
                self.rounds.now += tick / len(self.runners)
                self._round(offer)
            self.rounds.step(0 if self.runners else tick)
            self.ever_blamed |= set(self.set_aside())
            if self.rounds.workflow().state == "done":
                return

    def _round(self, offer):
        (planner, behaviour, held), now = self.runners[offer], self.rounds.now
        ended = [held.pop(key) for key in list(held) if held[key].ended_at <= now]
        report = Report({key: one.started_at for key, one in held.items()}, [], ended, True)
        orders = self.rounds.call(planner.run_round, report, self.rounds.settings, now).orders
        self.dismissed |= {offer.host} if orders.is_dismissed else set()
        for key in (launch.attempt_row_id for launch in orders.launches):
            sql = "SELECT name FROM jobs JOIN attempts a ON job_id = jobs.id WHERE a.id = ?"
            (name,) = self.db.execute(sql, (key,)).fetchone()
            code, seconds = behaviour(name)
            held[key] = Outcome(key, now, now + seconds, code, Cause.UNKNOWN if code else None)
            self.started.append((name, offer.host))

    def counts(self):
        return Counter(self.rounds.statuses().values())

    def hosts_of(self, prefix):
        return Counter(host for name, host in self.started if name.startswith(prefix))

    def set_aside(self):
        return runners.hosts_set_aside(self.db, self.rounds.now)

    def why(self, name):
        return _explain(self.db, self.rounds.settings, name, None).reason


@pytest.fixture
def site(monkeypatch):
    with open_rounds() as rounds:
        monkeypatch.setattr("time.time", lambda: rounds.now)
        yield Site(rounds)


def number(name):
    return int(name.rpartition("_")[2])


SCHEDULERS = {"slurm_schedulers": [{"name": "cpu"}, {"name": "gpu"}]}
ON_A_GPU = {"resource_requirements": "r"}


def test_a_scheduler_binds_its_jobs_to_its_own_allocations_and_those_planned_for_it(site):
    site.rounds.submit([sweep("a", 8, scheduler="cpu"), job("free")], **SCHEDULERS)
    site.join("g1", **site.allocate("gpu"))
    site.play(5)
    assert site.started == [("free", "g1")]
    assert 'an allocation of the scheduler "cpu"' in site.why("a_1")
    site.join("c1", **site.allocate("cpu_recovery", stands_for="cpu"))
    site.play(10)
    assert site.hosts_of("a_") == {"c1": 8}


def test_a_runner_with_gpus_serves_gpu_jobs_first_and_keeps_room_for_them(site):
    jobs = [job("prep", priority=9), sweep("cpu", 40, priority=1)]
    jobs += [job("early", **ON_A_GPU), job("late", depends_on=["prep"], priority=1, **ON_A_GPU)]
    site.rounds.submit(jobs, **resources(r={"num_gpus": 1, "num_cpus": 3}))
    site.join("g1", lambda name: (0, 1 + len(site.started) % 3), gpus=("0", "1"))
    site.play(60)
    order = [name for name, _ in site.started]
    assert order[0] == "early" and order.index("late") < 8 and site.counts() == {"completed": 43}


def test_labels_route_jobs_as_in_torc(site):
    site.rounds.configure("")
    site.rounds.submit([job("one", labels="win"), job("both", labels=["win", "big"])])
    site.join("plain")
    site.play(2)
    assert not site.started and not site.rounds.running
    assert "no runner has the label win. Start one with `orch runner --label win`" in site.why(
        "one"
    )
    site.rounds.configure("[supervisor]\nlocal_slots = 0")
    site.rounds.submit([sweep("plain", 12)])
    site.join("w1", labels=("win",))
    site.play(2)
    assert "no runner has the labels big, win" in site.why("both")
    site.join("w2", labels=("big,win",))
    site.play(5)
    assert (site.hosts_of("one"), site.hosts_of("both")) == ({"w1": 1}, {"w2": 1})
    assert set(site.hosts_of("plain")) == {"plain"}
    assert "no comma" in problems("{name: w, jobs: [{name: a, command: b, labels: 'c,d'}]}")[0]


@pytest.mark.parametrize("seconds", [1, 600])
@pytest.mark.parametrize("order", [("bad", "good"), ("good", "bad")])
def test_what_a_bad_host_spoils_is_given_back_and_nothing_follows_from_it(site, order, seconds):
    jobs = [sweep("a", 20), job("after", depends_on_regexes=["a_"])]
    site.rounds.submit(jobs, actions=[action("on_jobs_complete", "true", jobs=["a_1", "a_5"])])
    for host in order:
        site.join(host, breaks if host == "bad" else lambda _: (0, seconds))
    site.play(0.5)
    first = next(name for name, host in site.started if host == "bad")
    site.play(0.5)
    assert "waiting to see whether bad is to blame" in site.why(first)
    assert not site.rounds.running
    while site.rounds.workflow().state != "done":
        site.play(seconds, tick=max(0.5, seconds / 40))
        for name in list(site.rounds.running):
            assert site.rounds.job("a_1").status == site.rounds.job("a_5").status == "completed"
            site.rounds.end(name)
    assert site.counts() == {"completed": 21} and site.ever_blamed == {"bad"}
    assert site.hosts_of("a_")["bad"] <= 12
    assert "on bad spent no retry" in site.why(first)


def test_the_circuit_is_the_hosts_and_a_probe_closes_it(site):
    site.rounds.submit([sweep("a", 400)])
    state = {"code": 1}
    site.join("bad", lambda _: (state["code"], 0))
    site.join("good", lambda _: (0, 20))
    site.play(50)
    spoiled = site.hosts_of("a_")["bad"]
    assert "while jobs like them ran on good" in runners.every(site.db, False)[0].set_aside
    site.join("bad", lambda _: (state["code"], 0))
    site.play(200, tick=5)
    assert site.hosts_of("a_")["bad"] == spoiled
    site.play(500, tick=5)
    assert site.hosts_of("a_")["bad"] == spoiled + 2  # One probe from each of its runners.
    assert site.set_aside() == ["bad"]
    state["code"] = 0
    site.play(900, tick=5)
    assert site.counts() == {"completed": 400} and not runners.blamed_hosts(site.db)


@pytest.mark.parametrize("keys", [{"retries": 1}, {"failure_handler": "h"}])
def test_retries_that_a_bad_host_spent_are_returned(site, keys):
    rule = {"match_all_exit_codes": True, "max_retries": 2}
    site.rounds.submit([sweep("a", 12, **keys)], **handler(rule))
    site.join("bad", breaks)
    site.join(
        "good", lambda name: (int(number(name) == 1 and (name, "good") not in site.started), 3)
    )
    site.play(60)
    assert site.started.count(("a_1", "bad")) == 2 and site.counts() == {"completed": 12}


@pytest.mark.parametrize("first_bad", [1, 41])
def test_a_bug_that_fails_everywhere_blames_nobody_and_runs_nothing_twice(site, first_bad):
    site.rounds.submit([sweep("a", 100), job("after", depends_on_regexes=["a_"])])
    for host in ("c1", "c2"):
        site.join(host, lambda name: (1, 0) if number(name) >= first_bad else (0, 1))
    site.play(25)
    assert site.counts() == Counter(completed=first_bad - 1, failed=101 - first_bad, canceled=1)
    assert len(site.started) == 100 and not site.ever_blamed
    assert {(one.note, one.attempt_id) for one in map(site.rounds.job, ("a_41", "a_100"))} == {
        ("exit code 1", 1)
    }


def test_a_bug_in_later_jobs_is_not_blamed_on_the_host_that_meets_it_first(site):
    site.rounds.submit([sweep("a", 30)])
    for host in ("c1", "c2"):
        site.join(host, lambda name: (1, 0) if number(name) > 6 else (0, 100))
    site.play(200, tick=2)
    assert site.counts() == {"completed": 6, "failed": 24} and not site.ever_blamed


@pytest.mark.parametrize("seed", range(5))
def test_jobs_that_fail_here_and_there_blame_nobody(site, seed):
    faulty = set(random.Random(seed).sample(range(1, 101), 25))
    site.rounds.submit([sweep("a", 100)])
    for host in ("c1", "c2", "c3"):
        site.join(host, lambda name: (1, 0) if number(name) in faulty else (0, 1))
    site.play(60)
    assert site.counts() == {"completed": 75, "failed": 25}
    assert len(site.started) == 100 and not site.ever_blamed


def test_a_lone_failure_is_not_held_and_another_sweep_is_no_witness(site):
    site.rounds.submit([job("lone"), sweep("broken", 3), sweep("fine", 4)])
    for host in ("c1", "c2"):
        site.join(host, lambda name: works(name) if name.startswith("fine") else breaks(name))
    site.play(1)
    assert site.rounds.job("lone").status == "failed"
    site.play(12)
    assert site.counts() == {"failed": 4, "completed": 4} and not site.ever_blamed


def test_a_host_is_taken_back_when_its_jobs_fail_elsewhere_too(site):
    site.rounds.submit([sweep("a", 8)])
    for host in ("c1", "c2"):
        site.join(host, lambda name: (1, 0) if number(name) <= 4 else (0, 1))
    site.play(60)
    assert site.counts() == {"failed": 4, "completed": 4}
    assert site.ever_blamed == {"c1"} and not runners.blamed_hosts(site.db)


def test_a_host_that_goes_bad_midway_loses_no_job(site):
    site.rounds.submit([sweep("a", 100)])
    site.join("c1")
    site.join("c2", lambda name: breaks(name) if number(name) > 30 else works(name))
    site.play(60)
    assert site.counts() == {"completed": 100} and site.ever_blamed == {"c2"}


@pytest.mark.parametrize(("good", "blamed"), [(1, 1), (2, 2)])
def test_at_most_half_of_the_hosts_are_set_aside(site, good, blamed):
    site.rounds.submit([sweep("a", 100)])
    for host in ["bad1", "bad2", "good1", "good2"][: 2 + good]:
        site.join(host, breaks if host.startswith("bad") else works)
    site.play(60)
    assert len(site.ever_blamed) == blamed and site.ever_blamed <= {"bad1", "bad2"}
    assert bool(site.counts()["failed"]) == (blamed < 2) and not site.counts()["ready"]


@pytest.mark.parametrize("does_come", [True, False])
def test_failures_wait_for_a_pending_allocation_for_a_bounded_time(site, does_come):
    site.rounds.submit([sweep("a", 30)], use_pending_failed=True)
    site.join("bad", breaks, **site.allocate("cpu"))
    pending = site.allocate("cpu")
    site.play(280, tick=5)
    assert site.counts() == {"ready": 30} and len(site.started) == 4
    if does_come:
        site.join("good", **pending)
        site.play(3)
        assert site.dismissed == {"bad"}
    site.play(40)
    assert site.counts() == {"completed" if does_come else "pending_failed": 30}


def test_a_held_job_can_be_canceled_or_reset_and_is_judged_with_no_runner_left(site):
    site.rounds.submit([sweep("a", 4)])
    site.join("bad", breaks)
    site.play(1)
    site.runners.clear()
    site.rounds.call(lifecycle.cancel, 1, site.rounds.job("a_1").id, site.rounds.now)
    site.rounds.call(lifecycle.reset_jobs, 1, [site.rounds.job("a_2").id], "", site.rounds.now)
    site.play(12)
    assert list(site.rounds.statuses().values()) == ["canceled", "ready", "failed", "failed"]


@pytest.mark.parametrize("case", ["killed", "cut off", "server restarted"])
def test_a_runner_is_dead_in_a_live_allocation_only_if_it_hung_up_and_stayed_away(site, case):
    site.rounds.submit([job("a", supports_termination=True)])
    runner = site.join("c1", lambda _: (0, 999), **site.allocate("cpu"))
    site.play(1)
    now = site.rounds.now + 100 * (case == "cut off")
    started_at = now + 1 if case == "server restarted" else 0
    site.rounds.call(daemons.register, "server", daemons.Daemon(own_identity(), started_at, 0, ""))
    site.rounds.call(runners.disconnect, runner.id, 1, now)
    assert runners.dead(site.db, 0, False, now + 31) == []  # Its job has 30 s of grace.
    assert runners.dead(site.db, now + 41, False, now + 41) == [runner.id] * (case == "killed")
