import pytest

from tests.support.orch import gate, wait_for
from tests.support.specs import job


def backfill(orch, jobs):
    orch("schedule", "add", "s", "--cron", "@daily", "--paused", "--workflow", orch.write(jobs))
    orch("schedule", "backfill", "s", "--from", "2025-03-01", "--to", "2025-03-02")


def statuses(orch):
    return [one["status"] for one in reversed(orch.json("schedule", "windows", "s"))]


@pytest.mark.parametrize(("other", "status"), [("true", "completed"), ("false", "failed")])
def test_a_failure_that_is_allowed_does_not_fail_the_run(orch, other, status):
    backfill(orch, [job("a", "false", allow_failure=True), job("b", other)])
    wait_for(lambda: statuses(orch) == [status] * 2)


def test_a_run_that_waits_only_for_a_person_says_so_and_holds_up_no_other(orch):
    backfill(orch, [{"name": "ask", "approval": "Go on?"}, job("work", gate("go"))])
    orch.reach("go")
    assert statuses(orch) == ["running", "queued"]
    orch.touch("go")
    wait_for(lambda: statuses(orch) == ["awaiting_approval"] * 2)
