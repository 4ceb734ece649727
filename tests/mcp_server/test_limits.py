"""Replies stay small and page, and arguments that the server does not know are refused."""

from hypothesis import given, settings
from hypothesis import strategies as st

from orchestrator.mcp.replies import plain, size_of
from tests.mcp_server.test_tools import open_tools
from tests.support.failures import failures_of_many_kinds
from tests.support.specs import job, sweep


async def test_every_group_is_reached_while_verdicts_are_given_between_pages(orch):
    orch.run(failures_of_many_kinds(40), code=3, use_pending_failed=True)
    async with open_tools(orch, "--triage", "1") as call:
        seen, cursor = [], None
        while cursor or not seen:
            found = await call("list_pending_failed_jobs", workflow_id=1, after_group=cursor)
            ids, cursor = [one["id"] for one in found["groups"]], found["next_after_group"]
            assert all("Error" in one["stderr_tail"][-1] for one in found["groups"])
            verdicts = [{"group": one, "action": "fail", "confidence": 1} for one in ids[::2]]
            await call("classify_and_resolve_failures", workflow_id=1, classifications=verdicts)
            seen += ids
    assert len(seen) == len(set(seen)) == 40


async def test_a_log_of_control_characters_is_read_whole_in_small_pages(orch):
    orch.run([job("a", "head -c 30000 /dev/zero; printf '☕%.0s' $(seq 9000); echo end")])
    async with open_tools(orch) as call:
        assert (await call("get_job_logs", job_id=1))["text"].endswith("☕end\n")
        text, found = "", {"next_offset": 0, "size": 1}
        while found["next_offset"] < found["size"]:
            found = await call("get_job_logs", job_id=1, offset=found["next_offset"])
            text += found["text"]
    assert text == "\0" * 30000 + "☕" * 9000 + "end\n"


async def test_lists_without_ids_page_by_offset_and_a_long_error_is_cut(orch):
    jobs = [sweep("a" * 150, 220, "false")]
    orch.run(jobs, code=1)
    async with open_tools(orch) as call:
        for tool, key, arguments in (
            ("validate_workflow", "jobs", {"path": "workflow.json"}),
            ("recover_workflow", "left_alone", {"workflow_id": 1, "dry_run": True}),
        ):
            names, offset = [], 0
            while offset is not None:
                found = await call(tool, offset=offset, **arguments)
                names, offset = names + [x["name"] for x in found[key]], found["next_offset"]
            assert len(names) == len(set(names)) == 220
        wrong = [{"action": "perhaps"}] * 5_000
        said = await call("classify_and_resolve_failures", workflow_id=1, classifications=wrong)
        assert "'retry' or 'fail'" in said


async def test_unknown_arguments_are_refused_with_the_right_name(orch):
    orch.run([job("a", "false")], code=3, use_pending_failed=True)
    verdict = {"job_id": 1, "action": "fail", "confidence": 1}
    async with open_tools(orch) as call:
        for tool in call.names:
            assert 'no argument "extra"' in await call(tool, extra=1)
        tool = "classify_and_resolve_failures"
        said = await call(tool, workflow_id=1, classifications=[verdict], dryRun=True)
        assert 'Did you mean "dry_run"' in said
        said = await call(tool, workflow_id=1, classifications=[verdict | {"Memory": "1g"}])
        assert 'Did you mean "memory"' in said
    assert orch.jobs()["a"]["status"] == "pending_failed"


async def test_an_unattended_verdict_without_confidence_is_left_for_a_person(orch):
    orch.run([job("a", "false")], code=3, use_pending_failed=True)
    async with open_tools(orch, "--triage", "1") as call:
        verdicts = [{"job_id": 1, "action": "fail"}]
        done = await call("classify_and_resolve_failures", workflow_id=1, classifications=verdicts)
    assert "no confidence" in done["results"][0]["message"]
    assert orch.json("triage", 1)[0]["flagged"] == 1


LONG = st.builds(str.__mul__, st.sampled_from("a\0☕"), st.integers(0, 3_000))
VALUES = st.recursive(
    LONG, lambda inner: st.lists(inner) | st.dictionaries(LONG, inner), max_leaves=30
)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(VALUES)
def test_any_value_is_made_to_fit_and_keeps_its_id(value):
    kept = plain({"id": 7, "inputs": value, "list": [value] * 20}, 3_000)
    assert kept["id"] == 7 and size_of(kept) <= 3_000
