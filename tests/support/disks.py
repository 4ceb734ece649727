"""A real file system that is small enough to fill."""

import os
import subprocess
from contextlib import contextmanager, suppress

from tests.support.orch import cannot_run


class Disk:
    def __init__(self, path):
        self.path = path
        self._filler = path / "filler"

    def fill(self):
        with suppress(OSError), open(self._filler, "ab", buffering=0) as file:
            while True:
                file.write(bytes(4096))
        assert os.statvfs(self.path).f_bavail == 0

    def free(self):
        self._filler.unlink()


@contextmanager
def small_disk(path, megabytes):
    """Mount a tmpfs at the path. A test that uses this needs root, so it is marked `real`."""
    path.mkdir(exist_ok=True)
    mount = ["mount", "-t", "tmpfs", "-o", f"size={megabytes}m,mode=700", "orch-test", path]
    if subprocess.run(mount, capture_output=True).returncode:
        cannot_run("needs root, to mount a tmpfs")
    try:
        yield Disk(path)
    finally:
        subprocess.run(["umount", "--lazy", path], check=True)
