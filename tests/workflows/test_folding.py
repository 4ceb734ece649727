from orchestrator.operations.workflows.folding import MOST_STAGES, fold
from orchestrator.store.queries import charts
from tests.support.specs import chain, job, sweep


def folded(rounds, jobs):
    rounds.submit(jobs)
    return fold(*rounds.call(charts.nodes, 1))


def test_sweeps_and_numbered_names_fold_but_a_few_like_names_do_not(rounds):
    numbered = [job(f"shard{n}", depends_on=["step1"]) for n in range(6)]
    last = sweep("sum", 2, depends_on_regexes=["^shard"])
    stages = folded(rounds, [job("step1"), job("step2"), *numbered, last])
    assert [(one.name, one.total, one.layer, one.depends_on) for one in stages] == [
        ("step1", 1, 0, []),
        ("step2", 1, 0, []),
        ("shard#", 6, 1, [0]),
        ("sum_{i}", 2, 2, [2]),
    ]


def test_a_long_chain_of_unlike_names_stays_readable(rounds):
    names = ["".join(chr(97 + int(digit)) for digit in str(n)) for n in range(2_000)]
    stages = folded(rounds, chain(names))
    assert len(stages) <= MOST_STAGES and sum(one.total for one in stages) == 2_000
    assert [one.layer for one in stages] == list(range(len(stages)))


def test_two_sweeps_that_take_turns_make_a_cycle_that_is_cut(rounds):
    pairs = [(f"a{n}", f"b{n}") for n in range(6)]
    names = [name for pair in pairs for name in pair]
    stages = folded(rounds, chain(names))
    assert sorted(one.layer for one in stages) == [0, 1]
