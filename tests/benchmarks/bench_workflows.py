"""Whether a workflow costs more when many others are queued with it."""

from tests.benchmarks.timing import in_turns, judge, median_ratio
from tests.support.orch import gate, wait_for
from tests.support.service import Server
from tests.support.specs import job

FEW, MANY = 200, 2_000
JOBS = [job("a"), job("b"), job("c", depends_on=["a", "b"])]
ACTIVE = "SELECT 1 FROM workflows WHERE state = 'active' LIMIT 1"


def queueing(orch, count):
    """Both slots are taken until all are queued, so that every workflow has to wait."""
    orch.settings("[supervisor]\nlocal_slots = 2")
    server = Server(orch)
    server.submit([job("a", gate("go")), job("b", gate("go"))])
    orch.reach("go")

    def work():
        for _ in range(count):
            server.submit(JOBS)
        orch.touch("go")
        wait_for(lambda: not orch.sql(ACTIVE), 600)

    def finish():
        server.close()
        assert orch.sql("SELECT count(*) FROM jobs WHERE status = 5") == [(3 * count + 2,)]
        orch.close()

    work.finish = finish
    return work


def many(orch):
    return queueing(orch, MANY)


def few(orch):
    return queueing(orch, FEW)


def run():
    print(f"{MANY:,} workflows of three jobs, queued over HTTP and then drained, against {FEW}")
    growth = median_ratio(*in_turns(many, few), scale=FEW / MANY)
    return judge("time for each workflow", growth, most=1.3)
