"""Several clusters, and sites whose commands print a banner. Scripts stand in for Slurm."""

import pytest

from config.home import Home
from config.settings import Settings
from orchestrator.actors.allocator import Allocator
from orchestrator.slurm.commands import Slurm, SlurmFailed
from orchestrator.store.db.database import open_store
from tests.support.specs import job

BANNER = "*** Welcome | to | the cluster ***\n2026 maintenance is on Monday\na|b|c|d|e|f\n\n"
# A cluster is a folder with a file for what each command prints, which fails if it is missing.
COMMAND = """#!/bin/sh
cluster=$SLURM_CONF
case $1 in --clusters=*) cluster=$SLURM_CONF/../${1#*=};; esac
echo "$@" >> "$cluster/${0##*/}.calls"
cat "$cluster/${0##*/}"
"""


@pytest.fixture
def cluster(orch):
    programs = orch.folder / "bin"
    programs.mkdir()
    for name in ("squeue", "scancel", "sbatch", "sinfo", "scontrol"):
        (programs / name).write_text(COMMAND)
        (programs / name).chmod(0o755)

    def set_up(name, **answers):
        """Set what the cluster's commands print, and return an environment that reaches it."""
        (orch.folder / name).mkdir(exist_ok=True)
        for command, text in answers.items():
            (orch.folder / name / command).write_text(BANNER + text)
        path = f"{programs}:{orch.env['PATH']}"
        return orch.env | {"PATH": path, "SLURM_CONF": str(orch.folder / name)}

    return set_up


def allocate(orch, environment, slurm_job_id, cluster=None):
    workflow = int(orch("create", orch.write([job("a")]), env=environment).stdout)
    orch.sql(
        """INSERT INTO allocations (workflow_id, scheduler, tag, state, slurm_job_id, cluster,
            created_at, scheduler_spec, action_spec)
        VALUES (?, 's', ?, 'pending', ?, ?, 0, '', '')""",
        *(workflow, f"tag-{workflow}", slurm_job_id, cluster),
    )


async def sync(orch):
    async with open_store(Home(orch.home)) as store:
        await Allocator(store, Settings()).sync(None, by_hand=False, dry_run=False)


def states(orch):
    return [state for (state,) in orch.sql("SELECT state FROM allocations ORDER BY id")]


async def test_each_allocation_is_looked_for_and_canceled_on_its_own_cluster(orch, cluster):
    east = cluster("east", squeue="7|RUNNING|tag-1\n8|TIMEOUT|tag-2\n")
    west = cluster("west", squeue="8|RUNNING|tag-3\n", scancel="")
    cluster("north", squeue="CLUSTER: north\n9|RUNNING|tag-4\n")
    for where in ((east, "7"), (east, "8"), (west, "8"), (east, "9", "north")):
        allocate(orch, *where)
    orch("cancel", 3)
    await sync(orch)
    assert states(orch) == ["pending", "ended", "pending", "pending"]
    assert orch.words("west/scancel.calls")[-1] == "8" and not orch.has("east/scancel.calls")
    assert orch.read("east/squeue.calls").count("\n") == 1


async def test_a_cluster_that_is_down_does_not_hold_up_another(orch, cluster):
    allocate(orch, cluster("down"), "1")
    allocate(orch, cluster("up", squeue=""), "1")
    with pytest.raises(SlurmFailed):
        await sync(orch)
    assert states(orch) == ["pending", "ended"]


def test_prune_keeps_a_workflow_until_its_allocation_has_been_canceled(orch, cluster):
    allocate(orch, cluster("east", squeue="7|RUNNING|tag-1\n", scancel=""), "7")
    orch("cancel", 1)
    assert orch.json("prune", "--older-than", "0s", "--dry-run")["workflows"] == []
    assert "kept until Slurm has ended" in orch("prune", "--older-than", "0s").stderr
    assert orch.words("east/scancel.calls")[-1] == "7" and states(orch) == ["pending"]
    cluster("east", squeue="7|CANCELLED|tag-1\n")
    assert orch.json("prune", "--older-than", "0s")["workflows"] == [1]


async def test_a_banner_is_never_taken_for_an_answer(cluster):
    answers = {
        "sinfo": "short|up|8|1000|(null)|1:00:00\n",
        "sbatch": "41;north\n",
        "squeue": "5:00",
    }
    slurm = Slurm(cluster("east", **answers), 30)
    assert [one.name for one in (await slurm.profile()).partitions] == ["short"]
    assert await slurm.submit("", [], {}) == ("41", "north")
    assert await slurm.seconds_left("41") == 300
    cluster("east", sinfo="node1\n10.0.0.2\n")
    assert await slurm.node_addresses() == {"node1", "10.0.0.2"}
