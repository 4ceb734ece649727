"""Writes a graph of jobs as the JSON that the `orch` command turns into a workflow."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from orch import _values
from orch._jobs import Job, Text
from orch._tasks import Item
from orch._values import MARK, Pickled


class Program:
    """All the jobs that some jobs need, each with a name of its own."""

    def __init__(self, wanted: Iterable[Job[Any]], suffix: str = "") -> None:
        self.jobs = _closure(wanted)
        self._names: dict[int, str] = {}
        counts: dict[str, int] = {}
        for job in self.jobs:
            stem = re.sub(r"[^\w-]", "_", job.name)[:100] + suffix
            counts[stem] = counts.get(stem, 0) + 1
            self._names[job.serial] = stem if counts[stem] == 1 else f"{stem}#{counts[stem]}"

    def name_of(self, job: Job[Any]) -> str:
        return self._names[job.serial]

    def as_json(self, output_folder: str, answer: Job[Any] | None = None) -> str:
        """Store the values that JSON cannot hold, and return the program as one line.

        `answer` is the job whose value stands for that of the task which returned it.
        """
        import json

        # A cached job has a file of its own, so that its arguments look the same in any graph.
        shared = (job for job in self.jobs if not job.options.get("cache"))
        _values.write((one for job in shared for one in job.keys.pickled), output_folder)
        for job in self.jobs:
            if job.options.get("cache"):
                _values.write(job.keys.pickled, output_folder)
        jobs = [
            {
                "name": self.name_of(job),
                "options": job.options,
                "sources": [self.name_of(one) for one in _sources(job)],
                "after": [self.name_of(one) for one in job.after],
                **job.keys.tree,
            }
            for job in self.jobs
        ]
        program = {"jobs": jobs, "answer": None if answer is None else self.name_of(answer)}
        return json.dumps(program, default=self._written, separators=(",", ":"))

    def _written(self, value: object) -> Any:
        if isinstance(value, Job):
            return f"${MARK}results.{self.name_of(value)}}}"
        if isinstance(value, Item):
            return f"{MARK}item}}"
        if isinstance(value, Pickled):
            return value.place
        if isinstance(value, Text):
            between, write = (" ", self._word) if value.is_shell else ("", self._piece)
            return between.join(map(write, value.parts))
        raise TypeError(f"A job's option cannot be a {type(value).__name__}.")

    def _piece(self, part: str | Job[Any]) -> str:
        return part if isinstance(part, str) else str(self._written(part))

    def _word(self, part: str | Job[Any]) -> str:
        if isinstance(part, Job):
            return f"${{results.{self.name_of(part)}}}"
        import shlex

        return shlex.quote(part).replace("${", "$''{")


def _sources(job: Job[Any]) -> list[Job[Any]]:
    """Return the jobs whose values this one takes, each once."""
    parts = (part for one in job.keys.placeholders for part in getattr(one, "parts", [one]))
    return list({one.serial: one for one in parts if isinstance(one, Job)}.values())


def _closure(wanted: Iterable[Job[Any]]) -> list[Job[Any]]:
    """Return the jobs and all that they need, in the order in which they were made."""
    found: dict[int, Job[Any]] = {}
    waiting = list(wanted)
    while waiting:
        if (job := waiting.pop()).serial not in found:
            found[job.serial] = job
            waiting += (*_sources(job), *job.after)
    return [found[serial] for serial in sorted(found)]
