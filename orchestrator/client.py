"""A small typed client for the HTTP API.

with Client() as orch:
    workflow = orch.wait(orch.submit("pipeline.yaml").id)
"""

import os
import ssl
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from ssl import SSLContext
from typing import Any, Self, TypeVar
from urllib.parse import quote
from uuid import uuid4

import httpx
import msgspec
from msgspec import structs

import resilience
from config.home import Home
from config.loading import load_server
from config.text import decode_text
from config.token import URL_VARIABLE, token_for
from protocol.addresses import is_loopback
from protocol.agents import Result
from protocol.views import (
    Answer,
    Event,
    Failure,
    HealthView,
    JobView,
    Problem,
    UserData,
    WorkflowView,
)
from protocol.worktrees import Deleted, Diff
from resilience import FOREVER, Policy, RetryPolicy, RetryRule

T = TypeVar("T")

_READ_SECS = 60
_KINDS = {".yaml": "yaml", ".yml": "yaml", ".kdl": "kdl"}


class ApiError(Exception):
    """The server refused a request."""

    def __init__(self, status: int, problem: Problem) -> None:
        super().__init__(problem.message)
        self.status = status
        self.code = problem.code
        self.details = problem.details


class Unreachable(ApiError, httpx.ConnectError):
    """No connection could be made to the server."""

    def __init__(self, message: str, request: httpx.Request) -> None:
        super().__init__(503, Problem("unreachable", message))
        self.request = request


