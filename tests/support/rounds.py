"""Plays the executor against the real planner and a real database, with a clock of its own."""

from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from textwrap import dedent

from msgspec.structs import replace

from config.home import Home
from config.loading import parse_settings
from orchestrator.actors.health import HealthTracker
from orchestrator.actors.machine import Machine
from orchestrator.actors.planner.planner import Duty, Planner, Term
from orchestrator.store import lifecycle
from orchestrator.store.agents import health
from orchestrator.store.db.database import connect, set_up
from orchestrator.store.graph.creating import Submitter, create_workflow
from orchestrator.store.queries import jobs, workflows
from orchestrator.store.queries.queues import STARTABLE
from orchestrator.store.service import lease
from orchestrator.worker.processes import own_identity
from protocol.messages import Outcome, Report
from protocol.status import Cause
from tests.support.specs import graph_of

MACHINE = Machine(cpus=4, memory=8 << 30)


class Rounds:
    def __init__(self, db, machine):
        self.db = db
        self.now = 1_000_000.0
        self.running = {}  # Launches, by job name.
        self.prefetched = {}
        self.orders = None
        self._ended = []
        self._machine = machine
        self.configure("")
        self.take_over()

    def take_over(self):
        epoch = self.call(lease.take, own_identity(), self.now, 15)
        term = Term("/home", epoch, self._machine, Duty.ATTENDED)
        self._planner = Planner(None, term, None, HealthTracker(None, epoch, None), None)

    def serve_all(self):
        """Go on as a supervisor in the background would."""
        self._planner._term = replace(self._planner._term, duty=Duty.ALL)

    def configure(self, text):
        self.settings = parse_settings(dedent(text), Path("config.toml"), {})

    def circuit(self, name):
        return health.circuit(self.db, name)

    def call(self, function, *arguments):
        self.db.execute("BEGIN IMMEDIATE")
        with self.db:
            return function(self.db, *arguments)

    def submit(self, job_list, slots=None, after=None, **keys):
        graph = graph_of(job_list, **keys)
        workflow = self.call(create_workflow, graph, Submitter("/", "/out", {}), self.now)
        if after:
            self.call(workflows.hold_until_after, workflow, after)
        self.call(lifecycle.start_workflow, workflow, slots, None, self._machine.gpus, self.now)
        self.attend(workflow)
        return workflow

    def attend(self, workflow):
        self.call(lease.attend, workflow, own_identity())

    def end(self, name, code=0, cause=None, took=1.0, **more):
        cause = cause or (Cause.UNKNOWN if code else None)
        attempt_row_id = self.running.pop(name).attempt_row_id
        self._ended.append(Outcome(attempt_row_id, self.now - took, self.now, code, cause, **more))
        return self

    def step(self, seconds=0):
        """Play one round, and return the names of the jobs that it starts."""
        self.now += seconds
        running = {launch.attempt_row_id: self.now for launch in self.running.values()}
        prefetched = [launch.attempt_row_id for launch in self.prefetched.values()]
        report, self._ended = Report(running, prefetched, self._ended, True), []
        self.orders = self.call(self._planner.run_round, report, self.settings, self.now).orders
        self.check_heads()
        self.prefetched = {
            k: v for k, v in self.prefetched.items() if v.queue_id in self.orders.prefetch_queue_ids
        }
        started = []
        for launch in self.orders.launches:
            (name,) = self.db.execute(
                "SELECT name FROM jobs JOIN attempts a ON job_id = jobs.id WHERE a.id = ?",
                (launch.attempt_row_id,),
            ).fetchone()
            assert name not in self.running and name not in self.prefetched
            (self.prefetched if launch.is_prefetched else self.running)[name] = launch
            started += [] if launch.is_prefetched else [name]
        return started

    def check_heads(self):
        sql = f"SELECT queue_id, id FROM jobs WHERE {STARTABLE} ORDER BY priority, id DESC"
        firsts = dict(self.db.execute(sql))
        assert dict(self.db.execute("SELECT queue_id, job_id FROM queue_heads")) == firsts

    def job(self, name):
        return jobs.find(self.db, name)

    def statuses(self, workflow=1):
        return {job.name: job.status for job in jobs.matching(self.db, jobs.JobFilter(workflow))}

    def workflow(self, workflow=1):
        return workflows.get(self.db, workflow)


@contextmanager
def open_rounds(machine=MACHINE):
    with TemporaryDirectory() as folder:
        home = Home(Path(folder))
        home.prepare()
        with closing(connect(home)) as db:
            set_up(db, home)
            db.execute("PRAGMA synchronous = OFF")
            yield Rounds(db, machine)
