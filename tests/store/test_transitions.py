"""Statuses change only in store/lifecycle, and only as its tables allow."""

import ast
import re
from itertools import product

import pytest

from orchestrator.store import lifecycle
from orchestrator.store.lifecycle.transitions import (
    JOB_TRANSITIONS,
    JobEvent,
    WorkflowEvent,
    move_jobs,
    move_workflows,
)
from protocol.status import FINAL, UNREADY, UNSUCCESSFUL, JobStatus, WorkflowState
from tests.support.manual import ROOT
from tests.support.specs import job

SOURCE = sorted((ROOT / "orchestrator").rglob("*.py"))
WRITES_A_STATUS = re.compile(
    r"""UPDATE\s+(OR\s+\w+\s+)?(jobs|workflows)\b(?:(?!\bWHERE\b|;).)*?(SET|,)\s*\(?(status|state)\b
    | INTO\s+(jobs|workflows)\s*(VALUES|SELECT|\([^)]*\b(status|state)\b)
    | insert\(\w+,\s*'(jobs|workflows)'.*\b(status|state)=""",
    re.VERBOSE | re.DOTALL,
)
COMPARES_A_NOTE = re.compile(
    r"""\bnote['"\]]*\s*(==|!=|\bin\s*[({\[]|\bnot\ in\b|\.(starts|ends)with|(IS|LIKE|GLOB|IN)\b)
    | (WHERE|AND|OR|WHEN)\s+\(?(\w+\.)?note\s*=""",
    re.VERBOSE,
)


def status_writes(code):
    kinds = ast.Constant | ast.JoinedStr | ast.Call
    texts = (ast.unparse(node) for node in ast.walk(ast.parse(code)) if isinstance(node, kinds))
    return [text for text in texts if WRITES_A_STATUS.search(text.replace("\\n", " "))]


def test_no_other_module_and_no_trigger_writes_a_status():
    writers = {path.parent.name for path in SOURCE if status_writes(path.read_text())}
    assert writers == {"lifecycle"}
    assert not WRITES_A_STATUS.search((ROOT / "orchestrator/store/schema.sql").read_text())


@pytest.mark.parametrize(
    "code",
    [
        'db.execute("UPDATE jobs SET status = 5")',
        'sql = f"""UPDATE jobs SET note = ?,\n status = {READY} WHERE id = ?"""',
        """db.execute("UPDATE workflows AS w SET state = 'done'")""",
        'insert(db, "jobs", name=name, status=2)',
        'db.execute("INSERT INTO jobs (name, status) VALUES (?, ?)")',
    ],
)
def test_that_check_sees_each_way_of_writing_one(code):
    assert status_writes(code)


def test_nothing_compares_a_note():
    assert COMPARES_A_NOTE.search("job.note != text") and COMPARES_A_NOTE.search("AND j.note = ?")
    paths = [*SOURCE, ROOT / "orchestrator/store/schema.sql"]
    assert [path.name for path in paths if COMPARES_A_NOTE.search(path.read_text())] == []


@pytest.mark.parametrize("event", JobEvent)
def test_an_event_makes_the_moves_of_its_row_and_no_other(rounds, event):
    rounds.submit([job("a")])
    made = set()
    for source, target in product(JobStatus, JobStatus):
        rounds.db.execute("UPDATE jobs SET status = ?", (source,))
        try:
            move_jobs(rounds.db, event, target, "1")
            made.add((source, rounds.job("a").job_status))
        except lifecycle.IllegalTransition:
            assert rounds.job("a").job_status is source
    assert made == set(product(*JOB_TRANSITIONS[event]))


def test_one_illegal_row_stops_the_whole_statement(rounds):
    rounds.submit([job("a"), job("b", depends_on=["a"])])
    with pytest.raises(lifecycle.IllegalTransition, match="CLAIM"):
        move_jobs(rounds.db, JobEvent.CLAIM, JobStatus.PENDING, "1")
    assert rounds.statuses() == {"a": "ready", "b": "blocked"}
    with pytest.raises(lifecycle.IllegalTransition, match="GIVE_UP"):
        rounds.call(lifecycle.give_up, 1, "no", rounds.now)
    with pytest.raises(lifecycle.IllegalTransition, match="REOPEN"):
        move_workflows(rounds.db, WorkflowEvent.REOPEN, WorkflowState.PAUSED, "1")


def test_the_numbers_in_the_triggers_agree_with_the_named_sets(rounds):
    rounds.submit([job("a"), job("b", depends_on=["a"])])
    for status in (one for pair in product(JobStatus, JobStatus) for one in pair):
        rounds.db.execute("UPDATE jobs SET status = ? WHERE name = 'a'", (status,))
        counts = rounds.db.execute("SELECT unready, unfinished, failed FROM barriers").fetchone()
        assert counts == (status in UNREADY, status not in FINAL, status in UNSUCCESSFUL)
