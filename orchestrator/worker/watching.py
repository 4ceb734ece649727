"""Watches one command to its end: enforces its limits, measures it, and clears up after it."""

from __future__ import annotations

import os
import resource
import signal
import sys
from contextlib import suppress
from functools import cached_property
from time import monotonic

from orchestrator.worker import processes
from orchestrator.worker.exchange import Reply
from orchestrator.worker.link import Link
from orchestrator.worker.logs import Logs
from orchestrator.worker.oom import OomKills
from orchestrator.worker.pulse import Pulse
from orchestrator.worker.signals import is_ignoring
from orchestrator.worker.spool import Record, Spool, encode
from orchestrator.worker.steps import Steps

TYPE_CHECKING = False
if TYPE_CHECKING:
    from orchestrator.worker.terminal import Terminal
    from protocol.messages import Launch

_FIRST_SAMPLE = 0.01  # The pause between samples grows from this to one of the next two.
_PAUSE_UNDER_A_LIMIT = 0.1
_PAUSE_OTHERWISE = 1.0
_KILL_PATIENCE = 10.0  # A process that is stuck in the kernel may never go.
_SHUTDOWN_LAG = 0.2
_SUSPENSION_LAG = 0.2
_ON_REQUEST = ("canceled", "interrupted")
# 253 is how `srun` says that a task ran out of memory.
_KILLED = (-signal.SIGKILL, 128 + signal.SIGKILL, 253)
_LARGE_MAPPING = 64 << 20
_PAGE = resource.getpagesize()
_MAXRSS_UNIT = 1 if sys.platform == "darwin" else 1024


