import json
import os
import signal

from tests.support.orch import gate, is_running, parent_of, wait_for
from tests.support.specs import complaining, handler, holding, job, resources

HUNGRY = job("hungry", holding(70, "time.sleep(0.3)"), resource_requirements="r")
SLOW = job("slow", "sleep 1", timeout_secs=0.4)
SMALL = resources(r={"memory": "40m"})


def test_recover_grows_just_the_jobs_that_hit_a_limit_and_hands_them_over(orch):
    jobs = [HUNGRY, SLOW, job("modest", resource_requirements="r"), job("bug", "false")]
    orch.run([*jobs, job("after", depends_on=["hungry"])], code=1, **SMALL)
    before = orch.jobs()
    told = orch("recover", 1, "--dry-run").stdout
    assert "hungry: memory 40m -> 60m\nslow: runtime 400ms -> 600ms\nbug: left alone" in told
    assert orch.jobs() == before and not orch.supervisor()
    orch("recover", 1, "--memory-multiplier", 4, "--runtime-multiplier", 50)
    assert orch.json("wait", 1, code=1)["counts"] == {"completed": 4, "failed": 1}
    assert orch.sql("SELECT memory_limit >> 20 FROM jobs WHERE memory_limit") == [(160,), (40,)]


def test_watch_recovers_until_jobs_fit_their_memory_and_their_time(orch):
    orch("create", orch.write([HUNGRY, SLOW], **SMALL))
    done = orch("watch", 1, "--recover", "--runtime-multiplier", 4)
    assert "memory 60m -> 90m" in done.stdout
    assert [one["status"] for one in orch.jobs().values()] == ["completed"] * 2


def test_a_rule_grows_a_job_and_runs_it_again_at_once(orch):
    rules = handler(
        {"match_all_exit_codes": True, "max_retries": 1},
        {"causes": ["oom", "timeout"], "memory_multiplier": 3, "runtime_multiplier": 5},
        {"stderr_matches": "^try (again|later)$", "exit_codes": [1]},
    )
    talkers = [job("asks", complaining("try later", 2)), job("other", complaining("no", 2))]
    jobs = [one | {"failure_handler": "h"} for one in (HUNGRY, SLOW, *talkers)]
    found = orch.run(jobs, code=1, **SMALL, **rules)
    assert [one["status"] for one in found.values()] == ["completed"] * 3 + ["failed"]
    assert "memory 40m -> 120m" in orch("events", 1).stdout


def test_watch_stops_at_its_budget(orch):
    orch.run([job("a", "false")], code=1)
    orch("watch", 1, "--recover", "--retry-unknown", "--max-retries", 2, code=1)
    assert orch.jobs()["a"]["attempt_id"] == 3


def test_the_hook_gets_the_id_and_its_failure_stops_the_recovery(orch):
    orch.run([job("a", "[ -e mended ]")], code=1)
    options = ("recover", 1, "--retry-unknown", "--recovery-hook")
    assert "hook exited with 1" in orch(*options, "false", code=1).stderr
    assert orch.jobs()["a"]["status"] == "failed"
    assert orch.json(*options, "echo noise; echo > mended $ORCH_WORKFLOW_ID")["retried"]
    assert orch.words("mended") == ["1", "1"]
    orch("wait", 1)


def test_recover_clears_orphans_first(orch):
    run = orch.start("run", orch.write([job("a", gate("go"), max_lost_attempts=0)]))
    worker = parent_of(orch.reach("go"))
    run.kill()
    run.wait()
    os.kill(worker, signal.SIGKILL)
    done = orch.json("recover", 1)
    assert (done["orphans"], done["retried"][0]["cause"]) == (1, "lost")
    orch.touch("go")
    orch("wait", 1)


def test_watch_keeps_watching_while_jobs_wait_for_a_verdict(orch):
    orch.run([job("a", complaining("x", 2))], use_pending_failed=True, code=3)
    watcher = orch.start("watch", 1, "--recover", "--json")
    next(line for line in watcher.stderr if "wait for a verdict" in line)
    orch("classify", 1, "--job", "a", "--action", "retry")
    wait_for(lambda: watcher.poll() == 0)
    assert json.loads(watcher.stdout.read())["complete"]


def test_a_hook_that_hangs_is_killed_with_its_children_and_nothing_is_reset(orch):
    orch.run([job("a", "false")], code=1)
    hook = ["--recovery-hook", "sleep 600 & echo $! > pid; wait;", "--recovery-hook-timeout", 2]
    assert "killed after 2s" in orch("recover", 1, "--retry-unknown", *hook, code=1).stderr
    wait_for(lambda: not is_running(orch.read("pid")))
    assert orch.jobs()["a"]["status"] == "failed"


def test_any_option_about_recovering_implies_recover(orch):
    jobs = [job("a", "[ $ORCH_ATTEMPT_ID -gt 1 ] || sleep 100", timeout_secs=1)]
    for workflow, option in enumerate(("--memory-multiplier=1.5", "--max-retries=3"), start=1):
        orch("create", orch.write(jobs))
        assert orch.json("watch", workflow, option)["counts"] == {"completed": 1}
