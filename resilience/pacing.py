"""Spaces starts evenly, so that no minute ever holds more than its share."""

_SHORTEST_WAIT = 0.05  # Starts that are due closer together than this may go in a group.


def pace(next_at: float, per_minute: float, now: float) -> float | None:
    """If a start may go now, return when the one after it may."""
    gap = 60 / per_minute
    if now < next_at <= now + gap:  # Any later, and the clock or the rate has changed since.
        return None
    credit = _SHORTEST_WAIT if gap < _SHORTEST_WAIT else 0
    return min(max(next_at, now - credit), now) + gap
