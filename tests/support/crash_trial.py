"""A crash test that any tool can take. The jobs keep a journal, from which the harm is counted."""

import random
import signal
import subprocess
import time
from collections import defaultdict
from textwrap import dedent

from orchestrator.worker import processes
from tests.support.orch import wait_for
from tests.support.specs import sweep

SLOTS = 4
JOB_SECS = 0.2
JOB = f"echo start $1 $$ >> journal; sleep {JOB_SECS}; echo end $1 $$ >> journal"


class Tool:
    """A tool under test, which runs `bash job.sh N` for each N from 1 to `jobs`."""

    patience_secs = 15  # How long the journal must stand still before the tool counts as idle.

    def __init__(self, place, jobs):
        self.place, self.jobs = place, jobs

    def submit(self):
        """Hand all of the jobs to the tool, and start it."""
        raise NotImplementedError

    def restart(self):
        """Start the tool again, as its manual says to do after a crash."""
        raise NotImplementedError

    def succeeded(self):
        """Return the numbers of the jobs that the tool itself reports as successful."""
        raise NotImplementedError

    def victims(self):
        return [self.daemon.pid]

    def write(self, name, text):
        (self.place.folder / name).write_text(dedent(text))

    def spawn(self, *command):
        with (self.place.folder / "daemon.log").open("a") as log:
            self.daemon = subprocess.Popen(command, stdout=log, stderr=log, **self._options())

    def call(self, *command, check=True):
        return subprocess.run(command, capture_output=True, check=check, **self._options())

    def _options(self):
        return {"cwd": self.place.folder, "env": self.place.env, "stdin": subprocess.DEVNULL}


class OrchRun(Tool):
    def submit(self):
        jobs = [sweep("job", self.jobs, "bash job.sh {i}", max_lost_attempts=100)]
        self.place("create", self.place.write(jobs))
        self.restart()

    def restart(self):
        self.spawn(self.place.program, "run", "1", "-j", str(SLOTS))

    def succeeded(self):
        jobs = self.place.jobs().items()
        return {int(name.split("_")[1]) for name, job in jobs if job["status"] == "completed"}


class OrchRunAndWorkers(OrchRun):
    def victims(self):
        family = [self.daemon.pid, *processes.descendants(self.daemon.pid)]
        return [pid for pid in family if "python" in "".join(processes.command_line(pid)[:1])]


def take_trial(tool, kills, seed=1):
    """Run the jobs, kill the tool at seeded points of their progress, and return the counts."""
    dice, place = random.Random(seed), tool.place
    tool.write("job.sh", JOB)
    tool.write("journal", "")

    def starts():
        return place.read("journal").count("start")

    def reaches(count):
        """Wait until that many jobs have started. Return False if the tool goes idle first."""
        seen, since = starts(), time.monotonic()
        while seen < count and time.monotonic() - since < tool.patience_secs:
            if tool.daemon.poll() is not None:
                break
            time.sleep(0.02)
            if (now := starts()) > seen:
                seen, since = now, time.monotonic()
        return seen >= count

    tool.submit()
    at_restart = 0
    for point in sorted(dice.sample(range(1, tool.jobs * 4 // 5), kills)):
        if not reaches(max(point, at_restart + 1)):
            break
        time.sleep(dice.uniform(0, JOB_SECS))
        victims = list(filter(None, map(processes.identify, tool.victims())))
        for victim in victims:
            processes.send_signal(victim, signal.SIGKILL)
        wait_for(lambda victims=victims: not any(map(processes.is_alive, victims)))
        with (place.folder / "journal").open("a") as journal:
            journal.write("kill - -\n")
        tool.daemon.wait()
        at_restart = starts()
        tool.restart()
    reaches(float("inf"))
    return tally(place.read("journal"), tool.jobs, tool.succeeded())


def tally(journal, jobs, succeeded):
    """Count what became of the jobs. docs/crash-comparison.md defines the counts."""
    kills, copies, kills_before = 0, defaultdict(list), {}
    ended, outlived = set(), set()
    for kind, job, pid in map(str.split, journal.splitlines()):
        if kind == "kill":
            kills += 1
        elif kind == "start":
            copies[int(job)].append(pid)
            kills_before[job, pid] = kills
        else:
            ended.add(int(job))
            if kills_before[job, pid] < kills:
                outlived.add((int(job), pid))
    recorded = {(job, pids[-1]) for job, pids in copies.items() if job in succeeded}
    return {
        "kills": kills,
        "lost": jobs - len(ended),
        "repeated": sum(len(pids) > 1 for pids in copies.values()),
        "unwatched": len({job for job, _ in outlived - recorded}),
        "reported done": len(succeeded),
        "falsely reported": len(succeeded - ended),
    }
