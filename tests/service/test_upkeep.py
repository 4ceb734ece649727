import os
import shutil
import stat

import pytest

from config import mounts
from config.home import Home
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


@pytest.mark.parametrize("kind", ["nfs4", "lustre"])
async def test_a_home_on_a_shared_file_system_has_no_wal_and_one_host(tmp_path, monkeypatch, kind):
    home = Home(tmp_path / "my home")
    (table := tmp_path / "mounts").write_text(
        f"d / ext4 rw 0 0\ns:/x {tmp_path}/my\\040home {kind} rw 0 0"
    )
    monkeypatch.setattr(mounts, "MOUNTS", table)
    async with open_store(home) as store:
        assert await store.read(scalar, "PRAGMA journal_mode") == "delete"
    here = os.uname()
    monkeypatch.setattr(os, "uname", lambda: os.uname_result([here[0], "other", *here[2:]]))
    with pytest.raises(InvalidInput, match=f"is on {kind} and belongs to the host {here.nodename}"):
        home.prepare()
