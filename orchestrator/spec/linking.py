"""Turns the names that jobs mention into dependencies, and looks for cycles among them."""

from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from operator import attrgetter
from typing import Any

from msgspec import structs

from orchestrator.spec.catalog import Catalog, Origin
from orchestrator.spec.graph import Links, Places
from orchestrator.spec.late_keys import jobs_in_condition, may_read_jobs, result_references
from orchestrator.spec.late_values import split_path
from orchestrator.spec.limits import MAX_LINKS
from orchestrator.spec.references import references_in, with_paths
from orchestrator.spec.schema import FileSpec, JobSpec, UserDataSpec
from protocol.errors import quoted

_REGEX_KEYS = {
    "input_files": "input_file_regexes",
    "output_files": "output_file_regexes",
    "input_user_data": "input_user_data_regexes",
    "output_user_data": "output_user_data_regexes",
}
_uses_of = attrgetter(*_REGEX_KEYS, *_REGEX_KEYS.values())
_MOST_CYCLES = 10


class Linker:
    """Resolves the job, file and user data names that jobs mention.

    Each distinct declaration is resolved once, so a wide fan-in takes time linear in its width.
    """

    def __init__(
        self,
        jobs: Catalog[JobSpec],
        files: Catalog[FileSpec],
        user_data: Catalog[UserDataSpec],
        allows_outside: bool = False,
    ) -> None:
        """With `allows_outside`, an unknown job is taken to be one that the workflow has."""
        self._allows_outside = allows_outside
        self._jobs = jobs
        self._files = files
        self._user_data = user_data
        self._paths = {file.name: file.path for file in files.records}
        self._file_writers: dict[int, list[int]] = defaultdict(list)
        self._data_writers: dict[int, list[int]] = defaultdict(list)
        self._uses: dict[Any, Links] = {}
        self._blockers: dict[Any, Places] = {}
        self._room = MAX_LINKS

    def link(self) -> list[Links]:
        """Return each job's links, and record an error for any unknown name or cycle."""
        uses = [self._read_uses(place) for place in range(len(self._jobs.records))]
        links = [self._add_blockers(place, own) for place, own in enumerate(uses)]
        self._check_cycles(links)
        return links

    def _read_uses(self, place: int) -> Links:
        job, origin = self._jobs.records[place], self._jobs.origins[place]
        mentioned = []
        scripts = ("invocation_script", job.invocation_script), ("check", job.check)
        for key, text in ("command", job.command), *scripts:
            if text and "${" in text and (references := references_in(text)):
                mentioned += references
                job = structs.replace(job, **{key: self._with_paths(text, key, origin)})
                self._jobs.records[place] = job
        declaration = (_uses_of(job), *mentioned)
        uses = self._uses.get(declaration)
        if uses is None:
            found: dict[str, Any] = {
                key: self._resolve(job, key, mentioned, origin) for key in _REGEX_KEYS
            }
            uses = self._uses[declaration] = Links(**found)
        self._spend(sum(map(len, structs.astuple(uses))), origin)
        for file in uses.output_files:
            self._file_writers[file].append(place)
        for record in uses.output_user_data:
            self._data_writers[record].append(place)
        return uses

    def script_with_paths(self, script: str, key: str, origin: Origin) -> str:
        """Fill the files' paths into an action's command or a recovery script."""
        names = [name for kind, name in references_in(script) if kind.endswith("files")]
        self._files.find(names, key, origin)
        return self._with_paths(script, key, origin)

    def _with_paths(self, text: str, key: str, origin: Origin) -> str:
        try:
            return with_paths(text, self._paths)
        except ValueError as error:
            origin.scope.error(origin.node.line_of(key), str(error), topic="path")
            return text

    def _resolve(
        self, job: JobSpec, key: str, mentioned: list[tuple[str, str]], origin: Origin
    ) -> Places:
        catalog = self._files if key.endswith("files") else self._user_data
        found = set(catalog.find(getattr(job, key), key, origin))
        found.update(catalog.find((name for k, name in mentioned if k == key), "command", origin))
        for pattern in getattr(job, _REGEX_KEYS[key]):
            found.update(catalog.search(pattern, _REGEX_KEYS[key], origin))
        return tuple(sorted(found))

    def _add_blockers(self, place: int, uses: Links) -> Links:
        job, origin = self._jobs.records[place], self._jobs.origins[place]
        sources = self._sources(job, origin)
        named = job.depends_on + sources
        declaration = named, job.depends_on_regexes, uses.input_files, uses.input_user_data
        if not any(declaration):
            return uses
        if sources or self._allows_outside:
            outside = (name for name in dict.fromkeys(named) if name not in self._jobs.index)
            uses = structs.replace(uses, sources=sources, outside=tuple(outside))
        if declaration not in self._blockers:
            found = {self._jobs.index[name] for name in named if name in self._jobs.index}
            self._require(job.depends_on, "depends_on", origin)
            for pattern in job.depends_on_regexes:
                found.update(self._jobs.search(pattern, "depends_on_regexes", origin, but=place))
            found.update(*(self._file_writers[file] for file in uses.input_files))
            found.update(*(self._data_writers[record] for record in uses.input_user_data))
            self._spend(len(found), origin)
            self._blockers[declaration] = tuple(sorted(found))
        blockers = self._blockers[declaration]
        is_among_them = bisect_left(blockers, place) != bisect_right(blockers, place)
        # A job may match its own regex, or update a file in place. Only naming itself is a cycle.
        if is_among_them and job.name not in named:
            self._spend(len(blockers), origin)
            blockers = tuple(other for other in blockers if other != place)
        return structs.replace(uses, blockers=blockers)

    def _sources(self, job: JobSpec, origin: Origin) -> tuple[str, ...]:
        """Return the names of the jobs whose result or status the job reads."""
        if not may_read_jobs(job):
            return ()
        read = dict.fromkeys(jobs_in_condition(job), "if")
        for key, path in result_references(job):
            known = split_path(path, self._jobs.index)
            read.setdefault(known[0] if known else path.partition(".")[0], key)
        for name, key in read.items():
            self._require([name], key, origin)
        return tuple(sorted(read))

    def _require(self, names: Iterable[str], key: str, origin: Origin) -> None:
        if not self._allows_outside:
            self._jobs.find(names, key, origin)

    def _spend(self, links: int, origin: Origin) -> None:
        """Count links against MAX_LINKS, and stop loading if the limit is passed."""
        self._room -= links
        if self._room < 0:
            origin.scope.problems.stop(
                origin.node.line,
                f"{origin.scope.owner}: past the limit of {MAX_LINKS:,} dependencies. "
                "Put one job between two stages, and depend on that.",
            )

    def _check_cycles(self, links: list[Links]) -> None:
        # A shared list of blockers becomes one node, with a negative id, to save edges.
        edges: dict[int, Places] = {}
        for place, own in enumerate(links):
            if own.blockers:
                edges[place] = (-id(own.blockers),)
                edges[-id(own.blockers)] = own.blockers
        for _ in range(_MOST_CYCLES):
            try:
                TopologicalSorter(edges).prepare()
                return
            except CycleError as error:
                cycle = [place for place in reversed(error.args[1][1:]) if place >= 0]
            self._report_cycle(cycle)
            for place in cycle:
                del edges[place]

    def _report_cycle(self, cycle: list[int]) -> None:
        start = cycle.index(min(cycle))
        cycle = [*cycle[start:], *cycle[: start + 1]]
        names = [quoted(self._jobs.records[place].name) for place in cycle]
        path = " -> ".join(names if len(names) <= 12 else [*names[:10], "...", names[-1]])
        node, scope = self._jobs.origins[cycle[0]]
        scope.error(
            node.line_of("depends_on"),
            f"dependency cycle, each waiting for the next: {path}. Remove one dependency.",
            topic="cycle",
        )
