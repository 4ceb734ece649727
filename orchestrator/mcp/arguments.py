"""Refuses unknown arguments, which the SDK would drop: `dryRun` must not cause a real run."""

from collections.abc import Collection, Iterable

from protocol.errors import quoted, some, suggest

_MOST_NAMED = 10


def complaint(given: Iterable[str], known: Collection[str], noun: str) -> str | None:
    """Name each unknown key and the one that was probably meant, or return None."""
    unknown = [name for name in given if name not in known][:_MOST_NAMED]
    if not unknown:
        return None
    each = (f"There is no {noun} {quoted(name)}.{suggest(name, known)}" for name in unknown)
    taken = f"The {noun}s are {some(list(known), len(known))}." if known else "It takes none."
    return f"{' '.join(each)} {taken} Nothing was done."
