"""Fills a window's time into the inputs that a schedule gives to its workflow."""

from collections.abc import Mapping
from datetime import UTC, datetime, tzinfo
from typing import Any

from protocol import lazy
from protocol.errors import InvalidInput, quoted

_PLACEHOLDER = lazy.regex(r"\{scheduled_\w*\}")


def for_window(inputs: Mapping[str, Any], window: int, zone: tzinfo) -> dict[str, Any]:
    """Return the inputs with `{scheduled_for}` and `{scheduled_date}` replaced, at any depth.

    Raises InvalidInput for a placeholder that starts like these two and is neither.
    """
    known = {
        "{scheduled_for}": f"{datetime.fromtimestamp(window, UTC):%Y-%m-%dT%H:%M:%SZ}",
        "{scheduled_date}": datetime.fromtimestamp(window, zone).date().isoformat(),
    }

    def filled(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return [filled(name, item) for item in value]
        if isinstance(value, dict):
            return {key: filled(name, item) for key, item in value.items()}
        if not isinstance(value, str):
            return value
        for written in _PLACEHOLDER.findall(value):
            if written not in known:
                raise InvalidInput(
                    f"input {quoted(name)}: {quoted(written)} is not known. "
                    f"Use {' or '.join(known)}."
                )
        return _PLACEHOLDER.sub(lambda found: known[found[0]], value)

    return {name: filled(name, value) for name, value in inputs.items()}
