"""The records of pipelines, and of the text that their workflows were made from.

A pipeline is all the workflows that have one name.
"""

from typing import Any, Literal

from msgspec import Struct

from protocol.views import View, WorkflowView

FileState = Literal["same", "changed", "missing"]


class Pipeline(View, frozen=True):
    """A workflow name, with the latest workflows that have it, newest first."""

    name: str
    total: int  # How many workflows have this name.
    latest: list[WorkflowView]
    schedule: str | None  # The schedule that last started one of them, if it still exists.


class Cell(View, frozen=True):
    """How one job stands in one workflow. A sweep or a fan-out is one cell for all its jobs."""

    job_id: int  # One of the jobs. If any has failed, it is one of those.
    total: int
    counts: dict[str, int]
    duration_secs: float | None  # From the first start to the last end of their latest attempts.
    awaiting_approval: int  # This and the next three are among `counts`, as in a workflow.
    allowed_failures: int
    skipped: int
    cached: int


class GridRow(View, frozen=True):
    """One job across workflows. A cell is null where the workflow has no such job."""

    name: str
    cells: list[Cell | None]


class Grid(View, frozen=True):
    """A page of a pipeline's workflows, newest first, with a row for each of their jobs."""

    name: str
    total: int
    schedule: str | None
    workflows: list[WorkflowView]
    rows: list[GridRow]
    has_more_rows: bool  # Some jobs have no row. Those that failed are the last to be left out.
    next_before: int | None  # Pass it as `before` for the next page.


class ResultPreview(View, frozen=True):
    """The start of a job's result, as JSON text."""

    job_id: int
    name: str
    text: str
    is_whole: bool


class DeclaredInput(View, frozen=True):
    """An input that a workflow declares. A null default means that a value must be given."""

    name: str
    type: str
    default: Any
    choices: list[Any]
    description: str | None


class SourceView(View, frozen=True):
    """The text that a workflow was made from. `text` is null if none was stored."""

    text: str | None = None
    format: str | None = None
    path: str | None = None
    file: FileState | None = None  # How the file at `path` now compares with the stored text.
    is_redacted: bool = False  # Secrets have been taken out of `text`.
    inputs: list[DeclaredInput] = []
    problems: list[str] = []  # Why the inputs could not be read.


class RepeatRequest(Struct, frozen=True, forbid_unknown_fields=True):
    """What is to differ when a workflow is started again as a new one."""

    inputs: dict[str, Any] | None = None  # These go over the earlier values.
    from_file: bool = False  # Read its file as that is now, in place of the stored text.
    no_cache: bool = False
