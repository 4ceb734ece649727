"""A job key that is declared in JobOptions needs no other code."""

import shutil
import subprocess
import sys

from tests.support.manual import ROOT
from tests.support.specs import job

NEW_KEYS = """
    flavour: Name | None = None
    colour: Annotated[Name | None, Operational] = None
    retries: Annotated"""


def test_a_new_key_is_swept_stored_copied_and_compared(orch, tmp_path):
    for package in ("orchestrator", "protocol"):
        shutil.copytree(ROOT / package, tmp_path / "edited" / package)
    schema = tmp_path / "edited/orchestrator/spec/schema.py"
    schema.write_text(schema.read_text().replace("\n    retries: Annotated", NEW_KEYS))

    def edited(*arguments):
        command = [sys.executable, "-m", "orchestrator.cli", *map(str, arguments)]
        env = orch.env | {"PYTHONPATH": str(tmp_path / "edited")}
        return subprocess.check_output(command, cwd=orch.folder, env=env, text=True)

    def file(flavour, colour):
        return orch.write([job("a{i}", flavour=flavour, colour=colour, parameters={"i": "1"})])

    edited("run", file("mint{i}", "red"))
    edited("rerun", "a1", "--follow")
    assert orch.sql("SELECT json_extract(policy, '$.flavour') FROM jobs") == [("mint1",)] * 2
    assert "0 jobs" in edited("reinitialize", 1, "--dry-run", "--spec", file("mint{i}", "blue"))
    assert "changed" in edited("reinitialize", 1, "--dry-run", "--spec", file("lime", "red"))
