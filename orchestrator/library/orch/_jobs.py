"""Lazy jobs, and those that are not functions: commands, agent calls and prompts."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Generic, Literal, NoReturn, TypedDict, TypeVar

from orch._values import MARK, Encoded, Placeholder

if TYPE_CHECKING:
    from datetime import timedelta

    from typing_extensions import Unpack

T = TypeVar("T", covariant=True)

_serials = itertools.count()
_LAZY = "A job has no value until it has run. Pass it to a task, or to orch.run"


class Resources(TypedDict, total=False):
    """What a job needs, as under `resource_requirements` in a workflow file."""

    num_cpus: int
    memory: str | int
    num_gpus: int
    num_nodes: int
    runtime: str


class Options(TypedDict, total=False):
    """The keys of a job. They mean what they do in a workflow file."""

    name: str
    retries: int
    retry: Mapping[str, Any]
    timeout: str | float | timedelta
    circuit: str
    resources: Resources
    priority: int
    cache: bool
    env: Mapping[str, str | Job[Any]]
    after: Iterable[Job[Any]]  # It waits for these too, without taking their values.
    max_lost_attempts: int
    allow_failure: bool
    always: bool


class PromptOptions(Options, total=False):
    """The keys of a prompt job."""

    check: str
    max_rounds: int
    worktree: bool


class Job(Placeholder, Generic[T]):
    """Work that has been described and not yet run. As an argument, it stands for its value."""

    __slots__ = ("after", "keys", "name", "options", "serial")

    def __init__(self, name: str, keys: dict[str, Any], options: Options) -> None:
        """`keys` are those that may hold the user's values, and so other jobs."""
        check_options(options)
        given: dict[str, Any] = dict(options)
        self.serial = next(_serials)
        self.name: str = given.pop("name", name)
        self.after: list[Job[Any]] = list(given.pop("after", ()))
        if not all(isinstance(one, Job) for one in self.after):
            raise TypeError("`after` takes jobs. Call each task, as in after=[prepare()].")
        if env := given.pop("env", None):
            keys = {**keys, "env": {key: _text_of([value]) for key, value in env.items()}}
        if (timeout := given.pop("timeout", None)) is not None:
            given["timeout_secs"] = getattr(timeout, "total_seconds", lambda: timeout)()
        self.keys = Encoded(keys)
        self.options = given

    def __repr__(self) -> str:
        return f"<orch.Job {self.name}>"

    def __bool__(self) -> NoReturn:
        raise TypeError(f"{_LAZY}, and decide there.")

    def __iter__(self) -> NoReturn:
        raise TypeError(f"{_LAZY}, or to a task's map().")

    def __format__(self, spec: str) -> NoReturn:
        raise TypeError(f'{_LAZY}. For a command or a prompt, give a list, as in ["wc", job].')

    def __reduce__(self) -> NoReturn:
        raise TypeError("a job can stand only in a list, a tuple or a dict")


class Text(Placeholder):
    """Text that is put together from strings and the values of jobs."""

    __slots__ = ("is_shell", "parts")

    def __init__(self, parts: Sequence[str | Job[Any]], is_shell: bool) -> None:
        self.parts = list(parts)
        self.is_shell = is_shell


def check_options(options: Mapping[str, object]) -> None:
    if stray := options.keys() - Options.__annotations__.keys():
        known = ", ".join(Options.__annotations__)
        raise TypeError(f"A job has no option {min(stray)!r}. It has {known}.")


def shell(
    command: str | Sequence[str | Job[Any]],
    *,
    result: Literal["text", "lines", "json"] | None = "text",
    **options: Unpack[Options],
) -> Job[Any]:
    """Return a job that runs a command in bash, and gives its stdout as `result` says.

    A string is shell text. In a list, each part is exactly one word, and may be another job.
    """
    text = command if isinstance(command, str) else Text(_parts(command), is_shell=True)
    return _of_json("shell", {"command": text, "result": result}, options)


def call(agent: str, action: str, payload: object = None, **options: Unpack[Options]) -> Job[Any]:
    """Return a job that calls an agent, and gives its reply's data. The payload may hold jobs."""
    return _of_json(action, {"agent": agent, "action": action, "payload": payload}, options)


def prompt(
    profile: str, text: str | Job[Any] | Sequence[str | Job[Any]], **options: Unpack[PromptOptions]
) -> Job[str]:
    """Return a job that sends a prompt to an AI tool, and gives its answer. A list is joined."""
    parts = [text] if isinstance(text, (str, Job)) else text
    keys = {"profile": profile, "prompt_text": _text_of(parts), "result": "text"}
    usual: Any = dict(options)
    own = {key: usual.pop(key) for key in ("check", "max_rounds", "worktree") if key in usual}
    job = _of_json(profile, keys, usual)
    job.options.update(own)
    return job


def _of_json(name: str, keys: dict[str, Any], options: Options) -> Job[Any]:
    job: Job[Any] = Job(name, keys, options)
    if job.keys.pickled:
        raise TypeError(f"Only a task can take a {job.keys.pickled[0].kind}. Give plain JSON here.")
    return job


def _text_of(parts: Iterable[object]) -> Text:
    return Text(_parts(parts), is_shell=False)


def _parts(parts: Iterable[object]) -> list[str | Job[Any]]:
    return [one if isinstance(one, Job) else str(one).replace(MARK, "{") for one in parts]
