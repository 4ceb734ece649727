"""What real processes do to an orchestrator."""

import os
import signal
import subprocess
from itertools import accumulate
from pathlib import Path

import pytest

from orchestrator.worker import processes
from tests.support.orch import gate, is_running, wait_for
from tests.support.specs import holding, job, resources, sweep

QUICK = {"execution_config": {"sigterm_lead_seconds": 1}}
FAMILY = """
    note() { trap "echo $1 >> termed" TERM; echo $BASHPID >> pids; while :; do sleep 0.05; done; }
    export -f note
    note child &
    (setsid env -i PATH="$PATH" bash -c "$(declare -f note); note daemon" &)
    until [ "$(wc -l < pids)" = 2 ]; do sleep 0.02; done 2> /dev/null
"""


def assert_family_was_asked_and_then_killed(orch):
    assert sorted(orch.words("termed")) == ["child", "daemon"]
    assert not any(map(is_running, orch.words("pids")))


def test_timeout_ends_children_and_daemons_with_term_and_then_kill(orch):
    found = orch.run([job("a", FAMILY + gate("never"), timeout_secs=3)], code=1, **QUICK)["a"]
    assert (found["status"], found["exit_code"], found["cause"]) == ("terminated", 152, "timeout")
    assert_family_was_asked_and_then_killed(orch)


def test_cancel_ends_children_and_daemons_and_frees_the_slot(orch):
    file = orch.write([job("a", FAMILY + gate("never")), job("b")], **QUICK)
    run = orch.start("run", file, "-j", 1)
    orch.reach("never")
    orch("cancel", 1, "--job", "a")
    assert_family_was_asked_and_then_killed(orch)
    orch.finish(run, 1)
    assert [one["status"] for one in orch.jobs().values()] == ["canceled", "completed"]


def test_a_written_runtime_is_enforced_with_the_workflows_signal(orch):
    found = orch.run(
        [job("a", f"trap 'touch warned; exit 0' USR1; {gate('never')}", resource_requirements="r")],
        code=1,
        execution_config={"termination_signal": "SIGUSR1"},
        **resources(r={"runtime": "PT2S"}),
    )["a"]
    assert (found["status"], found["exit_code"]) == ("terminated", 152)
    assert orch.has("warned")


def test_memory_is_limited_over_the_whole_tree(orch):
    jobs = [job("a", f"{holding(60)} & {holding(60)} & wait", resource_requirements="r")]
    found = orch.run(jobs, code=1, **resources(r={"memory": "100m"}))["a"]
    assert (found["status"], found["exit_code"], found["cause"]) == ("terminated", 137, "oom")


def test_limits_can_be_switched_off(orch):
    jobs = [job("a", holding(60, "time.sleep(0.3)"), resource_requirements="r")]
    limits = resources(r={"memory": "10m", "runtime": "PT0.1S"})
    found = orch.run(jobs, execution_config={"limit_resources": False}, **limits)
    assert found["a"]["status"] == "completed"


def test_figures_are_the_jobs_own(orch):
    burn = "[0 for _ in iter(lambda: time.process_time() > 0.3, True)]"
    found = orch.run([job("large", holding(150, burn)), job("small", "sleep 1")], "-j", 1)
    assert 150 << 20 < found["large"]["peak_memory_bytes"] < 250 << 20
    assert found["small"]["peak_memory_bytes"] < 6 << 20
    assert found["small"]["cpu_secs"] < 0.29 < found["large"]["cpu_secs"]


def test_death_by_signal_is_terminated_and_an_exit_code_is_failed(orch):
    found = orch.run([job("a", "kill -SEGV $$"), job("b", "exit 139")], code=1)
    assert [(one["status"], one["exit_code"], one["cause"]) for one in found.values()] == [
        ("terminated", 139, "signal"),
        ("failed", 139, "unknown"),
    ]


def test_floods_on_both_streams_pass_through_no_process_of_ours(orch):
    flood = "yes | head -c 300000000"
    peaks = "awk '/VmHWM/ { print $2 }' /proc/$PPID/status /proc/$(cat host)/status > peaks"
    file = orch.write([job("a", f"{flood} >&2 & {flood}; wait; echo last; {peaks}")])
    run = orch.start("run", file)
    (orch.folder / "host").write_text(str(run.pid))
    orch.finish(run)
    assert [int(kilobytes) < 150_000 for kilobytes in orch.words("peaks")] == [True, True]
    assert orch("logs", "a", "--tail", 2).stdout == "y\nlast\n"
    for log in (orch.folder / "output/job_stdio").iterdir():
        assert log.stat().st_size >= 300_000_000
        log.unlink()


def test_a_job_ends_with_its_command_though_a_child_holds_its_stdout(orch):
    jobs = [job("a", "sleep 600 & echo $! > child"), job("b", "exit 1", depends_on=["a"])]
    assert orch.run(jobs, "-j", 1, code=1)["a"]["status"] == "completed"
    assert is_running(orch.read("child"))  # Not taken for a leftover of the next job.


def test_a_failed_job_leaves_nothing_behind(orch):
    orch.run([job("a", "sleep 600 & echo $! > child; exit 1")], code=1)
    assert not is_running(orch.read("child"))


