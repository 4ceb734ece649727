import pytest

from orchestrator.slurm.planning import Overrides, Site, Work, plan, plan_at, with_share
from orchestrator.slurm.profiles import BUILT_IN, from_sinfo, seconds_of, with_rules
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
    assert (full.num_allocations, full.scheduler.walltime) == (4, "03:02:00")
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


SITE = with_rules(
    from_sinfo(
        "debug|up|8|900|(null)|30:00|1\nclosed|up|8|900|(null)|1:00:00|1\n"
        "wide|up|8|900|(null)|1:00:00|1\nmixed|up|16|2000|(null)|9:00:00|2\n"
        "mixed|up|32|8000|gpu:4|9:00:00|2\n"
    ),
    "PartitionName=closed AllowAccounts=a,b\nPartitionName=wide MinNodes=2 TotalNodes=4",
)


def planned(jobs, **site):
    return plan_at(jobs, Site(SITE, **site), "")[0].scheduler


def test_the_partition_is_one_that_will_take_the_allocation():
    brief = [work(n, hours=0.1) for n in range(1, 99)]
    assert planned(brief).partition == planned([work(1, gpus=4)]).partition == "mixed"
    assert planned(brief, overrides=Overrides(account="b")).partition == "closed"
    assert planned([brief[0]._replace(num_nodes=2)]).partition == "wide"
    assert planned(brief, defaults={"partition": "debug"}).partition == "debug"
    assert planned(brief, defaults={"hint": "nomultithread"}).extra == "--cpus-per-task=8"
    with pytest.raises(InvalidInput, match="does not fit the partition"):
        planned([work(1)], overrides=Overrides(partition="debug"))


def test_a_plan_leaves_the_runner_its_margin():
    profile = from_sinfo("p|up|8|900|(null)|2:00")
    (group,) = plan([work(n, cpus=8, hours=1 / 60) for n in (1, 2)], profile, {})
    assert group.num_allocations == 2


def test_recovery_starts_from_the_scheduler_that_suits_the_jobs_and_drops_its_sizes():
    own = {
        "gpu": Scheduler("gpu", "costly", "mixed", gres="gpu:4"),
        "cpu": Scheduler("cpu", "a", "closed", extra="--mem-per-cpu=1G -C ib --ntasks 8"),
    }
    new = planned([work(1, hours=0.1)], own=own)
    assert (new.account, new.partition, new.extra) == ("a", "closed", "-C ib --cpus-per-task=1")


def test_a_scheduler_gets_whole_nodes_unless_it_asks_for_a_share():
    def lines(scheduler):
        scheduler = with_share(scheduler, [work(1, gpus=1)], Site(SITE))
        script = batch_script(scheduler, Action("on_workflow_start", "schedule_nodes"), {}, ["r"])
        return {line.removeprefix("#SBATCH ") for line in script.splitlines()}

    assert {"--exclusive", "--mem=0"} <= lines(Scheduler()) & lines(Scheduler(extra="--exclusive"))
    one_gpu = lines(Scheduler(partition="mixed", gres="gpu:1"))
    assert {"--cpus-per-task=8", "--mem=2000M"} <= one_gpu and "--exclusive" not in one_gpu
