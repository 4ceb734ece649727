"""Finds a host's GPUs, NVIDIA's or AMD's, and writes the variables that give a job some of them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

CUDA, HIP, ROCR = "CUDA_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"
VARIABLES = (CUDA, HIP, ROCR, "GPU_DEVICE_ORDINAL")
_DEVICES = Path("/dev")
_AMD_NODES = Path("/sys/class/kfd/kfd/topology/nodes")


def visible(environment: Mapping[str, str]) -> tuple[str, ...]:
    """Return the GPUs that the environment names, or all of the host's if it names none."""
    if not _is_amd(environment):
        return listed(environment[CUDA]) if CUDA in environment else installed()
    # ROCm applies ROCR_VISIBLE_DEVICES first, and the others then count within what it left.
    first = listed(environment[ROCR]) if ROCR in environment else None
    if (second := environment.get(HIP, environment.get(CUDA))) is None:
        return installed() if first is None else first
    if first is None or listed(second) == first:  # Slurm may set them all alike.
        return listed(second)
    return tuple(gpu for position, gpu in enumerate(first) if str(position) in listed(second))


def installed() -> tuple[str, ...]:
    return tuple(map(str, range(_count_nvidia() or _count_amd())))


def listed(value: str) -> tuple[str, ...]:
    """Return the GPUs in the value of one of the variables."""
    names = (name.strip() for name in value.split(","))
    return tuple(dict.fromkeys(name for name in names if name not in ("", "-1", "NoDevFiles")))


def selecting(gpus: Sequence[str], environment: Mapping[str, str]) -> dict[str, str]:
    """Return the variables that confine a process with this environment to these GPUs."""
    chosen = ",".join(gpus)
    if not _is_amd(environment):
        alike = [name for name in VARIABLES if environment.get(name, "?") == environment.get(CUDA)]
        return dict.fromkeys([CUDA, *alike], chosen)
    return dict.fromkeys(VARIABLES, ",".join(map(str, range(len(gpus))))) | {ROCR: chosen}


def _is_amd(environment: Mapping[str, str]) -> bool:
    names_only_amd = CUDA not in environment and (ROCR in environment or HIP in environment)
    return not _count_nvidia() and (names_only_amd or bool(_count_amd()))


@cache
def _count_nvidia() -> int:
    return len(list(_DEVICES.glob("nvidia[0-9]*")))


@cache
def _count_amd() -> int:
    """Count the compute driver's nodes that are GPUs. A CPU is a node too, with the id 0."""
    count = 0
    for path in _AMD_NODES.glob("*/gpu_id"):
        with suppress(OSError):  # A control group may deny this process the GPU.
            count += path.read_text().strip() != "0"
    return count
