"""A run that starts another with its own profile, or in its own workspace, and waits for it."""

from tests.support.orch import gate, wait_for

NESTED = "orch exec --profile sh --text"


def add_profile(orch, limit):
    orch("profile", "add", "sh", "--command", 'bash "$PROMPT_FILE"', "--max-concurrency", limit)


def start(orch, text):
    return orch.start("exec", "--profile", "sh", "--share-workspace", "--text", text)


def statuses(orch):
    return [one["status"] for one in reversed(orch.json("history"))]


def test_a_call_that_could_never_start_is_refused_with_the_reason(orch):
    add_profile(orch, 1)
    done = orch("exec", "--profile", "sh", "--text", f"{NESTED} 'touch ran' || echo refused")
    assert done.stdout == "refused\n"
    assert '"sh", which is at its max_concurrency of 1' in done.stderr
    assert statuses(orch) == ["completed", "canceled"] and not orch.has("ran")


def test_a_place_that_is_held_further_up_counts_too(orch):
    add_profile(orch, 1)
    text = f"orch exec -- {NESTED} true || echo refused"
    assert orch("exec", "--profile", "sh", "--text", text).stdout == "refused\n"


def test_below_the_limit_it_runs_even_in_the_callers_workspace(orch):
    add_profile(orch, 2)
    assert orch("exec", "--profile", "sh", "--text", f"{NESTED} 'echo in'").stdout == "in\n"


def test_it_waits_for_a_place_that_will_be_free_and_only_the_last_caller_is_refused(orch):
    add_profile(orch, 2)
    second = start(orch, f"{gate('go')}; {NESTED} 'echo two' || echo refused")
    orch.reach("go")
    first = start(orch, f"{NESTED} 'echo one'")
    wait_for(lambda: orch.sql("SELECT 1 FROM workflows WHERE id = 3 AND max_parallel"))
    orch.touch("go")
    assert (orch.finish(first).stdout, orch.finish(second).stdout) == ("one\n", "refused\n")


def test_a_workflow_that_needs_its_callers_workspace_is_refused(orch):
    add_profile(orch, 4)
    file = orch.write([{"name": "a", "profile": "sh", "prompt_text": "true"}])
    done = orch("exec", "--profile", "sh", "--text", f"orch run {file} || echo refused")
    assert done.stdout.endswith("refused\n") and "Set share_workspace" in done.stderr
