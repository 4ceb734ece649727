"""A job is `completed` when it did its work, and only then."""

import os
import signal
import sys

import pytest

from orchestrator.worker import outputs
from tests.support.agents import agent_job, configure, requests, script
from tests.support.orch import gate, is_running, parent_of, wait_for
from tests.support.specs import action, job, resources, sweep


def test_a_job_that_does_not_write_its_output_fails_and_names_it(orch):
    jobs = [
        job("make", output_files=["t"], retries=1),
        job("read", "touch read", input_files=["t"]),
    ]
    found = orch.run(jobs, files=[{"name": "t", "path": "table.csv"}], code=1)
    assert (found["make"]["status"], found["read"]["status"]) == ("failed", "canceled")
    assert f"did not write {orch.folder}/table.csv" in found["make"]["note"]
    assert found["make"]["attempt_id"] == 2 and not orch.has("read")


def test_a_prefetched_dependant_does_not_follow_a_missing_output(orch):
    files = [{"name": f"f{n}", "path": f"f{n}"} for n in range(40)]
    jobs = [
        job(
            f"j{n}",
            "true" if n == 30 else f"touch f{n}",
            input_files=[f"f{n - 1}"] * (n > 0),
            output_files=[f"f{n}"],
        )
        for n in range(40)
    ]
    assert orch.run(jobs, "-j", 1, files=files, code=1)["j30"]["status"] == "failed"
    assert orch.has("f29") and not orch.has("f31")


def test_an_output_is_looked_for_where_the_job_would_see_it(orch):
    files = [{"name": "t", "path": "$PLACE/$ORCH_JOB_NAME.txt"}, {"name": "h", "path": "~/h"}]
    make = job("make", "mkdir d; touch d/make.txt ~/h", env={"PLACE": "d"}, output_files=["t", "h"])
    assert orch.run([make], files=files)["make"]["status"] == "completed"


def test_an_output_may_appear_late_only_on_a_network_file_system(tmp_path, monkeypatch):
    def pause(_):
        (tmp_path / "late").touch()
        return True

    assert outputs.missing(["late"], str(tmp_path), {}, pause) == [f"{tmp_path}/late"]
    monkeypatch.setattr(outputs, "shared_file_system", lambda _: "nfs4")
    assert outputs.missing(["late"], str(tmp_path), {}, pause) == []


def test_an_agent_that_answers_but_writes_no_output_fails(orch):
    configure(orch, "retry = { max_attempts = 1 }")
    found = orch.run(
        [agent_job("a", output_files=["t"])], files=[{"name": "t", "path": "t"}], code=1
    )
    assert "did not write" in found["a"]["note"]


def test_an_invocation_script_with_a_trailing_newline_is_a_prologue(orch):
    orch.run([job("a", "echo $A > said", invocation_script="export A=1\n")])
    assert orch.words("said") == ["1"]


@pytest.mark.parametrize("command", ["cat absent | sort", "false\ntrue", "echo $UNSET"])
def test_strict_fails_what_bash_would_pass_over(orch, command):
    jobs = [job("inherits", command), job("lax", command, strict=False)]
    found = orch.run(jobs, strict=True, code=1)
    assert (found["inherits"]["status"], found["lax"]["status"]) == ("failed", "completed")


def test_actions_fire_again_when_a_repaired_pass_ends(orch):
    actions = [
        action("on_workflow_start", "echo start >> fired"),
        action("on_jobs_complete", "echo a >> fired", jobs=["a"]),
        action("on_jobs_complete", "echo b >> fired", jobs=["b"]),
        action("on_workflow_complete", "echo end >> fired"),
    ]
    orch.run([job("a"), job("b", "test -e fixed", depends_on=["a"])], actions=actions, code=1)
    orch.touch("fixed")
    orch("reset-status", 1, "--failed-only")
    orch("run", 1)
    assert orch.words("fired") == ["start", "a", "b", "end", "b", "end"]


def test_a_job_that_exits_with_0_just_as_it_is_canceled_is_completed(orch):
    orch("submit", orch.write([job("a", gate("go"))]))
    shell = orch.reach("go")
    os.kill(
        parent_of(shell), signal.SIGSTOP
    )  # So the worker meets the exit and the request at once.
    orch.touch("go")
    wait_for(lambda: not is_running(shell))
    orch("cancel", 1)
    assert orch.jobs()["a"]["status"] == "completed"


