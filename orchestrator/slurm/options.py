"""Reads what a scheduler's `sbatch` options ask for, and whether a job fits that."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

from config.settings import Profile
from orchestrator.slurm import profiles
from orchestrator.spec.schema import Scheduler
from protocol import lazy
from protocol.errors import InvalidInput, quoted
from protocol.resources import Demand
from protocol.units import format_duration, format_size

# One option with its value, as in `--mem=4G`, `--mem 4G`, `-c4` or `--comment="a b"`.
_OPTION = lazy.regex(
    r"""(?<!\S)(?:--([a-z][a-z-]*)|-([A-Za-z]))(?:(?:=|\s+(?!-))?("[^"]*"|'[^']*'|\S+))?"""
)
_LONG_NAMES = {
    "A": "account",
    "C": "constraint",
    "G": "gpus",
    "M": "clusters",
    "N": "nodes",
    "c": "cpus-per-task",
    "n": "ntasks",
    "p": "partition",
    "q": "qos",
    "s": "oversubscribe",
    "t": "time",
    "x": "exclude",
}
_CPUS = lazy.regex(r"ntasks.*|cpus-per-.*|mincpus|oversubscribe")
_SIZES = lazy.regex(r"ntasks.*|cpus-per-.*|mincpus|mem|mem-per-.*|gpus.*|nodes|time|partition")


