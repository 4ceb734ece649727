"""A real Slurm with four nodes and a login host, each in namespaces of its own.

The hosts share only the disk, and a private network between them. The real machine gets no port,
interface or changed file. There are no cgroups, no accounting and no network file system.

c1 and c2 have 8 CPUs and 16,000 MB, in the partitions short (the default), long and urgent, which
preempts the others. g1 and g2 have 4 cores of 2 threads, 32,000 MB and 2 GPUs, in gpu.
"""

import os
import shlex
import shutil
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support.orch import PATIENCE, cannot_run, wait_for

PATH = "/usr/sbin:/usr/bin:/sbin:/bin"
NODES = ("c1", "c2", "g1", "g2")
ADDRESSES = {name: f"10.77.0.{n}" for n, name in enumerate(("login1", *NODES), start=1)}
_MACHINES = """
NodeName=c[1-2] Sockets=1 CoresPerSocket=8 ThreadsPerCore=1 RealMemory=16000
NodeName=g[1-2] Sockets=1 CoresPerSocket=4 ThreadsPerCore=2 RealMemory=32000 Gres=gpu:a100:2
PartitionName=short Nodes=c[1-2] MaxTime=60 Default=YES
PartitionName=long Nodes=c[1-2] MaxTime=2-0
PartitionName=gpu Nodes=g[1-2] MaxTime=240
PartitionName=urgent Nodes=c[1-2] MaxTime=3-0 PriorityTier=10 PreemptMode=OFF
"""


