import json
from contextlib import asynccontextmanager
from pathlib import Path

from mcp import Client, StdioServerParameters, stdio_client

from tests.support.orch import ORCH, gate
from tests.support.specs import complaining, job, sweep


@asynccontextmanager
async def open_tools(orch, *options):
    server = StdioServerParameters(
        command=ORCH, args=["mcp", *options], env=orch.env, cwd=orch.folder
    )
    async with Client(stdio_client(server)) as client:

        async def call(tool, **arguments):
            result = await client.call_tool(tool, arguments)
            text = result.content[0].text
            assert len(text.encode()) < 24_000
            return text if result.is_error else json.loads(text)

        call.names = {tool.name for tool in (await client.list_tools()).tools}
        yield call


async def test_torcs_tools_list_classify_and_recover(orch):
    jobs = [
        job("a", f"seq 80 >&2; {complaining('EIO', 2)}"),
        job("b", "false"),
        job("c", "sleep 1", timeout_secs=0.1),
    ]
    orch.run(jobs, code=3, use_pending_failed=True)
    async with open_tools(orch) as call:
        assert len(call.names) == 17
        first = (await call("list_pending_failed_jobs", workflow_id=1))["jobs"][0]
        assert first["stderr_tail"] == [*map(str, range(32, 81)), "EIO"]
        verdicts = [
            {"job_id": 1, "action": "retry", "memory": "1g", "reason": "disk"},
            {"job_id": 2, "action": "fail", "confidence": 0.1},
            {"job_id": 3, "action": "fail"},
        ]
        for dry_run in (True, False):
            done = await call(
                "classify_and_resolve_failures",
                workflow_id=1,
                classifications=verdicts,
                dry_run=dry_run,
            )
            assert done["counts"] == {"retried": 1, "flagged": 1, "refused": 1}
        assert (await call("get_job_details", job_id=1))["attempt_id"] == 2
        assert [one["name"] for one in (await call("list_failed_jobs", workflow_id=1))["jobs"]] == [
            "b",
            "c",
        ]
        assert (await call("update_job_resources", job_id=3, runtime="PT1M"))["timeout_secs"] == 60
        assert (await call("check_resource_utilization", workflow_id=1))["jobs"][1][
            "cause"
        ] == "timeout"
        assert (await call("recover_workflow", workflow_id=1))["retried_count"] == 1
        orch("wait", 1, code=3)
        assert (await call("get_workflow_status", workflow_id=1))["counts"]["completed"] == 2
        assert "orch list" in await call("get_workflow_status", workflow_id=9)
        assert len((await call("list_agent_health"))["agents"]) == 3


async def test_submit_returns_an_id_at_once_and_no_child_shares_the_protocols_descriptors(orch):
    orch.settings('[[notifications]]\ncommand = "echo noise"')
    noisy = job("a", f"echo noise; cat; {gate('go')}")
    async with open_tools(orch) as call:
        assert "comand" in await call(
            "validate_workflow", spec="name: w\njobs: [{name: a, comand: x}]"
        )
        assert (await call("validate_workflow", path=orch.write([noisy])))["job_count"] == 1
        assert (await call("submit_workflow", spec={"name": "w", "jobs": [noisy]}))["id"] == 1
        orch.reach("go")
        await call("cancel_workflow", workflow_id=1)
        orch("wait", 1, code=1)
        assert (await call("list_workflows"))["workflows"][0]["counts"] == {"canceled": 1}
        held = [
            path.readlink().name for path in Path(f"/proc/{orch.supervisor()}/fd").glob("[012]")
        ]
    assert sorted(held) == ["null", "supervisor.stderr", "supervisor.stderr"]


async def test_what_would_be_megabytes_comes_in_pages(orch):
    orch.run(
        [sweep("a", 60, "printf '%0400d\\n' $(seq 2000) >&2; false")],
        code=3,
        use_pending_failed=True,
    )
    async with open_tools(orch) as call:
        ids, after = [], 0
        while after is not None:
            found = await call("list_pending_failed_jobs", workflow_id=1, after=after)
            ids, after = ids + [one["job_id"] for one in found["jobs"]], found["next_after"]
        assert ids == list(range(1, 61))
        log = await call("get_job_logs", job_id=1, log_type="stderr", offset=0)
        assert 0 < len(log["text"]) == log["next_offset"] < log["size"]
        page = await call("list_jobs_by_status", workflow_id=1, status="pending_failed", limit=7)
        assert (len(page["jobs"]), page["next_after"]) == (7, 7)


async def test_the_server_for_an_unattended_ai_sees_one_workflow_and_only_triages(orch):
    for _ in range(2):
        orch.run([job("a", "false")], code=3, use_pending_failed=True)
    async with open_tools(orch, "--triage", "1") as call:
        assert not call.names & {"submit_workflow", "update_job_resources", "list_workflows"}
        assert "workflow 1 alone" in await call("list_pending_failed_jobs", workflow_id=2)
        assert "no job 2" in await call("get_job_logs", job_id=2)
        other = [{"job_id": 2, "action": "fail"}]
        assert "no job 2" in await call(
            "classify_and_resolve_failures", workflow_id=1, classifications=other
        )
    assert orch.jobs(2)["a"]["status"] == "pending_failed"


async def test_the_plan_for_regeneration_changes_nothing(orch):
    orch("create", orch.write([job("a"), job("b", depends_on=["a"])]))
    async with open_tools(orch) as call:
        plan = await call("get_slurm_regeneration_plan", workflow_id=1, profile="kestrel")
    assert ["--partition=short" in one["script"] for one in plan["schedulers"]] == [True, True]
    assert orch.json("actions", 1) == []


async def test_a_workflow_is_read_in_the_folder_that_it_will_run_in(orch):
    (folder := orch.folder / "sub").mkdir()
    (folder / "rows.csv").write_text("x\n1\n2\n")
    jobs = [job("j{x}", "touch {x}", parameters_file="rows.csv")]
    orch.write(jobs, "sub/w.json")
    async with open_tools(orch) as call:
        for given in ({"spec": {"name": "w", "jobs": jobs}}, {"path": "w.json"}):
            assert (await call("validate_workflow", cwd=str(folder), **given))["job_count"] == 2
            orch("wait", (await call("submit_workflow", cwd=str(folder), **given))["workflow_id"])
    assert orch.has("sub/1") and orch.has("sub/2")


async def test_inputs_are_taken_and_approvals_are_listed_but_cannot_be_granted(orch):
    jobs = [
        {"name": "ask", "approval": "Send {n}?"},
        job("clean", "touch cleaned", depends_on=["ask"], always=True),
    ]
    path = orch.write(jobs, inputs={"n": {"type": "integer"}})
    async with open_tools(orch) as call:
        assert [name for name in call.names if "approv" in name] == ["list_approvals"]
        assert "many" in await call("validate_workflow", path=path, inputs={"n": "many"})
        assert (await call("submit_workflow", path=path, inputs={"n": 3}))["inputs"] == {"n": 3}
        orch("wait", 1, code=3)
        assert [one["note"] for one in (await call("list_approvals"))["jobs"]] == ["Send 3?"]
        later = {"name": "later", "jobs": [job("a")]}
        assert (await call("submit_workflow", spec=later, after=1, no_cache=True))["after"] == 1
        canceled = await call("cancel_workflow", workflow_id=1, force=True)
        assert canceled["counts"] == {"canceled": 2}
        orch("wait", 2)
    assert not orch.has("cleaned")
