import hashlib
import hmac
import json
import os
import signal

from msgspec import structs

from config.home import Home
from config.settings import Notification, Occasion, Settings
from orchestrator.actors.notice_texts import as_code
from orchestrator.actors.notifier import targets_of
from orchestrator.operations.workflows import stall_watch
from tests.support.agents import call, configure, script
from tests.support.listener import open_listener
from tests.support.orch import wait_for
from tests.support.specs import job, sweep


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
    assert all(body["text"].endswith(".") for body in heard(orch))


def test_an_unnamed_target_keeps_the_key_that_its_undelivered_notifications_have():
    occasions = "workflow_ended task_dead_lettered job_pending_failed circuit_opened circuit_closed"
    released = json.dumps([None, ["true"], occasions.split()], separators=(",", ":"))
    settings = Settings(notifications=(Notification(command=("true",)),))
    assert list(targets_of(settings)) == [hashlib.sha256(released.encode()).hexdigest()]


def target(orch, file="heard", **keys):
    """The settings of a command that appends each notification to a file."""
    lines = [f"{key} = {json.dumps(value)}\n" for key, value in keys.items()]
    return f'[[notifications]]\ncommand = "cat >> {orch.folder}/{file}"\n' + "".join(lines)


def heard(orch, file="heard"):
    lines = orch.read(file).split("\n")[:-1] if orch.has(file) else []
    return sorted(map(json.loads, lines), key=lambda body: body.get("id", 0))


def queued(rounds):
    return [json.loads(body) for (body,) in rounds.db.execute("SELECT body FROM deliveries")]


def test_a_failed_workflow_names_its_failed_jobs_and_their_errors(orch):
    orch.settings(target(orch, events=["workflow_failed", "workflow_ended"]))
    jobs = [
        job("allowed", "false", allow_failure=True),
        job("load", "echo 'no such table' >&2; exit 3"),
        job("after", depends_on=["load"]),
    ]
    orch.run(jobs, code=1)
    orch.run(jobs[:1])
    ended, failed, second = heard(orch)
    assert [ended["type"], second["type"]] == ["workflow_ended"] * 2
    assert failed["type"] == "workflow_failed" and failed["id"] != ended["id"]
    (load,) = failed["payload"].pop("failed_jobs")
    assert failed["payload"] == ended["payload"]
    assert (load["name"], load["exit_code"], load["stderr_tail"]) == ("load", 3, ["no such table"])
    assert failed["text"] == (
        "Workflow 1 (`test`) failed: 1 of 3 jobs failed. "
        f"Job `load` failed: `{load['error']}: no such table`. See `orch why 2`."
    )
    assert failed["id"] not in {number for (number,) in orch.sql("SELECT id FROM events")}


def test_only_the_first_of_many_failures_are_listed(rounds):
    rounds.configure('[[notifications]]\ncommand = "true"\nevents = "workflow_failed"')
    rounds.submit([sweep("a", 30)], slots=30)
    for name in rounds.step():
        rounds.end(name, 1)
    rounds.step()
    (body,) = queued(rounds)
    assert len(body["payload"]["failed_jobs"]) == 20
    assert "Also failed: `a_2`, `a_3`, `a_4` and 26 more." in body["text"]


def test_a_target_without_events_gets_none_of_those_that_must_be_asked_for(orch):
    orch.settings(target(orch))
    orch.run([{"name": "ask", "approval": "Go?"}], code=3)
    orch("reject", "ask")
    assert [body["type"] for body in heard(orch)] == ["workflow_ended"]


def test_each_question_is_sent_once_even_if_no_job_ever_runs(orch):
    orch.settings(target(orch, events=["approval_requested"]))
    second = {"name": "second", "approval": "Sure?", "depends_on": ["first"]}
    orch.run([{"name": "first", "approval": "Go?"}, second], code=3)
    assert [body["text"] for body in heard(orch)] == [
        "Job `first` of workflow 1 (`test`) awaits approval: `Go?`. "
        "Answer with `orch approve 1` or `orch reject 1`."
    ]
    orch("run", 1, code=3)
    orch("approve", "first")
    assert [body["payload"]["question"] for body in heard(orch)] == ["Go?", "Sure?"]


def test_a_target_can_be_limited_to_workflow_names(orch):
    orch.settings(target(orch, workflows=["etl-*", "a[1]"]) + target(orch, workflows="other"))
    for name in ("etl-eu", "unwanted", "a[1]", "other"):
        orch.run([job("a")], name=name)
    assert [body["payload"]["name"] for body in heard(orch)] == ["etl-eu", "a[1]", "other"]


def test_a_limited_target_gets_an_event_of_no_workflow_only_by_listing_it():
    opened = Occasion.CIRCUIT_OPENED
    assert not Notification(workflows=("etl",)).wants(opened, [])
    assert Notification(workflows=("etl",), events=(opened,)).wants(opened, [])


def test_a_limited_target_hears_that_its_workflows_schedule_cannot_start(orch):
    orch.settings(target(orch, workflows="test", events="schedule_failed"))
    orch("schedule", "add", "s", "--every", "1s", "--workflow", orch.write([job("a", "touch ran")]))
    orch("supervisor", "start")
    wait_for(lambda: orch.has("ran"))
    (orch.folder / "workflow.json").unlink()
    assert wait_for(lambda: heard(orch))[0]["text"].startswith("The schedule `s` could not start")


