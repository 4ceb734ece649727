"""The whole policy for calling things that fail. Nothing here knows of jobs or SQL.

    policy.admit(circuit, load, now)     # Go | Probe | Wait | Refuse
    policy.classify(outcome)             # A ClassifiedError, or None for a success
    policy.decide(error, attempts, now)  # Retry | FallBack | GiveUp
    policy.record(circuit, error, now)   # The circuit afterwards
    policy.divert(is_open)               # FallBack, for a call whose circuit is open
    policy.observe(window, ...)          # The recent calls afterwards
    policy.record_check(circuit, ...)    # The circuit after a health check
    await call(policy, function)         # All of these in a loop, for work that is not a job

The planner calls all but the last inside its transaction. `sources` builds policies from what users
write. `hosts` decides whether a host is to blame for what fails on it.
"""

from resilience.admission import Go, Load, Probe, Refuse, Wait
from resilience.breaker import BreakerPolicy, Circuit, CircuitOpen
from resilience.calling import CircuitStore, call, call_blocking
from resilience.classes import ClassifiedError
from resilience.policy import Policy
from resilience.retry import (
    FOREVER,
    Attempts,
    Budget,
    FallBack,
    GiveUp,
    Retry,
    RetryPolicy,
    RetryRule,
)
from resilience.window import Window

__all__ = [
    "FOREVER",
    "Attempts",
    "BreakerPolicy",
    "Budget",
    "Circuit",
    "CircuitOpen",
    "CircuitStore",
    "ClassifiedError",
    "FallBack",
    "GiveUp",
    "Go",
    "Load",
    "Policy",
    "Probe",
    "Refuse",
    "Retry",
    "RetryPolicy",
    "RetryRule",
    "Wait",
    "Window",
    "call",
    "call_blocking",
]
