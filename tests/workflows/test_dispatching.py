import pytest

from orchestrator.actors.machine import Machine
from orchestrator.store import lifecycle
from orchestrator.store.service import lease
from tests.support.rounds import open_rounds
from tests.support.specs import action, chain, job, resources, sweep


def test_jobs_are_packed_by_cpus_and_memory(rounds):
    rounds.submit(
        [sweep("fat", 2, resource_requirements="fat"), sweep("thin", 3)],
        **resources(fat={"num_cpus": 2, "memory": "5g"}),
    )
    assert rounds.step() == ["fat_1", "thin_1", "thin_2"]
    assert rounds.end("fat_1").step() == ["fat_2"]


def test_slots_take_no_account_of_resources(rounds):
    rounds.submit([sweep("a", 9, resource_requirements="r")], 6, **resources(r={"num_cpus": 64}))
    assert len(rounds.step()) == 6


def test_each_job_gets_gpus_of_its_own():
    with open_rounds(Machine(8, 1 << 30, ("3", "5", "7"))) as rounds:
        jobs = [job("two", resource_requirements="two"), sweep("a", 2, resource_requirements="one")]
        rounds.submit(jobs, **resources(one={"num_gpus": 1}, two={"num_gpus": 2}))

        def given():
            return {k: v.variables["CUDA_VISIBLE_DEVICES"] for k, v in rounds.running.items()}

        rounds.step()
        assert given() == {"two": "3,5", "a_1": "7"}
        rounds.end("two").step()
        assert given() == {"a_1": "7", "a_2": "3"}


def test_higher_priority_goes_first(rounds):
    rounds.submit([job("low", priority=-1), job("mid"), job("high", priority=5)], slots=3)
    assert rounds.step() == ["high", "mid", "low"]


def test_small_jobs_do_not_starve_a_large_one_of_higher_priority(rounds):
    large = job("large", resource_requirements="all", priority=1, depends_on=["small_1"])
    rounds.submit([sweep("small", 9), large], **resources(all={"num_cpus": 4}))
    rounds.step()
    assert rounds.end("small_1").end("small_2").end("small_3").step() == []
    assert rounds.end("small_4").step() == ["large"]


def test_workflows_share_the_machine(rounds):
    rounds.submit([sweep("a", 20)])
    rounds.step()
    rounds.submit([sweep("b", 20)])
    assert rounds.end("a_1").end("a_2").end("a_3").step() == ["b_1", "b_2", "a_5"]


def test_a_job_larger_than_the_supervisors_view_of_the_machine_runs_alone(rounds):
    rounds.submit([job("a", resource_requirements="r"), job("b")], **resources(r={"num_cpus": 9}))
    assert rounds.step() == ["a"]


def test_a_workflow_uses_the_gpus_that_its_starter_saw_and_hides_them_from_other_jobs(rounds):
    rounds.submit([job("a", resource_requirements="r"), job("b")], **resources(r={"num_gpus": 1}))
    rounds.call(lifecycle.start_workflow, 1, None, None, ("3",), rounds.now)
    rounds.step()
    assert [one.variables["CUDA_VISIBLE_DEVICES"] for one in rounds.running.values()] == ["3", ""]


def with_prefetched(rounds, *others, **keys):
    rounds.submit([sweep("a", 50), *others], slots=1, **keys)
    rounds.step()
    rounds.end("a_1", took=0.001).step()
    return list(rounds.prefetched)


def test_brief_jobs_are_claimed_ahead_as_pending(rounds):
    assert with_prefetched(rounds) == ["a_3", "a_4", "a_5"]
    assert rounds.job("a_3").status == "pending"


def test_long_jobs_are_not_claimed_ahead(rounds):
    rounds.submit([sweep("a", 50)], slots=1)
    rounds.step()
    rounds.end("a_1", took=1).step()
    assert not rounds.prefetched


def test_nothing_is_claimed_ahead_of_a_higher_priority_that_is_still_blocked(rounds):
    assert with_prefetched(rounds, job("urgent", priority=1, depends_on=["a_2"])) == []


def test_a_spare_that_is_handed_back_leaves_no_attempt(rounds):
    with_prefetched(rounds)
    rounds.prefetched.clear()
    rounds.step()
    assert (rounds.job("a_3").status, rounds.job("a_3").attempt_id) == ("ready", 1)
    assert rounds.db.execute("SELECT count(*) FROM attempts").fetchone() == (2,)


def test_a_cancel_takes_back_the_prefetched(rounds):
    with_prefetched(rounds)
    rounds.call(lifecycle.cancel, 1, None, rounds.now)
    rounds.step()
    assert not rounds.prefetched
    rounds.step()
    assert rounds.workflow().counts == {"running": 1, "completed": 1, "canceled": 48}


def with_followers(rounds, *others, **keys):
    rounds.submit([*chain("abcdefgh", timeout_secs=60), *others], **keys)
    rounds.step()
    assert rounds.end("a", took=0.001).step() == ["b"]
    return "".join(rounds.prefetched)


def test_a_chain_of_brief_jobs_is_claimed_ahead_but_stays_blocked(rounds):
    assert with_followers(rounds) == "cde"
    assert rounds.job("c").status == "blocked"
    rounds.prefetched.clear()
    rounds.end("b", 1).step()
    assert rounds.workflow().counts == {"completed": 1, "failed": 1, "canceled": 6}


