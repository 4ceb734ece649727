"""What adding and editing have in common, for prompts, profiles and schedules."""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import msgspec

from orchestrator.spec import values
from protocol.errors import InvalidInput, quoted

T = TypeVar("T", bound=msgspec.Struct)
Changes = Mapping[str, Any]  # A null puts a key back to its default.

_LONGEST_NAME = 100
_ONLY_SHOWN = {"id", "created_at", "updated_at", "folder", "next_at", "coming", "windows"}


def built(record: type[T], changes: Changes, old: T | None = None) -> T:
    fields = dict(changes)
    if old:  # What was read may be sent back whole.
        fields = msgspec.structs.asdict(old) | {k: fields[k] for k in fields.keys() - _ONLY_SHOWN}
    if old and fields["name"] != getattr(old, "name", None):
        raise InvalidInput("name: history refers to it, so it stays. Add one with the new name.")
    try:
        return msgspec.convert({k: v for k, v in fields.items() if v is not None}, record)
    except msgspec.ValidationError as error:
        cause, _, place = str(error).partition(" - at `$.")
        place = place.rstrip("`") or "body"
        raise InvalidInput(f"{place}: {cause[:300]}. Correct it.") from None


def check(key: str, written: str | None, rule: Callable[[str], object] = values.filled) -> None:
    try:
        if written is not None:
            rule(written)
    except ValueError as error:
        shown = quoted(written.encode(errors="replace").decode() if written else "")
        raise InvalidInput(f"{key}: {shown} {error}") from None


def check_name(name: str) -> None:
    check("name", name, values.name)
    if len(name) > _LONGEST_NAME or "/" in name or name != name.strip() or not name.strip("."):
        raise InvalidInput(
            f"name: {quoted(name)} cannot be part of a URL. Use at most {_LONGEST_NAME} "
            "characters, with no / and no space at either end."
        )
