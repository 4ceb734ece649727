"""Cluster profiles, which describe partitions: built in, from the settings, or from `sinfo`."""

import re

from msgspec import structs

from config.settings import Partition, Profile
from protocol import lazy

_DAY = 86_400
_ANY_NUMBER = 2**31
_DEBUG_PARTITION = lazy.regex(r"(?:^|[-_])(?:debug|dbg|dev|devel|test|interactive)(?:$|[-_])")


class Detected(Partition, frozen=True):
    """One kind of node in a partition, with the rules that only Slurm can tell."""

    threads: int = 1  # In each core.
    is_default: bool = False
    is_exclusive: bool = False  # Every allocation gets whole nodes.
    min_nodes: int = 0
    max_nodes: int = _ANY_NUMBER
    rules: dict[str, tuple[str, ...]] = {}  # Such as AllowAccounts, where it is not ALL.

    def admits(self, account: str | None, qos: str | None) -> bool:
        """Return whether it is sure to take an allocation with this account and QOS."""
        return all(
            value in self.rules.get(f"Allow{kind}", (value,))
            and value not in self.rules.get(f"Deny{kind}", ())
            for kind, value in (("Accounts", account), ("Qos", qos))
        )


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
SINFO_FORMAT = "%R|%a|%c|%m|%G|%l|%Z"
# Other lines are partitions that are down, or a banner that a site's wrapper prints.
_AVAILABLE_NODES = lazy.regex(r"([^|\s]+)\|up\|(\d+)\+?\|(\d+)\+?\|([^|]*)\|([^|]*)(?:\|(\d+)\+?)?")


def from_sinfo(text: str) -> Profile:
    """Build a profile from `sinfo` output, with an entry for each kind of node in a partition."""
    found: list[Detected] = []
    for line in text.splitlines():
        if match := _AVAILABLE_NODES.fullmatch(line.strip()):
            name, cpus, megabytes, gres, limit, threads = match.groups()
            gpus = sum(map(int, re.findall(r"gpu(?::[^:,(]+)?:(\d+)", gres)))
            seconds, is_usual = seconds_of(limit) or 365 * _DAY, not _DEBUG_PARTITION.search(name)
            one = Detected(
                name, int(cpus), int(megabytes), seconds, gpus, is_usual, int(threads or 1)
            )
            if one not in found:
                found.append(one)
    if not any(one.automatic for one in found):
        found = [structs.replace(one, automatic=True) for one in found]
    return Profile(tuple(found))


def with_rules(profile: Profile, text: str) -> Profile:
    """Add to a profile what `scontrol --oneliner show partition` has printed."""
    lines = (dict(re.findall(r"(\w+)=(\S*)", line)) for line in text.splitlines())
    by_name = {line.get("PartitionName"): line for line in lines}

    def completed(one: Detected) -> Detected:
        told = by_name.get(one.name, {})
        counts = {key: int(value) for key, value in told.items() if value.isdecimal()}
        return structs.replace(
            one,
            is_default=told.get("Default") == "YES",
            is_exclusive=told.get("OverSubscribe") == "EXCLUSIVE",
            min_nodes=counts.get("MinNodes", 0),
            max_nodes=min(counts.get(key, _ANY_NUMBER) for key in ("MaxNodes", "TotalNodes")),
            rules={
                key: tuple(told[key].split(","))
                for key in ("AllowAccounts", "DenyAccounts", "AllowQos", "DenyQos")
                if told.get(key, "ALL") != "ALL"
            },
        )

    return Profile(tuple(map(completed, detected(profile))))


def detected(profile: Profile) -> tuple[Detected, ...]:
    """Return a profile's partitions. Those of a written profile have no rules."""
    return tuple(
        one if isinstance(one, Detected) else Detected(**structs.asdict(one))
        for one in profile.partitions
    )


def kinds_of(profile: Profile, partition: str | None) -> list[Detected]:
    """Return the kinds of node that `--partition` selects, or those of the default partition."""
    names = (partition or "").split(",")
    return [
        one for one in detected(profile) if (one.name in names if partition else one.is_default)
    ]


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