class Room(NamedTuple):
    """What one runner has for jobs. An amount that is not known is infinite."""

    cpus: float
    memory: float
    gpus: float
    nodes: int = 1
    slots: int | None = None

    def at_once(self, need: Demand) -> float:
        """Return how many such jobs run here side by side."""
        if need.num_nodes > self.nodes:
            return 0
        pairs = (self.cpus, need.num_cpus), (self.memory, need.memory), (self.gpus, need.num_gpus)
        known = (has // asked for has, asked in pairs if asked and has < math.inf)
        count = self.slots or min(known, default=math.inf)
        return min(count, 1) if need.num_nodes > 1 else count


def written(scheduler: Scheduler, defaults: Mapping[str, str]) -> dict[str, str]:
    """Return the options from `slurm_defaults` and the scheduler's keys, by their long names."""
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
    options = normalized(defaults)
    if scheduler.mem:  # sbatch takes only one way of asking for memory.
        options = {key: value for key, value in options.items() if not key.startswith("mem-per-")}
    return options | {key: str(value) for key, value in own.items() if value is not None}


def normalized(defaults: Mapping[str, str]) -> dict[str, str]:
    """Return `slurm_defaults` with each key spelled as `sbatch` spells it."""
    return {key.lstrip("-").replace("_", "-"): value for key, value in defaults.items()}


def effective(scheduler: Scheduler, defaults: Mapping[str, str]) -> dict[str, str]:
    """Return all of a scheduler's options. Those in `extra` come last, and so win."""
    extra = {_name(m): (m[3] or "").strip("\"'") for m in _OPTION.finditer(scheduler.extra or "")}
    return written(scheduler, defaults) | extra


def without(extra: str | None, names: re.Pattern[str] = _SIZES) -> str:
    """Return `extra` without some options: by default, those that size an allocation."""

    def kept(match: re.Match[str]) -> str:
        is_gpus = names is _SIZES and _name(match) == "gres" and "gpu" in match[0]
        return "" if is_gpus or names.fullmatch(_name(match)) else match[0]

    return _OPTION.sub(kept, extra or "").strip()


def asks_for_cpus(options: Mapping[str, str]) -> bool:
    return any(map(_CPUS.fullmatch, options))


def asks_for_memory(options: Mapping[str, str]) -> bool:
    return any(key == "mem" or key.startswith("mem-per-") for key in options)


def is_whole_node(options: Mapping[str, str]) -> bool:
    """Return whether the allocation has its nodes to itself, as it does unless it asks for less."""
    return "exclusive" in options or not (asks_for_cpus(options) or gpus(options))


def nodes(options: Mapping[str, str]) -> int:
    return _count(options, "nodes") or 1


def gpus(options: Mapping[str, str]) -> int:
    """Return how many GPUs the options ask for on each node."""
    named = re.findall(
        r"(?:^|[,:/])gpu(?::(?!\d+(?:,|$))[^:,]+)?(?::(\d{1,9}))?", options.get("gres", "")
    )
    return (
        sum(int(count or 1) for count in named)
        or _count(options, "gpus-per-node")
        or math.ceil(_count(options, "gpus") / nodes(options))
        or _count(options, "gpus-per-task") * _tasks(options)
        or _count(options, "gpus-per-socket")
    )


def uses_one_thread(options: Mapping[str, str]) -> bool:
    """Return whether the options leave all but one thread of each core unused."""
    return options.get("hint") in ("nomultithread", "compute_bound", "memory_bound") or (
        options.get("threads-per-core") == "1"
    )


def walltime(options: Mapping[str, str]) -> float:
    """Return the walltime in seconds, which is infinite if there is no limit."""
    return profiles.seconds_of(options["time"]) or math.inf


def room(options: Mapping[str, str], profile: Profile) -> Room:
    """Return the most that each of the allocation's nodes may have for jobs."""
    kinds = profiles.kinds_of(profile, options.get("partition"))
    node = Room(math.inf, math.inf, math.inf)
    if kinds:
        node = Room(
            max(one.cpus for one in kinds),
            max(one.memory_mb for one in kinds) << 20,
            max(one.gpus for one in kinds) or math.inf,
        )
    cpus, count = node.cpus, node.gpus if gpus(options) else 0
    if not (is_whole_node(options) or any(one.is_exclusive for one in kinds)):
        count, threads = gpus(options), max((one.threads for one in kinds), default=1)
        asked = max(
            _tasks(options) * (_count(options, "cpus-per-task") or 1),
            _count(options, "cpus-per-gpu") * gpus(options),
            _count(options, "mincpus"),
        )
        cpus = math.ceil(asked / threads) * threads  # Slurm hands out whole cores.
    memory = _size(options.get("mem")) or _size(options.get("mem-per-cpu"), cpus) or node.memory
    return Room(cpus, memory, count, nodes(options))


def misfit(
    job: Demand,
    runtime: float,
    name: str,
    options: Mapping[str, str],
    profile: Profile,
    slots: int | None = None,
) -> str | None:
    """Return why the job does not fit the scheduler of that name, or None if it does.

    With `slots`, a runner starts that many jobs whatever CPUs they ask for.
    """
    whose, has = f"of the scheduler {quoted(name)}", room(options, profile)
    if runtime > walltime(options):
        return f"its runtime of {format_duration(runtime)} exceeds the walltime {whose}"
    if job.num_nodes > has.nodes:
        return f"its {job.num_nodes} nodes exceed the nodes {whose}"
    if job.memory > has.memory:
        return f"its memory of {format_size(job.memory)} exceeds the mem {whose}"
    if job.num_gpus > has.gpus:
        return f"it asks for more GPUs ({job.num_gpus}) than are in the gres {whose}"
    if job.num_cpus > has.cpus and not slots:
        return f"its {job.num_cpus} CPUs exceed the {has.cpus:g} on each node {whose}"
    return None


def check(name: str, options: Mapping[str, str], profile: Profile) -> None:
    """Raise InvalidInput if the scheduler asks for something that Slurm would never grant."""
    place = f"scheduler {quoted(name)}"
    if (seconds := profiles.seconds_of(options["time"])) is None:
        raise InvalidInput(
            f"{place}: {quoted(options['time'])} is not a walltime. Write it like 04:00:00 or "
            "1-12:00:00."
        )
    kinds = profiles.kinds_of(profile, options.get("partition"))
    if not kinds or "clusters" in options:
        return
    where = f"the partition {quoted(kinds[0].name)}"
    if nodes(options) > (most := max(one.max_nodes for one in kinds)):
        raise InvalidInput(
            f"{place}: it asks for {nodes(options)} nodes, and {where} allows {most}. "
            "Ask for fewer, or choose another partition."
        )
    most = max(one.max_walltime_secs for one in kinds)
    if seconds > most and "qos" not in options:  # A QOS may override the partition's limit.
        raise InvalidInput(
            f"{place}: its walltime exceeds the {profiles.walltime_of(most)} that {where} allows. "
            "Shorten it, or choose another partition."
        )


def _name(match: re.Match[str]) -> str:
    name = match[1] or _LONG_NAMES.get(match[2], match[2])
    return "clusters" if name == "cluster" else name


def _count(options: Mapping[str, str], key: str) -> int:
    """Return an option's last number, as in `4`, `a100:4` or `2-4`, or 0 if it has none."""
    match = re.search(r"\d{1,9}$", options.get(key, ""))
    return int(match[0]) if match else 0


def _tasks(options: Mapping[str, str]) -> int:
    spread = math.ceil(_count(options, "ntasks") / nodes(options))
    return _count(options, "ntasks-per-node") or spread or 1


def _size(text: str | None, times: float = 1) -> float:
    size = re.fullmatch(r"([1-9]\d{0,9})([kmgt])?b?", (text or "").lower())
    return times * (int(size[1]) << 10 * " kmgt".index(size[2] or "m")) if size else 0
