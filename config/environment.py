"""Prepares this process's environment variables for the processes that it starts."""

import os
import re
import shutil
import sys
from collections.abc import Mapping

from config import token
from protocol import lazy

# In a rerun, this maps the user data ids in the command to those of its copies, as "3:7 4:8".
USER_DATA_IDS = "ORCH_USER_DATA_IDS"

# These are set for each job. Work that a job submits or starts must not inherit them.
_PER_JOB = lazy.regex(
    r"(ORCH|TORC)_((WORKFLOW|RUN|JOB|ATTEMPT)_ID|JOB_NAME|OUTPUT_DIR|RETURN_CODE|ATTEMPT_TOKEN)"
    r"|(ORCH|TORC)_WORKFLOW_SUBMISSION_DIR|ORCH_(NUM_CPUS|MEMORY_BYTES|INPUTS|(RESULT|SPAWN)_FILE)"
    rf"|ORCH_RUNNER_.*|ORCH_SCHEDULED_FOR|{USER_DATA_IDS}"
)


def for_jobs() -> dict[str, str]:
    """Return this environment without per-job variables, and with `orch` on the PATH."""
    environment = {
        name: value for name, value in os.environ.items() if not _PER_JOB.fullmatch(name)
    }
    if not shutil.which("orch"):  # Jobs call `orch user-data`.
        path = environment.get("PATH", os.defpath)
        environment["PATH"] = path + os.pathsep + _scripts_folder()
    return environment


def _scripts_folder() -> str:
    if shutil.which("orch", path=(beside_python := os.path.dirname(sys.executable))):
        return beside_python
    import sysconfig  # It is slow to load, and a virtual environment does not need it.

    return sysconfig.get_path("scripts")


def for_others() -> dict[str, str]:
    """Return the jobs' environment without the API token, for callers that supply none."""
    return {name: value for name, value in for_jobs().items() if name != token.VARIABLE}


def copied_ids(environment: Mapping[str, str]) -> dict[str, str]:
    """Return the id of each of a rerun's user data records, by the id that its command uses."""
    return dict(re.findall(r"(\d+):(\d+)", environment.get(USER_DATA_IDS, "")))
