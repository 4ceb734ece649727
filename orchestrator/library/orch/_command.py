"""Finds the `orch` command, and exchanges one request and one reply with it."""

from __future__ import annotations

import os
import sys
from typing import Any

from orch._errors import CommandNotFound, Error, Refused

PROTOCOL = 1
_INSTALL = "Install it in an environment of its own, as with `pipx install .` in a clone of orch."


def ask(
    request: dict[str, Any], program: str = "null", variables: dict[str, str] | None = None
) -> Any:
    """Send the request, and return the reply. Raises KeyboardInterrupt after a Ctrl-C.

    The command's stdin stays open as a lifeline: if this process is killed, that one goes too.
    """
    import json
    import signal
    import subprocess

    words = _command()
    head = json.dumps({"protocol": PROTOCOL, **request})
    process = subprocess.Popen(
        [*words, "library", "--json"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env={**os.environ, **(variables or {})},
        start_new_session=True,  # So that each Ctrl-C reaches it once, by way of this process.
    )
    assert process.stdin and process.stdout
    is_interrupted, chunks = False, []
    with process:
        try:
            with open(os.dup(process.stdin.fileno()), "wb") as stdin:
                stdin.write(f"{head}\n{program}\n".encode())
        except BrokenPipeError:
            pass
        while True:
            try:
                if not (chunk := os.read(process.stdout.fileno(), 1 << 20)):
                    break
                chunks.append(chunk)
            except KeyboardInterrupt:
                is_interrupted = True
                process.send_signal(signal.SIGINT)
        process.wait()
    if is_interrupted:
        raise KeyboardInterrupt
    return _parsed(b"".join(chunks), words, process.returncode)


def _parsed(output: bytes, words: list[str], exit_code: int) -> Any:
    import json

    try:
        reply = json.loads(output)
        error = reply.get("error")
    except (ValueError, AttributeError):
        reply, error = None, None
    if reply is not None and not error:
        return reply
    message = str(error.get("message")) if isinstance(error, dict) else ""
    if "No such command" in message or (not message and exit_code == 2):
        raise CommandNotFound(
            f"{words[0]} is too old for this library. Upgrade it to 0.2.0 or later."
        )
    if not message:
        raise Error(f"{words[0]} ended with code {exit_code}, and gave no answer. See `orch list`.")
    raise (Refused if exit_code == 2 else Error)(message)


def _command() -> list[str]:
    import importlib.util
    import shutil

    if named := os.environ.get("ORCH_COMMAND"):
        if not (found := shutil.which(named)):
            raise CommandNotFound(f"ORCH_COMMAND names {named}, which is no program. {_INSTALL}")
        return [found]
    if importlib.util.find_spec("orch_launcher"):  # The whole of orch is in this environment.
        return [sys.executable, "-P", "-c", "import orch_launcher; orch_launcher.main()"]
    if not (found := shutil.which("orch")):
        raise CommandNotFound(
            f"This library needs the `orch` command, which is not on PATH. {_INSTALL}"
        )
    return [found]
