"""Cancel, reset, retry and triage at random moments, against a model that has no SQL.

The model keeps one status for each job, and is compared with the database after every step.
"""

from collections import Counter

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from orchestrator.store import lifecycle
from protocol.status import Cause, Reason
from tests.support.rounds import open_rounds
from tests.support.specs import handler, job

FINAL = {"completed", "failed", "canceled", "terminated"}
UNSUCCESSFUL = FINAL - {"completed"}
ENDINGS = {
    "ok": (0, None),
    "flaky": (7, Cause.UNKNOWN),
    "broken": (1, Cause.UNKNOWN),
    "killed": (137, Cause.SIGNAL),
    "lost": (None, Cause.LOST),
}
picks = st.integers(0, 100)


class Model:
    """Every job that may run does so at once, so a job is blocked, running or over."""

    def __init__(self, jobs):
        self.jobs = {one["name"]: one for one in jobs}
        self.status = dict.fromkeys(self.jobs, "blocked")
        self.by_user = set()
        self.stopping = {}  # For a job whose attempt has been told to stop, "cancel" or "reset".
        self.failures = Counter()
        self.settle()

    def having(self, *statuses):
        return [name for name, status in self.status.items() if status in statuses]

    def settle(self):
        for name in self.having("blocked"):  # Each job comes after its dependencies.
            before = {self.status[other] for other in self.jobs[name]["depends_on"]}
            if before <= FINAL:
                is_doomed = (
                    before & UNSUCCESSFUL and self.jobs[name]["cancel_on_blocking_job_failure"]
                )
                self.status[name] = "canceled" if is_doomed else "running"

    def end(self, name, ending):
        stop = self.stopping.pop(name, None)
        if name not in self.having("running") or stop == "reset":
            return
        self.failures[name, ending] += 1
        if stop == "cancel" and ending != "ok":
            self.status[name] = "canceled"
            self.by_user.add(name)
        elif ending in ("flaky", "lost"):
            self.status[name] = "failed" if self.failures[name, ending] == 2 else "running"
        else:
            over = {"ok": "completed", "broken": "pending_failed", "killed": "terminated"}
            self.status[name] = over[ending]

    def cancel(self, name):
        if self.status[name] == "running" and self.stopping.get(name) != "reset":
            self.stopping[name] = "cancel"
        elif self.status[name] not in FINAL:
            self.status[name] = "canceled"
            self.by_user.add(name)

    def reset(self, name):
        if self.status[name] == "running":
            self.stopping[name] = "reset"
        revived = {name}
        for other, definition in self.jobs.items():
            is_cascade = self.status[other] == "canceled" and other not in self.by_user
            is_held = self.status[other] == "running" and self.stopping.get(other) == "reset"
            if (is_cascade or is_held) and revived & set(definition["depends_on"]):
                revived.add(other)
        for one in revived:
            self.status[one] = "blocked"
            self.by_user.discard(one)
            self.failures[one, "flaky"] = self.failures[one, "lost"] = 0


class Steering(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self._context = open_rounds()
        self.rounds = self._context.__enter__()

    def teardown(self):
        self._context.__exit__(None, None, None)

    @initialize(data=st.data(), size=st.integers(2, 6))
    def submit(self, data, size):
        jobs = [
            job(
                f"j{n}",
                depends_on=[f"j{m}" for m in range(n) if data.draw(st.booleans())],
                cancel_on_blocking_job_failure=data.draw(st.integers(0, 3)) < 3,
                max_lost_attempts=1,
                failure_handler="h",
            )
            for n in range(size)
        ]
        rule = {"exit_codes": [7], "max_retries": 2}
        self.rounds.submit(jobs, size, use_pending_failed=True, **handler(rule))
        self.model = Model(jobs)
        self.play()

    def play(self):
        self.model.settle()
        self.rounds.step(0.1)
        self.rounds.step(0.1)  # The jobs that the first round claimed are now running.

    def pick(self, number, *statuses):
        names = self.model.having(*statuses)
        return self.rounds.job(names[number % len(names)]) if names else None

    @rule(number=picks, ending=st.sampled_from(list(ENDINGS)))
    def an_attempt_ends(self, number, ending):
        if running := sorted(self.rounds.running):
            name = running[number % len(running)]
            self.rounds.end(name, *ENDINGS[ending])
            self.model.end(name, ending)
            self.play()

    @rule(number=picks)
    def cancel_a_job(self, number):
        if found := self.pick(number, "blocked", "running", "pending_failed"):
            self.rounds.call(lifecycle.cancel, 1, found.id, self.rounds.now)
            self.model.cancel(found.name)
            self.play()

    @rule(number=st.integers(0, 3))
    def cancel_the_workflow(self, number):
        if number == 3:  # Only now and then, since it leaves little else to try.
            self.rounds.call(lifecycle.cancel, 1, None, self.rounds.now)
            for name in self.model.jobs:
                self.model.cancel(name)
            self.play()

    @rule(number=picks)
    def reset_a_job(self, number):
        found, now = (
            self.pick(number, *FINAL, "blocked", "running", "pending_failed"),
            self.rounds.now,
        )
        self.rounds.call(lifecycle.reset_jobs, 1, [found.id], "reset", now, Reason.RESET)
        self.rounds.call(lifecycle.start_workflow, 1, None, None, (), now)
        self.resumed(found)

    @rule(number=picks)
    def retry_a_job(self, number):
        if found := self.pick(number, *UNSUCCESSFUL, "running", "pending_failed"):
            self.rounds.call(lifecycle.retry_job, found, "retried", None, self.rounds.now)
            self.resumed(found)

    @rule(number=picks, retries=st.booleans())
    def triage(self, number, retries):
        if (found := self.pick(number, "pending_failed")) and retries:
            self.rounds.call(lifecycle.reset_jobs, 1, [found.id], "retried", self.rounds.now)
            self.resumed(found)
        elif found:
            self.rounds.call(lifecycle.give_up, found.id, "given up", self.rounds.now)
            self.model.status[found.name] = "failed"
            self.play()

    def resumed(self, found):
        self.rounds.attend(1)
        self.model.reset(found.name)
        self.play()

    @invariant()
    def the_database_agrees(self):
        model, rounds = self.model, self.rounds
        # A job that was reset while it ran is ready, until its old attempt has stopped.
        waiting = [name for name in model.having("running") if model.stopping.get(name) == "reset"]
        expected = model.status | dict.fromkeys(waiting, "ready")
        assert rounds.statuses() == expected
        assert rounds.workflow().counts == Counter(expected.values())
        assert (rounds.workflow().state == "done") == (set(expected.values()) <= FINAL)
        assert set(rounds.running) == {*model.having("running"), *model.stopping}
        told = {stop.attempt_row_id for stop in rounds.orders.stop}
        assert told == {rounds.running[name].attempt_row_id for name in model.stopping}
        for name in model.having("canceled"):
            by_user = name in model.by_user
            assert rounds.job(name).reason == (
                "canceled_by_user" if by_user else "dependency_failed"
            )


TestSteering = Steering.TestCase
TestSteering.settings = settings(max_examples=80, stateful_step_count=25)
