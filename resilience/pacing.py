"""Spaces starts evenly, so that no minute ever exceeds the rate limit."""

_SHORTEST_WAIT = 0.05  # Starts that are due closer together than this may go in a group.


def pace(next_at: float, per_minute: float, now: float) -> float | None:
    """Return the earliest time for the next start if one may go now, or None if it must wait."""
    gap = 60 / per_minute
    if now < next_at <= now + gap:  # A later `next_at` means the clock or the rate has changed.
        return None
    credit = _SHORTEST_WAIT if gap < _SHORTEST_WAIT else 0
    return min(max(next_at, now - credit), now) + gap
