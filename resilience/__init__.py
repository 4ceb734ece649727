"""The whole policy for calling things that fail. Nothing here knows of jobs or SQL.

    policy.admit(circuit, load, now)     # Go | Probe | Wait | Refuse
    policy.classify(outcome)             # A ClassifiedError, or None for a success
    policy.decide(error, attempts, now)  # Retry | GiveUp
    policy.record(circuit, error, now)   # The circuit afterwards
    await call(policy, function)         # All of these in a loop, for work that is not a job

The planner calls the first four inside its transaction. `sources` builds policies from what users
write.
"""

from resilience.admission import Go, Load, Probe, Refuse, Wait
from resilience.breaker import BreakerPolicy, Circuit, CircuitOpen
from resilience.calling import CircuitStore, call, call_blocking
from resilience.classes import ClassifiedError
from resilience.policy import Policy
from resilience.retry import FOREVER, Attempts, Budget, GiveUp, Retry, RetryPolicy, RetryRule

__all__ = [
    "FOREVER",
    "Attempts",
    "BreakerPolicy",
    "Budget",
    "Circuit",
    "CircuitOpen",
    "CircuitStore",
    "ClassifiedError",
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
    "call",
    "call_blocking",
]
