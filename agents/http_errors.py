"""Translates a failed HTTP response into an agent's code and wait."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress
from email.utils import parsedate_to_datetime


def code_for(status: int) -> int:
    """Return the agent's code for an HTTP status. A 4xx is never retried, so a 429 becomes 503."""
    if status in (408, 504):
        return 504
    return 503 if status == 429 or status >= 500 else max(status, 400)


def retry_after_ms(headers: Mapping[str, str]) -> float | None:
    """Return the wait in `retry-after-ms`, or else in Retry-After, which has seconds or a date."""
    with suppress(ValueError):
        if 0 <= (exact := float(headers.get("retry-after-ms", ""))) < math.inf:
            return exact
    written = headers.get("Retry-After", "")
    with suppress(ValueError):
        return float(written) * 1000 if math.isfinite(float(written) * 1000) else None
    with suppress(ValueError, OverflowError):
        return (parsedate_to_datetime(written).timestamp() - time.time()) * 1000
    return None
