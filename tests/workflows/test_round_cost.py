"""A round costs the same however much work is waiting. The cost is counted in SQLite's steps."""

import pytest

from orchestrator.actors.machine import Machine
from tests.support.rounds import open_rounds
from tests.support.specs import job, resources


def sized(rounds, megabytes, slots=None, **more):
    shapes = {f"r{n}": {"memory": f"{size}m", **more} for n, size in enumerate(megabytes)}
    jobs = [job(f"j{n}", resource_requirements=name) for n, name in enumerate(shapes)]
    rounds.submit(jobs, slots, **resources(**shapes))


def small_jobs(rounds, count):
    sized(rounds, range(1, count + 1))


def jobs_with_slots(rounds, count):
    sized(rounds, range(1, count + 1), slots=2)


def small_workflows(rounds, count):
    for number in range(count):
        rounds.submit([job(f"j{number}")])


def cost_of_a_round(fill, count):
    with open_rounds() as rounds:
        fill(rounds, count)
        rounds.serve_all()
        rounds.end(rounds.step()[0])
        rounds.check_heads = lambda: None
        steps = []
        rounds.db.set_progress_handler(lambda: steps.append(1), 10)
        assert len(rounds.step()) == 1
        return len(steps)


@pytest.mark.parametrize("fill", [small_jobs, jobs_with_slots, small_workflows])
def test_ten_times_the_waiting_work_adds_nothing_to_a_round(fill):
    assert cost_of_a_round(fill, 300) <= 1.05 * cost_of_a_round(fill, 30)


def test_a_job_that_fits_is_found_behind_any_number_that_do_not():
    with open_rounds(Machine(4, 8 << 30, ("0",))) as rounds:
        shapes = {f"r{n}": {"memory": f"{n + 1}m", "num_gpus": 1} for n in range(100)}
        jobs = [job(name, resource_requirements=name) for name in shapes]
        rounds.submit([*jobs, job("plain")], **resources(**shapes))
        assert rounds.step() == ["r0", "plain"]


def test_a_workflow_that_fits_is_found_behind_any_number_that_do_not():
    with open_rounds(Machine(4, 8 << 30, ("0",))) as rounds:
        for number in range(40):
            one = job(f"g{number}", resource_requirements="g")
            rounds.submit([one], **resources(g={"num_gpus": 1}))
        rounds.submit([job("plain")])
        assert rounds.step() == ["g0", "plain"]


def test_jobs_that_differ_in_memory_are_prefetched_only_within_an_equal_share():
    with open_rounds(Machine(2, 1_000 << 20)) as rounds:
        sized(rounds, [1, 2, 3, 4, 400, 500, 501, 5])
        assert rounds.step() == ["j0", "j1"]
        assert rounds.end("j0", took=0.001).end("j1", took=0.001).step() == ["j2", "j3"]
        assert list(rounds.prefetched) == ["j4", "j5"]
        # The other worker may start j5 at any moment, which leaves too little for j6.
        del rounds.prefetched["j4"]
        assert rounds.end("j2").step() == ["j4"]
        assert rounds.end("j4").step() == ["j7"]
