"""Parses the ids and JSON values that callers supply."""

from typing import Any

import msgspec

from protocol.errors import InvalidInput

MAX_VALUE_BYTES = 8 << 20
_MAX_DEPTH = 64


def as_id(text: str) -> int | None:
    """Parse the text as an id of at most 18 digits, or return None."""
    return int(text) if text.isascii() and text.isdecimal() and len(text) < 19 else None


def parse_json(data: bytes, place: str, remedy: str) -> Any:
    """Parse JSON of limited size and depth. Raises InvalidInput, naming `place` as the source."""
    if len(data) > MAX_VALUE_BYTES:
        raise InvalidInput(
            f"{place}: larger than the limit of {MAX_VALUE_BYTES >> 20} MiB. "
            "Put it in a file, and pass the path."
        )
    too_deep = InvalidInput(f"{place}: nested more than {_MAX_DEPTH} levels deep. Flatten it.")
    try:
        value = msgspec.json.decode(data.removeprefix(b"\xef\xbb\xbf"))
    except RecursionError:
        raise too_deep from None
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        cause = str(error).removeprefix("JSON is malformed: ")
        raise InvalidInput(f"{place}: not JSON: {cause}. {remedy}") from None
    level = [value]
    for _ in range(_MAX_DEPTH + 1):
        groups = (one.values() if isinstance(one, dict) else one for one in level)
        level = [child for group in groups if _is_group(group) for child in group]
        if not level:
            return value
    raise too_deep


def _is_group(value: Any) -> bool:
    return not (value is None or isinstance(value, str | int | float))
