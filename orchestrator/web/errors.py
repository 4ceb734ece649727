"""Turns errors into HTTP responses, all with the same JSON shape."""

from typing import Any

import msgspec
from starlette.responses import Response

from protocol.errors import OrchError
from protocol.views import Failure

_STATUSES = {
    "validation_failed": 400,
    "unauthorized": 401,
    "forbidden": 403,
    "not_found": 404,
    "method_not_allowed": 405,
    "request_timeout": 408,
    "conflict": 409,
    "too_large": 413,
    "planning_failed": 422,
    "slurm_failed": 424,
    "execution_failed": 502,
    "agent_unavailable": 503,
    "store_unavailable": 503,
    "timeout": 504,
}


class Refused(OrchError):
    """An error that exists only in the HTTP interface, such as a missing token."""

    def __init__(self, code: str, message: str) -> None:
        super().__init__(message)
        self.code = code


def status_of(code: str) -> int:
    """Return the HTTP status for an error code, or 500 if the code is unknown."""
    return _STATUSES.get(code, 500)


def json_response(value: Any, status: int = 200, headers: dict[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(value), status, headers, "application/json")


def error_response(error: OrchError, headers: dict[str, str] | None = None) -> Response:
    return json_response(Failure(error.as_problem()), status_of(error.code), headers)
