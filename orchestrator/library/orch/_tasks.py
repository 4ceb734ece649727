"""The `task` decorator, which makes the calls of a function into jobs."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Coroutine, Iterable, Iterator
from typing import TYPE_CHECKING, Any, Generic, Protocol, TypeVar, overload

from orch._jobs import Job, Options, check_options
from orch._values import Encoded, Placeholder

if TYPE_CHECKING:
    from typing_extensions import Unpack

F = TypeVar("F", bound=Callable[..., Any], covariant=True)
G = TypeVar("G", bound=Callable[..., Any])
R = TypeVar("R")

SCRIPT = "__mp_main__"  # A script's name in the process that runs its tasks, as in multiprocessing.


class Item(Placeholder):
    """Stands for the item of one call in a `map`."""


class Task(Generic[F]):
    """A function whose calls are lazy jobs. `fn` is the plain function."""

    def __init__(self, fn: F, options: Options) -> None:
        check_options(options)
        name = getattr(fn, "__qualname__", "<")
        if "<" in name or getattr(fn, "__self__", None) is not None:
            raise TypeError(
                f"{name if name != '<' else repr(fn)} cannot be a task. Another process must "
                "import it by name, so define it with `def` at the top level of a module: a "
                "lambda, a nested function, a bound method or a partial will not do."
            )
        functools.update_wrapper(self, fn)
        self.fn = fn
        if isinstance(after := options.get("after"), Iterator):  # The first call would use it up.
            options = {**options, "after": list(after)}
        self._options = options
        module = "__main__" if fn.__module__ == SCRIPT else fn.__module__
        self._path = f"{module}:{name}"

    @overload
    def __call__(
        self: Task[Callable[..., Coroutine[Any, Any, R]]], /, *a: Any, **k: Any
    ) -> Job[R]: ...
    @overload
    def __call__(self: Task[Callable[..., R | Job[R]]], /, *a: Any, **k: Any) -> Job[R]: ...
    def __call__(self, /, *a: Any, **k: Any) -> Job[Any]:
        """Return the job of this call. An argument may be a job, or hold some."""
        return self._job(a, k, {})

    @overload
    def map(
        self: Task[Callable[..., Coroutine[Any, Any, R]]],
        items: Iterable[Any] | Job[Any],
        /,
        *a: Any,
        **k: Any,
    ) -> Job[list[R]]: ...
    @overload
    def map(
        self: Task[Callable[..., R | Job[R]]], items: Iterable[Any] | Job[Any], /, *a: Any, **k: Any
    ) -> Job[list[R]]: ...
    def map(self, items: Iterable[Any] | Job[Any], /, *a: Any, **k: Any) -> Job[list[Any]]:
        """Return a job that calls this with each item, and gives the values in order.

        The item is the first argument, and any others are the same for every call.
        """
        if not isinstance(items, Job):
            items = list(items)
            if Encoded(items).placeholders:  # Each call then waits only for its own item.
                return gather([self._job((item, *a), k, {}) for item in items])
        return self._job((Item(), *a), k, {"for_each": items})

    def options(self, **options: Unpack[Options]) -> Task[F]:
        """Return this task with these options over its own."""
        return Task(self.fn, {**self._options, **options})

    def __reduce__(self) -> str:
        return self._path.partition(":")[2]

    def _job(self, args: tuple[Any, ...], kwargs: dict[str, Any], more: dict[str, Any]) -> Job[Any]:
        self._signature.bind(*args, **kwargs)  # A wrong call fails here, where it is written.
        keys = {"python": self._path, "args": list(args), **more}
        if kwargs:
            keys["kwargs"] = kwargs
        if self._options.get("cache"):
            keys["code_version"] = self._code
        return Job(self.fn.__name__, keys, self._options)

    @functools.cached_property
    def _signature(self) -> Any:
        import inspect

        try:
            return inspect.signature(self.fn)
        except ValueError:  # A built-in function may not tell.
            return inspect.signature(lambda *args, **kwargs: None)

    @functools.cached_property
    def _code(self) -> str:
        """Return a digest of the function's source, so that an edit is not taken from the cache."""
        import hashlib
        import inspect

        try:
            return hashlib.sha256(inspect.getsource(self.fn).encode()).hexdigest()[:32]
        except (OSError, TypeError):
            return sys.version


class _Decorator(Protocol):
    def __call__(self, fn: G, /) -> Task[G]: ...


@overload
def task(fn: G, /, **options: Unpack[Options]) -> Task[G]: ...
@overload
def task(**options: Unpack[Options]) -> _Decorator: ...
def task(fn: Any = None, /, **options: Unpack[Options]) -> Any:
    """Make a function into a task. The options are the keys of its jobs, such as `retries`.

    Raises TypeError for a function that another process could not import.
    """
    return functools.partial(Task, options=options) if fn is None else Task(fn, options)


def gather(value: object) -> Job[Any]:
    """Return a job whose value is this one, with each job in it replaced by its own value."""
    return Job("gather", {"python": f"{__name__}:{_same.__name__}", "args": [value]}, {})


def _same(value: R) -> R:
    return value
