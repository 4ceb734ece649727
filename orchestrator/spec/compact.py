"""A list of records that takes little memory when they are many and alike, as a sweep's are."""

from collections.abc import Iterator, Sequence
from itertools import compress
from operator import is_not
from typing import Any, TypeVar, overload

from msgspec import Struct, structs

R = TypeVar("R", bound=Struct)

_KEPT_WHOLE = 20_000  # The first records are not compacted. They take at most 10 MB.
_MOST_DIFFERENCES = 8


class CompactList(Sequence[R]):
    """Keeps each record of a long list as the fields in which it differs from an earlier one."""

    def __init__(self) -> None:
        # A whole record, or a tuple: a whole record, the fields that differ, and their values.
        self._items: list[R | tuple[Any, ...]] = []
        self._base: R | None = None
        self._keys: dict[tuple[str, ...], tuple[str, ...]] = {}

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[R]:
        return map(self._whole, self._items)

    @overload
    def __getitem__(self, place: int) -> R: ...
    @overload
    def __getitem__(self, place: slice) -> list[R]: ...
    def __getitem__(self, place: int | slice) -> R | list[R]:
        if isinstance(place, slice):
            return list(map(self._whole, self._items[place]))
        return self._whole(self._items[place])

    def __setitem__(self, place: int, record: R) -> None:
        self._items[place] = self._compact(record)

    def append(self, record: R) -> None:
        self._items.append(self._compact(record))

    def as_sequence(self) -> Sequence[R]:
        """Return the records as a plain list if they are few, and otherwise as they are."""
        return list(self) if len(self) <= _KEPT_WHOLE else self

    def _compact(self, record: R) -> R | tuple[Any, ...]:
        """Return the record's differences from the base, or else make it the new base."""
        if self._base is not None and len(self._items) >= _KEPT_WHOLE:
            values = structs.astuple(record)
            differs = list(map(is_not, values, structs.astuple(self._base)))
            keys = tuple(compress(record.__struct_fields__, differs))
            if len(keys) <= _MOST_DIFFERENCES:
                return self._base, self._keys.setdefault(keys, keys), *compress(values, differs)
        self._base = record
        return record

    def _whole(self, item: R | tuple[Any, ...]) -> R:
        if not isinstance(item, tuple):
            return item
        base, keys, *values = item
        whole: R = structs.replace(base, **dict(zip(keys, values, strict=True)))
        return whole
