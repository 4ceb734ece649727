import pytest

from orchestrator.slurm.planning import Work, plan
from orchestrator.slurm.profiles import BUILT_IN, from_sinfo, seconds_of
from orchestrator.slurm.scripts import batch_script
from orchestrator.spec.schema import Action, Scheduler
from protocol.errors import InvalidInput

KESTREL = BUILT_IN["kestrel"]


def work(number, blockers=(), name="r", cpus=1, gigabytes=0, gpus=0, hours=1):
    return Work(
        list(blockers),
        number,
        f"j{number}",
        name,
        None,
        cpus,
        gigabytes << 30,
        gpus,
        1,
        hours * 3600,
    )


@pytest.mark.parametrize(
    ("asks", "partition"),
    [
        ({}, "short"),
        ({"hours": 5}, "standard"),
        ({"gigabytes": 500}, "medmem"),
        ({"gpus": 1}, "gpu-h100s"),
    ],
)
def test_the_smallest_partition_that_fits_is_chosen(asks, partition):
    assert plan([work(1, **asks)], KESTREL, {})[0].scheduler.partition == partition


def test_an_allocation_takes_a_nodeful_for_each_round_and_no_more_time_than_that():
    (full,) = plan([work(n, cpus=52) for n in range(1, 25)], KESTREL, {})
    assert (full.num_allocations, full.scheduler.walltime) == (3, "04:00:00")
    (few,) = plan([work(n, cpus=52) for n in range(1, 4)], KESTREL, {})
    assert (few.num_allocations, few.scheduler.walltime) == (1, "02:02:00")


def test_no_trigger_watches_jobs_that_wait_for_each_other():
    chain = [work(1), work(2, [1]), work(3, [2]), work(4, [3], name="other"), work(5, [4])]
    found = {
        group.scheduler.name: group.waves for group in plan(chain, KESTREL, {}) if group.is_deferred
    }
    assert found == {"r_deferred": [[2], [5]], "other_deferred": [[4]]}


def test_sinfo_gives_a_profile():
    text = "gpu|up|64+|500000|gpu:a100:4(S:0-1)|2-00:00:00\nold|down|8|1|(null)|infinite"
    (found,) = from_sinfo(text).partitions
    assert (found.cpus, found.gpus, found.max_walltime_secs) == (64, 4, 172_800)
    assert [seconds_of(one) for one in ("5", "5:30", "1:00:00", "1-2", "soon")] == [
        300,
        330,
        3600,
        93_600,
        None,
    ]


@pytest.mark.parametrize(
    "defaults", [{"comment": "a\nrm x"}, {"comment": 'a" --uid="0'}, {"a b": "c"}]
)
def test_no_value_adds_a_line_or_an_option(defaults):
    with pytest.raises(InvalidInput):
        batch_script(Scheduler(), Action("on_workflow_start", "schedule_nodes"), defaults, ["orch"])


def test_a_new_plan_keeps_the_sites_settings_of_the_scheduler_before_it():
    before = Scheduler(account="a", partition="debug", qos="high", gres="gpu:h100:2", extra="-C ib")
    (group,) = plan([work(1, gpus=1, gigabytes=1)], KESTREL, {None: before})
    new = group.scheduler
    assert (new.account, new.partition, new.qos, new.gres) == ("a", "debug", "high", "gpu:h100:1")
    assert (new.extra, new.mem) == ("-C ib --cpus-per-task=1", "1296M")
