"""Sorts failures into error classes, and says which classes are worth another attempt."""

from msgspec import Struct

from protocol.agents import ErrorClass
from protocol.ai_runs import Ending
from protocol.messages import Outcome
from protocol.status import Cause

_BY_CODE = {501: ErrorClass.ACTION_NOT_SUPPORTED, 504: ErrorClass.TIMEOUT}
_BY_CAUSE = {Cause.TIMEOUT: ErrorClass.TIMEOUT, Cause.LOST: ErrorClass.IO}


class ClassifiedError(Struct, frozen=True):
    """A failure's class, with the details that a retry rule can match on."""

    error_class: ErrorClass
    cause: Cause = Cause.UNKNOWN
    exit_code: int | None = None
    stderr_tail: str = ""
    retry_after_ms: float | None = None  # How long the service asked its caller to wait.
    is_usage_limit: bool = False
    spares_health: bool = False  # It is the caller's slip, and says nothing of the service.
    resets_at: float | None = None  # When the service said that its usage limit ends.


def classify_outcome(outcome: Outcome) -> ClassifiedError | None:
    """Return an attempt's error, or None if it succeeded or a person stopped it."""
    cause, answered = outcome.cause, outcome.agent_error
    if cause is None or cause in (Cause.CANCELED, Cause.INTERRUPTED):
        return None
    error_class = _BY_CAUSE.get(cause, ErrorClass.BACKEND_FAILURE)
    if outcome.ending in (Ending.NEEDS_A_PERSON, Ending.CHECK_FAILED):
        error_class = ErrorClass.INVALID_REQUEST
    return ClassifiedError(
        answered.code if answered else error_class,
        cause,
        outcome.exit_code,
        outcome.stderr_tail,
        answered.retry_after_ms if answered else None,
        outcome.met_usage_limit,
        outcome.spares_health,
        outcome.resets_at,
    )


def class_of(code: int) -> ErrorClass:
    """Return the class of the code in an agent's response."""
    if 400 <= code <= 499:
        return ErrorClass.INVALID_REQUEST
    return _BY_CODE.get(code, ErrorClass.BACKEND_FAILURE)


def may_fall_back(error: ClassifiedError) -> bool:
    """Return whether another service should get the request. A lost one may have taken effect."""
    return is_retryable(error.error_class) and not (
        error.spares_health or error.cause is Cause.LOST
    )


def is_retryable(error_class: ErrorClass) -> bool:
    """Return whether the same request could succeed another time."""
    return error_class not in (ErrorClass.INVALID_REQUEST, ErrorClass.ACTION_NOT_SUPPORTED)
