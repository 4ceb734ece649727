"""A workflow that has been expanded and checked: every name in it is known, and it has no cycle."""

from collections.abc import Sequence
from typing import Any

from msgspec import UNSET, Struct, UnsetType

from orchestrator.spec.schema import (
    Action,
    FailureHandler,
    FileSpec,
    JobSpec,
    Resources,
    Scheduler,
    UserDataSpec,
    WorkflowSpec,
)

Places = tuple[int, ...]  # Positions in one of the graph's lists, ascending.


class Links(Struct, frozen=True):
    """What a job waits for, reads and writes. Jobs with equal declarations share one instance."""

    blockers: Places = ()
    input_files: Places = ()
    output_files: Places = ()
    input_user_data: Places = ()
    output_user_data: Places = ()
    # The names of the jobs whose result or status it reads. It waits for each of them too.
    sources: tuple[str, ...] = ()
    # In a file that a job spawns, the names of its dependencies that the file does not define.
    outside: tuple[str, ...] = ()


class Source(Struct, frozen=True):
    """The text that a graph was read from, before anything was filled in."""

    text: str
    format: str  # yaml, json5 or kdl
    path: str | None = None  # The full path of its file, if it came from one.


class Graph(Struct, frozen=True):
    """A checked workflow: its expanded records, and the links between them."""

    workflow: WorkflowSpec
    jobs: Sequence[JobSpec]
    links: list[Links]  # One for each job.
    files: list[FileSpec] = []
    user_data: list[UserDataSpec] = []
    resources: list[Resources] = []
    handlers: list[FailureHandler] = []
    schedulers: list[Scheduler] = []
    actions: list[tuple[Action, Places]] = []  # With the jobs that each one watches.
    warnings: list[str] = []
    sweeps: list[str | None] = []  # For each job, its name as written if that had parameters.
    inputs: dict[str, Any] = {}  # The value of each input, as JSON would have it.
    answer: str | None = None  # If it is spawned, the job whose result stands for its spawner's.
    source: Source | UnsetType = UNSET  # Unset is left out of JSON, and so out of a key's digest.
