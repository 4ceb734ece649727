"""The supply's decisions, and the pace of polling, with a clock of their own."""

from config.settings import SlurmSettings
from orchestrator.actors.allocator import Polling
from orchestrator.slurm.commands import SlurmFailed
from orchestrator.slurm.planning import Overrides, Site, Work
from orchestrator.slurm.profiles import from_sinfo
from orchestrator.slurm.supply import Allocation, Demand, decide
from protocol.cluster import Fault

PROFILE = from_sinfo(
    "short|up|8|9000|(null)|1:00:00\nlong|up|8|9000|(null)|2-0\ngpu|up|8|9000|gpu:2|4:00:00"
)
CPU = Work([], 1, "c", "cpu", None, 1, 0, 0, 1, None)
GPU = CPU._replace(requirements="gpu", num_gpus=1)


class Supply:
    """Applies each decision, as the supervisor and an obliging Slurm would."""

    def __init__(self, **site):
        self.known, self.site = [], Site(PROFILE, **site)

    def settle(self, *demands, now=0, most=9):
        """Decide until nothing more is asked for, and return the new schedulers."""
        before = len(self.known)
        while True:
            left = most - len(self.known) + before
            self.last = decide(demands, self.known, self.site, SlurmSettings(), now, left)
            for one, action in self.last.requests:
                self.known.append(Allocation(len(self.known) + 1, one.name, one, action, now))
            if not self.last.requests:
                return [one.spec for one in self.known[before:]]

    def change(self, place=-1, **fields):
        self.known[place] = self.known[place]._replace(**fields)


def test_it_asks_for_one_and_then_for_more_only_as_durations_call_for_it():
    supply = Supply()
    assert len(supply.settle(Demand(CPU, 10_000))) == 1
    supply.change(state="active", has_worked=True)
    assert supply.settle(Demand(CPU, 392, 8, seconds=1)) == []
    assert len(supply.settle(Demand(CPU, 392, 8, seconds=100), most=1)) == 1
    assert len(supply.settle(Demand(CPU, 392, 8, seconds=100))) == 1  # Two are queued now.
    assert supply.settle() == [] and supply.last.surplus == [2, 3]


def test_each_group_is_supplied_whatever_the_others_have():
    supply, both = Supply(), (Demand(CPU, 50), Demand(GPU, 2))
    assert [one.gres for one in supply.settle(*both)] == [None, "gpu:2"]
    supply.change(state="ended")
    assert [one.partition for one in supply.settle(*both)] == ["gpu"]


def test_an_allocation_with_too_little_time_left_does_not_count():
    supply, demand = Supply(overrides=Overrides(walltime="2")), Demand(CPU._replace(runtime=60), 1)
    supply.settle(demand)
    supply.change(state="active", started_at=1, has_worked=True)
    assert [len(supply.settle(demand, now=now)) for now in (20, 41)] == [0, 1]


def test_a_job_that_the_walltime_cut_gets_a_longer_allocation():
    (first,), (second,) = (Supply().settle(Demand(CPU, 1, cut_after=s)) for s in (0, 1_860))
    assert (first.partition, first.walltime) == ("short", "00:32:00")
    assert (second.partition, second.walltime) == ("long", "02:06:00")


def test_it_backs_off_and_then_stops_and_says_why():
    supply, asked_at = Supply(), []
    for now in range(100):
        if supply.settle(Demand(CPU, 1), now=now):
            asked_at.append(now)
            supply.change(state="ended", ended_at=now + 0.5, fault=Fault.FAILED, note="No Python")
    assert asked_at == [0, 6, 17]
    assert "last 3 allocations" in supply.last.obstacle and "No Python" in supply.last.obstacle


def test_polls_slow_down_until_something_changes():
    polling = Polling()
    times = [now for now in range(220) if polling.is_due(now >= 200, 5, now)]
    assert times == [0, 10, 30, 70, 130, 190, 200, 210]


def test_only_a_limit_that_passes_is_waited_for():
    policy = "Job violates accounting/QOS policy (job submit limit, user's size and/or time limits)"
    names = "QOSMaxSubmitJobPerUserLimit", "", "QOSMaxWallDurationPerJobLimit"
    assert [SlurmFailed(f"{name}\n{policy}").will_pass for name in names] == [True, True, False]
    assert not SlurmFailed("Invalid account or account/partition combination").will_pass
