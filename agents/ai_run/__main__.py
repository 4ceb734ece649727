"""Runs one attempt of the AI run that the environment describes."""

import os
import signal
import sys
from pathlib import Path

import msgspec

from agents.ai_run.driver import Driver
from agents.ai_run.process import Stopped
from protocol.ai_runs import ORDER_VARIABLE, REPORT_VARIABLE, Order

_STOPPING_SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP)


def main() -> int:
    # The tool must not inherit these: a run that it starts would take them for its own.
    written_order = os.environ.pop(ORDER_VARIABLE, "")
    report_file = os.environ.pop(REPORT_VARIABLE, None)
    raw_log = os.environ.pop("ORCH_RAW_LOG", None)
    try:
        order = msgspec.json.decode(written_order, type=Order)
        prompt = Path(os.environ["PROMPT_FILE"]).read_bytes().decode(errors="replace")
    except (msgspec.DecodeError, KeyError, OSError) as error:
        needs = f"${ORDER_VARIABLE} and $PROMPT_FILE"
        print(f"The driver cannot read {needs}: {error}. Use `orch exec`.", file=sys.stderr)
        return 2
    for number in _STOPPING_SIGNALS:
        signal.signal(number, _stop)
    try:
        return Driver(order, prompt, report_file, raw_log).run()
    except Stopped as stop:
        signal.signal(stop.signal, signal.SIG_DFL)
        signal.raise_signal(stop.signal)
        return 128 + stop.signal


def _stop(number: int, _frame: object) -> None:
    for other in _STOPPING_SIGNALS:  # A second signal must not interrupt the cleaning up.
        signal.signal(other, lambda *_: None)
    raise Stopped(number)


if __name__ == "__main__":
    sys.exit(main())
