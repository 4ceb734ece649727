"""Jobs hand each other one JSON value."""

import pytest

from tests.support.agents import agent_job, configure, requests
from tests.support.specs import chain, job

ROWS = job("a", """echo '{"rows": 3, "who": "it'"'"'s $(touch ran)"}'""", result="json")


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        ({"command": "printf 'a b\\n\\n'", "result": "text"}, "a b"),
        ({"command": "printf 'a\\r\\n\\nb'", "result": "lines"}, ["a", "b"]),
        ({"command": "echo '[1.5, null]'", "result": "json", "stdio": "none"}, [1.5, None]),
        ({"command": "echo 7; echo no >&2", "result": "json", "stdio": "combined"}, 7),
        ({"command": "echo noise; echo '{}' > $ORCH_RESULT_FILE"}, {}),
    ],
)
def test_a_command_gives_a_result(orch, keys, value):
    orch.run([{"name": "a", **keys}])
    assert orch.json("result", "a") == value


@pytest.mark.parametrize(
    ("command", "why"),
    [
        ("echo hello", "is not JSON"),
        ("true", "it is empty"),
        ("echo NaN", "is not JSON"),
        ("printf '\\377'", "not UTF-8"),
        ("head -c 17000000 /dev/zero", "limit of 16 MiB"),
        ("echo 1; echo '{' > $ORCH_RESULT_FILE", "$ORCH_RESULT_FILE"),
    ],
)
def test_an_unusable_result_fails_its_job(orch, command, why):
    found = orch.run([job("a", command, result="json"), job("b", "echo ${results.a}")], code=1)
    assert (found["a"]["status"], found["b"]["status"]) == ("failed", "canceled")
    assert why in found["a"]["note"]


def test_a_result_is_one_word_of_data_wherever_it_is_used(orch):
    said = """printf '%s\\n' ${results.a.who} "<${results.a.rows}>" ${results.a} "$WHO" > said"""
    orch.run([ROWS, job("b", said, env={"WHO": "${results.a.who}!"})])
    who = "it's $(touch ran)"
    assert orch.read("said").splitlines() == [who, "<3>", f'{{"rows":3,"who":"{who}"}}', f"{who}!"]
    assert not orch.has("ran")


def test_a_payload_keeps_the_type_of_a_whole_value_and_an_agent_gives_its_data(orch):
    configure(orch)
    payload = {"data": {"n": "${results.a.rows}", "text": "n=${results.a.rows}"}}
    orch.run([ROWS, agent_job("b", payload), job("c", "echo ${results.b.text} > said")])
    assert requests(orch)[0]["payload"]["data"] == {"n": 3, "text": "n=3"}
    assert orch.words("said") == ["n=3"]


def test_a_missing_key_fails_the_reader_and_names_the_keys(orch):
    found = orch.run([ROWS, job("b", "touch ran ${results.a.row}", retries=3)], code=1)
    assert found["b"]["reason"] == "cannot_start" and '"rows", "who"' in found["b"]["note"]
    assert not orch.has("ran")


def test_a_failed_attempts_result_file_is_not_the_next_jobs(orch):
    jobs = [job("a", "echo 1 > $ORCH_RESULT_FILE; false"), job("b")]
    orch.run(jobs, "-j", 1, code=1)
    assert "has no result" in orch("result", "b", code=2).stderr


def test_each_link_of_a_quick_chain_reads_the_one_before(orch):
    jobs = chain([f"j{n}" for n in range(30)], "echo 0", result="json")
    for before, one in enumerate(jobs[1:]):
        one["command"] = f"echo $((${{results.j{before}}} + 1))"
    orch.run(jobs, "-j", 1)
    assert orch.json("result", "j29") == 29


def test_a_rerun_has_the_results_that_its_original_read(orch):
    orch.run([ROWS, job("b", "echo ${results.a.rows} >> said")])
    orch("wait", orch.json("rerun", "b")["workflow_id"])
    assert orch.words("said") == ["3", "3"]
