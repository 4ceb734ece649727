"""The crash test that other tools take too counts rightly, and orch passes its short form."""

from tests.support.crash_trial import OrchRun, take_trial, tally

JOURNAL = """start 1 11
end 1 11
start 2 12
start 3 13
start 4 14
start 5 15
kill - -
end 2 12
end 3 13
end 4 14
start 3 16
end 3 16
"""


def test_each_kind_of_harm_is_counted():
    # Job 2 is adopted, 3 runs again, 4 ends unseen, 5 dies but is reported, and 6 never starts.
    assert tally(JOURNAL, 6, succeeded={1, 2, 3, 5}) == {
        "kills": 1,
        "lost": 2,
        "repeated": 1,
        "unwatched": 2,
        "reported done": 4,
        "falsely reported": 1,
    }


def test_orch_comes_to_no_harm(orch):
    tool = OrchRun(orch, 60)
    counts = take_trial(tool, kills=2)
    assert counts.pop("kills") == 2 and counts.pop("reported done") == 60
    assert set(counts.values()) == {0}
