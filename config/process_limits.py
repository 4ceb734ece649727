"""The niceness and resource limits that a job takes from whoever submitted it."""

import json
import os
import resource

_KINDS = ("AS", "CORE", "CPU", "DATA", "FSIZE", "MEMLOCK", "NOFILE", "NPROC", "STACK")

# This process's own, as JSON. They are read on import, before a supervisor raises its file limit.
OWN = json.dumps(
    {"nice": os.getpriority(os.PRIO_PROCESS, 0)}
    | {kind: resource.getrlimit(getattr(resource, f"RLIMIT_{kind}")) for kind in _KINDS},
    separators=(",", ":"),
)