def test_output_that_is_not_utf8_is_kept_as_bytes(orch):
    found = orch.run([job("a", r"printf 'a\xff\xfeb'; printf '\xff' >&2; exit 1")], code=1)["a"]
    assert Path(found["stdout"]).read_bytes() == b"a\xff\xfeb"
    assert orch("logs", "a").stdout == orch.json("logs", "a")["text"] == "a\ufffd\ufffdb"
    assert orch("logs", "a", "--raw", encoding=None).stdout == b"a\xff\xfeb"


def test_stdin_is_at_its_end_and_no_descriptor_or_ignored_signal_leaks(orch):
    command = "cat; bash -c 'ls /proc/$$/fd; true'; awk '/SigIgn/ { print $2 }' /proc/self/status"
    run = orch.start("run", orch.write([job("a", command)]), stdin=subprocess.PIPE)
    assert run.wait(60) == 0
    *descriptors, ignored = orch("logs", "a").stdout.split()
    assert descriptors == ["0", "1", "2"]
    assert int(ignored, 16) & (2**31 - 1) == 0


def test_a_missing_folder_fails_the_job_with_the_cause(orch):
    gone = orch.folder / "gone"
    gone.mkdir()
    jobs = [job("a", f"rmdir {gone}"), job("b", depends_on=["a"])]
    orch("create", orch.folder / orch.write(jobs), "-o", orch.folder / "out", cwd=gone)
    assert f"cannot enter the folder {gone}" in orch("run", 1, code=1).stdout


def test_a_command_that_cannot_start_fails_alone(orch):
    jobs = [job("absent", "no-such-program"), job("huge", env={"X": "x" * 200_000}), job("fine")]
    found = orch.run(jobs, "-j", 1, code=1)
    assert [one["exit_code"] for one in found.values()] == [127, 126, 0]
    assert "128 KiB" in found["huge"]["note"]


def test_a_command_longer_than_one_argument_may_be_runs(orch):
    orch.run([job("a", f"echo {'x' * 1_000_000} | wc -c")])
    assert orch("logs", "a").stdout.strip() == "1000001"


def test_a_job_that_kills_its_worker_stops_at_its_budget_and_never_overlaps(orch):
    command = "exec 9> lock; flock -n 9 || touch overlap; echo $$ >> runs; kill -9 $PPID; sleep 600"
    found = orch.run([job("a", command), job("b")], code=1)
    assert (found["a"]["status"], found["a"]["cause"]) == ("failed", "lost")
    assert len(orch.words("runs")) == 4
    assert not orch.has("overlap") and not any(map(is_running, orch.words("runs")))
    assert found["b"]["status"] == "completed"


def test_brief_jobs_each_run_once_though_some_fail_or_linger(orch):
    command = "echo {i} >> ran; (( {i} % 97 )) || sleep 0.2; (( {i} % 50 ))"
    assert orch.json("run", orch.write([sweep("a", 600, command)]), "-j", 3, code=1)["counts"] == {
        "completed": 588,
        "failed": 12,
    }
    assert sorted(map(int, orch.words("ran"))) == list(range(1, 601))
    assert not list((orch.home / "spool").glob("*.spool"))


def test_a_users_modules_cannot_shadow_ours(orch):
    for name in ("config", "protocol", "json", "orchestrator"):
        (orch.folder / f"{name}.py").write_text("raise SystemExit('shadowed')")
    assert orch.run([job("a")])["a"]["status"] == "completed"


@pytest.mark.parametrize("has_proc", [True, pytest.param(False, marks=pytest.mark.real)])
def test_an_identity_names_one_process_for_its_life(monkeypatch, has_proc):
    monkeypatch.setattr(processes, "_HAS_PROC", has_proc)
    monkeypatch.setattr(processes, "_LISTS_CHILDREN", False)
    with subprocess.Popen(["sleep", "60"]) as child:
        identity = processes.identify(child.pid)
        assert child.pid in processes.descendants(os.getpid())
        assert processes.tree_memory([child.pid], if_above=0) >= 0 and processes.is_alive(identity)
        processes.send_signal(identity, signal.SIGKILL)
        wait_for(lambda: not processes.is_alive(identity))


def test_starting_subprocesses_does_not_count_memory_twice(orch):
    spawner = holding(60, 'import subprocess; [subprocess.run("true") for _ in range(700)]')
    jobs = [sweep("a", 3, spawner, resource_requirements="r")]
    found = orch.run(jobs, "-j", 3, **resources(r={"memory": "110m"}))
    assert {one["status"] for one in found.values()} == {"completed"}


def test_jobs_get_the_submitters_umask(orch):
    orch("create", orch.write([job("a", "umask")]), umask=0o027)
    orch("run", 1, umask=0)
    assert orch("logs", "a").stdout == "0027\n"


def test_brief_jobs_of_uneven_length_never_outnumber_the_slots(orch):
    orch.run([sweep("job", 400, "(({i} % 23)) || sleep 0.03")], "-j", 3)
    changes = orch.sql(
        """SELECT started_at, 1 FROM attempts
        UNION ALL SELECT ended_at, -1 FROM attempts ORDER BY 1, 2"""
    )
    assert len(changes) == 800
    assert max(accumulate(change for _, change in changes)) <= 3
