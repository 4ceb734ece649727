import os
import shutil
import sqlite3
import stat
from contextlib import closing

import pytest

from config import mounts
from config.home import Home
from orchestrator.operations.service.upkeep import back_up
from orchestrator.store.db.database import open_store
from orchestrator.store.db.rows import scalar
from protocol.errors import InvalidInput
from tests.support.agents import agent_job, configure
from tests.support.orch import wait_for
from tests.support.specs import job, sweep


def test_prune_takes_only_what_ended_long_ago_and_leaves_no_rows_behind(orch):
    configure(orch)
    orch.run([agent_job("t"), job("b", depends_on=["t"])], user_data=[{"name": "d"}])
    orch("create", orch.write([job("unstarted")]))
    assert orch.json("prune", "--older-than", "1h")["workflows"] == []
    assert orch.json("prune", "--older-than", "0s", "--dry-run")["workflows"] == [1]
    assert orch.json("prune", "--older-than", "0s", "--logs")["workflows"] == [1]
    assert [one["id"] for one in orch.json("list")] == [2]
    for table in ("attempts", "tasks", "plans", "barrier_members", "user_data"):
        assert orch.sql(f"SELECT * FROM {table}") == []
    assert not list((orch.folder / "output/job_stdio").iterdir())
    assert "30d" in orch("prune", "--older-than", "soon", code=2).stderr


def test_a_supervisor_applies_the_retention(orch):
    orch.run([job("a")])
    orch.settings('[retention]\nolder_than = "0s"')
    orch("supervisor", "start")
    wait_for(lambda: orch.json("list") == [])
    assert orch.has("output/job_stdio/job_wf1_j1_r1_a1.o")


def test_a_backup_of_running_work_is_consistent_and_can_be_restored(orch):
    orch("submit", orch.write([sweep("a", 1500)]))
    orch("backup", "copy.db")
    assert stat.S_IMODE((orch.folder / "copy.db").stat().st_mode) == 0o600
    assert "--force" in orch("backup", "copy.db", code=2).stderr
    orch("backup", orch.home / "orch.db", "--force", code=2)
    (orch.folder / "trial").mkdir()
    shutil.copy(orch.folder / "copy.db", orch.folder / "trial/orch.db")
    assert orch.json("--home", "trial", "supervisor", "status")["running"] is False
    orch("supervisor", "stop", "--drain")
    shutil.rmtree(orch.home)
    orch.home.mkdir()
    shutil.copy(orch.folder / "copy.db", orch.home / "orch.db")
    assert orch.json("run", 1)["counts"] == {"completed": 1500}


def test_doctor_checks_five_things_and_names_what_is_wrong(orch):
    found = orch.json("doctor")
    assert {check["name"] for check in found["checks"]} == {
        "home",
        "lease",
        "settings",
        "agents",
        "disk",
    }
    configure(orch, "", '["no-such-program"]')
    assert "no-such-program" in orch("doctor", code=1).stdout
    orch.settings("oops = 1")
    assert "config.toml:1" in orch("doctor", code=1).stdout


@pytest.mark.parametrize("kind", ["ext4", "overlay", "fuseblk", "fuse.fuse-overlayfs", "tmpfs"])
def test_a_local_file_system_is_not_taken_for_a_shared_one(tmp_path, monkeypatch, kind):
    (table := tmp_path / "mounts").write_text(f"s:/x / nfs rw 0 0\nd {tmp_path} {kind} rw 0 0")
    monkeypatch.setattr(mounts, "MOUNTS", table)
    assert mounts.shared_file_system(tmp_path) is None


async def test_a_backup_is_synced_and_then_so_is_its_name(tmp_path, monkeypatch):
    target, synced, fsync = tmp_path / "new/copy.db", [], os.fsync

    def watched(descriptor):
        synced.append((os.fstat(descriptor).st_ino, target.exists()))
        fsync(descriptor)

    async with open_store(Home(tmp_path / "home")) as store:
        monkeypatch.setattr(os, "fsync", watched)
        await back_up(store, str(target))
    top, file, folder = (path.stat().st_ino for path in (tmp_path, target, target.parent))
    assert synced == [(top, False), (file, False), (folder, True)]


@pytest.mark.parametrize("auto_vacuum", ["INCREMENTAL", "NONE"])
def test_prune_shrinks_the_database_however_it_was_created(orch, auto_vacuum):
    orch("create", orch.write([sweep("a", 5000)]))
    orch("cancel", 1)
    with closing(sqlite3.connect(orch.home / "orch.db")) as db:
        db.executescript(f"PRAGMA auto_vacuum = {auto_vacuum}; VACUUM")
    orch("supervisor", "start")
    before = (orch.home / "orch.db").stat().st_size
    orch("prune", "--older-than", "0s")
    assert (orch.home / "orch.db").stat().st_size < before / 4
    assert orch.sql("PRAGMA integrity_check") == [("ok",)]


@pytest.mark.parametrize(
    "kind", ["nfs4", "lustre", "9p", "virtiofs", "gfs2", "ocfs2", "fuse.rclone", "fuse"]
)
async def test_a_home_on_a_shared_file_system_has_no_wal_and_one_host(tmp_path, monkeypatch, kind):
    home = Home(tmp_path / "my home")
    (table := tmp_path / "mounts").write_text(
        f"d / ext4 rw 0 0\ns:/x {tmp_path}/my\\040home {kind} rw 0 0"
    )
    monkeypatch.setattr(mounts, "MOUNTS", table)
    async with open_store(home) as store:
        assert await store.read(scalar, "PRAGMA journal_mode") == "delete"
        assert await store.write(scalar, "PRAGMA synchronous") == 3  # EXTRA
        here = os.uname()
        monkeypatch.setattr(os, "uname", lambda: os.uname_result([here[0], "other", *here[2:]]))
        os.utime(home.path / "host", (0, 0), follow_symlinks=False)
        async with open_store(home) as visitor:
            refusal = f"is on {kind} and belongs to the host {here.nodename}"
            with pytest.raises(InvalidInput, match=refusal):
                await visitor.write(scalar, "SELECT 1")
