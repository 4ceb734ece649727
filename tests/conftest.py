import signal

import pytest
from hypothesis import HealthCheck, settings

from tests.support.orch import Orch
from tests.support.rounds import open_rounds
from tests.support.service import Server

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and the programs that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture
def rounds():
    with open_rounds() as rounds:
        yield rounds


@pytest.fixture
def server(orch):
    with Server(orch) as server:
        yield server


@pytest.fixture
def orch(tmp_path):
    orch = Orch(tmp_path)
    yield orch
    orch.close()
