import pytest

from credcore.compute.cluster import workers_for


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    with workers_for("local", tmp_path_factory.mktemp("scratch")) as workers:
        yield workers
