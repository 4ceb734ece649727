"""Collects what a successful command hands back: its result, and the jobs that it spawned."""

import json
import os
from contextlib import suppress

from orchestrator.worker.spool import Record, Spool

MAX_RESULT_BYTES = 16 << 20
_MAX_ADDED_BYTES = 64 << 20
_DEEPEST = 200


def collect(spool: Spool, form: str | None, stdout: bytes, is_answer: bool = False) -> Record:
    """Return the outcome's fields. Raises ValueError that says why the result is unusable.

    A result file takes the place of stdout, which is read only if `form` says how. If the file
    holds the text of an AI tool's answer, `form` says how to read that.
    """
    found: Record = {}
    if (written := _take(spool.result, MAX_RESULT_BYTES)) is not None:
        found["result_json"] = as_result(written, "json", "$ORCH_RESULT_FILE")
        if is_answer and form and isinstance(answer := json.loads(found["result_json"]), str):
            found["result_json"] = as_result(answer.encode(), form, "the tool's answer")
    elif form:
        found["result_json"] = as_result(stdout, form, "its stdout")
    if added := _take(spool.spawned, _MAX_ADDED_BYTES):
        found["additions"] = added.decode(errors="replace")
    return found


def read_log(path: str) -> bytes:
    """Return a log's bytes, up to just past the limit of a result. Raises ValueError."""
    try:
        with open(path, "rb") as file:
            return file.read(MAX_RESULT_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


def discard(spool: Spool) -> None:
    """Remove whatever an attempt left, so that the next one is not credited with it."""
    for path in (spool.result, spool.spawned):
        with suppress(OSError):
            os.unlink(path)


def _take(path: str, most: int) -> bytes | None:
    if not os.access(path, os.F_OK):
        return None
    try:
        with open(path, "rb") as file:
            os.unlink(path)
            return file.read(most + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None


def as_result(data: bytes, form: str, source: str) -> str:
    """Return the data, read as `form` says, as JSON. Raises ValueError that names `source`."""
    if len(data) > MAX_RESULT_BYTES:
        raise ValueError(
            f"its result, in {source}, is over the limit of {MAX_RESULT_BYTES >> 20} MiB. "
            "Write the data to a file, and give its path"
        )
    try:
        text = data.decode("utf-8-sig")
        value: object = text.rstrip("\r\n")
        if form == "lines":
            value = [line for one in text.split("\n") if (line := one.removesuffix("\r"))]
        elif form == "json":
            value = json.loads(text)
            _check_depth(value)
        encoded = json.dumps(value, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        encoded.encode()  # JSON can spell half of a character, which nothing else can hold.
    except UnicodeError:
        raise ValueError(f"its result, in {source}, is not UTF-8") from None
    except (ValueError, RecursionError) as error:
        cause = f"{error}. Other output belongs on stderr" if data.strip() else "it is empty"
        raise ValueError(f"its result, in {source}, is not JSON: {cause}") from None
    return encoded


def _check_depth(value: object) -> None:
    level = [value]
    for _ in range(_DEEPEST):
        nested = (one for one in level if isinstance(one, dict | list))
        if not (
            level := [x for one in nested for x in (one.values() if isinstance(one, dict) else one)]
        ):
            return
    raise ValueError(f"it is nested more than {_DEEPEST} deep")