@pytest.mark.parametrize(
    ("others", "keys", "claimed"),
    [
        ([job("fork", depends_on=["c"])], {}, "c"),
        ([job("urgent", depends_on=["h"], priority=1)], {}, ""),
        ([], {"actions": [action("on_jobs_complete", "x", jobs=["c"])]}, ""),
    ],
)
def test_a_chain_ends_where_something_else_may_come_first(rounds, others, keys, claimed):
    assert with_followers(rounds, *others, **keys) == claimed


def test_a_follower_that_is_canceled_takes_the_rest_with_it(rounds):
    with_followers(rounds)
    rounds.call(lifecycle.cancel, 1, rounds.job("d").id, rounds.now)
    rounds.step()
    rounds.step()
    assert rounds.workflow().counts == {"completed": 1, "running": 1, "blocked": 1, "canceled": 5}


def test_after_a_reboot_followers_are_lost_and_still_wait_their_turn(rounds):
    with_followers(rounds)
    rounds.db.execute("UPDATE attempts SET saw_reboot = 1 WHERE ended_at IS NULL")
    rounds.running.clear()
    rounds.prefetched.clear()
    rounds.db.execute("UPDATE jobs SET timeout_secs = NULL WHERE name = 'b'")
    assert rounds.step(120) == ["b"]
    assert (rounds.job("c").status, rounds.job("c").attempt_id) == ("blocked", 2)
    assert rounds.end("b").step() == ["c"]


def test_a_job_that_must_not_be_lost_is_no_follower(rounds):
    rounds.submit(chain("xyz", max_lost_attempts=0))
    rounds.step()
    assert rounds.end("x", took=0.001).step() == ["y"] and "z" not in rounds.prefetched


def test_a_follower_is_running_from_the_moment_that_the_job_before_it_ends(rounds):
    with_followers(rounds)
    rounds.end("b").running["c"] = rounds.prefetched.pop("c")
    rounds.step()
    assert rounds.job("c").status == "running"


def test_a_reset_stops_a_follower_that_has_started_unheard(rounds):
    with_followers(rounds)
    rounds.call(lifecycle.reset_jobs, 1, [rounds.job("b").id], "reset", rounds.now)
    rounds.end("b").running["c"] = rounds.prefetched.pop("c")
    rounds.step()
    assert rounds.running["c"].attempt_row_id in [
        stop.attempt_row_id for stop in rounds.orders.stop
    ]
    rounds.prefetched.clear()
    rounds.end("c").step()
    assert (rounds.job("c").status, rounds.end("b").step()) == ("blocked", ["c"])


def test_jobs_wait_for_the_action_that_their_readiness_fires(rounds):
    jobs = [job("a"), job("b", depends_on=["a"])]
    rounds.submit(jobs, actions=[action("on_jobs_ready", "x", jobs=["b"])])
    assert rounds.step() == ["a"]
    (hook,) = rounds.end("a").step()
    assert rounds.end(hook).step() == ["b"]


def test_on_jobs_ready_does_not_fire_for_jobs_that_were_canceled(rounds):
    jobs = [job("a"), job("b", depends_on=["a"])]
    rounds.submit(jobs, actions=[action("on_jobs_ready", "x", jobs=["b"])])
    rounds.step()
    assert rounds.end("a", 1).step() == []
    assert rounds.workflow().state == "done"


def test_a_supervisor_that_lost_the_lease_writes_nothing(rounds):
    rounds.submit([job("a")])
    assert rounds.call(lease.take, "1/1/other", rounds.now + 14, 15) is None
    assert rounds.call(lease.take, "1/1/other", rounds.now + 16, 15) == 2
    with pytest.raises(lease.LeaseLost):
        rounds.step()
    assert rounds.statuses() == {"a": "ready"}


def test_after_a_reboot_a_claim_without_a_record_counts_as_lost(rounds):
    rounds.submit([job("a", max_lost_attempts=0)])
    rounds.step()
    rounds.db.execute("UPDATE lease SET holder = '1/1/an-earlier-boot'")
    rounds.take_over()
    rounds.running.clear()
    assert rounds.step() == []
    assert (rounds.job("a").status, rounds.job("a").cause) == ("failed", "lost")


def test_a_plain_job_starts_beside_gpu_jobs_that_it_cannot_delay():
    with open_rounds(Machine(2, 1 << 30, ("0",))) as rounds:
        jobs = [sweep("gpu", 4, resource_requirements="r", priority=5), job("plain")]
        rounds.submit(jobs, **resources(r={"num_gpus": 1}))
        assert rounds.step() == ["gpu_1", "plain"]
        assert rounds.end("gpu_1").step() == ["gpu_2"]


def test_a_wide_job_is_overtaken_only_a_few_times():
    with open_rounds(Machine(2, 1 << 30)) as rounds:
        jobs = [job("first"), job("wide", resource_requirements="r"), sweep("small", 6)]
        rounds.submit(jobs, **resources(r={"num_cpus": 2}))
        order = rounds.step()
        while rounds.running:
            order += rounds.end(next(iter(rounds.running))).step()
        assert order[:4] == ["first", "small_1", "small_2", "wide"] and len(order) == 8
