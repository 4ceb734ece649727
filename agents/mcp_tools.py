"""Translates between an agent's payloads and results, and those of an MCP server's tools."""

import re
from contextlib import suppress
from typing import Any

import msgspec
from jsonschema.exceptions import SchemaError, best_match
from jsonschema.validators import validator_for
from mcp.types import CallToolResult, TextContent, Tool
from referencing import Registry
from referencing.exceptions import Unresolvable

from agents.harness import ADDED_BY_ASK, Asked, Refusal, invalid_payload, unknown_action
from protocol.actions import ActionInfo
from protocol.agents import Result
from protocol.errors import InvalidInput, shortened
from protocol.values import parse_json

_SCALARS = {"integer": int, "number": float, "boolean": bool}


def describe(tools: dict[str, Tool]) -> Result:
    """Return the tools as a list of actions."""
    actions = [ActionInfo(t.name, t.description or "", t.input_schema) for t in tools.values()]
    return Result("json", actions)


def arguments_for(asked: Asked, tools: dict[str, Tool]) -> dict[str, Any]:
    """Return the arguments of the tool that is asked for.

    Raises Refusal if there is no such tool, or the payload does not fit its schema. Most servers
    report both as an ordinary failure of the tool, which would be retried.
    """
    if asked.action not in tools:
        raise unknown_action(asked.action, tools)
    schema = tools[asked.action].input_schema
    properties = schema.get("properties") or {}
    payload = {} if asked.payload is None else asked.payload
    if not isinstance(payload, dict):
        raise invalid_payload(asked.action, "it is not an object", properties)
    arguments = {
        key: _converted(value, properties.get(key))
        for key, value in payload.items()
        if key in properties or key not in ADDED_BY_ASK
    }
    if fault := _fault(arguments, schema):
        raise invalid_payload(asked.action, fault, properties)
    return arguments


def result_of(tool: str, given: CallToolResult) -> Result:
    """Return what the tool gave as a result. Raises Refusal if the tool says that it failed."""
    texts = [block.text for block in given.content if isinstance(block, TextContent)]
    structured = given.structured_content
    if given.is_error:
        said = "\n".join(texts) or (structured and msgspec.json.encode(structured).decode())
        raise Refusal(500, f"The tool {tool} failed: {said or 'it gave no reason.'}")
    if structured is not None:
        return Result("json", structured)
    if len(texts) < len(given.content):
        blocks = [
            b.model_dump(mode="json", by_alias=True, exclude_none=True) for b in given.content
        ]
        return Result("mcp_content", blocks)
    # Text that only looks like a number, such as the commit 1234e56, stays text.
    if len(texts) == 1 and texts[0].lstrip().startswith(("{", "[")):
        with suppress(InvalidInput):
            return Result("json", parse_json(texts[0].encode(), tool, ""))
    return Result("text", "\n".join(texts))


def _converted(value: Any, schema: Any) -> Any:
    """Read text as the number or boolean that the schema wants. A rule's regex gives only text."""
    if isinstance(value, str) and isinstance(schema, dict):
        with suppress(KeyError, msgspec.ValidationError):
            return msgspec.convert(value, _SCALARS[str(schema["type"])], strict=False)
    return value


def _fault(arguments: dict[str, Any], schema: dict[str, Any]) -> str | None:
    """Return how the arguments break the schema. An unusable schema leaves that to the server."""
    validator = validator_for(schema)
    try:
        validator.check_schema(schema)
        # With an empty registry, a reference to another document is never fetched.
        error = best_match(validator(schema, registry=Registry()).iter_errors(arguments))
    except (SchemaError, Unresolvable, re.error):
        return None
    if error is None:
        return None
    return shortened(error.message, 500) + (f" at {error.json_path}" if error.absolute_path else "")
