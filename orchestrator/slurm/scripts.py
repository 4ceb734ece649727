"""Writes a batch script. No value from a workflow can add a line to it."""

import re
import shlex
from collections.abc import Mapping

from orchestrator.spec.schema import Action, Scheduler
from protocol.errors import InvalidInput, quoted

_ASKS_FOR_A_SHARE = re.compile(r"--(ntasks|cpus-per|mincpus|oversubscribe)|(^| )-[cns]")
_ASKS_FOR_GPUS = re.compile(r"--gres[= ]\S*gpu|--gpus|(^| )-G")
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
    own = {
        "account": scheduler.account,
        "partition": scheduler.partition,
        "nodes": scheduler.nodes,
        "time": scheduler.walltime,
        "mem": scheduler.mem,
        "gres": scheduler.gres,
        "qos": scheduler.qos,
        "ntasks-per-node": scheduler.ntasks_per_node,
        "tmp": scheduler.tmp,
    }
    options = {key.lstrip("-").replace("_", "-"): value for key, value in defaults.items()}
    options |= {key: str(value) for key, value in own.items() if value is not None}
    lines = [_option(key, value) for key, value in options.items()]
    lines += filter(None, [scheduler.extra and scheduler.extra.strip()])
    # Jobs are packed into the allocation, so request whole nodes unless the options ask for less.
    written = " ".join(lines)
    is_whole = "--exclusive" in written
    if not (is_whole or _ASKS_FOR_A_SHARE.search(written) or _ASKS_FOR_GPUS.search(written)):
        is_whole = True
        lines.append("--exclusive")
    if is_whole and "--mem" not in written:
        lines.append("--mem=0")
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
