import gc
import os
import shutil
from pathlib import Path

import pytest

from credcore.store import schema, session
from credcore.store.files import Warehouse
from tests.folder import Folder, simulated_files
from tests.mysql import (  # noqa: F401 - fixtures
    database,
    either_mysql,
    mariadb,
    mariadb_server,
    mysql,
    mysql_server,
)
from tests.postgres import postgres, postgres_cluster  # noqa: F401 - fixtures
from tests.server import server  # noqa: F401 - a fixture
from tests.unstored import Unstored
from tests.webhook import webhook  # noqa: F401 - a fixture

# No test talks to the developer's own Prefect server, or to anyone's analytics.
for name in [name for name in os.environ if name.startswith("PREFECT_")]:
    del os.environ[name]
os.environ |= {"PREFECT_SERVER_ANALYTICS_ENABLED": "false", "DO_NOT_TRACK": "1"}

SERVICES = ("server", "postgres", "mariadb", "mysql", "browser")  # These are fixtures.


def pytest_addoption(parser):
    parser.addoption("--kills", type=int, default=8, help="moments at which a run is killed")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A test that needs a server or a browser is a test of services, and shares it with the others."""
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        needs = [*item.fixturenames, *(p for p in parameters if isinstance(p, str))]
        if service := next((name for name in SERVICES if name in needs), None):
            item.add_marker(pytest.mark.services)
            item.add_marker(pytest.mark.xdist_group(service))


@pytest.fixture(scope="session", autouse=True)
def copy_empty_warehouses(tmp_path_factory):
    """Building the schema takes a fifth of a second, so this process does it once for each format."""
    create, folder = Warehouse._create, tmp_path_factory.mktemp("empty")

    def copy(warehouse):
        if not (empty := folder / f"{schema.latest_version()}.duckdb").exists():
            create(Warehouse(empty))
        warehouse.work.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(empty, warehouse.path)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Warehouse, "_create", copy)
        yield


@pytest.fixture(scope="session", autouse=True)
def run_lean():
    """DuckDB's threads and Python's search for garbage would take a fifth of the time on small books."""
    gc.freeze()
    gc.set_threshold(20_000)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(session._SETTINGS, "threads", 1)
        yield


@pytest.fixture
def folder(tmp_path, request):
    return (Unstored if request.node.get_closest_marker("unstored") else Folder)(tmp_path)


@pytest.fixture
def policies():
    return simulated_files()[0]


@pytest.fixture
def claims():
    return simulated_files()[1]


@pytest.fixture
def book(folder, policies, claims):
    """A small simulated book, configured but not yet loaded."""
    return folder.write(policies).write(claims, "claims.csv").configure()


@pytest.fixture(scope="session")
def priced_once(tmp_path_factory):
    policies, claims = simulated_files()
    folder = Folder(tmp_path_factory.mktemp("priced")).write(policies).write(claims, "claims.csv")
    folder.configure(premium={"profit": 0.1}).text("reprice")
    return folder.path


@pytest.fixture
def priced_book(priced_once, tmp_path):
    """A copy of the small simulated book, with one published run that has a profit of 10%."""
    return Folder(shutil.copytree(priced_once, tmp_path / "priced"))


@pytest.fixture(scope="session")
def real_data():
    if not os.environ.get("CREDCORE_DATA"):
        pytest.skip("CREDCORE_DATA does not name the folder of public data sets")
    return Path(os.environ["CREDCORE_DATA"]).absolute()