class Host:
    """One machine. Its first process waits on a pipe, so it cannot outlive the tests."""

    def __init__(self, name, folder, env):
        self.name, self.env = name, env
        prepare = f"hostname {name}; mount --bind {folder}/hosts /etc/hosts; ip link set lo up"
        spaces = ["--net", "--mount", "--uts", "--pid", "--fork", "--mount-proc", "--kill-child"]
        self._process = subprocess.Popen(
            ["unshare", *spaces, "bash", "-ec", f"{prepare}; echo up; read"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=env,
        )
        if not self._process.stdout.readline():
            cannot_run("needs root, to make namespaces")
        outer = self._process.pid
        self.pid = int(Path(f"/proc/{outer}/task/{outer}/children").read_text())
        self.enter = [shutil.which("nsenter"), "-t", str(self.pid), "-n", "-m", "-u", "-p"]

    def __call__(self, *command, check=False):
        """Run a command there, and return the words that it prints."""
        options = {"env": self.env, "capture_output": True, "text": True, "timeout": PATIENCE}
        return subprocess.run(
            [*self.enter, *map(str, command)], check=check, **options
        ).stdout.split()

    def start(self, *command):
        self(
            "bash", "-c", f"{shlex.join(map(str, command))} &> /dev/null < /dev/null &", check=True
        )

    def switch_off(self):
        self._process.kill()
        self._process.communicate()


class Cluster:
    """Calling it runs a command on the login host."""

    def __init__(self, folder):
        self.folder = folder
        self.env = {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}
        self.hosts = {}
        self._boots = 0

    def __call__(self, *command, check=False):
        return self.hosts["login1"](*command, check=check)

    def log_in(self, orch):
        """Have an `orch` fixture run its commands on the login host."""
        program = orch.folder.parent / "orch-on-login1"
        enter = shlex.join(self.hosts["login1"].enter)
        program.write_text(f'#!/bin/sh\nexec {enter} --wdns="$PWD" {orch.program} "$@"\n')
        program.chmod(0o755)
        orch.program, orch.env["SLURM_CONF"] = str(program), self.env["SLURM_CONF"]

    def kill_daemons(self, orch, *kinds):
        """`kill -9` the server, the supervisor or both, of an `orch` that has logged in."""
        for kind, process in orch.sql("SELECT kind, process FROM daemons"):
            if kind in kinds:
                self("kill", "-9", process.partition("/")[0])

    def jobs(self):
        return self("squeue", "--noheader", "--format=%i")

    def preempt(self):
        """Take both CPU nodes away for two seconds."""
        urgent = ["--partition=urgent", "--nodes=2", "--exclusive", "--output=/dev/null"]
        self("sbatch", "--chdir=/", *urgent, "--wrap=sleep 2", check=True)

    def cut_power(self, node):
        self.hosts.pop(node).switch_off()

    def boot(self, node):
        host = self.hosts[node] = Host(node, self.folder, self.env)
        self._boots += 1
        cable = f"cable{self._boots}"
        ip = ["nsenter", "-t", str(self.hosts["login1"].pid), "-n", "ip", "link"]
        pair = ["add", cable, "type", "veth", "peer", "name", "eth0", "netns", str(host.pid)]
        subprocess.run([*ip, *pair], env=self.env, check=True)
        self("ip", "link", "set", cable, "master", "switch", "up", check=True)
        self("ip", "neighbour", "flush", "all")
        host("ip", "address", "add", f"{ADDRESSES[node]}/24", "dev", "eth0", check=True)
        host("ip", "link", "set", "eth0", "up", check=True)
        host.start("slurmd", "-D", "-N", node)

    def shut_port(self, node, port):
        """Keep a node from reaching one port of the login host, until the next `clear`."""
        rule = ["to", ADDRESSES["login1"], "ipproto", "tcp", "dport", port, "prohibit"]
        self.hosts[node]("ip", "rule", "add", "priority", 7, *rule, check=True)

    def open_ports(self):
        for node in NODES:
            self.hosts[node]("sh", "-c", "while ip rule del priority 7; do :; done")

    def configure(self, **more):
        """Write slurm.conf with these keys added, until the next `clear`."""
        text = "".join(f"{key}={value}\n" for key, value in (_settings(self.folder) | more).items())
        (self.folder / "slurm.conf").write_text(text + _MACHINES)
        if self.hosts:
            self("scontrol", "reconfigure", check=True)

    def ended(self):
        """Return Slurm's record of each job that has ended, with keys such as JobState."""
        lines = (self.folder / "ended").read_text().splitlines()
        return [dict(word.partition("=")[::2] for word in line.split()) for line in lines]

    def clear(self):
        """Cancel every job, and undo what a test has done to the cluster."""
        for node in set(NODES) - self.hosts.keys():
            self.boot(node)
        self("scancel", "--me")
        self.open_ports()
        self.configure()
        wait_for(self.is_idle)
        (self.folder / "ended").write_text("")

    def is_idle(self):
        idle = self("sinfo", "--noheader", "--Node", "--states=idle", "--responding", "--format=%N")
        return set(idle) == set(NODES) and not self.jobs()


def _settings(folder):
    places = {
        "StateSaveLocation": "state",
        "SlurmdSpoolDir": "spool-%n",
        "SlurmctldPidFile": "controller.pid",
        "SlurmdPidFile": "%n.pid",
        "SlurmctldLogFile": "controller.log",
        "SlurmdLogFile": "%n.log",
        "JobCompLoc": "ended",
    }
    return {
        "ClusterName": "orch",
        "SlurmctldHost": "login1",
        "AuthInfo": f"socket={folder}/munge",
        **{key: folder / name for key, name in places.items()},
        "JobCompType": "jobcomp/filetxt",
        "ProctrackType": "proctrack/linuxproc",
        "MpiDefault": "none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core_Memory",
        "DefMemPerCPU": 500,
        "GresTypes": "gpu",
        "PreemptType": "preempt/partition_prio",
        "PreemptMode": "REQUEUE",
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1,bf_interval=2",
        "ReturnToService": 2,
        "SlurmdTimeout": 20,
        "KillWait": 5,
        "MinJobAge": 10,
    }


def _write_files(cluster):
    folder = cluster.folder
    names = {"localhost": "127.0.0.1"} | ADDRESSES
    (folder / "hosts").write_text("".join(f"{ip} {name}\n" for name, ip in names.items()))
    # Slurm hands a GPU out only if its file is a character device.
    for number, device in enumerate(("/dev/null", "/dev/zero")):
        (folder / f"nvidia{number}").symlink_to(device)
    (folder / "gres.conf").write_text(
        f"NodeName=g[1-2] Name=gpu Type=a100 File={folder}/nvidia[0-1]\n"
    )
    (folder / "key").touch(0o600)
    (folder / "key").write_bytes(os.urandom(1024))
    cluster.configure()


@contextmanager
def open_cluster():
    needed = ("slurmd", "munged", "unshare", "nsenter", "ip")
    if os.geteuid() or not all(shutil.which(name, path=PATH) for name in needed):
        cannot_run("needs root, and Debian's slurm-wlm, munge and iproute2")
    with ExitStack() as stack:
        cluster = Cluster(folder := Path(stack.enter_context(tempfile.TemporaryDirectory())))
        stack.callback(lambda: [host.switch_off() for host in cluster.hosts.values()])
        _write_files(cluster)
        login = cluster.hosts["login1"] = Host("login1", folder, cluster.env)
        login("ip", "link", "add", "switch", "up", "type", "bridge", check=True)
        login("ip", "address", "add", f"{ADDRESSES['login1']}/24", "dev", "switch", check=True)
        files = (f"--{kind}-file={folder}/{kind}" for kind in ("key", "pid", "log", "seed"))
        login.start("munged", "--foreground", "--force", f"--socket={folder}/munge", *files)
        wait_for((folder / "munge").exists)
        login.start("slurmctld", "-D")
        for node in NODES:
            cluster.boot(node)
        wait_for(cluster.is_idle)
        yield cluster
