"""Detects whether a folder is on a file system that several hosts can share."""

import os
import re
from contextlib import suppress
from pathlib import Path

MOUNTS = Path("/proc/self/mounts")
_SHARED = re.compile(
    r"""nfs\d? | cifs | smb\w* | afs | coda | davfs | ncpfs  # Network file systems.
    | lustre | gpfs | beegfs | ceph | panfs | wekafs | gfs2? | ocfs2 | glusterfs  # Clusters.
    | pvfs2 | orangefs | cvfs | dvs
    | 9p | virtiofs | vboxsf | vmhgfs | prl_fs | drvfs | fakeowner  # A virtual machine's host.
    # Anyone can write a FUSE file system, so it is shared unless it is known to be local.
    | fuse(?!\.(fuse-overlayfs|bindfs|encfs|gocryptfs|mergerfs|ntfs-3g|unionfs.*)$)(\..+)?""",
    re.VERBOSE,
)


def shared_file_system(folder: Path) -> str | None:
    """Return the type of the folder's file system, such as "nfs4", or None if it is not shared."""
    real, kind, longest = os.path.join(os.path.realpath(folder), ""), "", 0
    with suppress(OSError):
        for line in MOUNTS.read_text(errors="surrogateescape").splitlines():
            _, written, its_kind, *_ = line.split(" ")
            point = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), written)
            point = os.path.join(point, "")
            if len(point) >= longest and real.startswith(point):
                kind, longest = its_kind, len(point)
    return kind if _SHARED.fullmatch(kind) else None
