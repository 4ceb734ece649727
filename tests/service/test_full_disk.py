"""The home folder is on a real file system that is full."""

import shutil
import subprocess

import pytest

from config import mounts
from config.home import Home
from orchestrator.operations.service.upkeep import prune
from orchestrator.operations.workflows.canceling import cancel
from orchestrator.store.db.database import open_store
from tests.support.disks import small_disk
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import job, sweep

pytestmark = pytest.mark.real


@pytest.fixture
def disk(orch):
    with small_disk(orch.home, 32) as disk:
        yield disk
        orch.close()


def reserve(orch):
    return (orch.home / "reserve").stat().st_size


@pytest.mark.parametrize("has_supervisor", [True, False])
def test_running_jobs_can_be_stopped_again_and_again(orch, disk, has_supervisor):
    orch("supervisor", "start", "-j", 5)
    for name in "abcde":
        orch("submit", orch.write([job(name, gate(name))]))
    pids = [orch.reach(name) for name in "abcde"]
    if not has_supervisor:
        orch("supervisor", "stop")
    commands = "kill 1", "cancel 2", "kill 3", "cancel 4", "supervisor stop --kill"
    for pid, command in zip(pids, commands, strict=True):
        disk.fill()
        assert is_running(pid)
        orch(*command.split())
        assert not is_running(pid)
    disk.fill()
    assert orch.json("prune", "--older-than", "0s")["workflows"] == [1, 2, 3, 4]


@pytest.mark.parametrize("has_supervisor", [True, False])
def test_cancels_work_beside_a_process_that_takes_all_free_space(orch, disk, has_supervisor):
    for _ in range(12):
        orch("create", orch.write([sweep("a", 100)]))
    if has_supervisor:
        orch("supervisor", "start")
    disk.fill()
    greedy = ["bash", "-c", "while :; do printf %4096s; done >> filler 2> /dev/null"]
    subprocess.Popen(greedy, cwd=orch.home, env=orch.env)
    for workflow in range(1, 13):
        assert orch.json("cancel", workflow)["counts"] == {"canceled": 100}
    assert len(orch.json("prune", "--older-than", "0s")["workflows"]) == 12
    assert "ok       home" in orch("doctor", code=1).stdout


def test_reads_work_and_new_work_is_refused_whole_and_the_reserve_comes_back(orch, disk):
    orch.run([job("a", "echo hello")])
    full = reserve(orch)
    for command in ("list", "status 1", "jobs 1", "logs 1", "history --search hello") * 2:
        disk.fill()
        assert orch(*command.split()).stdout
    assert reserve(orch) == full - (orch.home / "orch.db-shm").stat().st_size
    assert "the disk is full" in orch("create", orch.write([job("b")]), code=1).stderr
    assert "error    disk" in orch("doctor", code=1).stdout
    assert len(orch.json("list")) == 1
    (orch.home / "reserve").unlink()
    disk.free()
    orch("list")
    assert reserve(orch) == full


@pytest.mark.parametrize("has_supervisor", [True, False])
def test_a_large_workflow_is_canceled_and_pruning_it_gives_space_back(orch, disk, has_supervisor):
    orch("create", orch.write([sweep("a", 10_000)]))
    if has_supervisor:
        orch("supervisor", "start")
    disk.fill()
    assert orch.json("cancel", 1)["counts"] == {"canceled": 10_000}
    disk.fill()
    assert orch.json("prune", "--older-than", "0s")["workflows"] == [1]
    assert shutil.disk_usage(orch.home).free > 1 << 20
    assert orch.run([job("b")])["b"]["status"] == "completed"


def test_the_supervisor_keeps_its_lease_and_carries_on_when_there_is_room(orch, disk):
    orch.settings("[supervisor]\nlease_secs = 3")
    orch("submit", orch.write([job("a", gate("go")), job("b", "echo b >> ran", depends_on=["a"])]))
    orch.reach("go")
    supervisor = orch.supervisor()
    disk.fill()
    orch.touch("go")
    for _ in range(3):
        seen = orch.sql("SELECT expires_at FROM lease")
        wait_for(lambda: orch.sql("SELECT expires_at FROM lease") != seen)  # noqa: B023
    disk.free()
    assert orch.json("wait", 1)["counts"] == {"completed": 2}
    assert orch.supervisor() == supervisor and orch.words("ran") == ["b"]


def test_a_backup_that_does_not_fit_names_its_own_path_and_leaves_nothing(orch):
    orch("list")
    with small_disk(orch.folder / "small", 1) as disk:
        disk.fill()
        assert "small/copy.db: cannot write" in orch("backup", "small/copy.db", code=2).stderr
        assert [path.name for path in disk.path.iterdir()] == ["filler"]


async def test_the_reserve_serves_a_home_folder_that_has_no_write_ahead_log(
    orch, disk, monkeypatch
):
    orch("create", orch.write([sweep("a", 1000)]))
    (table := orch.folder / "mounts").write_text(f"s:/x {orch.home} nfs rw 0 0")
    monkeypatch.setattr(mounts, "MOUNTS", table)
    async with open_store(Home(orch.home)) as store:
        disk.fill()
        assert (await cancel(store, 1)).counts == {"canceled": 1000}
        disk.fill()
        assert (await prune(store, "0s", with_logs=False)).workflows == [1]
        assert not (orch.home / "orch.db-wal").exists()
