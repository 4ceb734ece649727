"""Keeps a tool's reply small, whatever the workflow's size.

AI tools replace a long reply with a short preview, which loses the rest of the page and its cursor.
Claude Code does so at about 50 kB. Every size here is in bytes of JSON.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import msgspec

Reply = dict[str, Any]

PAGE_BYTES = 20_000  # For a reply's lists together. With the rest, it stays under 24 kB.
ITEM_BYTES = 6_000

_LONGEST_TEXT = 2_000
# Ever tighter limits on the length of a text, the length of a list, and the depth of nesting.
_CUTS = ((500, 50, 8), (500, 20, 6), (300, 10, 4), (160, 5, 3), (80, 3, 2), (20, 1, 1))
_NEWEST_LAST = ("stderr_tail", "attempts", "earlier_verdicts")
_MOST_KEYS = 50


def size_of(value: Any) -> int:
    return len(msgspec.json.encode(value))


def plain(value: Any, most_bytes: int = PAGE_BYTES) -> Any:
    """Convert a value to plain JSON types, and shorten its texts and lists until it fits.

    An object that did not fit gets the key `truncated`.
    """
    whole = msgspec.to_builtins(value)
    kept = _cut(whole, _LONGEST_TEXT, most_bytes, 64)
    for limits in _CUTS:
        if size_of(kept) <= most_bytes:
            break
        kept = _cut(whole, *limits)
        if isinstance(kept, dict):
            kept["truncated"] = True
    return kept


def page(items: Iterable[Any], limit: int, most_bytes: int = PAGE_BYTES) -> tuple[list[Any], bool]:
    """Return as many items as fit the count and size limits, and whether there are more.

    A page holds at least one item, so that paging always advances.
    """
    kept: list[Any] = []
    size = 0
    for whole in items:
        item = plain(whole, min(ITEM_BYTES, most_bytes))
        size += size_of(item) + 1
        if kept and (len(kept) == limit or size > most_bytes):
            return kept, True
        kept.append(item)
    return kept, False


def paged(key: str, items: Iterable[Any], limit: int, most_bytes: int = PAGE_BYTES) -> Reply:
    """Return a page of items that have ids, with the `next_after` to pass as the next `after`."""
    kept, has_more = page(items, limit, most_bytes)
    return {key: kept, "next_after": kept[-1]["id"] if has_more else None}


def page_from(
    items: Sequence[Any], offset: int, limit: int, most_bytes: int = PAGE_BYTES
) -> tuple[list[Any], int | None]:
    """Return the page that begins at `offset`, and the offset of the next one if there is one."""
    kept, has_more = page(items[offset:], limit, most_bytes)
    return kept, offset + len(kept) if has_more else None


def _cut(value: Any, text: int, items: int, depth: int, key: str = "") -> Any:
    if isinstance(value, str):
        return value[:text] + "..." if len(value) > text else value
    if not isinstance(value, dict | list | tuple):
        return value
    if not depth:
        return type(value)()
    if isinstance(value, dict):
        pairs = list(value.items())[: max(items, _MOST_KEYS)]
        return {str(k)[:200]: _cut(one, text, items, depth - 1, k) for k, one in pairs}
    kept = value[-items:] if key in _NEWEST_LAST else value[:items]
    return [_cut(one, text, items, depth - 1) for one in kept]
