"""Shows pipelines, each of which is all the workflows that have one name."""

from orchestrator.operations.workflows.viewing import in_full
from orchestrator.store.db.database import Store
from orchestrator.store.db.rows import Transaction
from orchestrator.store.queries import pipelines, workflows
from protocol.errors import NotFound, quoted, suggest
from protocol.pipelines import Cell, Grid, GridRow, Pipeline
from protocol.status import FAILURES
from protocol.views import WorkflowView

MOST_ROWS = 100
MOST_JOBS = 50_000  # A page of the grid ends early once its workflows have this many.
_LATEST = 10


async def list_all(store: Store, limit: int) -> list[Pipeline]:
    """Return the pipelines, with the most recently used first."""

    def one(db: Transaction, name: str, total: int) -> Pipeline:
        latest = [workflows.get(db, key) for key in pipelines.workflow_ids(db, name, None, _LATEST)]
        latest = in_full(db, store, latest)
        return Pipeline(name, total, latest, pipelines.schedule_of(db, name))

    return await store.read(lambda db: [one(db, *row) for row in pipelines.names(db, limit)])


async def grid(store: Store, name: str, before: int | None, limit: int) -> Grid:
    """Return a page of a pipeline's workflows by their jobs. Raises NotFound if it has none."""

    def read(db: Transaction) -> Grid:
        if not (total := pipelines.size(db, name)):
            known = [one for one, _ in pipelines.names(db, 1_000)]
            remedy = suggest(name, known, "See `orch list`.")
            raise NotFound(f"No workflow is named {quoted(name)}.{remedy}")
        ids = pipelines.workflow_ids(db, name, before, limit + 1)
        page: list[WorkflowView] = []
        for workflow_id in ids[:limit]:
            if sum(one.total for one in page) < MOST_JOBS:
                page.append(workflows.get(db, workflow_id))
        rows, has_more_rows = _rows([pipelines.cells(db, one.id) for one in page])
        return Grid(
            name,
            total,
            pipelines.schedule_of(db, name),
            in_full(db, store, page),
            rows,
            has_more_rows,
            page[-1].id if len(ids) > len(page) else None,
        )

    return await store.read(read)


def _rows(columns: list[dict[str, Cell]]) -> tuple[list[GridRow], bool]:
    """Return the rows in the newest workflow's order, and whether some did not fit."""
    names = dict.fromkeys(name for cells in columns for name in cells)
    failed = {
        name
        for cells in columns
        for name, cell in cells.items()
        if any(status.label in cell.counts for status in FAILURES)
    }
    kept = set(sorted(names, key=lambda name: name not in failed)[:MOST_ROWS])
    rows = [GridRow(name, [cells.get(name) for cells in columns]) for name in names if name in kept]
    return rows, len(names) > len(kept)