def test_a_chat_webhook_can_get_the_text_alone(orch):
    with open_listener() as hook:
        hook.replies = [(200, {}, {})]
        orch.settings(f'[[notifications]]\nurl = "{hook.url}/in"\ntext_only = true')
        orch.run([job("a")])
    assert [one.body for one in hook.requests] == [
        {"text": "Workflow 1 (`test`) finished: 1 of 1 job completed."}
    ]


def test_users_text_stays_text_on_one_line():
    written = "<!channel> `@here`\n\x1b[31m*a* & [b](c)\u2028\u202eend"
    assert as_code(written, 99) == "`&lt;!channel&gt; '@here' *a* &amp; [b](c) end`"
    assert as_code("<" * 99, 5) == "`&lt;&lt;...`"


def test_no_secret_is_sent(orch):
    secrets = [f"{word}-value" for word in ("settings", "shell", "job", "input", "address")]
    orch.env |= {"HOOK_KEY": secrets[0], "DEPLOY_TOKEN": secrets[1]}
    events = ["workflow_failed", "workflow_ended", "approval_requested"]
    orch.settings(target(orch, events=events, secret="{{HOOK_KEY}}"))
    leak = f"echo $HOOK_KEY $DEPLOY_TOKEN $PASSWORD {{api_key}} db://me:{secrets[4]}@h >&2; false"
    jobs = [
        job("a", leak, env={"PASSWORD": secrets[2]}),
        job("b", "printf %490s$DEPLOY_TOKEN$DEPLOY_TOKEN >&2; false"),
        {"name": "ask", "approval": "Use {api_key}?"},
    ]
    orch.run(jobs, "-i", f"api_key={secrets[3]}", inputs={"api_key": {}}, code=3)
    del orch.env["DEPLOY_TOKEN"]
    orch("approve", "ask")
    assert {body["type"] for body in heard(orch)} == set(events)
    assert [secret for secret in secrets if secret[:7] in orch.read("heard")] == []
    assert "******** ******** ******** ******** db://me:********@h" in heard(orch)[-1]["text"]


def test_a_secret_in_the_command_that_names_a_run_is_not_sent(orch):
    orch.settings(target(orch, events="workflow_failed"))
    orch("exec", "--", "false", "--password", "hunter2", code=1)
    assert len(heard(orch)) == 1 and "hunter2" not in orch.read("heard")


def test_a_stall_is_sent_once_though_its_supervisor_is_killed(orch):
    stalls = target(orch, events=["workflow_stalled"])
    orch.settings(f"[supervisor]\nlocal_slots = 0\nstall_secs = 0.1\n{stalls}")
    orch("submit", orch.write([job("a")]))
    (body,) = wait_for(lambda: heard(orch))
    assert "orch runner" in body["payload"]["stalled"]
    assert body["text"].startswith("Workflow 1 (`test`) is stalled: `local_slots is 0")
    wait_for(lambda: not orch.sql("SELECT * FROM deliveries"))
    os.kill(orch.supervisor(), signal.SIGKILL)
    wait_for(lambda: not orch.supervisor())
    orch("submit", "workflow.json")  # The new supervisor looks at both whenever it looks at this.
    wait_for(lambda: len(heard(orch)) > 1 and not orch.sql("SELECT * FROM deliveries"))
    assert [body["payload"]["id"] for body in heard(orch)] == [1, 2]


def test_orch_run_sends_each_stall_of_its_workflow(orch):
    orch.settings(f"[supervisor]\nstall_secs = 0.1\n{target(orch, events='workflow_stalled')}")
    orch.run([job("a", circuit="one"), job("b", circuit="two")])
    orch("agents", "pause", "one")
    orch("agents", "pause", "two")
    file = orch.write([job("a", circuit="one"), job("b", circuit="two", depends_on=["a"])])
    running = orch.start("run", file)
    for circuit in ("one", "two"):
        wait_for(lambda name=circuit: any(f'"{name}"' in body["text"] for body in heard(orch)))
        orch("agents", "reset", circuit)
    orch.finish(running)
    assert len(heard(orch)) == 2


def test_a_brief_stall_is_not_sent_and_a_failed_probe_does_not_end_a_long_one(
    rounds, tmp_path, monkeypatch
):
    rounds.configure('[[notifications]]\ncommand = "true"\nevents = "workflow_stalled"')
    rounds.submit([job("a")])
    watch = stall_watch.StallWatch(Home(tmp_path))

    def sent_after(seconds, reason):
        monkeypatch.setattr(
            stall_watch,
            "with_stalls",
            lambda db, home, found: [structs.replace(one, stalled=reason) for one in found],
        )
        rounds.call(stall_watch.apply, rounds.call(watch.look, 10, rounds.now + seconds))
        rounds.step(seconds)
        return len(queued(rounds))

    assert [sent_after(0, "x"), sent_after(9, None), sent_after(2, "x")] == [0, 0, 0]
    assert [sent_after(10, "x"), sent_after(60, None), sent_after(60, "y")] == [1, 1, 1]
    assert [sent_after(3600, "y"), sent_after(1, None), sent_after(600, None)] == [1, 1, 1]
    assert [sent_after(1, "x"), sent_after(10, "x")] == [1, 2]
