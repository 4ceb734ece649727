"""Cluster profiles, which describe partitions: built in, from the settings, or from `sinfo`."""

import re

from config.settings import Partition, Profile

_DAY = 86_400


def _kestrel(
    cpus: int, megabytes: int, gpus: int, auto: bool = True, **hours: int
) -> list[Partition]:
    return [
        Partition(name.replace("_", "-"), cpus, megabytes, limit * 3600, gpus, auto)
        for name, limit in hours.items()
    ]


BUILT_IN = {
    "kestrel": Profile(
        (
            *_kestrel(104, 240_000, 2, auto=False, debug=1),
            *_kestrel(104, 240_000, 0, short=4, standard=48, long=240),
            *_kestrel(104, 1_000_000, 0, medmem=240),
            *_kestrel(104, 2_000_000, 0, bigmem=48, bigmeml=240),
            *_kestrel(104, 240_000, 0, auto=False, shared=48, sharedl=240),
            *_kestrel(128, 360_000, 4, gpu_h100s=4, gpu_h100=48, gpu_h100l=240),
        )
    )
}
SINFO_FORMAT = "%R|%a|%c|%m|%G|%l"
# Other lines are partitions that are down, or a banner that a site's wrapper prints.
_AVAILABLE_NODES = re.compile(r"([^|\s]+)\|up\|(\d+)\+?\|(\d+)\+?\|([^|]*)\|([^|]*)")


def from_sinfo(text: str) -> Profile:
    """Build a profile from `sinfo` output. If a partition's nodes differ, use the minimums."""
    found: dict[str, Partition] = {}
    for line in text.splitlines():
        if match := _AVAILABLE_NODES.fullmatch(line.strip()):
            name, cpus, megabytes, gres, limit = match.groups()
            gpus = sum(map(int, re.findall(r"gpu(?::[^:,(]+)?:(\d+)", gres)))
            size = [int(cpus), int(megabytes), gpus]
            if other := found.get(name):
                size = list(map(min, size, (other.cpus, other.memory_mb, other.gpus)))
            found[name] = Partition(
                name, size[0], size[1], seconds_of(limit) or 365 * _DAY, size[2]
            )
    return Profile(tuple(found.values()))


def seconds_of(written: str) -> int | None:
    """Parse a Slurm time (minutes, m:s, h:m:s, d-h, d-h:m or d-h:m:s) as seconds, or give None."""
    if not (match := re.fullmatch(r"(?:(\d{1,6})-)?(\d{1,9}(?::\d{1,2}){0,2})", written.strip())):
        return None
    parts = [int(part) for part in match[2].split(":")]
    units = (3600, 60, 1) if match[1] or len(parts) == 3 else (60, 1)
    return int(match[1] or 0) * _DAY + sum(n * unit for n, unit in zip(parts, units, strict=False))


def walltime_of(seconds: float) -> str:
    """Format seconds as a Slurm walltime, rounded up to a whole minute."""
    days, minutes = divmod(-(-round(seconds) // 60), 1440)
    return f"{f'{days}-' if days else ''}{minutes // 60:02d}:{minutes % 60:02d}:00"
