"""`for_each` makes a job for each item, while the workflow runs."""

import json

from tests.support.agents import agent_job, configure
from tests.support.orch import gate, is_running
from tests.support.specs import action, job

FIND = job("find", "cat list", result="lines")
EACH = job("each", "echo {item} >> ran; test {item} != bad -o -e fixed", for_each="${results.find}")
AFTER = job("after", "echo after >> ran", depends_on=["each"])


def listed(orch, *items):
    (orch.folder / "list").write_text("".join(f"{item}\n" for item in items))


def ran(orch):
    words = sorted(orch.words("ran"))
    (orch.folder / "ran").unlink(missing_ok=True)
    return words


def test_each_item_is_data_and_the_results_come_in_order(orch):
    items = [{"n": "a b; $(touch ran)"}, {"n": "${results.find} {index}"}, {"n": ""}]
    (orch.folder / "list").write_text(json.dumps(items))
    command = """printf '%s|%s|%s' {index} {item.n} "$N\""""
    each = job("each", command, for_each="${results.find}", result="text", env={"N": "{item.n}"})
    orch.run([job("find", "cat list", result="json"), each])
    assert orch.json("result", "each") == [f"{i}|{x['n']}|{x['n']}" for i, x in enumerate(items)]
    assert not orch.has("ran")


def test_an_empty_list_completes_with_an_empty_result(orch):
    listed(orch)
    assert list(orch.run([FIND, EACH, AFTER])) == ["find", "each", "after"]
    assert orch.json("result", "each") == [] and ran(orch) == ["after"]


def test_what_is_no_list_fails_the_job(orch):
    found = orch.run([job("find", "echo a", result="text"), EACH], code=1)
    assert "needs a list" in found["each"]["note"]


def test_agents_fan_out(orch):
    configure(orch)
    orch.run([agent_job("each", {"data": "{item}"}, for_each=[1, {"a": None}])])
    assert orch.json("result", "each") == [1, {"a": None}]


def test_max_parallel_limits_the_copies_alone(rounds):
    rounds.submit([job("each", for_each=[1, 2, 3], max_parallel=2), job("other")])
    assert sorted(rounds.step()) == ["each.0", "each.1", "other"]
    assert rounds.end("other").step() == []
    assert rounds.end("each.1").step() == ["each.2"]


def test_a_condition_on_the_item_skips_only_that_copy(orch):
    each = job("each", "echo {item}", for_each=[1, 2, 3], result="json", **{"if": "item != 2"})
    assert orch.run([each, AFTER])["each.1"]["reason"] == "skipped"
    assert orch.json("result", "each") == [1, None, 3] and ran(orch) == ["after"]


def test_only_the_copy_that_failed_runs_again(orch):
    listed(orch, "good", "bad")
    for again in (["reset-status", 1, "--failed-only"], ["retry", "each"], ["retry", "each.1"]):
        orch("run", orch.write([FIND, EACH, AFTER]), code=1)
        workflow = orch.json("list")[0]["id"]
        assert ran(orch) == ["bad", "good"]
        orch.touch("fixed")
        orch(*again)
        orch("run", workflow)
        assert ran(orch) == ["after", "bad"]
        (orch.folder / "fixed").unlink()


def test_a_new_list_replaces_the_copies(orch):
    listed(orch, "a", "b", "c")
    orch.run([FIND, EACH, AFTER])
    listed(orch, "d")
    orch("reset-status", 1)
    ran(orch)
    orch("run", 1)
    assert ran(orch) == ["after", "d"] and list(orch.jobs()) == ["find", "each", "after", "each.0"]


def test_a_running_copy_stops_before_its_replacement_starts(orch):
    each = job(
        "each", f"trap 'sleep 0.3; echo out >> ran; exit 1' TERM; echo in >> ran; {gate('go')}"
    )
    orch("submit", orch.write([each | {"for_each": [1]}]))
    first = orch.reach("go")
    orch("reset-status", 1, "--job", "each")
    orch.reach("go", 2)
    assert not is_running(first) and orch.words("ran") == ["in", "out", "in"]
    orch.touch("go")
    assert orch.json("wait", 1)["counts"] == {"completed": 2}


def test_an_edit_keeps_the_copies_that_it_does_not_change(orch):
    listed(orch, "a", "b")
    orch.run([FIND, EACH, AFTER])
    ran(orch)
    for jobs, expected in [
        ([FIND, EACH, AFTER | {"command": "echo edited >> ran"}], ["edited"]),
        ([FIND, EACH | {"command": "echo {item}2 >> ran"}, AFTER], ["a2", "after", "b2"]),
        ([FIND, EACH | {"for_each": ["z"]}, AFTER], ["after", "z"]),
        ([FIND], []),
    ]:
        orch("reinitialize", 1, "--spec", orch.write(jobs))
        orch("run", 1)
        assert ran(orch) == expected
    assert list(orch.jobs()) == ["find"]


def test_canceling_the_job_cancels_its_copies(orch):
    orch("submit", orch.write([job("each", gate("go"), for_each=[1, 2, 3]), AFTER]), "-j", 1)
    orch.reach("go")
    assert orch.json("cancel", 1, "--job", "each")["counts"] == {"canceled": 5}


def test_an_action_for_a_ready_fan_out_fires_before_its_copies_start(orch):
    listed(orch, "a")
    orch.run([FIND, EACH], actions=[action("on_jobs_ready", "echo ready >> ran", jobs=["each"])])
    assert orch.words("ran") == ["ready", "a"]


def test_an_error_about_a_result_does_not_quote_it(orch):
    jobs = [
        job("login", "echo hunter2", result="text"),
        job("key", "echo ${results.login.token}"),
        job("each", "echo {item}", for_each="${results.login}"),
        job("whole", **{"if": "int(results.login) > 1"}),
        job("real", **{"if": "float(results.login) > 1"}),
    ]
    found = orch.run(jobs, code=1)
    assert found["key"]["note"].endswith("It is text")
    assert "results.login is text" in found["each"]["note"]
    assert "hunter2" not in orch("events", "--json").stdout
