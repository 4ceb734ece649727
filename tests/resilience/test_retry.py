from resilience.retry import RetryPolicy

POLICY = RetryPolicy(max_attempts=3, initial_backoff_ms=500, max_backoff_ms=5000)


def test_the_delay_doubles_up_to_its_cap():
    assert [POLICY.delay(n) for n in range(1, 7)] == [0.5, 1, 2, 4, 5, 5]


def test_attempt_2000_waits_the_cap_without_overflow():
    assert POLICY.delay(2000) == 5


def test_the_first_attempt_counts():
    assert [POLICY.is_spent(n) for n in (1, 2, 3)] == [False, False, True]
