"""Whether a page of the history costs the same however much is stored. It goes through HTTP."""

import random
import statistics
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

from config.home import Home
from orchestrator.store.db import database
from orchestrator.store.db.named_tables import PROFILES
from orchestrator.store.graph.creating import Submitter, create_workflow
from protocol.prompts import ToolProfile
from tests.benchmarks.timing import judge
from tests.support.orch import Orch
from tests.support.service import Server
from tests.support.specs import graph_of, sweep

SMALL, LARGE = 10_000, 100_000
BATCH = 20  # Runs in each workflow.
FILTERS = [
    *("", "status=completed", "status=failed,timeout,killed", "status=running"),
    *("trigger=schedule", "trigger=retry", "profile=p1", "profile=none", "schedule=s1"),
    *(
        "search=review",
        "search=absent",
        "search=zq",
        "search=k_",
        "search=e",
        "since=1h",
        "since=1s",
    ),
    *("status=failed&profile=p1&trigger=schedule", "search=review&status=failed"),
]


def fill(orch, total):
    """Ended runs, one a minute up to now. The rows are real but for their attempts."""
    chance, home = random.Random(1), Home(orch.home)
    home.prepare()
    prompted = {"prompt_text": "review part {i}", "share_workspace": True}
    graphs = [graph_of([sweep("build", BATCH)])] + [
        graph_of([sweep("ask", BATCH, None, profile=f"p{n}", **prompted)]) for n in range(3)
    ]
    with closing(database.connect(home)) as db:
        database.set_up(db, home)
        db.execute("BEGIN")
        for n in range(3):
            PROFILES.add(db, ToolProfile(name=f"p{n}", command="true"), 0)
        for left in range(total, 0, -BATCH):
            trigger = chance.choice(["manual", "api", "schedule"])
            schedule = f"s{chance.randrange(3)}" if trigger == "schedule" else None
            who = Submitter("/", "/", {}, trigger=trigger, schedule=schedule)
            create_workflow(db, chance.choice(graphs), who, time.time() - 60 * left)
        db.executescript(
            """UPDATE workflows SET state = 'done', started_at = created_at, ended_at = created_at;
            UPDATE jobs SET status = iif(id % 23, 5, 6);
            INSERT INTO attempts (job_id, run_id, attempt_id, claimed_at, started_at, ended_at)
            SELECT j.id, 1, 1, created_at, created_at, created_at
            FROM jobs j JOIN workflows w ON w.id = workflow_id"""
        )


def seconds(server, query):
    began = time.perf_counter()
    server.get(f"/runs?limit=50&{query}").raise_for_status()
    return time.perf_counter() - began


def run():
    print(f"A page of history with {LARGE:,} runs stored, against {SMALL:,}")
    with ExitStack() as stack:
        servers = []
        for total in (LARGE, SMALL):
            root = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            fill(orch := stack.enter_context(closing(Orch(root))), total)
            servers.append(stack.enter_context(Server(orch)))
            print(
                f"  the first search indexes {total:,}: {seconds(servers[-1], 'search=abc'):.2f} s"
            )
        ratios = []
        for query in FILTERS:
            turns = [[seconds(server, query) for server in servers] for _ in range(15)]
            large, small = map(statistics.median, zip(*turns, strict=True))
            ratios.append(large / small)
            print(f"  {query or 'no filter':44}{large * 1000:7.1f} ms{small * 1000:7.1f} ms")
    return judge("times as long, at worst", max(ratios), most=2)
