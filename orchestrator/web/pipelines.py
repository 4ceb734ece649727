"""Routes for pipelines, and for a workflow's source and results."""

import os
from typing import Annotated

import trio
from msgspec import Meta
from starlette.requests import Request

from config.redacting import Redactor
from config.text import decode_text
from orchestrator.operations.workflows import pipelines, results, sources
from orchestrator.web.api import Api
from orchestrator.web.routing import Id, Routes, Text
from orchestrator.web.specs import name_of_body, split_envelope
from protocol.pipelines import (
    DeclaredInput,
    Grid,
    Pipeline,
    RepeatRequest,
    ResultPreview,
    SourceView,
)
from protocol.views import WorkflowView

route = Routes()

_Limit = Annotated[int, Meta(ge=1, le=1_000)]


@route("GET", "/pipelines", scope="read")
async def list_pipelines(api: Api, limit: _Limit = 200) -> list[Pipeline]:
    """List the workflow names, most recently used first, each with its latest ten workflows."""
    return await pipelines.list_all(api.store, limit)


@route("GET", "/pipelines/grid", scope="read")
async def get_grid(
    api: Api,
    name: Text,
    before: Id | None = None,
    limit: Annotated[int, Meta(ge=1, le=100)] = 25,
) -> Grid:
    """Return the workflows that have this name, newest first, and how each job stands in each."""
    return await pipelines.grid(api.store, name, before, limit)


@route("GET", "/workflows/{id}/results", scope="admin")
async def list_results(api: Api, id: Id, limit: _Limit = 100) -> list[ResultPreview]:
    """List the first 2,000 characters of each job's result. A fan-out's results are one list."""
    return await results.previews(api.store, api.settings, id, limit)


@route("GET", "/workflows/{id}/source", scope="admin")
async def get_source(api: Api, id: Id, from_file: bool = False) -> SourceView:
    """Return the text that a workflow was made from and its declared inputs, without secrets.

    `from_file` reads its file as that is now, in place of the stored text.
    """
    return await sources.show(api.store, api.settings, id, from_file)


@route("POST", "/workflows/{id}/repeat", 201, scope="admin")
async def repeat_workflow(api: Api, request: Request, id: Id, body: RepeatRequest) -> WorkflowView:
    """Start a new workflow with this one's text, inputs, folder and environment, and return it.

    The body may be empty. Repeating an Idempotency-Key header returns the same new workflow.
    """
    key = request.headers.get("idempotency-key")
    return await sources.repeat(api.store, api.settings, id, body, key)


@route("POST", "/validate/inputs", scope="admin")
async def list_declared_inputs(api: Api, request: Request, spec: bytes) -> list[DeclaredInput]:
    """List the inputs that a workflow declares. The rest of it is parsed, but not checked."""
    name, redactor = name_of_body(request), Redactor(api.settings, [os.environ])

    def read() -> list[DeclaredInput]:
        return sources.inputs_of(
            decode_text(split_envelope(spec)[0], name), name, os.environ, redactor
        )

    return await trio.to_thread.run_sync(read)
