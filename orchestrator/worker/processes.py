"""Inspects processes, through /proc on Linux and less precisely through `ps` elsewhere."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial

_HAS_PROC = os.path.exists("/proc/self/stat")
_LISTS_CHILDREN = os.path.exists("/proc/thread-self/children")
_PR_SET_CHILD_SUBREAPER = 36
_PF_FORKNOEXEC = 0x40
_LITTLE_SHARED_MEMORY = 1 << 20


def become_subreaper() -> None:
    """Inherit orphaned descendants, so that not even a daemon can leave this process's tree."""
    if sys.platform == "linux":
        with suppress(ImportError):
            import ctypes

            ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)


@cache
def boot_id() -> str:
    """Return a word that changes each time that the machine starts."""
    found = _read("/proc/sys/kernel/random/boot_id").decode()
    if not (found or _HAS_PROC):  # macOS has the first. Elsewhere, the start of init stands in.
        found = _run("sysctl", "-n", "kern.bootsessionuuid") or _run("ps", "-p1", "-o", "lstart=")
    return "-".join(found.split())


def identify(pid: int) -> str | None:
    """Return a live process's identity, or None. It stays unique even if the pid is reused."""
    started = _start_time(pid)
    return None if started is None else f"{pid}/{started}/{boot_id()}"


def _start_time(pid: int, is_local: bool = False) -> str | None:
    if _HAS_PROC:
        fields = _stat(pid)
        state, started = (fields[0].decode(), fields[19].decode()) if fields else ("Z", "")
    else:
        row = _run("ps", "-p", str(pid), "-o", "stat=,lstart=", is_local=is_local)
        state, *words = row.split() or ["Z"]
        started = "-".join(words)
    return None if state[0] in "ZX" else started


def own_identity() -> str:
    return _identity_of_self(os.getpid())


@cache
def _identity_of_self(pid: int) -> str:
    return identify(pid) or ""


def pid_of(identity: str) -> int:
    return int(identity.partition("/")[0])


def is_alive(identity: str) -> bool:
    pid = pid_of(identity)
    # Without /proc, orch 0.1.0 wrote the local time and no boot id. Its workers may still run.
    return identify(pid) == identity or (
        identity.endswith("/") and identity == f"{pid}/{_start_time(pid, is_local=True)}/"
    )


def is_from_this_boot(identity: str) -> bool:
    return identity.rpartition("/")[2] in (boot_id(), "")


def send_signal(identity: str, number: int) -> None:
    """Signal the process if it is still alive, ignoring errors."""
    if is_alive(identity):
        with suppress(OSError):
            os.kill(pid_of(identity), number)


def cpu_ticks(identity: str) -> int:
    """Return the CPU time that the process has used, in clock ticks."""
    return sum(map(int, _stat(pid_of(identity))[11:13]))


def holds_lock(identity: str, path: str, byte: int) -> bool:
    """Return whether the process has that byte of the file locked for writing."""
    with suppress(OSError):
        ending = f":{os.stat(path).st_ino}"
        for line in _read("/proc/locks").decode().splitlines():
            _, kind, _, mode, pid, file, start, end = line.split()[-8:]
            is_theirs = (kind, mode, pid) == ("POSIX", "WRITE", str(pid_of(identity)))
            if (
                is_theirs
                and file.endswith(ending)
                and end != "EOF"
                and int(start) <= byte <= int(end)
            ):
                return is_alive(identity)
    return False


def descendants(pid: int) -> list[int]:
    parents = None if _LISTS_CHILDREN else _parents()
    found = [pid]
    for parent in found:
        if parents is None:
            found += _children(parent)
        else:
            found += [child for child, its_parent in parents.items() if its_parent == parent]
    return found[1:]


def signal_descendants(*numbers: int) -> None:
    """Signal this process's descendants by whole groups, so that one that forks cannot escape."""
    targets = set()
    for pid in descendants(os.getpid()):
        with suppress(OSError):
            group = os.getpgid(pid)
            targets.add(pid if group == os.getpgrp() else -group)
    for target in targets:
        for number in numbers:
            with suppress(OSError):
                os.kill(target, number)


def with_variable(name: str, value: str) -> Iterator[int]:
    """Yield the pids of the processes that were started with this environment variable."""
    entry = f"{name}={value}\0".encode()
    return (pid for pid in _all() if entry in _read(f"/proc/{pid}/environ"))


def command_line(pid: int) -> list[str]:
    """Return the words that started the process, or nothing where they cannot be read."""
    return [os.fsdecode(word) for word in _read(f"/proc/{pid}/cmdline").split(b"\0")[:-1]]


def environment(pid: int) -> dict[str, str]:
    """Return the environment that the process was started with, if it can be read."""
    pairs = (os.fsdecode(one).partition("=") for one in _read(f"/proc/{pid}/environ").split(b"\0"))
    return {name: value for name, _, value in pairs if name}


def peak_memory(pid: int) -> int:
    """Return the process's peak resident memory since its last exec, in bytes."""
    return _size(_read(f"/proc/{pid}/status"), b"VmHWM:")


def tree_memory(pids: list[int], if_above: int) -> int:
    """Return the bytes that count toward these processes' limit, as `present_memory` does."""
    return present_memory(pids, if_above)


