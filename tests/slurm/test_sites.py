"""Sites that allow no daemon or open port on the login node, or that share it between users."""

import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress
from urllib.parse import urlsplit

import pytest

from config import claim, mounts
from config.home import Home
from config.loading import load_settings
from orchestrator.operations.daemons import network
from orchestrator.operations.daemons.server import open_to_nodes
from orchestrator.store.db.database import open_store
from orchestrator.store.db.rows import scalar
from protocol.errors import Conflict, InvalidInput
from tests.support.cluster import ADDRESSES
from tests.support.orch import ORCH, PATIENCE, gate, wait_for
from tests.support.specs import job

on_slurm = [pytest.mark.real, pytest.mark.xdist_group("slurm")]
WHOLE_NODE = {"resource_requirements": [{"name": "node", "num_cpus": 8, "memory": "1g"}]}
# Runs orch with the stand-in mount table that is named by its first argument.
ON_NFS = """import pathlib, sys
from config import mounts
mounts.MOUNTS = pathlib.Path(sys.argv.pop(1))
import runpy; runpy.run_module("orchestrator.cli", run_name="__main__")"""


def real(test):
    return on_slurm[0](on_slurm[1](test))


def on_login(cluster, orch, *command):
    """Start a command on the login host, in the user's folder and environment."""
    enter = [*cluster.hosts["login1"].enter, f"--wdns={orch.folder}"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([*enter, *map(str, command)], env=orch.env, **options)


def ended(process, code=0):
    output = process.communicate(timeout=PATIENCE)[0]
    assert process.returncode == code and "Traceback" not in output, output
    return output


def two_whole_nodes(orch, first=""):
    jobs = [
        job(name, f"hostname >> hosts; {gate(name)}; {first}", resource_requirements="node")
        for name in "ab"
    ]
    return orch.write(jobs, **WHOLE_NODE)


@real
def test_a_run_inside_sbatch_uses_every_node_and_leaves_a_shared_home_free(cluster, orch):
    orch.settings("")
    (table := orch.folder / "mounts").write_text(f"s:/x {orch.home} nfs4 rw 0 0")
    (orch.folder / "on_nfs.py").write_text(ON_NFS)
    nfs = [sys.executable, orch.folder / "on_nfs.py", table]
    orch.write([job("inner", "hostname >> inner")], "inner.json")
    file = two_whole_nodes(orch, f"{ORCH} run inner.json --home {orch.folder}/home-$(hostname)")
    wrap = f"--wrap={' '.join(map(str, nfs))} run {file}"
    ended(on_login(cluster, orch, "sbatch", "-N2", "--exclusive", "--mem=0", "-o", "log", wrap))
    orch.reach("a"), orch.reach("b")
    assert sorted(orch.words("hosts")) == ["c1", "c2"]
    status = ended(on_login(cluster, orch, *nfs, "status", 1))
    assert "2 running" in status and "stalled" not in status.lower()
    assert "belongs to the host c1" in ended(on_login(cluster, orch, *nfs, "cancel", 1), 2)
    orch.touch("a", "b")
    assert wait_for(cluster.ended)[0]["JobState"] == "COMPLETED", orch.read("log")
    assert sorted(orch.words("inner")) == ["c1", "c2"]
    assert len(orch.sql("SELECT * FROM runners")) == 2
    assert not orch.sql("SELECT * FROM daemons") and not orch.sql("SELECT * FROM allocations")
    ended(on_login(cluster, orch, *nfs, "create", file))


@real
def test_a_run_under_salloc_keeps_off_the_login_node_and_can_be_resumed(cluster, orch):
    orch.settings("")
    salloc = [
        "salloc",
        "-N2",
        "--exclusive",
        "--mem=0",
        "sh",
        "-c",
        'echo $$ > pid; exec "$@"',
        "-",
    ]
    run = on_login(cluster, orch, *salloc, ORCH, "run", two_whole_nodes(orch))
    orch.reach("a"), orch.reach("b")
    cluster("kill", f"-{signal.SIGINT}", *orch.words("pid"))
    assert "orch run 1" in ended(run, 130)
    orch.touch("a", "b")
    output = ended(on_login(cluster, orch, *salloc, ORCH, "run", 1))
    assert "2 completed" in output and "no Slurm allocation" not in output
    assert set(orch.words("hosts")) == {"c1", "c2"}

    sizes = [{"name": "two", "num_nodes": 2, "memory": "1g"}, {"name": "vast", "num_cpus": 64}]
    wide = job("wide", "srun -N2 -n2 hostname > wide", resource_requirements="two")
    file = orch.write([wide], resource_requirements=sizes)
    ended(on_login(cluster, orch, *salloc, ORCH, "run", file))
    assert sorted(orch.words("wide")) == ["c1", "c2"]
    file = orch.write([job("vast", resource_requirements="vast")], resource_requirements=sizes)
    assert "fits no node" in ended(on_login(cluster, orch, *salloc, ORCH, "run", file), 130)


@real
def test_the_runners_go_with_a_killed_run_and_it_can_be_resumed_on_one_host(cluster, orch):
    orch.settings("[supervisor]\nrunner_timeout_secs = 10")
    script = f"{ORCH} run {two_whole_nodes(orch)} & echo $! > pid; wait; {gate('leave')}"
    shell = on_login(cluster, orch, "salloc", "-N2", "--exclusive", "--mem=0", "sh", "-c", script)
    orch.reach("a"), orch.reach("b")
    cluster("kill", "-9", *orch.words("pid"))
    wait_for(lambda: not any(cluster.hosts[n]("pgrep", "-f", "[.]started") for n in ("c1", "c2")))
    orch.touch("leave", "a", "b")
    ended(shell)
    assert "2 completed" in orch("run", 1, "-j", 2).stdout
    assert orch.words("hosts")[2:] == ["login1", "login1"]


@real
def test_the_server_is_opened_to_the_nodes_only_as_the_settings_allow(cluster, orch):
    file = orch.write([job("a", "hostname >> hosts")])
    for settings, remedy in (
        ("host = '127.0.0.1'", "Set [server] host"),
        ("advertise_url = 'http://login1:9000'", "name port 8181"),
        ("advertise_url = 'http://c1:8181'", "Set [server] host"),
    ):
        orch.settings(f"[server]\n{settings}")
        assert remedy in orch("slurm", "submit", file, code=2).stderr
    assert not orch.sql("SELECT * FROM workflows") and not orch.sql("SELECT * FROM daemons")
    own = orch.json("serve", "--detach")["url"]
    orch.settings("[server]\nhost = '0.0.0.0'")
    assert "orch serve --stop" in orch("slurm", "submit", file, code=2).stderr
    orch.settings("[server]\nadvertise_url = 'http://login1:8181'")
    orch("slurm", "submit", file)
    orch("wait", 1)
    assert orch.words("hosts")[0] in ("c1", "c2")
    urls = {url for (url,) in orch.sql("SELECT url FROM daemons WHERE kind = 'server'")}
    assert urls == {own, f"http://{ADDRESSES['login1']}:8181"}
    assert orch.json("dashboard", "--no-browser")["url"].startswith(own)


def test_a_server_whose_default_port_is_taken_chooses_a_free_one(orch):
    with socket.socket() as other_user:
        with suppress(OSError):  # If it is in use already, that does as well.
            other_user.bind(("127.0.0.1", 8181))
            other_user.listen()
        first = orch.json("serve", "--detach")
        assert urlsplit(first["url"]).port != 8181
        assert orch.json("serve", "--detach") == first
    with socket.create_server(("127.0.0.1", 0)) as other_user:
        named = other_user.getsockname()[1]
        assert "Cannot listen" in orch("serve", "--port", named, code=2).stderr


async def test_a_silent_host_loses_a_shared_home_and_can_no_longer_write(tmp_path, monkeypatch):
    home, here = Home(tmp_path / "home"), os.uname()
    (table := tmp_path / "mounts").write_text(f"s:/x {home.path} nfs rw 0 0")
    monkeypatch.setattr(mounts, "MOUNTS", table)
    monkeypatch.setattr(claim, "RENEW_SECS", 3600)
    async with open_store(home) as first:
        async with open_store(home):
            pass
        assert await first.write(scalar, "SELECT 1")  # Only the last process gives it up.
        os.utime(home.path / f"host.{here.nodename}", (0, 0))
        monkeypatch.setattr(os, "uname", lambda: os.uname_result([here[0], "other", *here[2:]]))
        async with open_store(home) as second:
            assert await second.write(scalar, "SELECT 1")
            with pytest.raises(InvalidInput, match="belongs to the host other"):
                await first.write(scalar, "SELECT 1")
    assert not (home.path / "host").is_symlink()


def test_a_host_keeps_its_claim_while_its_jobs_may_be_running(tmp_path, monkeypatch):
    here = os.uname()
    monkeypatch.delenv("SLURMD_NODENAME", raising=False)
    with claim.Claim(tmp_path, "nfs").held(lambda: True) as is_held:
        assert is_held
    for name in ("host", f"host.{here.nodename}"):
        os.utime(tmp_path / name, (0, 0), follow_symlinks=False)
    monkeypatch.setattr(os, "uname", lambda: os.uname_result([here[0], "other", *here[2:]]))
    with claim.Claim(tmp_path, "nfs").held(lambda: True) as is_held:
        assert not is_held


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
async def test_a_host_in_the_settings_is_kept_in_any_encoding(tmp_path, monkeypatch, encoding):
    async def nodes():
        return ["c1"]

    async def address_towards(hosts):
        return "10.0.0.1"

    monkeypatch.setattr(network, "address_towards", address_towards)
    async with open_store(home := Home(tmp_path / "home")) as store:
        home.settings_file.write_text("[server]\nhost = '127.0.0.1'", encoding)
        with pytest.raises(Conflict, match="listens only on"):
            await open_to_nodes(store, load_settings(home).server, nodes)
    assert not home.nodes_address.exists()
