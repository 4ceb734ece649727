"""Reads a workflow, and the values of its inputs, from a request."""

from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import trio
from msgspec import Raw, Struct
from starlette.requests import Request

from orchestrator.operations.workflows.checking import parse_workflow
from orchestrator.spec.graph import Graph
from orchestrator.spec.inputs import parse_assignments
from protocol.errors import InvalidInput, quoted
from protocol.values import parse_json

_PARSERS = trio.CapacityLimiter(2)
_SHAPE = 'Send {"spec": ..., "inputs": {"NAME": VALUE}}.'


class _HasSpec(Struct):
    """Any JSON object with the key `spec`, which no workflow has."""

    spec: Raw


class _Envelope(_HasSpec, forbid_unknown_fields=True):
    """A workflow, as an object or as text, with its inputs beside it."""

    inputs: Raw = Raw(b"null")


async def parse_spec(
    request: Request,
    spec: bytes,
    folder: str,
    assignments: Sequence[str] = (),
    stored: Mapping[str, Any] | None = None,
) -> Graph:
    """Parse and check the workflow in a request's body, in a worker thread.

    `assignments` are NAME=VALUE pairs. `stored` has the inputs of the workflow that this one edits.
    """
    source = name_of_body(request)

    def parse() -> Graph:
        data, inputs = split_envelope(spec)
        in_query = parse_assignments(assignments)
        if twice := next((name for name in in_query if name in inputs), None):
            raise InvalidInput(f"The input {quoted(twice)} is in the query and the body. Keep one.")
        return parse_workflow(data, source, folder, inputs | in_query, stored=stored)

    return await trio.to_thread.run_sync(parse, limiter=_PARSERS)


def name_of_body(request: Request) -> str:
    """Return the name of a request's workflow in messages. Its suffix chooses the format."""
    # Without a type that says otherwise, the content decides. `curl -d` calls everything a form.
    kind = request.headers.get("content-type", "")
    return "body" + next((f".{one}" for one in ("yaml", "kdl") if one in kind), "")


def split_envelope(body: bytes) -> tuple[bytes, dict[str, Any]]:
    """Return the workflow and the inputs in a body, which may be just the workflow."""
    try:
        msgspec.json.decode(body, type=_HasSpec)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError):
        return body, {}
    try:
        envelope = msgspec.json.decode(body, type=_Envelope)
        spec = bytes(envelope.spec)
        if spec.startswith(b'"'):
            spec = msgspec.json.decode(spec, type=str).encode()
    except (msgspec.DecodeError, UnicodeDecodeError) as error:
        raise InvalidInput(f"The body: {str(error)[:300]}. {_SHAPE}") from None
    inputs = parse_json(bytes(envelope.inputs), "inputs", _SHAPE)
    if not isinstance(inputs, dict | None):
        raise InvalidInput(f"inputs: not an object. {_SHAPE}")
    return spec, inputs or {}
