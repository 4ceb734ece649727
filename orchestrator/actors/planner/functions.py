"""Makes the launch of a Python job: a call to a persistent interpreter."""

import msgspec
from msgspec import structs

from orchestrator.actors.planner.preparing import Prepared
from orchestrator.actors.pools import PoolKeeper, attempt_variables
from protocol.messages import Exchange, Launch, Pool

_IDLE_SECS = 10
_MOST_REPLY_BYTES = 64 << 20
_KEEPER = PoolKeeper()  # A function that crashes says nothing of the next, so none backs off.


def as_function_call(launch: Launch, prepared: Prepared) -> Launch:
    """Return the launch with its request, in the pool of its workflow's interpreters."""
    policy, request_id = prepared.policy, str(launch.attempt_row_id)
    request = {
        "request_id": request_id,
        "function": policy.python,
        "args": policy.args or [],
        "kwargs": policy.kwargs or {},
        "variables": attempt_variables(launch),
    }
    line = msgspec.json.encode(request).decode() + "\n"
    if policy.interpreter:
        launch.variables["ORCH_PYTHON"] = policy.interpreter
    name = f"python {prepared.job.workflow_id}"
    call = structs.replace(launch, exchange=Exchange(name, request_id, line, _MOST_REPLY_BYTES))
    return _KEEPER.place(call, Pool(name, "", _IDLE_SECS, runs_python=True))
