"""The OpenAPI document, generated from the routes' types."""

import inspect
import typing
from typing import Any

import msgspec

from orchestrator import __version__
from orchestrator.spec.json_schema import workflow_definitions
from orchestrator.web.routing import Endpoint
from protocol.views import Failure

_REFERENCE = "#/components/schemas/{name}"
_WORKFLOW = "WorkflowFile"
_FILE = {"$ref": _REFERENCE.format(name=_WORKFLOW)}
_EXAMPLES = {"examples": [{"name": "hi", "jobs": [{"name": "a", "command": "true"}]}]}
_SPEC = _FILE | _EXAMPLES
_ENVELOPE = {
    "type": "object",
    "properties": {"spec": {"anyOf": [_FILE, {"type": "string"}]}, "inputs": {"type": "object"}},
    "required": ["spec"],
}
_IN_JSON = {"anyOf": [_FILE, _ENVELOPE]} | _EXAMPLES


def document(endpoints: list[Endpoint]) -> dict[str, Any]:
    """Build the OpenAPI document for these endpoints."""
    workflow, parts = workflow_definitions(_REFERENCE.format(name=f"{_WORKFLOW}."))
    components = {_WORKFLOW: workflow} | {f"{_WORKFLOW}.{name}": parts[name] for name in parts}

    def schema(hint: Any) -> dict[str, Any]:
        (found,), named = msgspec.json.schema_components([hint], ref_template=_REFERENCE)
        components.update(named)
        return found

    paths: dict[str, dict[str, Any]] = {}
    for endpoint in endpoints:
        path = endpoint.path.replace(":path}", "}")
        paths.setdefault(path, {})[endpoint.method.lower()] = _operation(endpoint, path, schema)
    return {
        "openapi": "3.1.0",
        "info": {"title": "orch", "version": __version__},
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{"token": []}],
    }


def _operation(endpoint: Endpoint, path: str, schema: Any) -> dict[str, Any]:
    def content(hint: Any) -> dict[str, Any]:
        if isinstance(hint, str):
            return {"content": {hint: {"schema": {"type": "string"}}}}
        return {"content": {"application/json": {"schema": schema(hint)}}}

    operation: dict[str, Any] = {
        "operationId": endpoint.handler.__name__ + ("_partly" * (endpoint.method == "PATCH")),
        "description": inspect.getdoc(endpoint.handler) or "",
        "parameters": [
            {
                "name": name,
                "in": "path" if f"{{{name}}}" in path else "query",
                "required": parameter.default is parameter.empty,
                "schema": schema(_not_optional(endpoint.hints[name])),
            }
            for name, parameter in endpoint.parameters.items()
        ],
        "responses": {
            str(endpoint.status): {
                "description": "Done",
                **content(endpoint.returns or endpoint.hints["return"]),
            },
            "default": {"description": "An error", **content(Failure)},
        },
    }
    if "body" in endpoint.hints:
        operation["requestBody"] = {"required": True, **content(endpoint.hints["body"])}
    if "spec" in endpoint.hints:
        kinds = {"application/json": {"schema": _IN_JSON}, "application/yaml": {"schema": _SPEC}}
        operation["requestBody"] = {"required": True, "content": kinds}
    operation["x-scope"] = endpoint.scope
    if endpoint.scope == "public":
        operation["security"] = []
    return operation


def _not_optional(hint: Any) -> Any:
    return typing.get_args(hint)[0] if type(None) in typing.get_args(hint) else hint
