"""A workflow that cannot go on says why, and what to do."""

import pytest

from tests.support.disks import small_disk
from tests.support.installation import Installation
from tests.support.orch import gate, wait_for
from tests.support.specs import job, sweep


def stall(orch, workflow=1):
    return wait_for(lambda: orch.json("status", workflow)["stalled"])


def test_every_view_says_that_there_is_no_supervisor(orch):
    orch("submit", orch.write([job("a", gate("go"))]))
    orch.reach("go")
    assert orch.json("status", 1)["stalled"] is None
    orch("supervisor", "stop")
    for command in (["status", 1], ["list"], ["jobs", 1]):
        assert "Run `orch supervisor start`" in orch(*command).stdout
    assert orch.json("list")[0]["stalled"] == stall(orch)


def test_waiting_says_that_a_circuit_is_open(orch):
    orch.settings("[circuits.db]\nfailure_threshold = 1\ncooldown_ms = 600000")
    orch("submit", orch.write([sweep("a", 2, "test -e up", circuit="db")]), "-j", 1)
    waiting = orch.start("wait", 1)
    assert any("orch agents reset db" in line for line in waiting.stdout)
    orch.touch("up")
    orch("agents", "reset", "db")
    orch.finish(waiting, 1)
    assert orch("list").stdout.splitlines()[1].split()[2] == "failed"
    assert orch.json("list")[0] | {"state": "done", "stalled": None} == orch.json("status", 1)


def test_a_missing_installation_is_named(orch, tmp_path):
    installation, ours = Installation(tmp_path / "other"), orch.program
    installation.install_this_checkout()
    orch.program = installation.program
    orch("supervisor", "start")
    installation.uninstall()
    (installation.site / "borrowed.pth").unlink()
    orch.program = ours
    orch("submit", orch.write([job("a")]))
    assert "installation of orch is missing" in stall(orch)


def test_a_workflow_that_needs_a_runner_says_so(orch):
    orch.settings("[supervisor]\nlocal_slots = 0")
    orch("submit", orch.write([job("a")]))
    assert "orch runner" in stall(orch)


@pytest.mark.real
def test_nothing_starts_while_the_output_disk_is_full_and_other_workflows_go_on(orch):
    with small_disk(orch.folder / "small", 2) as disk:
        disk.fill()
        orch.write([sweep("a", 20, "echo printed; echo $ORCH_JOB_ID >> ran")])
        orch("submit", "workflow.json", "-o", "small/output")
        assert f"the disk that holds {disk.path}/output is full" in stall(orch)
        orch("run", orch.write([job("elsewhere")]))
        assert not orch.has("ran")
        disk.free()
        orch("wait", 1)
        assert len(orch.words("ran")) == len(set(orch.words("ran"))) == 20
        assert {one["attempt_id"] for one in orch.jobs().values()} == {1}
