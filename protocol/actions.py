"""How an agent describes its actions."""

from typing import Any

from msgspec import Struct


class ActionInfo(Struct, frozen=True):
    """One action of an agent, with the JSON Schema of its payload."""

    name: str
    description: str = ""
    input_schema: dict[str, Any] = {}
