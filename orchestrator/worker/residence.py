"""Decides when a worker's persistent process is reused, replaced or ended."""

from __future__ import annotations

from time import monotonic

from orchestrator.worker.functions import FunctionCall, Interpreter
from orchestrator.worker.link import Environment, Link
from orchestrator.worker.logs import Logs
from orchestrator.worker.persistent import Call, CallWatch, Resident
from orchestrator.worker.spawning import CannotStart, create_logs, spawn
from orchestrator.worker.spool import Record, Spool

TYPE_CHECKING = False
if TYPE_CHECKING:
    from protocol.messages import Launch


class Residence:
    """Holds a worker's persistent process, of which it has at most one."""

    def __init__(self, link: Link, spool: Spool) -> None:
        self.resident: Resident | None = None
        self._link = link
        self._spool = spool

    def call(self, launch: Launch, environment: Environment, logs: Logs) -> tuple[Record, Call]:
        """Make the launch's call, and return its outcome's fields. Raises CannotStart."""
        assert launch.pool and launch.exchange
        if self.resident:
            self.resident.read()
            if self.resident.is_spoiled or self.resident.key != launch.pool.key:
                self.vacate()
        process, exchange = (
            (Interpreter, FunctionCall) if launch.pool.runs_python else (Resident, Call)
        )
        resident = self.resident = self.resident or process(launch.pool.key)
        call = exchange(launch.exchange, resident, logs)
        if resident.pid:
            create_logs(logs, launch)
        else:
            self._back_off(launch, launch.pool.start_delay)
            try:
                resident.pid = spawn(launch, environment, self._spool, call, None, logs)
            except CannotStart:
                self.vacate()
                raise
        fields = CallWatch(call, launch, self._spool, self._link, logs).until_ended()
        # A process that exits after each reply, or that died while idle, never saw this request.
        has_exited = resident.is_spoiled and fields["cause"] in (None, "unknown", "signal")
        if has_exited and resident.calls > 1 and call.was_never_read():
            self.vacate(is_patient=False)
            return self.call(launch, environment, logs)
        return fields, call

    def end_if_crashed(self) -> None:
        """Kill a process that gave no reply, which must not outlast its attempt."""
        if self.resident and self.resident.has_crashed:
            self.vacate(is_patient=False)

    def retire_if_due(self, launch: Launch) -> None:
        """After a call has been reported, end a process that is spoiled or has served its time."""
        most = launch.pool and launch.pool.max_calls
        if (one := self.resident) and (one.is_spoiled or (most and one.calls >= most)):
            self.vacate()

    def vacate(self, is_patient: bool = True) -> None:
        """End the process, if there is one."""
        if self.resident:
            self._link.flush()
            self.resident.close(self._link.signals, is_patient)
            self.resident = None

    def _back_off(self, launch: Launch, seconds: float) -> None:
        deadline = monotonic() + seconds
        while (left := deadline - monotonic()) > 0 and not self._link.signals.told_to_end:
            if self._spool.stop_request(launch.attempt_row_id):
                return
            self._link.wait(left)
