"""A long list of jobs is kept compactly, and reads as a plain list would."""

from orchestrator.spec import additions, compact
from orchestrator.spec.compact import CompactList
from tests.support.specs import graph_of, job, sweep

JOBS = [
    sweep("a", 5),
    job("lone", "cat ${files.input.f}", priority=2),
    job("b_{n}", "echo {n} > ${files.output.g{n}}", parameters={"n": "1:4"}, env={"N": "{n}"}),
    job("c", parameters={"n": "1:4"}, depends_on=["b_{n}"]),
]
FILES = [{"name": "f", "path": "f"}, {"name": "g{n}", "path": "g{n}", "parameters": {"n": "1:4"}}]


def test_a_compact_graph_has_the_same_jobs(monkeypatch):
    plain = graph_of(JOBS, files=FILES)
    monkeypatch.setattr(compact, "_KEPT_WHOLE", 2)
    small = graph_of(JOBS, files=FILES)
    assert isinstance(small.jobs, CompactList) and len(small.jobs) == 11
    assert list(small.jobs) == plain.jobs and small.links == plain.links
    assert (small.jobs[-1], small.jobs[3:7]) == (plain.jobs[-1], plain.jobs[3:7])
    assert additions.encode(small) == additions.encode(plain)
