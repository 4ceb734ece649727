import pytest

from config.settings import Triage
from orchestrator.recovery.grouping import hint, likeness
from orchestrator.recovery.prompts import read_verdicts


def group(*lines, name="job"):
    return likeness(name, 1, list(lines)).group


@pytest.mark.parametrize(
    ("one", "other"),
    [
        (
            "Connection refused to 10.0.0.1:443 after 3.5s",
            "Connection refused to 10.9.8.7:80 after 12s",
        ),
        ("cannot open /data/a/x.csv", "cannot open ../b/y.json"),
        ("FileNotFoundError: 'alpha.csv'", "FileNotFoundError: 'beta.csv'"),
        (
            "error in 550e8400-e29b-41d4-a716-446655440000",
            "error in f47ac10b-58cc-4372-a567-0e02b2c3d479",
        ),
        ("fatal: node-17 at 0xdeadbeef", "fatal: gpu4 at 0x7f"),
    ],
)
def test_numbers_paths_and_ids_do_not_split_a_group(one, other):
    assert group("loading red", one, "bye") == group("loading blue", other, "bye")


def test_different_errors_stay_apart_though_they_end_alike():
    assert group("KeyError: 1", "Exiting.") != group("Connection refused", "Exiting.")
    assert group("KeyError", "Error: see above") != group("EIO", "Error: see above")
    assert group("alpha broke", name="alpha") == group("beta broke", name="beta")


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        (["curl: connection refused"], "transient"),
        (["Connection refused", "SyntaxError: invalid syntax"], "permanent"),
        (["EIO"], "transient"),
        (["old MacDonald: EIEIO, and a timeout"], "unknown"),
        (["KeyError: licence server is busy"], "transient"),
    ],
)
def test_hints_come_from_the_patterns_and_the_users_own_come_first(lines, expected):
    assert hint(lines, Triage(transient_patterns=("licen[cs]e server",))) == expected


def test_verdicts_are_found_inside_prose_and_fences():
    (found,) = read_verdicts('Sure [1]:\n```json\n[{"group": "ab", "action": "fail"}]\n```')
    assert (found.group, found.action) == ("ab", "fail")
    assert read_verdicts('[{"action": "delete"}]') is None
