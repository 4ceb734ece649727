import time

import pytest
import trio

import resilience
from config.settings import Gate
from config.settings import Retry as RetrySetting
from protocol.agents import AgentError, ErrorClass
from protocol.messages import Outcome
from protocol.status import Cause
from resilience import (
    Attempts,
    BreakerPolicy,
    Budget,
    Circuit,
    CircuitOpen,
    ClassifiedError,
    GiveUp,
    Go,
    Load,
    Policy,
    Probe,
    Refuse,
    RetryPolicy,
    RetryRule,
    Wait,
    sources,
)

DOWN = ClassifiedError(ErrorClass.BACKEND_FAILURE)
THRICE = (RetryRule(RetryPolicy(3, 1_000, 60_000)),)


class InMemory:
    circuit = Circuit()

    async def read(self):
        return self.circuit

    async def update(self, change):
        self.circuit = change(self.circuit)


def test_admit_gives_each_of_its_four_answers():
    policy = sources.for_circuit("db", Gate(max_concurrency=2, rate_per_minute=6))
    is_open = Circuit(3, open_until=100)
    assert policy.admit(Circuit(), Load(1), 50) == Go(next_start_at=60)
    assert policy.admit(Circuit(), Load(2), 50) == Wait(None, "db is at its max_concurrency of 2")
    assert policy.admit(Circuit(), Load(next_start_at=55), 50).until == 55
    assert policy.admit(is_open, Load(), 50).until == 100
    assert isinstance(policy.admit(is_open, Load(can_wait=False), 50), Refuse)
    assert isinstance(policy.admit(is_open, Load(), 100), Probe)
    assert isinstance(policy.admit(is_open, Load(1, is_probing=True), 100), Wait)


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        (Outcome(1, 0, 1, 0), None),
        (Outcome(1, 0, 1, 143, Cause.CANCELED), None),
        (Outcome(1, 0, 1, 1, Cause.UNKNOWN), "backend_failure"),
        (Outcome(1, 0, 1, 152, Cause.TIMEOUT), "timeout"),
        (Outcome(1, 0, 1, None, Cause.LOST), "io"),
        (Outcome(1, 0, 1, 1, Cause.UNKNOWN, agent_error=AgentError("internal", "")), "internal"),
        (ConnectionError(), "io"),
        (KeyError(), None),
    ],
)
def test_classify(outcome, expected):
    error = Policy(failures=(OSError,)).classify(outcome)
    assert (error and error.error_class) == expected


def test_decide_backs_off_honours_retry_after_and_says_what_was_spent():
    policy = sources.for_job(3, [sources.own_rule(RetrySetting())], [])
    assert [policy.decide(DOWN, Attempts(own=n), 10).not_before for n in (0, 1)] == [10.5, 11]
    assert policy.decide(DOWN, Attempts(own=2), 10) == GiveUp((Budget.OWN,))
    assert policy.decide(ClassifiedError(ErrorClass.INVALID_REQUEST), Attempts(), 0) == GiveUp(())
    asks_for_a_day = ClassifiedError(ErrorClass.IO, retry_after_ms=86_400_000)
    assert policy.decide(asks_for_a_day, Attempts(), 0).delay == 60


def test_ordinary_retries_never_repeat_a_lost_attempt():
    policy = sources.for_job(0, [sources.own_rule(RetrySetting())], [])
    lost = ClassifiedError(ErrorClass.IO, Cause.LOST)
    assert policy.decide(lost, Attempts(), 0) == GiveUp((Budget.LOST,))


async def test_call_times_out_and_retries_with_backoff(autojump_clock):
    starts = []

    async def slow_then_broken_then_fine():
        starts.append(trio.current_time())
        if len(starts) == 1:
            await trio.sleep_forever()
        if len(starts) == 2:
            raise ConnectionError
        return "fine"

    policy = Policy(timeout_secs=10, retries=THRICE, failures=(OSError,))
    assert await resilience.call(policy, slow_then_broken_then_fine) == "fine"
    assert starts == [0, 11, 13]


async def test_call_counts_once_opens_refuses_and_closes_again(autojump_clock):
    calls, stored = [], InMemory()

    async def work(error=ConnectionError):
        calls.append(error)
        if error:
            raise error

    policy = Policy(retries=THRICE, breaker=BreakerPolicy(2, 3_600_000), failures=(OSError,))
    for expected in (ConnectionError, ConnectionError, CircuitOpen):
        with pytest.raises(expected):
            await resilience.call(policy, work, circuit=stored)
    assert (len(calls), stored.circuit.consecutive_failures) == (6, 2)
    stored.circuit = Circuit(2, open_until=time.time() - 1)
    await resilience.call(policy, lambda: work(None), circuit=stored)
    assert stored.circuit.health == "healthy"


async def test_a_bug_or_a_cancellation_is_neither_retried_nor_counted(autojump_clock):
    policy, stored = Policy(retries=THRICE, breaker=BreakerPolicy(1, 1_000)), InMemory()

    async def buggy():
        raise KeyError

    with pytest.raises(KeyError):
        await resilience.call(policy, buggy, circuit=stored)
    with trio.move_on_after(5):
        await resilience.call(policy, trio.sleep_forever, circuit=stored)
    assert (trio.current_time(), stored.circuit) == (5, Circuit())