class Watch:
    """Monitors one running command and all of its descendants."""

    _own_peak = 0
    _oom_kills = OomKills()

    def __init__(
        self,
        pid: int,
        launch: Launch,
        spool: Spool,
        link: Link,
        reply: Reply | None,
        terminal: Terminal | None,
        logs: Logs | None = None,
    ) -> None:
        self.has_leftovers = True
        self._pid = pid
        self._launch = launch
        self._spool = spool
        self._link = link
        self._reply = reply
        self._terminal = terminal
        # These must be read while the command runs.
        piped = logs if launch.pipes_logs or launch.result else None
        self._sources = [one for one in (reply, terminal, piped) if one]
        self._continues = link.signals.continues
        self._clock = link.signals.clock
        self._began = self._clock()
        self._steps = Steps(spool, launch.attempt_row_id) if launch.is_in_allocation else None
        self._step_cpu_secs = 0.0
        self._oom_kills.refresh()
        self._was_idle = False
        self._exit_code: int | None = None
        self._cpu_secs = 0.0
        self._peak = 0
        self._maps_files = False

    @cached_property
    def _pulse(self) -> Pulse:
        return Pulse(self._launch, self._spool, self._began)  # A brief command never needs one.

    def until_ended(self) -> Record:
        """Wait until the command exits or is stopped, and return the fields of its outcome."""
        cause = self._wait()
        if cause in (*_ON_REQUEST, "timeout") and self._has_just_exited():
            cause = None
        # A command that ignores the stop signal is not disturbed by it, so its success is real.
        is_undisturbed = cause in _ON_REQUEST and self._ignores_stop_signal()
        if self.has_leftovers and (cause or self._exit_code):
            # After a success, what remains is a service that the job meant to start.
            self._end_tree(0 if cause == "oom" else self._launch.grace)
        code = self._exit_code
        if is_undisturbed and code == 0:
            cause = None
        if self._reply and self._reply.is_too_large:
            cause, code = "unknown", None  # It may have died of the pipe that was closed on it.
        elif cause is None and self._is_over_memory():
            cause = "oom"  # Whether a job passes must not depend on when the samples fell.
        elif cause is None and code:
            cause = "signal" if code < 0 else "unknown"
        fields = {
            "exit_code": 128 - code if code and code < 0 else code,
            "cause": cause,
            "cpu_secs": round(self._cpu_secs + self._step_cpu_secs, 6),
            "peak_memory": self._peak or None,
            **({"was_idle": True} if self._was_idle else {}),
        }
        if cause in ("signal", "unknown") and code in _KILLED and self._oom_kills.take():
            fields |= {"cause": "oom", "error": "the kernel killed it for lack of memory"}
        return fields | (self._close_steps(self._steps, cause) if self._steps else {})

    def _close_steps(self, steps: Steps, cause: str | None) -> Record:
        """End what a failed command's steps left, and say whether Slurm may have had a hand."""
        fields: Record = {}
        if cause:
            steps.signal(signal.SIGKILL)
        if self._launch.is_a_step and cause == "unknown" and not steps.have_started():
            fields = {"cause": "lost", "error": "Slurm did not start its step"}
        is_wide = bool(self._launch.share and self._launch.share.nodes > 1)
        if is_wide or steps.were_asked_for() or cause == "signal" or (self._exit_code or 0) > 128:
            fields["is_in_doubt"] = True
        steps.forget()
        return fields

    def _wait(self) -> str | None:
        """Wait for the command to exit, or return the reason to stop it."""
        began = now = self._began
        deadline = began + (self._launch.timeout or float("inf"))
        is_limited = self._launch.memory or self._launch.idle_timeout or self._terminal
        longest = _PAUSE_UNDER_A_LIMIT if is_limited else _PAUSE_OTHERWISE
        sample_at = began + _FIRST_SAMPLE
        is_noted = False
        while True:
            self._pause(max(0, min(sample_at, deadline) - now))
            if self._exit_code is not None:
                return "lost" if self._is_shutdown() else None
            now = self._clock()
            if now >= sample_at:
                sample_at = now + min(longest, max(_FIRST_SAMPLE, (now - began) / 4))
                self._sample(now)
                sample_at = min(sample_at, self._pulse.beat_at)
                self._spool.beat()
                is_noted = is_noted or self._note_identity()
            if cause := self._reason_to_stop(now >= deadline):
                return cause
            now = self._clock()

    def _has_just_exited(self) -> bool:
        """Return whether the command exited with 0 by itself, before any signal could reach it.

        The command is suspended for the check, so that it cannot exit between this and the signal.
        """
        os.kill(self._pid, signal.SIGSTOP)
        deadline = monotonic() + _SUSPENSION_LAG
        while self._exit_code is None and monotonic() < deadline:
            pid, status, usage = os.wait4(self._pid, os.WNOHANG | os.WUNTRACED)
            if pid and os.WIFSTOPPED(status):
                break
            if pid:
                self._count(pid, status, usage)
            self._pause(0 if pid else 0.002)
        return self._exit_code == 0

    def _ignores_stop_signal(self) -> bool:
        number = signal.Signals[self._launch.stop_signal]
        return all(is_ignoring(pid, number) for pid in processes.descendants(os.getpid()))

    def _is_shutdown(self) -> bool:
        """Return whether the signal to end has reached this worker, and so may have the command.

        A machine that shuts down signals every process in turn. The job is not to blame if it dies
        of that, and has not done its work if it catches the signal and exits with 0.
        """
        was_warned = self._link.signals.continues != self._continues  # As Slurm does first.
        if self._exit_code not in (-signal.SIGTERM, 128 + signal.SIGTERM) and not was_warned:
            return self._link.signals.told_to_end
        deadline = monotonic() + _SHUTDOWN_LAG
        while not self._link.signals.told_to_end and (left := deadline - monotonic()) > 0:
            self._pause(left)
        return self._link.signals.told_to_end

    def _pause(self, seconds: float) -> None:
        descriptors = []
        for source in self._sources:
            descriptors += source.descriptors
        self._link.wait(seconds, *descriptors)
        self._reap()
        for source in self._sources:  # After reaping, so that all that the command wrote is there.
            source.read()

    def _reason_to_stop(self, is_late: bool) -> str | None:
        if request := self._spool.stop_request(self._launch.attempt_row_id):
            return str(request["cause"])
        if self._is_over_memory():
            return "oom"
        if self._reply and self._reply.is_too_large:
            return "unknown"
        if is_late or self._was_idle:
            return "timeout"
        is_alone = self._launch.ends_with_link and self._link.is_closed
        return "lost" if self._link.signals.told_to_end or is_alone else None

    def _is_over_memory(self) -> bool:
        return self._launch.memory is not None and self._peak > self._launch.memory

    def _note_identity(self) -> bool:
        with suppress(OSError):
            self._spool.append(encode({"command": processes.identify(self._pid)}))
            return True
        return False

    def _sample(self, now: float) -> None:
        tree = processes.descendants(os.getpid())
        self._oom_kills.refresh()
        if self._steps and (tasks := self._steps.processes()):
            self._step_cpu_secs = max(self._step_cpu_secs, processes.tree_cpu(tasks))
            tree = tasks if self._launch.is_a_step else tree + tasks
        self._peak = max(self._peak, processes.tree_memory(tree, if_above=self._peak))
        if self._launch.memory and not self._maps_files:
            self._maps_files = processes.mapped_file_bytes(tree) > _LARGE_MAPPING
        self._was_idle = self._pulse.is_idle(now)
        if now >= self._pulse.beat_at:
            self._pulse.beat(now, tree, self._cpu_secs)
        if self._terminal:
            self._terminal.end_input()

    def _reap(self) -> None:
        while True:
            try:
                pid, status, usage = os.wait4(-1, os.WNOHANG)
            except ChildProcessError:
                self.has_leftovers = False
                return
            if not pid:
                return
            self._count(pid, status, usage)

    def _count(self, pid: int, status: int, usage: resource.struct_rusage) -> None:
        """Add a process that has exited to the command's figures."""
        self._cpu_secs += usage.ru_utime + usage.ru_stime
        # The kernel's peak includes mapped files, which do not count. Each page of a process's own
        # costs a fault, while files are mapped many pages to a fault, so the faults are a bound.
        if not self._maps_files:
            self._count_peak(min(usage.ru_maxrss * _MAXRSS_UNIT, usage.ru_minflt * _PAGE))
        if pid == self._pid:
            self._exit_code = os.waitstatus_to_exitcode(status)

    def _count_peak(self, peak: int) -> None:
        # The kernel's figure for a child starts at its parent's, so only a higher one is the job's.
        if peak > Watch._own_peak:
            own = processes.peak_memory(os.getpid())
            own = own or resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * _MAXRSS_UNIT
            Watch._own_peak = own + (1 << 20)  # The kernel's two counts differ a little.
        if peak > Watch._own_peak:
            self._peak = max(self._peak, peak)

    def _end_tree(self, grace: float) -> None:
        """Send the stop signal to every descendant, and kill those left after `grace` seconds."""
        deadline = monotonic() + grace
        number = signal.Signals[self._launch.stop_signal]
        # `srun` answers a signal by killing its step, which would leave the job no grace.
        if grace and not (self._launch.is_a_step and self._steps and self._steps.signal(number)):
            processes.signal_descendants(number, signal.SIGCONT)
        while self.has_leftovers and (left := deadline - monotonic()) > 0:
            request = self._spool.stop_request(self._launch.attempt_row_id)
            if request and request["at_once"]:
                break
            self._pause(min(left, _PAUSE_OTHERWISE))
        deadline = monotonic() + _KILL_PATIENCE
        while self.has_leftovers and monotonic() < deadline:
            processes.signal_descendants(signal.SIGKILL)
            self._pause(0.02)
