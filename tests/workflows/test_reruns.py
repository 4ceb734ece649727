"""A rerun has its job's data, and one workflow's data is kept from another's."""

from tests.support.orch import gate, wait_for
from tests.support.specs import job

DATA = {"user_data": [{"name": "n", "data": 5}, {"name": "other", "data": 6}]}


def values(orch, workflow):
    return [one["data"] for one in orch.json("user-data", "list", workflow)]


def test_only_the_named_workflow_is_searched(orch):
    orch("create", orch.write([job("a")], **DATA))
    orch("create", orch.write([job("a")], user_data=[{"name": "2", "data": 7}]))
    assert "in workflow 2" in orch("user-data", "set", 1, 99, "-w", 2, code=2).stderr
    orch("user-data", "get", 1, "-w", 2, code=2)
    orch("user-data", "set", 2, 99, "-w", 2)
    assert (values(orch, 1), values(orch, 2)) == ([5, 6], [99])


def test_a_rerun_works_on_a_copy_of_the_user_data_by_name_and_by_id(orch):
    command = """n=$(orch user-data get ${user_data.input.n}); echo $n $(orch user-data get other)
        orch user-data set ${user_data.input.n} $((n + 1))"""
    orch.run([job("a", command)], **DATA)
    assert orch("rerun", 1, "-f").stdout == "6 6\n"
    assert orch("rerun", 2, "-f").stdout == "7 6\n"
    assert [values(orch, workflow)[0] for workflow in (1, 2, 3)] == [6, 7, 8]


def test_a_rerun_has_the_jobs_files(orch):
    files = [{"name": "in", "path": "in.txt"}, {"name": "out", "path": "out.txt"}]
    orch.touch("in.txt")
    orch.run([job("a", "cp ${files.input.in} ${files.output.out}")], files=files)
    orch("rerun", "a", "-f")
    sql = "SELECT path, is_output FROM job_files JOIN files ON id = file_id WHERE job_id = 2"
    assert sorted(orch.sql(sql)) == [("in.txt", 0), ("out.txt", 1)]
    (orch.folder / "in.txt").unlink()
    assert "in.txt, which is missing" in orch("rerun", "a", code=2).stderr


def test_a_rerun_of_a_scheduled_job_is_no_overlap(orch):
    orch.touch("go")
    orch("schedule", "add", "s", "--every", "9h", "--", gate("go"))
    orch("wait", orch.json("schedule", "trigger", "s")["workflow_id"])
    (orch.folder / "go").unlink()
    orch("rerun", 1)
    orch.reach("go", 2)
    orch("schedule", "trigger", "s")
    assert wait_for(lambda: orch.json("show", 3)["status"] == "running")
    assert orch.json("show", 2)["status"] == "running"
