"""Groups similar failures, and guesses whether each is transient or permanent."""

import hashlib
import re
from collections.abc import Callable, Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

from config.settings import Triage
from protocol import ansi, lazy, patterns

_TRANSIENT = lazy.regex(
    r"""(?i: connection\ (refused|(to\ \S+\ )?timed\ out) | network\ is\ unreachable
        | dns\ resolution\ failed | service\ unavailable | nccl\ timeout | gpu\ communication\ error
        | cuda\ out\ of\ memory | input/output\ error )
    | \b(EIO|PREEMPTED|NODE_FAIL|TIMEOUT)\b""",
    re.VERBOSE,
)
_PERMANENT = lazy.regex(
    r"""(Syntax|Indentation|ModuleNotFound|Import|Name|Type|Value|FileNotFound|Assertion|Index|Key)Error
    | Permission\ ?[Dd]enied""",
    re.VERBOSE,
)
_ERROR_WORDS = lazy.regex(r"error|exception|fatal|panic|cannot|not found|no such", re.IGNORECASE)
_VARYING_PARTS = (
    (ansi.SEQUENCE, ""),
    (lazy.regex(r"""(?<![^\s'"(=])(?!Input/output)[^\s'"(=/]*/[^\s'":,)]+"""), "<path>"),
    (lazy.regex(r"""(?<=['"])[\w-]+\.\w{1,8}(?=['"])"""), "<path>"),
    (lazy.regex(r"-?\b(?=[a-zA-Z_-]*\d)\w[\w.:-]*|\b[a-f]{6,}\b"), "#"),
)
_LONGEST_LINE = 300


class Likeness(NamedTuple):
    """A failure's group id, and the normalised error line that the id is derived from."""

    group: str
    error: str


def likeness(name: str, exit_code: int | None, lines: list[str]) -> Likeness:
    """Group a failure by its exit code and last error line, ignoring numbers, paths and ids."""
    lines = [line[:_LONGEST_LINE] for line in reversed(lines) if line.strip()]
    known = (line for line in lines if _TRANSIENT.search(line) or _PERMANENT.search(line))
    complaints = (
        line for line in lines if _ERROR_WORDS.search(line) and "warn" not in line.lower()
    )
    error = next(chain(known, complaints, lines), "")
    if len(name) > 2:
        error = re.sub(rf"(?<!\w){re.escape(name)}(?!\w)", "#", error)
    for pattern, stand_in in _VARYING_PARTS:
        error = pattern.sub(stand_in, error)
    error = " ".join(error.split())
    return Likeness(hashlib.sha256(f"{exit_code} {error}".encode()).hexdigest()[:8], error)


def hint(lines: Iterable[str], own: Triage) -> str:
    """Guess from a job's output whether its failure is "transient", "permanent" or "unknown".

    The last line that matches any pattern decides, and the user's patterns are tried first.
    """
    kinds: list[tuple[str, Callable[[str], object]]] = [
        *(("transient", partial(patterns.search, one)) for one in own.transient_patterns),
        *(("permanent", partial(patterns.search, one)) for one in own.permanent_patterns),
        ("transient", _TRANSIENT.search),
        ("permanent", _PERMANENT.search),
    ]
    for line in reversed(list(lines)):
        for kind, search in kinds:
            if search(line[:_LONGEST_LINE]):
                return kind
    return "unknown"
