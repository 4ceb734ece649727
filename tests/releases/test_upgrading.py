"""Upgrades under running daemons and running jobs, with the real code of both versions."""

import json

import httpx
import pytest

from orchestrator import __version__
from tests.support.installation import LAST_RELEASE, Installation
from tests.support.orch import ORCH, gate, is_running, wait_for
from tests.support.specs import job

WORK = [job("long", gate("go")), job("next", "echo next >> ran", depends_on=["long"])]


@pytest.fixture
def installed(orch, tmp_path):
    installation = Installation(tmp_path / "env")
    orch.program = installation.program
    return installation


@pytest.fixture
def released(installed):
    installed.install_commit(LAST_RELEASE)
    return installed


def assert_the_work_ends_once(orch):
    orch.touch("go")
    assert orch.json("wait", 1)["counts"] == {"completed": 2}
    assert (len(orch.words("go.started")), orch.words("ran")) == (1, ["next"])


def daemons(orch):
    return dict(orch.sql("SELECT kind, version FROM daemons"))


@pytest.mark.real
@pytest.mark.parametrize("in_place", [True, False])
def test_older_daemons_are_restarted_as_they_were_before_the_migration(orch, released, in_place):
    orch("profile", "add", "parrot", "--command", 'echo "$PROMPT $ONLY_IN_THE_DAEMON"')
    own = orch.env | {"ONLY_IN_THE_DAEMON": "kept"}
    old = orch.json("supervisor", "start", "-j", 3, env=own)
    server = orch.json("serve", "--detach", "--port", 0)
    orch("submit", orch.write(WORK))
    orch.reach("go")
    if in_place:
        released.install_this_checkout()
    else:
        orch.program = ORCH

    assert "Ended the supervisor of orch 0.1.0" in orch("list").stderr
    assert not is_running(old["pid"]) and not is_running(server["pid"])
    new = orch.json("supervisor", "status")
    assert (new["version"], new["slots"]) == (__version__, 3)
    assert daemons(orch) == {"supervisor": __version__, "server": __version__}
    headers = {"Authorization": f"Bearer {orch.json('token')['token']}"}
    with httpx.Client(base_url=server["url"], headers=headers, trust_env=False) as client:
        run = client.post("/api/v1/runs", json={"profile": "parrot", "text": "hello"}).json()
    assert orch("logs", "-f", run["id"]).stdout == "hello kept\n"
    assert_the_work_ends_once(orch)


@pytest.mark.real
@pytest.mark.parametrize("command", [("supervisor", "run"), ("run", 1)])
def test_one_in_the_foreground_is_named_and_left_alone_until_orch_upgrade(orch, released, command):
    orch("create", orch.write(WORK))
    old = orch.start(*command)
    wait_for(orch.supervisor)
    if command[0] == "supervisor":
        orch("submit", 1)
    orch.reach("go")
    orch.program = ORCH

    refusal = orch("list", code=2).stderr
    assert f"pid {old.pid}" in refusal and "orch upgrade" in refusal
    assert "orch 0.1.0" in orch("doctor", code=1).stdout
    assert orch.sql("PRAGMA user_version") == [(7,)] and old.poll() is None
    (replaced,) = orch.json("upgrade")["replaced"]
    assert (replaced["pid"], replaced["new_pid"]) == (old.pid, wait_for(orch.supervisor))
    assert_the_work_ends_once(orch)


@pytest.mark.real
def test_supervisor_stop_still_stops_an_older_one(orch, released):
    orch("list")
    old = orch.start("supervisor", "run")
    wait_for(orch.supervisor)
    orch.program = ORCH
    assert not orch.json("supervisor", "stop")["running"]
    assert old.wait(60) == 0


def test_daemons_restart_themselves_when_the_installation_is_replaced(orch, installed):
    installed.install_this_checkout()
    supervisor = orch.start("supervisor", "run", "--quiet")
    wait_for(lambda: orch.json("supervisor", "status")["running"])
    server = orch.start("serve", "--port", 0, "--quiet", "--json")
    url = json.loads(server.stdout.readline())["url"]
    orch("submit", orch.write(WORK))
    orch.reach("go")

    installed.install_this_checkout("9.9.9")
    assert json.loads(server.stdout.readline()) == {"url": url, "pid": server.pid}
    wait_for(lambda: daemons(orch) == {"supervisor": "9.9.9", "server": "9.9.9"})
    assert supervisor.poll() is None
    orch.program = ORCH
    assert f"9.9.9 (this command is {__version__})" in orch("supervisor", "status").stdout
    assert "is orch 9.9.9" in orch("doctor").stdout
    assert_the_work_ends_once(orch)


def test_a_process_that_meets_a_newer_database_acts_no_more_and_says_why(orch, installed):
    orch.program = ORCH
    supervisor = orch.start("supervisor", "run", "--quiet")
    wait_for(lambda: orch.json("supervisor", "status")["running"])
    orch("submit", orch.write(WORK))
    orch.reach("go")
    installed.install_this_checkout("9.9.9")
    (installed.site / "orchestrator/store/migrations/9999_later.sql").write_text("SELECT 1;")
    orch.program = installed.program
    orch("list")

    assert "a newer orch has upgraded it" in orch.finish(supervisor, code=1).stderr
    assert_the_work_ends_once(orch)
