"""`--commands` and `--each` make a workflow of a list."""

import pytest

from tests.support.specs import job

SECOND_TIME = "((ORCH_ATTEMPT_ID > 1))"


def test_each_command_is_a_job_that_is_named_by_its_line(orch):
    text = "# A comment\r\necho é > a\r\n\r\n  # Another\r\necho {item} '#' > b\r\nexit 4\r\n"
    (orch.folder / "fits.txt").write_bytes(text.encode("utf-16"))
    done = orch.json("run", "--commands", "fits.txt", code=1)
    assert (done["name"], done["counts"]) == ("fits", {"completed": 2, "failed": 1})
    assert list(orch.jobs()) == ["line_2", "line_5", "line_6"]
    assert (orch.read("a"), orch.read("b")) == ("é\n", "{item} #\n")


def test_an_item_is_one_word_and_never_code(orch):
    items = ["a  b", "$(touch ran); `touch ran`", 'it\'s "so" \\', "# {index} ${results.a}", " *"]
    template = 'printf %s {item} > bare_{index}; printf %s "{item}" > quoted_{index}'
    orch("run", "--each", template, "-", input="\ufeff" + "\n\n".join(items))
    for kind in ("bare", "quoted"):
        assert [orch.read(f"{kind}_{index}") for index in range(len(items))] == items
    assert not orch.has("ran")


def test_a_list_can_be_stored_submitted_or_only_shown(orch):
    (orch.folder / "7").write_text("x y\n")
    assert "touch 'x y'" in orch("run", "--each", "touch {item}", "7", "--dry-run").stdout
    assert orch("create", "--each", "touch {item}", "7").stdout == "1\n"
    assert orch("submit", "--commands", "-", input="touch z").stdout == "2\n"
    orch("wait", 2)
    assert orch.has("z") and not orch.has("x y")
    orch("run", 1)
    assert orch.has("x y")


def test_slurm_plans_for_a_list(orch):
    words = "slurm", "submit", "--profile", "kestrel", "--account", "a", "--dry-run"
    plan = orch.json(*words, "--each", "gzip {item}", "-", "--timeout", "5m", input="a\nb\n")
    assert "#SBATCH" in plan["schedulers"][0]["script"]


def test_retries_and_timeout_apply_to_every_line(orch):
    orch("run", "--commands", "-", "--retries", 1, input=SECOND_TIME)
    assert orch.jobs(1)["line_1"]["attempt_id"] == 2
    orch("run", "--each", "sleep {item}", "-", "--timeout", "0.2", input="600", code=1)
    assert orch.jobs(2)["line_1"]["cause"] == "timeout"


def test_with_a_file_they_replace_its_defaults_but_not_a_jobs_own(orch):
    jobs = [job("a", SECOND_TIME), job("own", SECOND_TIME, retries=0)]
    ended = orch.run(jobs, "--retries", 1, code=1, job_defaults={"retry": {"max_attempts": 1}})
    assert [one["status"] for one in ended.values()] == ["completed", "failed"]


@pytest.mark.parametrize(
    ("words", "text", "said"),
    [
        ([], "", "Say what is to run"),
        (["--commands", "-"], "\n# Nothing\n", "stdin: there are no commands"),
        (["--commands", "gone.txt"], "", "gone.txt: cannot read it"),
        (["--commands", "-"], "true\necho a \\\n  b", "stdin:2: the line ends in a backslash"),
        (["--commands", "-", "w.yaml"], "true", 'Leave "w.yaml" out'),
        (["--commands", "-", "--each", "echo {item}"], "true", "Keep one"),
        (["--commands", "-", "-i", "a=1"], "true", "A list has no inputs"),
        (["--each", "echo {item}"], "a", "--each needs a list"),
        (["--each", "echo {}", "-"], "a", "has no {item} or {index}"),
        (["--each", "echo {item}", "-"], "abc\nd\0e\0", "stdin:2: the line holds a NUL"),
        (["--each", "echo $(({item} + 1))", "-"], "1\n\nx", "stdin:3: {item} stands"),
        (["1", "--retries", "1"], "", "cannot change the stored workflow 1"),
    ],
)
def test_a_bad_list_or_combination_is_refused(orch, words, text, said):
    assert said in orch("run", *words, input=text, code=2).stderr
    assert not orch.has("output")
