import hashlib
import hmac
import json

from config.settings import Notification, Settings
from orchestrator.actors.notifier import targets_of
from tests.support.agents import call, configure, script
from tests.support.listener import open_listener
from tests.support.orch import wait_for
from tests.support.specs import job


def test_a_webhook_is_signed_and_retried_by_whichever_supervisor_comes_next(orch):
    with open_listener() as hook:
        hook.replies = [(500, {}, {}), (200, {}, {})]
        orch.run([job("before_it_was_configured")])
        orch.settings(f'[[notifications]]\nurl = "{hook.url}/in"\nsecret = "s3cret-value"')
        orch.run([job("a")])
        assert hook.requests  # `orch run` tries before it exits.
        orch("supervisor", "start")
        wait_for(lambda: not orch.sql("SELECT * FROM deliveries"))
    failed, delivered = hook.requests
    assert failed.body == delivered.body
    assert (delivered.body["type"], delivered.body["payload"]["id"]) == ("workflow_ended", 2)
    digest = hmac.new(b"s3cret-value", delivered.raw, "sha256").hexdigest()
    assert delivered.headers["X-Orch-Signature"] == f"sha256={digest}"


def test_a_command_hears_of_each_occasion(orch):
    configure(
        orch,
        f"""
        circuit_breaker = {{ failure_threshold = 1, cooldown_ms = 1 }}
        [[notifications]]
        command = "cat >> {orch.folder}/heard"
    """,
    )
    orch("supervisor", "start")
    call(orch, script(400), code=1)
    call(orch)
    orch.run([job("a", "false")], use_pending_failed=True, code=3)
    orch("cancel", 3)
    wait_for(lambda: orch.has("heard") and orch.read("heard").count("\n") == 5)
    assert {json.loads(line)["type"] for line in orch.read("heard").splitlines()} == {
        *("task_dead_lettered", "circuit_opened", "circuit_closed"),
        *("job_pending_failed", "workflow_ended"),
    }


def test_an_unnamed_target_keeps_the_key_that_its_undelivered_notifications_have():
    occasions = "workflow_ended task_dead_lettered job_pending_failed circuit_opened circuit_closed"
    released = json.dumps([None, ["true"], occasions.split()], separators=(",", ":"))
    settings = Settings(notifications=(Notification(command=("true",)),))
    assert list(targets_of(settings)) == [hashlib.sha256(released.encode()).hexdigest()]
