"""Turns a typed function into a route. Its signature drives parsing and the OpenAPI document.

After `api`, a parameter named `request` gets the request itself, `body` the JSON body, and `spec`
the raw body. Any other comes from the path if the path names it, or else from the query. There
a Sequence may be repeated, and a tuple may also be a list with commas.
"""

import inspect
import logging
import typing
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, TypeVar

import msgspec
import trio
from msgspec import Meta
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response

from config.text import MAX_FILE_BYTES
from orchestrator.web import permissions
from orchestrator.web.api import Api
from orchestrator.web.errors import Refused, error_response, json_response
from protocol.access import RouteScope
from protocol.errors import InvalidInput, OrchError, quoted, suggest
from protocol.values import MAX_VALUE_BYTES, parse_json

log = logging.getLogger(__name__)

Handler = TypeVar("Handler", bound=Callable[..., Awaitable[Any]])
Id = Annotated[int, Meta(ge=0, le=10**18 - 1)]
Count = Annotated[int, Meta(ge=1, le=2**31 - 1)]
Limit = Annotated[int, Meta(ge=1, le=10_000)]
Text = Annotated[str, Meta(min_length=1, max_length=4_000, pattern="^[^\\u0000]*$")]

_BODY_SECS = 120


@dataclass(frozen=True)
class Endpoint:
    """One method and path, with the function that handles it."""

    method: str
    path: str
    handler: Callable[..., Awaitable[Any]]
    status: int
    returns: Any  # For a handler that builds its own response: the type in it, or its media type.
    scope: RouteScope = "admin"
    for_jobs: bool = False

    @cached_property
    def hints(self) -> dict[str, Any]:
        return typing.get_type_hints(self.handler, include_extras=True)

    @cached_property
    def parameters(self) -> dict[str, inspect.Parameter]:
        """Return the handler's path and query parameters."""
        every = inspect.signature(self.handler).parameters
        return {k: v for k, v in every.items() if k not in ("api", "request", "body", "spec")}

    async def respond(self, api: Api, request: Request) -> Response:
        """Check and parse the request, call the handler, and respond with its result or error."""
        try:
            await permissions.authorize(api, request, self.scope, self.for_jobs)
            result = await self.handler(api, **await self._arguments(request))
        except OrchError as error:
            return error_response(error)
        except Exception:
            log.exception("A request failed")
            return error_response(OrchError("This is a bug in orch. Its log has the details."))
        if isinstance(result, Response):
            return result
        return json_response(permissions.visible_part(result), self.status)

    async def _arguments(self, request: Request) -> dict[str, Any]:
        if stray := next(
            (name for name in request.query_params if name not in self.parameters), None
        ):
            remedy = suggest(stray, self.parameters, "Remove it.")
            raise InvalidInput(f"Unknown query parameter {quoted(stray)}.{remedy}")
        arguments: dict[str, Any] = {"request": request} if "request" in self.hints else {}
        for name, parameter in self.parameters.items():
            hint = self.hints[name]
            given = request.path_params.get(name, request.query_params.get(name))
            if given is not None:
                if typing.get_origin(hint) is tuple:
                    given = ",".join(request.query_params.getlist(name)).split(",")
                elif typing.get_origin(hint) is Sequence:
                    given = request.query_params.getlist(name)
                arguments[name] = _convert(given, hint, f"The parameter {name}", strict=False)
            elif parameter.default is parameter.empty:
                raise InvalidInput(f"The query parameter {name} is missing. Add it.")
        if "spec" in self.hints:
            arguments["spec"] = await _read_body(request, MAX_FILE_BYTES)
        if "body" in self.hints:
            data = await _read_body(request, MAX_VALUE_BYTES) or b"{}"
            value = parse_json(data, "The body", "See /api/v1/openapi.json.")
            arguments["body"] = _convert(value, self.hints["body"], "The body", strict=True)
        return arguments


class Routes:
    """A decorator that collects a module's endpoints: `@route("GET", "/jobs", scope="read")`.

    `scope` is the least that a caller's token must have. `read` is only for a GET that shows
    statuses. A route that changes anything, or that shows settings, a workflow's source, or a job's
    output or data, needs `admin`. `for_jobs` also admits a job on a runner, for its own workflow.
    """

    def __init__(self, prefix: str = "/api/v1") -> None:
        self.endpoints: list[Endpoint] = []
        self._prefix = prefix

    def __call__(
        self,
        method: str,
        path: str,
        status: int = 200,
        returns: Any = None,
        *,
        scope: RouteScope,
        for_jobs: bool = False,
    ) -> Callable[[Handler], Handler]:
        def add(handler: Handler) -> Handler:
            endpoint = Endpoint(
                method, self._prefix + path, handler, status, returns, scope, for_jobs
            )
            self.endpoints.append(endpoint)
            return handler

        return add


def _convert(value: Any, hint: Any, place: str, strict: bool) -> Any:
    try:
        return msgspec.convert(value, hint, strict=strict)
    except msgspec.ValidationError as error:
        raise InvalidInput(f"{place}: {str(error)[:300]}. See /api/v1/openapi.json.") from None


async def _read_body(request: Request, most: int) -> bytes:
    too_large = Refused("too_large", f"The body is past the limit of {most >> 20} MiB. Send less.")
    declared = request.headers.get("content-length", "")
    if declared.isdecimal() and int(declared[:19]) > most:
        raise too_large
    data = bytearray()
    try:
        with trio.fail_after(_BODY_SECS):
            async for chunk in request.stream():
                data += chunk
                if len(data) > most:
                    raise too_large
    except (trio.TooSlowError, ClientDisconnect):
        raise Refused("request_timeout", "The body did not arrive whole. Send it again.") from None
    return bytes(data)
