import json

import pytest

from config.settings import Settings
from orchestrator.actors.agent import interpret
from protocol.messages import Outcome, Reply
from protocol.status import Cause

GOOD = {"request_id": "r", "status": "success", "code": 0}


def read(text, exit_code=0, settings=None):
    cause = Cause.UNKNOWN if exit_code else None
    text = json.dumps(text) if isinstance(text, dict) else text
    outcome = Outcome(1, 0, 1, exit_code, cause, reply=Reply("a", "r", text))
    return interpret(settings or Settings(), outcome)


def test_success_needs_both_the_status_and_the_code_and_ignores_unknown_keys():
    assert read(GOOD | {"result": {"data": 5, "x": 1}, "y": 2}).result.data == 5
    assert read(GOOD).cause is None
    assert read(GOOD | {"code": 1}).cause is read(GOOD | {"status": "error"}).cause is Cause.UNKNOWN


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        (399, "backend_failure"),
        (400, "invalid_request"),
        (429, "invalid_request"),
        (499, "invalid_request"),
        (500, "backend_failure"),
        (501, "action_not_supported"),
        (504, "timeout"),
        (-1, "backend_failure"),
        (2**63, "backend_failure"),
    ],
)
def test_codes_fall_into_classes(code, expected):
    assert read(GOOD | {"status": "error", "code": code}).agent_error.code == expected


@pytest.mark.parametrize(
    "text",
    ["", "hello", "[]", "[" * 9999, {"status": "success"}, GOOD | {"request_id": "another"}],
    ids=range(6),
)
def test_a_reply_that_is_malformed_or_for_another_request_is_a_backend_failure(text):
    assert read(text).agent_error.code == "backend_failure"


def test_a_non_zero_exit_is_a_backend_failure_whatever_was_written():
    assert read(GOOD, exit_code=3).agent_error.code == "backend_failure"


def test_a_secret_in_an_error_is_masked():
    reply = GOOD | {"code": 401, "error": {"message": "bad key sk-123456"}}
    found = read(reply, settings=Settings(secrets=frozenset({"sk-123456"})))
    assert found.error == found.agent_error.message == "bad key ********"
