"""Finds the folders that are named after AI runs, even those of runs that have reported nothing."""

from collections.abc import Collection
from pathlib import Path

from orchestrator.actors.planner.ai_runs import salt_of


def run_folders(parent: Path, job_ids: Collection[int], created_at: float) -> list[Path]:
    """Return the folders in `parent` of these jobs, whose workflow was created at that time."""
    wanted = set(map(str, job_ids))
    found = parent.glob(f"*-*-{salt_of(created_at)}") if wanted else ()
    return sorted(one for one in found if one.name.split("-")[-2] in wanted)
