"""A real one-node Slurm on loopback, with everything in a temporary folder."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.orch import cannot_run, wait_for

PATH = "/usr/sbin:/usr/bin:/sbin:/bin"


class Cluster:
    def __init__(self, folder):
        self.env = {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}

    def __call__(self, *command):
        return subprocess.run(command, env=self.env, capture_output=True, text=True).stdout.split()

    def jobs(self):
        return self("squeue", "--noheader", "--format=%i")

    def clear(self):
        self("scancel", "--me")
        wait_for(lambda: not self.jobs())


def _free_ports():
    with (
        socket.create_server(("127.0.0.1", 0)) as one,
        socket.create_server(("127.0.0.1", 0)) as two,
    ):
        return one.getsockname()[1], two.getsockname()[1]


def _settings(folder):
    host, (controller, node) = socket.gethostname().partition(".")[0], _free_ports()
    places = {
        "StateSaveLocation": "state",
        "SlurmdSpoolDir": "spool",
        "SlurmctldPidFile": "controller.pid",
        "SlurmdPidFile": "node.pid",
    }
    return {
        "ClusterName": "orch",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": controller,
        "SlurmdPort": node,
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "AuthInfo": f"socket={folder}/munge",
        **{key: folder / name for key, name in places.items()},
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core_Memory",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "ReturnToService": 2,
        "KillWait": 5,
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000",
        "PartitionName": "debug Nodes=ALL Default=YES MaxTime=4:00:00 DefMemPerCPU=500",
    }


@contextmanager
def open_cluster():
    if os.geteuid() or not all(shutil.which(name, path=PATH) for name in ("slurmd", "munged")):
        cannot_run("needs root, and Debian's slurm-wlm and munge")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        cluster = Cluster(folder)
        (folder / "slurm.conf").write_text(
            "".join(f"{k}={v}\n" for k, v in _settings(folder).items())
        )
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(1024))

        def start(*command):
            process = subprocess.Popen(command, env=cluster.env)
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)

        files = (f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "log", "seed"))
        start("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        wait_for((folder / "munge").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: cluster("sinfo", "--noheader", "--format=%t") == ["idle"])
        yield cluster
