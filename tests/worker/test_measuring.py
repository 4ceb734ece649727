"""What counts as a process's memory, and as its identity."""

import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager

import pytest

from orchestrator.worker import processes
from tests.support.orch import wait_for

MEGABYTE = 1 << 20
READ_ALL = "m = mmap.mmap(0, 0, prot=mmap.PROT_READ); sum(m[::4096])"


@contextmanager
def tree_after(code, stdin=None):
    """Yield the pids of a Python process that has run the code, and of its children."""
    script = f"import mmap, os, time; {code}; print(flush=True); time.sleep(100)"
    words = [sys.executable, "-c", script]
    with subprocess.Popen(words, stdin=stdin, stdout=subprocess.PIPE, process_group=0) as child:
        try:
            assert child.stdout.readline()
            yield [child.pid, *processes.descendants(child.pid)]
        finally:
            os.killpg(child.pid, 9)


@pytest.mark.parametrize("folder", [None, "/dev/shm"])
@pytest.mark.parametrize("then", ["", "; m.close()", "; os.fork()"])
def test_a_file_that_is_only_read_does_not_count(folder, then):
    with tempfile.TemporaryFile(dir=folder) as file:
        file.write(bytes(50 * MEGABYTE))
        file.flush()
        with tree_after(READ_ALL + then, file) as tree:
            assert 0 < processes.tree_memory(tree, if_above=0) < 25 * MEGABYTE


@pytest.mark.parametrize(
    "code", ["m = b'x' * (50 << 20)", "m = mmap.mmap(-1, 50 << 20); m[::4096] = b'x' * 12800"]
)
@pytest.mark.parametrize("then", ["", "; os.fork()"])
def test_private_and_shared_memory_count_once(code, then):
    with tree_after(code + then) as tree:
        # A fork is left out for its first moments, in case it is about to exec.
        wait_for(lambda: processes.tree_memory(tree, if_above=0) >= 50 * MEGABYTE)
        assert processes.tree_memory(tree, if_above=0) < 75 * MEGABYTE


@pytest.fixture
def without_proc(monkeypatch):
    monkeypatch.setattr(processes, "_HAS_PROC", False)
    monkeypatch.setattr(processes, "_read", lambda path: b"")
    processes.boot_id.cache_clear()
    yield
    processes.boot_id.cache_clear()


@pytest.mark.real
def test_without_proc_an_identity_is_the_same_in_every_zone(without_proc, monkeypatch):
    found = set()
    for zone in ("UTC0", "JST-9"):
        monkeypatch.setenv("TZ", zone)
        processes.boot_id.cache_clear()
        found.add(processes.identify(os.getpid()))
    assert len(found) == 1 and processes.boot_id()


@pytest.mark.real
def test_without_proc_a_reboot_is_seen(without_proc, monkeypatch, tmp_path):
    (sysctl := tmp_path / "sysctl").write_text("#!/bin/sh\necho first")
    sysctl.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    before = processes.identify(os.getpid())
    assert processes.is_from_this_boot(before) and processes.is_alive(before)
    sysctl.write_text("#!/bin/sh\necho second")
    processes.boot_id.cache_clear()
    assert not processes.is_from_this_boot(before) and not processes.is_alive(before)


@pytest.mark.real
def test_without_proc_a_worker_of_the_first_release_is_still_known(without_proc, monkeypatch):
    monkeypatch.setenv("TZ", "JST-9")
    started = subprocess.check_output(["ps", "-p", str(os.getpid()), "-o", "lstart="], text=True)
    identity = f"{os.getpid()}/{'-'.join(started.split())}/"
    assert processes.is_alive(identity) and processes.is_from_this_boot(identity)
