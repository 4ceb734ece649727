"""Writes a batch script. No value from a workflow can add a line to it."""

import re
import shlex
from collections.abc import Mapping

from orchestrator.slurm import options
from orchestrator.spec.schema import Action, Scheduler
from protocol.errors import InvalidInput, quoted

# With --overlap, the step holds nothing that a job's own step needs. The last two options keep the
# other runners going when one exits, whatever the site's WaitTime and KillOnBadExit are.
_ON_EACH_NODE = (
    'srun --nodes="$SLURM_JOB_NUM_NODES" --ntasks="$SLURM_JOB_NUM_NODES" --ntasks-per-node=1 '
    "--whole --overlap --mpi=none --cpu-bind=none --export=ALL --wait=0 --kill-on-bad-exit=0"
)


def batch_script(
    scheduler: Scheduler,
    action: Action,
    defaults: Mapping[str, str],
    runner: list[str],
    spans_nodes: bool = False,
) -> str:
    """Return the sbatch script that starts the `runner` command on each node of an allocation.

    With `spans_nodes`, one runner has all of the nodes, for jobs that need more than one.
    """
    lines = [_option(key, value) for key, value in options.written(scheduler, defaults).items()]
    lines += filter(None, [scheduler.extra and scheduler.extra.strip()])
    # Jobs are packed into the allocation, so request whole nodes unless the options ask for less.
    if options.is_whole_node(given := options.effective(scheduler, defaults)):
        lines += ["--exclusive"] * ("exclusive" not in given)
        lines += ["--mem=0"] * (not options.asks_for_memory(given))
    for line in lines:
        if not line.isprintable():
            raise InvalidInput(
                f"scheduler {quoted(scheduler.name or '')}: {quoted(line)} holds a line break or "
                "another control character. Write it on one line."
            )
    command = [
        *runner,
        *(["-j", str(action.max_parallel_jobs)] if action.max_parallel_jobs else []),
    ]
    start = shlex.join(command)
    if action.start_one_worker_per_node or not spans_nodes:
        start = f"{_ON_EACH_NODE} {start} --one-node"
    return "\n".join(["#!/bin/sh", *(f"#SBATCH {line}" for line in lines), f"exec {start}", ""])


def _option(key: str, value: str) -> str:
    if not re.fullmatch(r"[a-z][a-z-]*", key) or re.search(r'["\\]', value):
        raise InvalidInput(f"The Slurm option {quoted(f'{key}={value}')} is not valid. Correct it.")
    if value.lower() in ("", "true"):
        return f"--{key}"
    return f'--{key}="{value}"' if re.search(r"[\s#']", value) else f"--{key}={value}"
