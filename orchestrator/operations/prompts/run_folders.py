"""Finds the folders that are named after AI runs, even those of runs that have reported nothing."""

import hashlib
from collections.abc import Collection
from pathlib import Path


def run_folders(parent: Path, job_ids: Collection[int], created_at: float) -> list[Path]:
    """Return the folders in `parent` of these jobs, whose workflow was created at that time."""
    salt = hashlib.sha256(repr(created_at).encode()).hexdigest()[:6]
    wanted = set(map(str, job_ids))
    found = parent.glob(f"*-*-{salt}") if wanted else ()
    return sorted(one for one in found if one.name.split("-")[-2] in wanted)
