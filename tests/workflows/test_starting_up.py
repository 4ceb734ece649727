"""What `orch run` does to start and exit quickly must change nothing else."""

import subprocess
import sys

import pytest

from orchestrator.worker import processes
from protocol import lazy
from tests.releases import surface
from tests.support.installation import Installation
from tests.support.orch import wait_for
from tests.support.specs import job


def test_the_modules_of_a_run_import_no_library_or_feature_that_it_may_not_use():
    modules = (f"orchestrator.cli.commands.workflows.{name}" for name in ("running", "attending"))
    code = f"import sys, {', '.join(modules)}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "orchestrator.actors.supervisor" in loaded
    unused = {"tenacity", "tomllib", "csv", "difflib", "httpx", "rich", "regex", "statistics"}
    assert not loaded & {*unused, "orchestrator.slurm", "orchestrator.actors.notices"}


def test_every_lazy_regex_compiles():
    def among(value):
        if isinstance(value, tuple | list):
            return [found for one in value for found in among(one)]
        return [value] if isinstance(value, type(lazy.regex(""))) else []

    found = [one for module, _ in surface.modules() for one in among(list(vars(module).values()))]
    assert len(found) > 50
    assert all(one.groups >= 0 for one in found)


def test_one_job_needs_no_worker_besides_the_early_one(orch):
    siblings = "cat /proc/$(cut -d' ' -f4 /proc/$PPID/stat)/task/*/children > all"
    orch("run", orch.write([job("a", siblings)]))
    assert len(orch.words("all")) == 1


def test_the_early_worker_exits_if_another_process_supervises(orch):
    orch("supervisor", "start")
    run = orch.start(
        "run", orch.write([job("a", "touch began; until [ -e go ]; do sleep 0.05; done")])
    )
    wait_for((orch.folder / "began").exists)
    wait_for(lambda: not processes.descendants(run.pid))
    (orch.folder / "go").touch()
    assert run.wait() == 0 and not orch.home.joinpath("workers.log").read_text()


def test_a_supervisor_whose_installation_is_gone_still_records_a_jobs_end(orch, tmp_path):
    installation, ours = Installation(tmp_path / "other"), orch.program
    installation.install_this_checkout()
    orch.program = installation.program
    orch("supervisor", "start")
    orch.program = ours
    added = orch.write([job("b")], file="more.json")
    waits = f"orch spawn {added}; touch began; until [ -e go ]; do sleep 0.05; done"
    orch("submit", orch.write([job("a", waits)]))
    wait_for((orch.folder / "began").exists)
    installation.uninstall()
    (orch.folder / "go").touch()
    wait_for(lambda: orch.json("status", 1)["total"] == 2)


@pytest.mark.parametrize("unbuffered", ["", "1"])
def test_output_that_does_not_fit_its_disk_fails_without_a_traceback(orch, unbuffered):
    with open("/dev/full", "w") as full:
        env = orch.env | {"PYTHONUNBUFFERED": unbuffered}
        assert "output is incomplete" in orch("list", "--json", stdout=full, env=env, code=1).stderr
