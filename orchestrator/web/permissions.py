"""Decides what the caller of a request may do and see, for as long as the request lasts."""

import time
from contextlib import suppress
from contextvars import ContextVar
from typing import Any

import trio
from msgspec import Struct, structs
from starlette.requests import HTTPConnection

from orchestrator.operations.service.authenticating import JOB, Caller
from orchestrator.web.api import Api
from orchestrator.web.errors import Refused
from protocol.access import RouteScope, covers
from protocol.errors import StoreUnavailable
from protocol.values import as_id

current_caller: ContextVar[Caller | None] = ContextVar("current_caller", default=None)

_RECHECK_SECS = 5
# A status shows these fields only to a caller who could also read the logs. They are what a job
# was given and what it wrote, and any of them may hold a secret.
_WITHHELD: dict[str, Any] = {
    "command": "",
    "inputs": {},
    **dict.fromkeys(("payload", "text", "prompt_text", "answer", "check", "runner_stderr")),
    "denied": (),
}


def unauthorized() -> Refused:
    return Refused(
        "unauthorized",
        "The token is missing, unknown, expired or revoked. Send `Authorization: Bearer` with one "
        "from `orch token create`, or with the server's ORCH_API_TOKEN, or else `orch token`.",
    )


def caller() -> Caller:
    """Return the caller of the current request. Raises Refused if it gave no valid credential."""
    if (found := current_caller.get()) is None:
        raise unauthorized()
    return found


async def authorize(api: Api, request: HTTPConnection, scope: RouteScope, for_jobs: bool) -> None:
    """Raise Refused unless the caller has this scope, or is a job that asks about its workflow."""
    if scope == "public":
        return
    asking = caller()
    if asking.scope == JOB:
        if not (for_jobs and await _workflow_asked_for(api, request) == asking.workflow_id):
            raise Refused(
                "forbidden",
                f"A job's credential reaches only the statuses, events, results and user data of "
                f"its own workflow, {asking.workflow_id}. For more, give the job a token from "
                "`orch token create`.",
            )
    elif not covers(asking.scope, scope):
        raise Refused(
            "forbidden",
            f"This needs the scope {scope}, and the token has the scope {asking.scope}. "
            f"Make one with `orch token create NAME --scope {scope}`.",
        )
    elif asking.scope != "admin" and request.query_params.get("search"):
        raise Refused("forbidden", "`search` looks in commands, so it needs the scope admin.")


def visible_part(result: Any) -> Any:
    """Return a route's result without the fields that its caller may not see."""
    asking = current_caller.get()
    return result if asking is None or asking.scope in ("admin", JOB) else _withheld(result)


async def confirm(api: Api) -> None:
    """Raise Refused if the caller's credential has ended since the request began."""
    if not await api.authenticator.is_current(caller()):
        raise unauthorized()


async def wait_until_revoked(api: Api) -> None:
    """Return once the caller's credential has been revoked, or has expired."""
    asking = caller()
    while True:
        changed = api.feed.tokens_changed
        with suppress(StoreUnavailable):
            if not await api.authenticator.is_current(asking):
                return
        left = (asking.expires_at or float("inf")) - time.time()
        with trio.move_on_after(min(_RECHECK_SECS, max(left, 0.05))):
            await changed.wait()


async def _workflow_asked_for(api: Api, request: HTTPConnection) -> int | None:
    """Return the workflow that a request is about, going by its path or else its query."""
    if "id" not in request.path_params:
        return as_id(request.query_params.get("workflow_id", ""))
    record_id, subject = as_id(request.path_params["id"]), request.scope["path"].split("/")[3]
    if record_id is not None and subject in ("jobs", "user_data"):
        return await api.authenticator.workflow_of(subject, record_id)
    return record_id if subject == "workflows" else None


def _withheld(value: Any) -> Any:
    if isinstance(value, Struct):
        given = structs.asdict(value)
        return structs.replace(
            value,
            **{
                name: _WITHHELD[name] if name in _WITHHELD and one is not None else _withheld(one)
                for name, one in given.items()
            },
        )
    if isinstance(value, list | tuple):
        return [_withheld(one) for one in value]
    if isinstance(value, dict):
        return {key: _withheld(one) for key, one in value.items()}
    return value
