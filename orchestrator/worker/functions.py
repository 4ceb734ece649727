"""Calls a Python function in a persistent interpreter, which keeps its own stdout for its log."""

from __future__ import annotations

import os

from orchestrator.worker.persistent import Call, Resident
from orchestrator.worker.spool import Record

_ROOT = os.path.dirname(os.path.dirname(__file__))
# The library is beside this package when installed, and inside it in a checkout.
_STARTERS = (f"{_ROOT}/library/orch/_start.py", f"{os.path.dirname(_ROOT)}/orch/_start.py")


class Interpreter(Resident):
    """A process that takes requests and gives replies on two pipes of their own."""

    def open(self) -> tuple[int, ...]:
        requests, replies, stderr = super().open()
        self._printed, stdout = os.pipe()
        os.set_blocking(self._printed, False)
        self.descriptors.append(self._printed)
        self._pipes = requests, replies
        return os.open(os.devnull, os.O_RDONLY), stdout, stderr, requests, replies

    def variables(self) -> dict[bytes, bytes]:
        starter = next(filter(os.path.exists, _STARTERS), _STARTERS[-1])
        return {
            b"ORCH_PYTHON_HOST": os.fsencode(starter),
            b"ORCH_PYTHON_PIPES": b"%d %d" % self._pipes,
        }


class FunctionCall(Call):
    """One call of a function. Its reply becomes a result or an error here, and is not logged."""

    def finish(self, log: str | None) -> Record:
        super().finish(None)
        reply = self._parsed()
        if self.resident.has_crashed:
            return {}
        if reply.get("status") != "success":
            return {"exit_code": 1, "cause": "unknown", "error": str(reply.get("error"))}
        return {"result_json": reply.get("value")}

    def amend(self, outcome: Record, log: str | None) -> None:
        fields = self.finish(log)
        if outcome["cause"] is None:  # Otherwise it was stopped, whatever it then said.
            outcome |= fields
        if self.resident.has_crashed and outcome["cause"] in (None, "unknown"):
            code = outcome["exit_code"]
            what = "cannot be found" if code == 127 else f"exited with code {code} during the call"
            outcome |= {"cause": "unknown", "error": f"its Python interpreter {what}"}