class Client:
    """A blocking client for orch's HTTP API.

    `url` defaults to ORCH_API_URL or the address in the settings, and `token` to ORCH_API_TOKEN or
    the home folder's token. A request that is safe to repeat is retried for `patience` seconds, so
    that a restart of the server goes unnoticed.
    """

    def __init__(
        self,
        url: str | None = None,
        token: str | None = None,
        *,
        patience: float = 60,
        verify: SSLContext | bool = True,
    ) -> None:
        home, url = Home.locate(), url or os.environ.get("ORCH_API_URL")
        is_from_settings = not url
        if not url:
            server = load_server(home)
            url = server.url_on(server.port)
            verify = _trusting(server.tls_cert) if server.tls_cert and verify is True else verify
        base = httpx.URL(url)
        if not base.host:
            raise ValueError("The URL has no host. Write it like http://127.0.0.1:8181.")
        self._is_local = is_from_settings or is_loopback(base.host)
        self._address = f"{base.scheme}://{base.netloc.decode()}"
        token = token or token_for("localhost" if is_from_settings else base.host, home)
        # A transport of our own takes no proxy from the environment, but still takes SSL_CERT_FILE.
        transport = None
        if self._is_local or _is_own_server(base):
            transport = httpx.HTTPTransport(verify=verify, trust_env=base.scheme == "https")
        self._http = httpx.Client(
            base_url=str(base).rstrip("/") + "/api/v1",
            headers={"Authorization": f"Bearer {token}"},
            timeout=httpx.Timeout(_READ_SECS, connect=10),
            transport=transport,
            verify=verify,
        )
        self._policy = Policy(
            retries=(RetryRule(RetryPolicy(FOREVER, 50, 2_000)),),
            patience_secs=patience,
            failures=(httpx.TransportError,),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def submit(
        self,
        workflow: Mapping[str, Any] | str | os.PathLike[str],
        *,
        cwd: str | os.PathLike[str] | None = None,
        key: str | None = None,
        max_parallel: int | None = None,
        inputs: Mapping[str, Any] | None = None,
        after: int | None = None,
        no_cache: bool = False,
    ) -> WorkflowView:
        """Submit a workflow, given as a dict or a file's path, and return it without waiting.

        If the server is on this machine, jobs run in the current folder unless `cwd` is given.
        `after` is the id of a workflow that must end first.
        """
        if isinstance(workflow, Mapping):
            kind, spec = "json", msgspec.json.encode(dict(workflow))
        else:
            kind, spec = (
                _KINDS.get(Path(workflow).suffix.lower(), "json"),
                Path(workflow).read_bytes(),
            )
        if inputs:
            body = (
                dict(workflow)
                if isinstance(workflow, Mapping)
                else decode_text(spec, str(workflow))
            )
            kind, spec = "json", msgspec.json.encode({"spec": body, "inputs": dict(inputs)})
        headers = {"Content-Type": f"application/{kind}", "Idempotency-Key": key or str(uuid4())}
        folder = os.path.abspath(cwd or ".") if self._is_local else cwd and os.fspath(cwd)
        query = {"cwd": folder, "max_parallel": max_parallel, "after": after}
        query["no_cache"] = no_cache or None  # An older server refuses a parameter that is new.
        return self._ask(WorkflowView, "POST", "/workflows", query, content=spec, headers=headers)

    def status(self, workflow_id: int) -> WorkflowView:
        """Return the workflow's state, and how many of its jobs have each status."""
        return self._ask(WorkflowView, "GET", f"/workflows/{workflow_id}")

    def latest(self, name: str) -> WorkflowView | None:
        """Return the latest workflow that has this name, if there is one."""
        found = self._ask(list[WorkflowView], "GET", "/workflows", {"name": name, "limit": 1})
        return found[0] if found else None

    def jobs(self, workflow_id: int) -> list[JobView]:
        """Return the workflow's jobs, in the order of its file."""
        return self._ask(list[JobView], "GET", f"/workflows/{workflow_id}/jobs")

    def wait(self, workflow_id: int, timeout: float | None = None) -> WorkflowView:
        """Wait until the workflow can make no more progress by itself, and return it.

        Raises TimeoutError after `timeout` seconds.
        """
        began = time.monotonic()
        while not (workflow := self.status(workflow_id)).settled:
            waited = time.monotonic() - began
            if timeout is not None and waited >= timeout:
                raise TimeoutError(f"Workflow {workflow_id} is still going after {timeout} s.")
            time.sleep(min(1, 0.05 + waited / 20))
        return workflow

    def cancel(self, workflow_id: int, *, force: bool = False) -> WorkflowView:
        """Cancel the workflow, and return it without waiting for its jobs to stop.

        Jobs that have `always: true` still run, unless `force` is set.
        """
        path = f"/workflows/{workflow_id}/cancel"
        return self._ask(WorkflowView, "POST", path, {"force": force or None})

    def pause(self, workflow_id: int) -> WorkflowView:
        """Pause the workflow, and return it without waiting for its jobs to stop."""
        return self._ask(WorkflowView, "POST", f"/workflows/{workflow_id}/pause")

    def resume(self, workflow_id: int, *, failed: bool = False) -> WorkflowView:
        """Start or resume the workflow, and return it. `failed` runs its failures again."""
        path = f"/workflows/{workflow_id}/start"
        return self._ask(WorkflowView, "POST", path, {"failed": failed or None}, once=failed)

    def delete(self, workflow_id: int, *, force: bool = False, logs: bool = False) -> Deleted:
        """Delete the workflow, and with `logs` its log files too.

        One that is still going is refused, unless `force` is set, which cancels it first.
        """
        query = {"force": force or None, "logs": logs or None}
        return self._ask(Deleted, "DELETE", f"/workflows/{workflow_id}", query, once=True)

    def approvals(self, workflow_id: int | None = None) -> list[JobView]:
        """Return the jobs that await approval. A job's `note` is its question."""
        return self._ask(list[JobView], "GET", "/approvals", {"workflow_id": workflow_id})

    def approve(self, job_id: int, comment: str | None = None, *, by: str = "api") -> JobView:
        """Approve a job that awaits approval, and return it."""
        body = {"comment": comment, "by": by}
        return self._ask(JobView, "POST", f"/jobs/{job_id}/approve", json=body, once=True)

    def reject(self, job_id: int, comment: str | None = None, *, by: str = "api") -> JobView:
        """Reject a job that awaits approval, which fails it, and return it."""
        body = {"comment": comment, "by": by}
        return self._ask(JobView, "POST", f"/jobs/{job_id}/reject", json=body, once=True)

    def user_data(self, workflow_id: int) -> list[UserData]:
        """Return the values that the workflow's jobs pass to each other."""
        return self._ask(list[UserData], "GET", f"/workflows/{workflow_id}/user_data")

    def set_user_data(self, record_id: int, data: Any) -> UserData:
        """Replace the value of a user data record, and return the record."""
        return self._ask(UserData, "PUT", f"/user_data/{record_id}", json={"data": data})

    def result(self, job_id: int) -> Result:
        """Return a job's result, whose `data` is the value."""
        return self._ask(Result, "GET", f"/jobs/{job_id}/result")

    def diff(self, job_id: int, *, stat: bool = False, limit: int | None = None) -> Diff:
        """Return what a run changed in its worktree. With `stat`, the patch is left out."""
        return self._ask(Diff, "GET", f"/jobs/{job_id}/diff", {"stat": stat, "limit": limit})

    def agents(self) -> list[HealthView]:
        """Return the health of each agent, and of each circuit in use."""
        return self._ask(list[HealthView], "GET", "/agents")

    def pause_agent(self, name: str, seconds: float | None = None) -> HealthView:
        """Open a circuit by hand, for that long or else until `reset_agent`."""
        path = f"/agents/{quote(name, safe='')}/pause"
        return self._ask(HealthView, "POST", path, json={"duration_secs": seconds})

    def reset_agent(self, name: str) -> HealthView:
        """Close a circuit, end its pause and clear its failures."""
        return self._ask(HealthView, "POST", f"/agents/{quote(name, safe='')}/reset")

    def call(self, agent: str, action: str, payload: Any = None) -> Answer:
        """Call an agent and wait for its answer.

        If the agent fails, the answer's `error` says why. A call is never sent twice.
        """
        body = {"action": action, "payload": payload}
        path = f"/agents/{quote(agent, safe='')}/call"
        with self._naming_the_server():
            response = self._http.post(path, json=body, timeout=None)
        try:
            return msgspec.json.decode(response.content, type=Answer)
        except msgspec.DecodeError:
            raise _error(response) from None

    def events(
        self, after: int = 0, workflow_id: int | None = None, *, follow: bool = True
    ) -> Iterator[Event]:
        """Yield each event after `after` once, in order. With `follow`, wait for new ones too."""
        reported_gap = 0
        while True:
            query = {"after": after, "workflow_id": workflow_id, "wait": 20 if follow else 0}
            response = self._send("GET", "/events", query)
            if (pruned := int(response.headers.get("X-Pruned-Through", 0))) > reported_gap:
                yield Event.gap(after, reported_gap := pruned)
            page = msgspec.json.decode(response.content, type=list[Event])
            yield from page
            if page:
                after = page[-1].id
            elif not follow:
                return

    def _ask(
        self, kind: type[T], method: str, path: str, query: Mapping[str, Any] = {}, **more: Any
    ) -> T:
        return msgspec.json.decode(self._send(method, path, query, **more).content, type=kind)

    def _send(
        self, method: str, path: str, query: Mapping[str, Any], once: bool = False, **more: Any
    ) -> httpx.Response:
        """Send a request. With `once`, it is retried only if it cannot have reached the server."""
        policy = self._policy
        if once:
            policy = structs.replace(policy, failures=(httpx.ConnectError, httpx.ConnectTimeout))
        given = {name: value for name, value in query.items() if value is not None}
        send = partial(self._http.request, method, path, params=given, **more)
        with self._naming_the_server():
            response = resilience.call_blocking(policy, send)
        if not response.is_success:
            raise _error(response)
        return response

    @contextmanager
    def _naming_the_server(self) -> Iterator[None]:
        """Replace httpx's chain of errors with one that names the address."""
        try:
            yield
        except httpx.ConnectError as error:
            message = (
                f"Cannot reach orch at {self._address}: {error}. "
                "Start it with `orch serve`, or set ORCH_API_URL to its address."
            )
            raise Unreachable(message, error.request) from None
        except httpx.TransportError as error:
            message = f"No answer from orch at {self._address}: {error}"
            raise type(error)(message, request=error.request) from None


def _is_own_server(url: httpx.URL) -> bool:
    """Return whether the server is on this host, or is the one that started the calling job."""
    names = (URL_VARIABLE, "ORCH_API_URL") if "ORCH_JOB_ID" in os.environ else (URL_VARIABLE,)
    given = (httpx.URL(os.environ.get(name, "")).netloc for name in names)
    return url.host == os.uname().nodename.lower() or url.netloc in given


def _trusting(certificate: str) -> SSLContext:
    """Return a context that trusts the server's own certificate, besides the usual ones."""
    context = ssl.create_default_context()
    with suppress(OSError):
        context.load_verify_locations(certificate)
    return context


def _error(response: httpx.Response) -> ApiError:
    try:
        problem = msgspec.json.decode(response.content, type=Failure).error
    except msgspec.DecodeError:
        problem = Problem("internal", f"HTTP {response.status_code}, and not from orch.")
    return ApiError(response.status_code, problem)
