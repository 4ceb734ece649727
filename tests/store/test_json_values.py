"""Values that Python takes for equal, such as 1, 1.0 and True, stay different in the store."""

import pytest

from orchestrator.store import lifecycle
from orchestrator.store.db.rows import column
from orchestrator.store.graph import lineage
from orchestrator.store.graph.creating import rewrite_workflow
from tests.support.specs import graph_of, job


def call(name, **keys):
    return {"name": name, "python": "m:f", **keys}


@pytest.mark.parametrize("key", ["args", "kwargs", "for_each"])
def test_neighbouring_jobs_keep_their_own_values(rounds, key):
    values = [{"x": one} if key == "kwargs" else [one] for one in (1, True, 1.0)]
    rounds.submit([call(f"j{n}", **{key: value}) for n, value in enumerate(values)])
    sql = f"""SELECT type FROM jobs j, json_each(policy, '$.{key}')
        WHERE added_by IS NULL ORDER BY j.id"""
    assert column(rounds.db, sql) == ["integer", "true", "real"]


def test_an_edit_of_an_arguments_type_changes_the_definition(rounds):
    def after_edit(**kwargs):
        rounds.call(rewrite_workflow, 1, graph_of([call("a", kwargs=kwargs)]), rounds.now)
        return lineage.definitions(rounds.db, 1)

    rounds.submit([call("a")])
    assert after_edit(x=1, y=2) == after_edit(y=2, x=1) != after_edit(x=True, y=2)


def test_an_edit_of_an_items_type_removes_the_copies(rounds):
    rounds.submit([job("a", for_each=[0, 1])])
    edited = graph_of([job("a", for_each=[False, True])])
    rounds.call(lifecycle.remove_copies_before_edit, 1, edited)
    assert list(rounds.statuses()) == ["a"]
