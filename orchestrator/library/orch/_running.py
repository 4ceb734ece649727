"""Runs a graph of jobs as a workflow, and gives back their values."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypedDict, TypeVar, overload

from orch import _command, _script, _values
from orch._errors import Failed, Refused
from orch._jobs import Job
from orch._program import Program
from orch._tasks import Task

if TYPE_CHECKING:
    from typing_extensions import Unpack

T = TypeVar("T")
U = TypeVar("U")
K = TypeVar("K")


class Slurm(NamedTuple):
    """Says to run the jobs in Slurm allocations, as `orch slurm submit` does."""

    account: str | None = None
    profile: str | None = None


class RunOptions(TypedDict, total=False):
    """How a graph is run."""

    key: str | None  # Running the same graph under the same key resumes it.
    jobs: int | None  # How many run at once. Otherwise they are packed by their resources.
    name: str  # The workflow's name, which is the script's by default.
    output: str | os.PathLike[str]  # The folder for logs and pickled values.
    slurm: Slurm | bool
    max_depth: int  # How long a chain of tasks that return jobs may grow.


class Handle(Generic[T]):
    """A workflow that has been submitted. The `orch` command knows it by its `id`."""

    def __init__(self, workflow_id: int, shape: object, names: Mapping[int, str]) -> None:
        self.id = workflow_id
        self._shape = shape
        self._names = names

    def __repr__(self) -> str:
        return f"<orch.Handle of workflow {self.id}>"

    def wait(self, timeout: float | None = None) -> str:
        """Wait until it can go no further, and return "completed", "failed" or "paused".

        Raises TimeoutError after `timeout` seconds. The workflow goes on, as it does after Ctrl-C.
        """
        return str(self._wait(timeout, [])["status"])

    def result(self, timeout: float | None = None) -> T:
        """Wait as `wait` does, and return the values. Raises Failed if a job did not succeed."""
        return self._value_from(self._wait(timeout, list(self._names.values())))

    def cancel(self) -> None:
        """Cancel the workflow, and return once its jobs have stopped."""
        _command.ask({"verb": "cancel", "workflow_id": self.id})

    def _wait(self, timeout: float | None, wanted: list[str]) -> Any:
        request = {"verb": "wait", "workflow_id": self.id, "timeout": timeout, "wanted": wanted}
        if (reply := _command.ask(request))["status"] == "running":
            raise TimeoutError(f"Workflow {self.id} is still running after {timeout:g} s.")
        return reply

    def _value_from(self, reply: Any) -> T:
        if failure := reply["failure"]:
            raise Failed(failure["job"], failure["reason"], failure["traceback"], self.id)

        def filled(shape: Any) -> Any:
            if isinstance(shape, Job):
                return _values.decode(reply["results"][self._names[shape.serial]])
            if type(shape) is dict:
                return {filled(key): filled(value) for key, value in shape.items()}
            if type(shape) in (list, tuple, set, frozenset):
                return type(shape)(map(filled, shape))
            return shape

        return filled(self._shape)  # type: ignore[no-any-return]


@overload
def run(work: Job[T], /, **options: Unpack[RunOptions]) -> T: ...
@overload
def run(work: tuple[Job[T], Job[U]], /, **options: Unpack[RunOptions]) -> tuple[T, U]: ...
@overload
def run(work: list[Job[T]], /, **options: Unpack[RunOptions]) -> list[T]: ...
@overload
def run(work: dict[K, Job[T]], /, **options: Unpack[RunOptions]) -> dict[K, T]: ...
@overload
def run(work: Sequence[Any] | Mapping[Any, Any], /, **options: Unpack[RunOptions]) -> Any: ...
def run(work: object, /, **options: Unpack[RunOptions]) -> Any:
    """Run a job, or the jobs in a list, tuple or dict, and return their values in their places.

    It needs no server. Raises Failed if a job does not succeed, and Refused if nothing could be
    started. Ctrl-C stops the jobs. With a `key`, running it again resumes it, and retries what
    failed.
    """
    handle, reply = _start("run", work, options)
    return handle._value_from(reply)


@overload
def submit(work: Job[T], /, **options: Unpack[RunOptions]) -> Handle[T]: ...
@overload
def submit(work: list[Job[T]], /, **options: Unpack[RunOptions]) -> Handle[list[T]]: ...
@overload
def submit(
    work: Sequence[Any] | Mapping[Any, Any], /, **options: Unpack[RunOptions]
) -> Handle[Any]: ...
def submit(work: object, /, **options: Unpack[RunOptions]) -> Handle[Any]:
    """Hand the same work as `run` takes to the background supervisor, and return at once."""
    return _start("submit", work, options)[0]


def _start(verb: str, work: object, options: RunOptions) -> tuple[Handle[Any], Any]:
    if stray := options.keys() - RunOptions.__annotations__.keys():
        known = ", ".join(RunOptions.__annotations__)
        raise TypeError(f"orch.{verb} has no option {min(stray)!r}. It has {known}.")
    if isinstance(work, Task) or not (wanted := _values.Encoded(work).placeholders):
        raise Refused(f"orch.{verb} was given no job. Call a task, as in orch.{verb}(square(3)).")
    program = Program(wanted)
    functions = [job.keys.tree.get("python", "") for job in program.jobs]
    variables = _script.environment(any(one.startswith("__main__:") for one in functions))
    output = os.path.abspath(options.get("output", "output"))
    names = {job.serial: program.name_of(job) for job in wanted}
    script = os.path.splitext(os.path.basename(sys.argv[0]))[0].strip("-")
    slurm = Slurm() if options.get("slurm") is True else options.get("slurm")
    request = {
        **options,
        "verb": verb,
        "name": options.get("name") or script or "python",
        "output": output,
        "slurm": slurm._asdict() if isinstance(slurm, Slurm) else None,
        "wanted": list(names.values()),
    }
    reply = _command.ask(request, program.as_json(output), variables)
    return Handle(reply["workflow_id"], work, names), reply
