"""Writes a batch script. No value from a workflow can add a line to it."""

import re
import shlex
from collections.abc import Mapping

from orchestrator.spec.schema import Action, Scheduler
from protocol.errors import InvalidInput, quoted

_ASKS_FOR_CPUS = re.compile(r"--(ntasks|cpus-per|mincpus|exclusive|oversubscribe)|(^| )-[cns]")


def batch_script(
    scheduler: Scheduler, action: Action, defaults: Mapping[str, str], runner: list[str]
) -> str:
    """Return the sbatch script that starts the `runner` command in an allocation."""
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
    # Jobs are packed into the allocation, so request whole nodes unless the options set CPUs.
    if not _ASKS_FOR_CPUS.search(" ".join(lines)):
        lines += ["--exclusive", *([] if "--mem" in " ".join(lines) else ["--mem=0"])]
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
    if action.start_one_worker_per_node and scheduler.nodes > 1:
        each = [f"--ntasks={scheduler.nodes}", "--ntasks-per-node=1", "--whole", "--overlap"]
        command = ["srun", *each, *command, "--one-node"]
    return "\n".join(
        ["#!/bin/sh", *(f"#SBATCH {line}" for line in lines), f"exec {shlex.join(command)}", ""]
    )


def _option(key: str, value: str) -> str:
    if not re.fullmatch(r"[a-z][a-z-]*", key) or re.search(r'["\\]', value):
        raise InvalidInput(f"The Slurm option {quoted(f'{key}={value}')} is not valid. Correct it.")
    if value.lower() in ("", "true"):
        return f"--{key}"
    return f'--{key}="{value}"' if re.search(r"[\s#']", value) else f"--{key}={value}"