@pytest.mark.parametrize(("trap", "status"), [("", "completed"), ("exit 0", "canceled")])
def test_an_exit_with_0_after_a_cancel_counts_only_if_the_signal_was_ignored(orch, trap, status):
    waiting = f"trap '{trap}' TERM; {gate('go')}"
    orch("submit", orch.write([job("a", waiting)], execution_config={"sigterm_lead_seconds": 50}))
    orch.reach("go")
    cancel = orch.start("cancel", 1)
    if not trap:
        wait_for(lambda: any(b"canceled" in f.read_bytes() for f in orch.home.glob("spool/*.stop")))
        orch.touch("go")
    orch.finish(cancel)
    assert orch.jobs()["a"]["status"] == status


def test_prefetched_calls_stop_at_an_agents_first_failure(orch):
    program = r"""read -r line; id=${line#*\"request_id\":\"}; id=${id%%\"*}; echo >> calls
    mapfile n < calls; ((${#n[@]} > 80)) && s=error c=500 || s=success c=0
    echo "{\"request_id\":\"$id\",\"status\":\"$s\",\"code\":$c}" """
    (orch.folder / "agent.sh").write_text(program)
    settings = "retry = { max_attempts = 1 }\ncircuit_breaker = { failure_threshold = 3 }"
    configure(orch, settings, f'["bash", "{orch.folder}/agent.sh"]')
    calls = agent_job("c_{i}", parameters={"i": "1:200"})
    orch("submit", orch.write([calls]), "-j", 1)
    assert '"a" is open' in wait_for(lambda: orch.json("status", 1)["stalled"])
    assert orch.json("status", 1)["counts"] == {"completed": 80, "failed": 3, "ready": 117}


def test_a_job_whose_stored_policy_is_damaged_fails_alone(orch):
    orch("create", orch.write([job("bad"), job("after", depends_on=["bad"]), sweep("good", 3)]))
    orch.sql("UPDATE jobs SET policy = '{\"grace\": ' WHERE name = 'bad'")
    orch("run", 1, code=1)
    assert orch.json("status", 1)["counts"] == {"completed": 3, "failed": 1, "canceled": 1}
    assert "damaged" in orch("why", "bad").stdout
    assert "bad" in orch("history").stdout


def test_a_job_is_told_its_resources_and_where_it_was_submitted(orch):
    said = "echo $ORCH_NUM_CPUS $ORCH_MEMORY_BYTES $TORC_WORKFLOW_SUBMISSION_DIR > said"
    asked = resources(r={"num_cpus": 2, "memory": "1g"})
    orch.run([job("a", said, resource_requirements="r")], "-j", 1, **asked)
    assert orch.words("said") == ["2", str(1 << 30), str(orch.folder)]


@pytest.mark.parametrize("pty", [False, True])
def test_a_job_gets_its_submitters_niceness_and_limits(orch, pty):
    orch("supervisor", "start")
    orch.write([job("a", "echo $(nice) $(ulimit -Ss) $(ulimit -Sn) > said", pty=pty)])
    program, orch.program = orch.program, "/bin/bash"
    orch("-c", f"ulimit -Ss 4096 -Sn 300; nice -n 10 {program} run workflow.json")
    assert orch.words("said") == [str(min(19, os.nice(0) + 10)), "4096", "300"]


def test_a_failed_calls_logs_are_kept_under_delete_on_success(orch):
    configure(orch, "retry = { max_attempts = 1 }")
    jobs = [agent_job("bad", script(500)), agent_job("good")]
    found = orch.run(jobs, execution_config={"stdio": {"delete_on_success": True}}, code=1)
    assert len(requests(orch)) == 2
    assert os.path.exists(found["bad"]["stderr"]) and not os.path.exists(found["good"]["stderr"])


def test_what_python_prints_before_it_is_stopped_is_in_the_log(orch):
    printing = f"{sys.executable} -c 'import os; print(7); os.system(\"{gate('go')}\")'"
    orch("submit", orch.write([job("a", printing)]))
    orch.reach("go")
    orch("cancel", 1)
    assert orch("logs", "a").stdout == "7\n"


def test_a_mapped_file_does_not_count_as_memory(orch):
    (orch.folder / "large").write_bytes(bytes(200 << 20))
    read = "import mmap, zlib; f = open('large'); zlib.crc32(mmap.mmap(f.fileno(), 0, prot=1))"
    reader = job("a", f'{sys.executable} -c "{read}"', resource_requirements="r")
    assert orch.run([reader], **resources(r={"memory": "100m"}))["a"]["status"] == "completed"
    (orch.folder / "large").unlink()


@pytest.mark.parametrize("is_unbuffered", ["", "1"])
def test_a_closed_pipe_does_not_hide_a_failure(orch, is_unbuffered):
    orch.env["PYTHONUNBUFFERED"] = is_unbuffered
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as closed:
        orch("status", 9, "--json", code=2, stdout=closed)
        orch("call", "git_agent", "git_status", "--json", code=1, stdout=closed)
