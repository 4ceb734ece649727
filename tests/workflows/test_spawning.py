"""`orch spawn` adds jobs to the workflow of the job that calls it."""

import pytest

from tests.support.orch import gate, wait_for
from tests.support.specs import job

AFTER = job("after", "echo after >> ran", depends_on=["parent"])
CHILDREN = [job("a", "echo a >> ran"), job("b", "echo b >> ran", depends_on=["a"])]


@pytest.fixture
def orch(orch):
    orch.write(CHILDREN, "more.json")
    return orch


def test_the_jobs_are_added_once_when_an_attempt_succeeds(orch):
    parent = job("parent", "orch spawn more.json; test $ORCH_ATTEMPT_ID = 2", retries=1)
    found = orch.run([parent, AFTER])
    assert orch.words("ran") == ["a", "b", "after"]
    assert list(found) == ["parent", "after", "a", "b"] and found["a"]["added_by"] == 1


def test_they_are_added_once_if_the_supervisor_dies_meanwhile(orch):
    run = orch.start(
        "run", orch.write([job("parent", f"orch spawn more.json; {gate('go')}"), AFTER])
    )
    orch.reach("go")
    run.kill()
    orch.touch("go")
    orch("run", 1)
    assert orch.words("ran") == ["a", "b", "after"]


def test_a_loop_reads_the_results_of_its_own_round(orch):
    loop = [
        job("count", "echo x >> ran; wc -l < ran", result="json"),
        job("again", "test ${results.count} -ge 3 || orch spawn loop.json"),
    ]
    orch.write(loop, "loop.json")
    found = orch.run([job("parent", "orch spawn loop.json"), AFTER])
    assert orch.words("ran") == ["x", "x", "x", "after"] and "count~3" in found


def test_max_iterations_bounds_a_loop(orch):
    orch.write([job("again", "orch spawn loop.json")], "loop.json")
    keys = {"dynamic_jobs": {"max_iterations": 2}}
    found = orch.run([job("parent", "orch spawn loop.json"), AFTER], code=1, **keys)
    assert "max_iterations is 2" in found["again~2"]["note"]
    assert found["after"]["status"] == "canceled"


def test_a_spawned_job_reads_its_parents_result_and_the_workflows_inputs(orch):
    orch.write(
        [job("a", "echo ${results.parent} {who} $OWN > said")], "more.json", env={"OWN": "e"}
    )
    parent = job("parent", "orch spawn more.json; echo 7", result="json")
    orch.run([parent], inputs={"who": {"default": "me"}})
    assert orch.words("said") == ["7", "me", "e"]


@pytest.mark.parametrize(("name", "why"), [("after", "waits for them"), ("nobody", "no job")])
def test_jobs_that_could_never_run_fail_their_parent_and_none_is_added(orch, name, why):
    orch.write([job("bad", depends_on=[name])], "bad.json")
    found = orch.run([job("parent", "orch spawn more.json; orch spawn bad.json"), AFTER], code=1)
    assert why in found["parent"]["note"] and list(found) == ["parent", "after"]


def test_a_reset_replaces_what_the_job_added(orch):
    orch.run([job("parent", "orch spawn more.json"), AFTER])
    orch.write([job("a", "echo new >> ran")], "more.json")
    orch("reset-status", 1, "--job", "parent")
    orch("run", 1)
    assert orch.words("ran") == ["a", "b", "after", "new"]
    assert list(orch.jobs()) == ["parent", "after", "a"]


def test_a_reset_while_a_spawned_job_runs_leaves_one_of_it(orch):
    orch.write([job("a", gate("go"))], "more.json")
    orch("submit", orch.write([job("parent", "orch spawn more.json"), AFTER]))
    orch.reach("go")
    orch("reset-status", 1, "--job", "parent")
    orch.reach("go", 2)
    orch.touch("go")
    assert orch.json("wait", 1)["counts"] == {"completed": 3} and orch.words("ran") == ["after"]


def test_after_an_edit_the_dependants_still_wait_for_the_spawned_jobs(orch):
    orch.write([job("a", "test -e fixed")], "more.json")
    orch.run([job("parent", "orch spawn more.json"), AFTER], code=1)
    orch(
        "reinitialize",
        1,
        "--spec",
        orch.write([job("parent", "orch spawn more.json"), AFTER, job("c")]),
    )
    assert orch.json("run", 1, code=1)["counts"] == {"completed": 2, "failed": 1, "canceled": 1}
    orch.touch("fixed")
    orch("retry", "a")
    wait_for(lambda: orch.words("ran") == ["after"])


def test_a_spawned_file_gets_the_inputs_of_the_latest_reinitialize(orch):
    orch.write([job("a", "echo {who} >> said")], "more.json")
    orch.run([job("parent", "orch spawn more.json; echo {who}")], inputs={"who": {"default": "me"}})
    edited = orch.write([job("parent", "orch spawn more.json; echo {who}")], inputs={"who": "me"})
    orch("reinitialize", 1, "--spec", edited, "--input", "who=you")
    orch("run", 1)
    assert orch.words("said") == ["me", "you"]
