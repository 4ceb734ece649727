"""The argument types that tools share, and the check for unknown arguments."""

from collections.abc import Collection, Iterable
from typing import Annotated

from pydantic import Field

from protocol.errors import quoted, some, suggest

Id = Annotated[int, Field(ge=0, lt=10**18)]
Limit = Annotated[int, Field(ge=1, le=500)]

_MOST_NAMED = 10


def describe_unknown(given: Iterable[str], known: Collection[str], noun: str) -> str | None:
    """Name each unknown key and the one that was probably meant, or return None.

    The SDK would drop such keys, and a misspelt `dryRun` must not cause a real run.
    """
    unknown = [name for name in given if name not in known][:_MOST_NAMED]
    if not unknown:
        return None
    each = (f"There is no {noun} {quoted(name)}.{suggest(name, known)}" for name in unknown)
    taken = f"The {noun}s are {some(list(known), len(known))}." if known else "It takes none."
    return f"{' '.join(each)} {taken} Nothing was done."
