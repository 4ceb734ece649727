"""Builds and validates records when prompts, profiles and schedules are added or edited."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import msgspec

from orchestrator.spec import values
from protocol.errors import InvalidInput, quoted

T = TypeVar("T", bound=msgspec.Struct)
Changes = Mapping[str, Any]  # None resets a key to its default.

_LONGEST_NAME = 100
_READ_ONLY_KEYS = {"id", "created_at", "updated_at", "folder", "next_at", "coming", "windows"}


def built(record: type[T], changes: Changes, old: T | None = None) -> T:
    """Build a record from `changes`, applied on top of `old` if given. The name cannot change."""
    fields = dict(changes)
    if old:  # Ignore read-only keys, so that a client can send back a whole record it fetched.
        fields = msgspec.structs.asdict(old) | {
            k: fields[k] for k in fields.keys() - _READ_ONLY_KEYS
        }
    if old and fields["name"] != getattr(old, "name", None):
        raise InvalidInput("name: history refers to it, so it stays. Add one with the new name.")
    try:
        return msgspec.convert({k: v for k, v in fields.items() if v is not None}, record)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$.")
        place = place.rstrip("`") or "body"
        raise InvalidInput(f"{place}: {cause[:300]}. Correct it.") from None


def check(key: str, written: str | None, rule: Callable[[str], object] = values.filled) -> None:
    """Validate a value with `rule`, unless it is None. Raise InvalidInput that names `key`."""
    try:
        if written is not None:
            rule(written)
    except ValueError as error:
        shown = quoted(written.encode(errors="replace").decode() if written else "")
        raise InvalidInput(f"{key}: {shown} {error}") from None


def check_name(name: str) -> None:
    """Raise InvalidInput unless the name is valid and can be part of a URL."""
    check("name", name, values.name)
    if len(name) > _LONGEST_NAME or "/" in name or name != name.strip() or not name.strip("."):
        raise InvalidInput(
            f"name: {quoted(name)} cannot be part of a URL. Use at most {_LONGEST_NAME} "
            "characters, with no / and no space at either end."
        )
