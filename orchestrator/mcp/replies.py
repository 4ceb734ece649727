"""Keeps a tool's reply small, whatever the workflow's size."""

from collections.abc import Iterable
from typing import Any

import msgspec

_LONGEST_TEXT = 2_000
_PAGE_BYTES = 40_000


def plain(value: Any) -> Any:
    """Convert a value to plain JSON types, and truncate each long string."""
    return _cut(msgspec.to_builtins(value))


def page(items: Iterable[Any], limit: int) -> tuple[list[Any], bool]:
    """Return as many items as fit the count and size limits, and whether there are more."""
    kept: list[Any] = []
    size = 0
    for item in map(plain, items):
        size += len(msgspec.json.encode(item))
        if kept and (len(kept) == limit or size > _PAGE_BYTES):
            return kept, True
        kept.append(item)
    return kept, False


def paged(key: str, items: Iterable[Any], limit: int) -> dict[str, Any]:
    """Return a page of items that have ids, with the `next_after` to pass as the next `after`."""
    kept, has_more = page(items, limit)
    return {key: kept, "next_after": kept[-1]["id"] if has_more else None}


def _cut(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _cut(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [_cut(one) for one in value]
    if isinstance(value, str) and len(value) > _LONGEST_TEXT:
        return value[:_LONGEST_TEXT] + "..."
    return value
