"""Drives the installed `orch` command in a folder and a home of its own."""

import json
import os
import signal
import sqlite3
import subprocess
import sysconfig
import time
from contextlib import closing, suppress
from pathlib import Path
from textwrap import dedent

import pytest

from orchestrator.worker import processes

ORCH = str(Path(sysconfig.get_path("scripts"), "orch"))
PATIENCE = 60


def wait_for(condition, seconds=PATIENCE):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return result


def cannot_run(why):
    (pytest.fail if os.environ.get("ORCH_TESTS_SKIP_NOTHING") else pytest.skip)(why)


def gate(name):
    """Shell text that notes `NAME.started`, and then waits until the file NAME exists."""
    return f"echo $$ >> {name}.started; until [ -e {name} ]; do sleep 0.02; done"


def is_running(pid):
    return processes.identify(int(pid)) is not None


def parent_of(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


class Orch:
    def __init__(self, root):
        self.program = ORCH
        self.folder = root / "work"
        self.folder.mkdir()
        self.home = root / "home"
        self.env = {
            "PATH": "/usr/local/bin:/usr/bin:/bin",
            "HOME": str(root),
            "LANG": "C.UTF-8",
            "ORCH_HOME": str(self.home),
            "SLURM_CONF": "/dev/null",  # An installed sbatch must not look for a cluster.
        }
        self._started = []

    def write(self, jobs, file="workflow.json", **keys):
        (self.folder / file).write_text(json.dumps({"name": "test", "jobs": jobs, **keys}))
        return file

    def start(self, *arguments, **options):
        options = {
            "stdin": subprocess.DEVNULL,
            "stdout": subprocess.PIPE,
            "stderr": subprocess.PIPE,
            "cwd": self.folder,
            "env": self.env,
            "encoding": "utf-8",
        } | options
        process = subprocess.Popen([self.program, *map(str, arguments)], **options)
        self._started.append(process)
        return process

    def finish(self, process, code=0, input=None):
        out, err = process.communicate(input, timeout=PATIENCE)
        assert "Traceback" not in str(err), err
        assert process.returncode == code, f"{out}\n{err}"
        return subprocess.CompletedProcess(process.args, code, out, err)

    def __call__(self, *arguments, code=0, input=None, **options):
        if input is not None:
            options["stdin"] = subprocess.PIPE
        return self.finish(self.start(*arguments, **options), code, input)

    def json(self, *arguments, **options):
        return json.loads(self(*arguments, "--json", **options).stdout)

    def run(self, jobs, *arguments, code=0, **keys):
        """Run a workflow to its end, and return its jobs by name."""
        return self.jobs(self.json("run", self.write(jobs, **keys), *arguments, code=code)["id"])

    def jobs(self, workflow=1):
        return {job["name"]: job for job in self.json("jobs", workflow)}

    def settings(self, text):
        self.home.mkdir(exist_ok=True)
        (self.home / "draft").write_text(dedent(text))
        (self.home / "draft").replace(self.home / "config.toml")

    def supervisor(self):
        """The pid of the one that holds the lease, if it lives."""
        ((holder, expires_at),) = self.sql("SELECT holder, expires_at FROM lease")
        return processes.pid_of(holder) if expires_at and processes.is_alive(holder) else None

    def sql(self, query, *parameters):
        with closing(sqlite3.connect(self.home / "orch.db", timeout=PATIENCE)) as db, db:
            return db.execute(query, parameters).fetchall()

    def read(self, name):
        return (self.folder / name).read_text()

    def words(self, name):
        return self.read(name).split() if self.has(name) else []

    def has(self, name):
        return (self.folder / name).exists()

    def touch(self, *names):
        for name in names:
            (self.folder / name).touch()

    def reach(self, name, times=1):
        """Wait until a job is at the gate, and return the pid of its shell."""
        wait_for(lambda: len(self.words(f"{name}.started")) >= times)
        return int(self.words(f"{name}.started")[times - 1])

    def close(self):
        """End what this test started: only its processes carry its home in their environment."""
        while pids := list(processes.with_variable("ORCH_HOME", str(self.home))):
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        for process in self._started:
            process.kill()
            with suppress(ValueError):
                process.communicate()
        with suppress(OSError):
            (self.home / "reserve").unlink()
