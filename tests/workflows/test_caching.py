"""`cache: true` lets an earlier success stand in for a job."""

import os
import time

import pytest

from orchestrator.worker import fingerprints
from tests.support.specs import job

FILES = [{"name": name, "path": name} for name in ("source", "middle", "end")]
FIRST = job("first", "echo first >> ran; cut -c1 ${files.input.source} > ${files.output.middle}")
SECOND = job(
    "second",
    "echo second >> ran; tee ${files.output.end} < ${files.input.middle}",
    result="text",
)


@pytest.fixture
def run(orch):
    def run(jobs=(FIRST, SECOND), *arguments, **keys):
        """Return the jobs that really ran."""
        (orch.folder / "ran").unlink(missing_ok=True)
        orch("run", orch.write(list(jobs), files=FILES, cache=True, **keys), *arguments)
        return orch.words("ran")

    (orch.folder / "source").write_text("ab\n")
    assert run() == ["first", "second"]
    return run


def test_nothing_runs_again_after_a_touch_and_the_result_is_kept(orch, run):
    orch.touch("source", "middle")
    assert run() == []
    assert (orch.jobs(2)["second"]["status"], orch.jobs(2)["second"]["reason"]) == (
        "completed",
        "cached",
    )
    assert orch.json("result", "second") == "a"


def test_only_what_changed_runs_again_and_why_says_what(orch, run):
    (orch.folder / "source").write_text("ax\n")
    assert run() == ["first"]
    assert f"its input {orch.folder}/source changed" in orch("why", "first").stdout
    assert run([FIRST, SECOND | {"env": {"A": "1"}}]) == ["second"]
    assert "its env changed" in orch("why", "second").stdout
    (orch.folder / "end").write_text("tampered")
    assert run() == ["second"]
    (orch.folder / "middle").unlink()
    assert run() == ["first"]


def test_a_change_that_keeps_the_size_and_the_time_is_seen(orch, run):
    before = os.stat(source := orch.folder / "source")
    source.write_text("xy\n")
    os.utime(source, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run() == ["first", "second"]


def test_a_variable_that_the_command_names_counts(orch, run):
    named = [job("a", "echo $WHO >> ran")]
    for who, ran in [("x", ["x"]), ("x", []), ("y", ["y"])]:
        orch.env |= {"WHO": who, "OTHER": str(time.time())}
        assert run(named) == ran


def test_a_job_whose_input_changed_while_it_ran_is_not_cached(orch, run):
    meddler = [job("a", "echo a >> ran; echo more >> source", input_files=["source"])]
    assert run(meddler) == ["a"]
    (orch.folder / "source").write_text("ab\n")
    assert run(meddler) == ["a"]


def test_a_reset_and_no_cache_really_run_the_job(orch, run):
    assert run([FIRST, SECOND], "--no-cache") == ["first", "second"]
    orch("reset-status", 1, "--job", "second")
    orch("run", 1)
    assert orch.words("ran") == ["first", "second", "second"]


def test_a_dry_run_shows_what_the_cache_would_give(orch, run):
    edited = orch.write([FIRST, SECOND | {"env": {"A": "1"}}], files=FILES, cache=True)
    first, second = orch.json("run", edited, "--dry-run")["jobs"]
    assert first["cached"] and (second["cached"], second["note"]) == (False, "its env changed")


def test_reinitialize_sees_a_changed_input_of_a_cached_job(orch, run):
    assert run() == []
    (orch.folder / "source").write_text("xy\n")
    orch("reinitialize", 2)
    orch("run", 2)
    assert orch.read("end") == "x\n"


def test_a_file_is_read_only_if_its_stamp_has_changed(tmp_path):
    (folder := tmp_path / "folder").mkdir()
    (folder / "large").write_bytes(bytes(2 << 20))
    stamp, digest = fingerprints.fingerprint(str(folder))
    assert fingerprints.fingerprint(str(folder), (stamp, "remembered"))[1] == "remembered"
    (folder / "large").rename(folder / "renamed")
    assert fingerprints.fingerprint(str(folder), (stamp, digest))[1] != digest
