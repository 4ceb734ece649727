"""Holds a workflow's named records of one kind, and reports helpful errors for failed lookups."""

import re
import time
from collections.abc import Iterable, Iterator
from typing import Any, Generic, NamedTuple, TypeVar

from msgspec import structs

from orchestrator.spec.binding import Scope
from orchestrator.spec.compact import CompactList
from orchestrator.spec.limits import MAX_REGEX_SECONDS
from orchestrator.spec.schema import JobSpec, Record
from orchestrator.spec.tree import Table
from protocol import patterns
from protocol.errors import quoted, suggest

R = TypeVar("R", bound=Record)


class Origin(NamedTuple):
    """Where a record was written. The copies of a sweep share one."""

    node: Table
    scope: Scope


class Catalog(Generic[R]):
    """The records of one section, such as jobs or files, indexed by name."""

    def __init__(self, noun: str, section: str) -> None:
        self.noun = noun
        self.section = section
        self.records = CompactList[R]()
        self.origins: list[Origin] = []
        self.index: dict[str, int] = {}
        self.is_whole = True  # False if a sweep failed, so unknown names are not reported.
        self._copies: dict[int, list[JobSpec]] = {}
        self._names = ""
        self._seconds = 0.0
        self._matches: dict[str, tuple[int, ...]] = {}

    def add(self, record: R, origin: Origin) -> None:
        """Add a record. A repeated name is an error, except for matching copies from one sweep."""
        name = getattr(record, "name", None)
        place = self.index.setdefault(name, len(self.records)) if name else len(self.records)
        if place == len(self.records):
            self.records.append(record)
            self.origins.append(origin)
            return
        first, first_origin = self.records[place], self.origins[place]
        if first_origin is not origin:
            cause = f"the name {quoted(str(name))} is taken on line {first_origin.node.line}"
            origin.scope.error(origin.node.line, f"{cause}. Rename one.", topic="duplicate")
        elif _merge_key(first) != _merge_key(record):
            origin.scope.error(
                origin.node.line,
                f"copies that differ share the name {quoted(str(name))}. "
                "Put each parameter in the name.",
                topic="duplicate",
            )
        elif isinstance(record, JobSpec):
            self._copies.setdefault(place, []).append(record)

    def merge_copies(self) -> None:
        """Merge the list fields of a sweep's same-named copies of a job into the first copy."""
        for place, copies in self._copies.items():
            first = self.records[place]
            lists = {
                key: tuple(dict.fromkeys(x for job in (first, *copies) for x in getattr(job, key)))
                for key in _LIST_KEYS
            }
            self.records[place] = structs.replace(first, **lists)
        self._copies.clear()

    def find(self, names: Iterable[str], key: str, origin: Origin) -> list[int]:
        """Return the positions of the named records, and record an error for each unknown name."""
        found = []
        for name in names:
            if (place := self.index.get(name)) is not None:
                found.append(place)
            elif self.is_whole:
                self._unknown(name, key, origin)
        return found

    def search(
        self, pattern: str, key: str, origin: Origin, but: int | None = None
    ) -> tuple[int, ...]:
        """Return the positions of the records whose names match the regex.

        It is an error if nothing matches, or only the record at position `but`.
        """
        try:
            if pattern not in self._matches:
                self._matches[pattern] = self._matching(patterns.checked(pattern))
        except patterns.Runaway as error:
            place = f"{origin.scope.owner}: {key}: {quoted(pattern)}"
            origin.scope.problems.stop(origin.node.line_of(key, pattern), f"{place} {error}")
        except ValueError as error:
            found: tuple[int, ...] = ()
            fault = str(error)
        else:
            found = self._matches[pattern]
            if found not in ((), (but,)) or not self.is_whole:
                return found
            fault = f"matches no {'other ' if found else ''}{self.noun}. Correct or remove it."
        line = origin.node.line_of(key, pattern)
        origin.scope.error(line, f"{key}: {quoted(pattern)} {fault}", topic=_topic(key, pattern))
        return found

    def _matching(self, pattern: str) -> tuple[int, ...]:
        began = time.thread_time()
        names = patterns.among(pattern, self._candidates(pattern))
        self._seconds += time.thread_time() - began
        if self._seconds > MAX_REGEX_SECONDS:
            raise patterns.Runaway(
                f"brings all the regexes past the limit of {MAX_REGEX_SECONDS} s. "
                "Start each with the first letters of the names, or name the jobs."
            )
        return tuple(self.index[name] for name in names)

    def _candidates(self, pattern: str) -> Iterator[str]:
        """Yield the names that contain the pattern's literal prefix, as candidates for a match.

        This saves time when a sweep gives each job its own pattern.
        """
        opening = None if "|" in pattern else re.match(r"\^?([\w-]+)(?![*?{])", pattern)
        if not opening:
            yield from self.index
            return
        names = self._names = self._names or "\n".join(["", *self.index, ""])
        end = 0
        while (found := names.find(opening[1], end)) >= 0:
            end = names.index("\n", found)
            yield names[names.rindex("\n", 0, found) + 1 : end]

    def _unknown(self, name: str, key: str, origin: Origin) -> None:
        line, topic = origin.node.line_of(key, name), _topic(key, name)
        if not origin.scope.problems.has(line, topic):
            remedy = suggest(name, self.index, f'Add it under "{self.section}".')
            message = f"{key}: unknown {self.noun} {quoted(name)}.{remedy}"
            origin.scope.error(line, message, topic=topic)


_LIST_KEYS = [field.name for field in structs.fields(JobSpec) if field.default == ()]


def _merge_key(record: Record) -> Any:
    """Return the part of a record that copies must share in order to be merged."""
    if isinstance(record, JobSpec):
        return (
            record.what,
            record.payload,
            record.args,
            record.kwargs,
            record.condition,
            record.for_each,
        )
    return record


def _topic(key: str, name: str) -> str:
    """Return an error topic without digits, so that a sweep's mistake is reported once."""
    return key + re.sub(r"\d+", "", name)
