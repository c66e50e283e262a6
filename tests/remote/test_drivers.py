"""What differs between drivers, and between the versions of SQLAlchemy that are allowed."""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from pydantic import SecretStr

from credcore.errors import Unreachable
from credcore.remote.database import Database
from tests.folder import wait_for
from tests.mysql import MySQL
from tests.remote.test_deliveries import billed, published, to
from tests.remote.test_sources import from_file, motor  # noqa: F401 - a fixture
from tests.server import free_port


@pytest.fixture
def others(monkeypatch):
    """A process that the test starts has other drivers, and SQLAlchemy 2.0.30."""
    if not (folder := Path(sys.prefix) / "clients" / "drivers").exists():
        pytest.skip("The other drivers are installed by make test-services")
    monkeypatch.setenv("PYTHONPATH", str(folder))


def test_a_deadlock_is_worth_another_try(database, tmp_path):
    database.sql("create table t (id int primary key, n int)")
    database.sql("insert into t values (1, 0), (2, 0), (3, 0)")
    own = Database(SecretStr(database.url()), "[publish]", tmp_path, lock_timeout=30)
    waiting = (
        "select 1 from information_schema.processlist where info like 'update t%'"
        if isinstance(database, MySQL)
        else "select 1 from pg_locks where not granted"
    )

    def ours():
        with own.connect("failed") as connection:
            connection.exec_driver_sql("update t set n = 1 where id = 1")
            connection.exec_driver_sql("update t set n = 1 where id = 2")

    # MySQL gives up the smaller transaction, and PostgreSQL the one that has waited longer.
    with database.connect(autocommit=False) as theirs, ThreadPoolExecutor() as pool:
        theirs.cursor().execute("update t set n = 2 where id >= 2")
        attempt = pool.submit(ours)
        wait_for(
            lambda: database.sql(waiting + " and info like '%2'" * isinstance(database, MySQL))
        )
        theirs.cursor().execute("update t set n = 2 where id = 1")
        with pytest.raises(Unreachable, match=r"(?i)deadlock"):
            attempt.result()


@pytest.mark.services
@pytest.mark.parametrize("scheme", ["mysql+mysqlconnector", "postgresql+pg8000", "mssql+pymssql"])
def test_a_refused_connection_is_no_fault_of_the_input(folder, others, scheme):
    url = f"{scheme}://pricing:s3cret@127.0.0.1:{free_port()}/book"
    result = folder.configure({"path": None, "url": url, "table": "motor"}).spawn("ingest")
    assert (result.code, "that the database is up" in result.err) == (1, True), result.err


@pytest.mark.services
@pytest.mark.parametrize(
    ("server", "scheme"), [("mariadb", "mysql+mysqlconnector"), ("postgres", "postgresql+pg8000")]
)
def test_a_wrong_password_is_a_fault_of_the_input(folder, others, request, server, scheme):
    database = request.getfixturevalue(server)
    folder.configure(motor(database, url=database.url("wr0ng", scheme=scheme)))
    result = folder.spawn("ingest")
    assert (result.code, "Check the user" in result.err) == (2, True), result.err


@pytest.mark.services
def test_psycopg2s_bytes_are_bytes(folder, postgres, others, policies):
    postgres.write(policies, "motor")
    query = "select *, decode(md5(contract), 'hex') as id from motor"
    url = postgres.url(scheme="postgresql+psycopg2")
    folder.configure(motor(postgres, url=url, query=query, contract="id"))
    assert folder.spawn("reprice").code == 0
    ids = postgres.sql("select distinct md5(contract)::uuid::text from motor order by 1")
    assert folder.premiums().select("contract").rows() == ids


WITHOUT_PSYCOPG2 = """
import sys, sqlalchemy
from credcore.cli import main
sys.modules["psycopg2"] = None
assert sqlalchemy.__version__ == "2.0.30"
sys.exit(main(["reprice", "--direct"]) or main(["reprice", "--direct"]) or main(["check"]))
"""


@pytest.mark.services
@pytest.mark.parametrize(
    ("server", "scheme"), [("postgres", "postgresql"), ("mariadb", "mysql"), ("mariadb", "mariadb")]
)
def test_a_url_without_a_driver_needs_only_the_extra(
    folder,
    others,
    request,
    policies,
    from_file,  # noqa: F811
    server,
    scheme,
):
    database = request.getfixturevalue(server).write(policies, "motor")
    url = database.url(scheme=scheme)
    folder.configure(motor(database, url=url), publish=to(database, url=url))
    folder.python(WITHOUT_PSYCOPG2)
    assert folder.premiums().equals(from_file)
    assert billed(database) == published(folder)
