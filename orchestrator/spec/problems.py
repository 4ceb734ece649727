"""Collects what is wrong with a file, so that it can all be reported at once."""

from typing import NoReturn

from protocol.errors import InvalidInput

_MOST_ERRORS = 200


class Problems:
    """The errors and warnings found in one file, each with its line."""

    def __init__(self, source: str) -> None:
        self.source = source
        self._errors: dict[tuple[int, str], str] = {}
        self._warnings: dict[str, str] = {}

    @property
    def warnings(self) -> list[str]:
        return list(self._warnings.values())

    def error(self, line: int, message: str, *, topic: str | None = None) -> None:
        """Record an error. Only the first with a given line and topic is kept, as in a sweep."""
        self._errors.setdefault((line, topic or message), f"{self.source}:{line}: {message}")
        if len(self._errors) == _MOST_ERRORS:
            raise InvalidInput(*self._sorted(), f"{self.source}: stopped at {_MOST_ERRORS} errors.")

    def has(self, line: int, topic: str) -> bool:
        """Return whether an error with this line and topic has been recorded."""
        return (line, topic) in self._errors

    def warn(self, line: int, message: str) -> None:
        self._warnings.setdefault(message, f"{self.source}:{line}: {message}")

    def stop(self, line: int, message: str) -> NoReturn:
        """Record an error that prevents further checks, and raise InvalidInput with all so far."""
        self.error(line, message)
        raise InvalidInput(*self._sorted())

    def raise_if_any(self) -> None:
        if self._errors:
            raise InvalidInput(*self._sorted())

    def _sorted(self) -> list[str]:
        return [self._errors[key] for key in sorted(self._errors, key=lambda key: key[0])]
