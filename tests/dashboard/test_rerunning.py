"""The drawer reruns a job whose dependency failed only when it is told to twice."""

import pytest

from tests.support.specs import job

pytestmark = [pytest.mark.real, pytest.mark.xdist_group("browser")]


def test_a_rerun_past_a_failed_dependency_must_be_confirmed(screen, server):
    server.submit([job("build", "false"), job("upload", depends_on=["build"])])
    server.settle()
    screen.open("history?run=2")
    screen.press("Rerun")
    screen.sees("It was not rerun")
    screen.excuse("409")
    assert server.get("/runs/3").status_code == 404
    screen.confirm("Rerun anyway")
    screen.sees("Started run 3.")
    assert server.get("/runs/3").json()["rerun_of"] == 2
