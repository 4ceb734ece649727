import pytest

from tests.support.cluster import open_cluster


@pytest.fixture(scope="session")
def running_cluster():
    with open_cluster() as cluster:
        yield cluster


@pytest.fixture
def cluster(running_cluster, orch):
    """The cluster, with `orch` on its login host. A test that uses this is marked `real`."""
    running_cluster.log_in(orch)
    orch.settings("[server]\nhost = '0.0.0.0'\n[slurm]\npoll_secs = 0.5")
    yield running_cluster
    orch.close()  # First, so that nothing asks for more nodes.
    running_cluster.clear()
