"""What the Python library and the `orch library` command say to each other.

They are installed apart, so a field is only ever added, and `protocol` rises if one is needed.
"""

from typing import Annotated, Literal

from msgspec import Meta, Raw, Struct

PROTOCOL = 1
_Count = Annotated[int, Meta(ge=1, le=2**31 - 1)]


class OnSlurm(Struct, frozen=True):
    account: str | None = None
    profile: str | None = None


class Request(Struct, frozen=True):
    """The first line on the command's stdin. The second is the program, or null."""

    protocol: int
    verb: Literal["run", "submit", "wait", "cancel"]
    workflow_id: int = 0
    name: str = "python"
    key: str | None = None
    jobs: _Count | None = None
    output: str | None = None
    slurm: OnSlurm | None = None
    max_depth: _Count = 100_000
    timeout: Annotated[float, Meta(ge=0)] | None = None
    wanted: list[str] = []  # The jobs whose results are to be in the reply.


class Failure(Struct, frozen=True):
    job: str
    reason: str
    traceback: str


class Reply(Struct, frozen=True):
    workflow_id: int
    status: Literal["running", "completed", "failed", "paused"]
    results: dict[str, Raw] = {}
    failure: Failure | None = None
