"""A second installation of orch, whose code a test can replace under running processes."""

import shutil
import subprocess
import sysconfig
import venv

from tests.releases.surface import PACKAGES
from tests.support.manual import ROOT
from tests.support.orch import cannot_run

LAST_RELEASE = "1f279f8"


class Installation:
    def __init__(self, folder):
        venv.create(folder, symlinks=True)
        (self.site,) = folder.glob("lib/*/site-packages")
        (self.site / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
        self.program = folder / "bin/orch"
        self.program.write_text(
            f"#!{folder}/bin/python\nfrom orchestrator.cli.main import main\nmain()"
        )
        self.program.chmod(0o755)

    def uninstall(self):
        for name in PACKAGES:
            shutil.rmtree(self.site / name, ignore_errors=True)

    def install_this_checkout(self, version=None):
        self.uninstall()
        for name in PACKAGES:
            shutil.copytree(ROOT / name, self.site / name, ignore=shutil.ignore_patterns("*.pyc"))
        if version:
            with (self.site / "orchestrator/__init__.py").open("a") as file:
                file.write(f"__version__ = {version!r}\n")

    def install_commit(self, commit):
        done = subprocess.run(["git", "archive", commit, *PACKAGES], cwd=ROOT, capture_output=True)
        if done.returncode:
            cannot_run(f"needs a git clone that has the commit {commit}")
        self.uninstall()
        subprocess.run(["tar", "-x", "-C", self.site], input=done.stdout, check=True)