def mapped_file_bytes(pids: list[int]) -> int:
    """Return the most bytes of files that any one of these processes has in memory."""
    return max((_size(_read(f"/proc/{pid}/status"), b"RssFile:") for pid in pids), default=0)


def tree_cpu(pids: list[int]) -> float:
    """Return the CPU seconds used by these processes and the children that they have reaped."""
    return sum(int(ticks) for pid in pids for ticks in _stat(pid)[11:15]) / os.sysconf("SC_CLK_TCK")


def present_memory(pids: list[int], if_above: int = 0) -> int:
    """Return the bytes that these processes use together now.

    The pages of mapped files do not count, since the kernel takes them back when it needs room.
    A result that is not above `if_above` may be only an upper bound.
    """
    if not _HAS_PROC:
        sizes = _run("ps", "-p", ",".join(map(str, pids)), "-o", "rss=")
        return sum(map(int, sizes.split())) << 10
    resident = {pid: _resident(pid) for pid in pids}
    if (most := sum(map(sum, resident.values()))) <= if_above:
        return most
    # Forked processes share pages. Counting each once is slow, so it waits until it matters.
    total = 0
    for pid, (private, shared) in resident.items():
        if len(pids) > 1:
            if _may_share_memory(pid):
                continue
            private = _share_of_private(pid, private)
        if shared > _LITTLE_SHARED_MEMORY:
            shared = _share_of_writable(pid, shared)
        total += private + shared
    return total


def _resident(pid: int) -> tuple[int, int]:
    """Return the bytes of private and of shared memory that the process has, without files."""
    status = _read(f"/proc/{pid}/status")
    private = _size(status, b"RssAnon:" if b"RssAnon:" in status else b"VmRSS:")
    return private, _size(status, b"RssShmem:")


def _share_of_private(pid: int, whole: int) -> int:
    """Return the process's part of the private memory that it shares with its forks."""
    rollup = _read(f"/proc/{pid}/smaps_rollup")
    if not rollup:  # It has just ended, or the kernel does not tell.
        return _resident(pid)[0]
    return _size(rollup, b"\nPss_Anon:") or min(whole, _size(rollup, b"\nPss:"))


def _share_of_writable(pid: int, whole: int) -> int:
    """Return the process's part of the shared memory that it may write.

    The kernel counts a file on tmpfs as shared memory, even if the process only reads it.
    """
    lines = _read(f"/proc/{pid}/smaps").splitlines()
    total, counts = 0, False
    for first, second, *_ in ([*line.split(), b"", b""] for line in lines):
        if not first.endswith(b":"):  # A mapping starts with its addresses and its permissions.
            counts = second[1:2] == b"w" and second.endswith(b"s")
        elif counts and first == b"Pss:":
            total += int(second) << 10
    return min(whole, total) if lines else _resident(pid)[1]


def _may_share_memory(pid: int) -> bool:
    """Return whether the process may be between vfork and exec.

    In that state, a child reports all of its parent's memory as its own.
    """
    if not (fields := _stat(pid)):
        return True
    age = time.clock_gettime(time.CLOCK_BOOTTIME) - int(fields[19]) / os.sysconf("SC_CLK_TCK")
    return bool(int(fields[6]) & _PF_FORKNOEXEC) and age < 0.5


def _size(text: bytes, key: bytes) -> int:
    """Return the bytes that a file of /proc lists, in kilobytes, after this key."""
    value = text.partition(key)[2]
    return int(value.split(maxsplit=1)[0]) << 10 if value else 0


def _children(pid: int) -> list[int]:
    try:
        threads = os.listdir(f"/proc/{pid}/task")
    except OSError:
        return []
    lists = (_read(f"/proc/{pid}/task/{thread}/children") for thread in threads)
    return [int(child) for listed in lists for child in listed.split()]


def _parents() -> dict[int, int]:
    if _HAS_PROC:
        return {pid: int(fields[1]) for pid in _all() if (fields := _stat(pid))}
    rows = (line.split() for line in _run("ps", "-A", "-o", "pid=,ppid=").splitlines())
    return {int(pid): int(parent) for pid, parent in rows if pid != parent}


def _all() -> list[int]:
    return [int(name) for name in os.listdir("/proc") if name.isdigit()] if _HAS_PROC else []


def _stat(pid: int) -> list[bytes]:
    """Return the fields of /proc/PID/stat after the name, which may hold spaces and brackets."""
    return _read(f"/proc/{pid}/stat").rpartition(b")")[2].split()


def _read(path: str) -> bytes:
    try:
        descriptor = os.open(path, os.O_RDONLY)  # `open` would make twice the system calls.
        try:
            return b"".join(iter(partial(os.read, descriptor, 1 << 16), b""))
        finally:
            os.close(descriptor)
    except OSError:
        return b""


def _run(*words: str, is_local: bool = False) -> str:
    """Return a system tool's output. Unless `is_local`, the user's zone and language are unset."""
    import subprocess

    path = f"{os.environ.get('PATH') or os.defpath}:/bin:/usr/bin:/sbin:/usr/sbin"
    variables = None if is_local else {"PATH": path, "TZ": "UTC0", "LC_ALL": "C"}
    try:
        return subprocess.run(words, env=variables, capture_output=True, text=True).stdout
    except FileNotFoundError:
        if words[0] == "ps":  # Without it, every process would be taken for dead.
            raise
        return ""
