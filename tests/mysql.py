"""A real MariaDB or MySQL on 127.0.0.1, in a folder of its own."""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import polars as pl
import pymysql
import pytest

from tests.folder import wait_for
from tests.postgres import PASSWORD, Restartable
from tests.server import free_port


class Server(Restartable):
    """Its default character set and its SQL mode are the lax ones of an old installation."""

    def __init__(self, program, folder):
        self.folder, self.port = folder, free_port()
        self.is_mariadb = program.name == "mariadbd"
        self.options = ["--no-defaults", f"--datadir={folder / 'data'}"]
        self.options += ["--user=root"] * (os.geteuid() == 0)
        self.program = program

    def initialise(self):
        tool = shutil.which("mariadb-install-db")
        command = [tool, *self.options, "--skip-test-db", "--innodb-log-file-size=8M"]
        if not self.is_mariadb:
            command = [self.program, *self.options, "--initialize-insecure"]
        subprocess.run(command, check=True, capture_output=True)
        (self.folder / "init.sql").write_text(
            f"create user if not exists pricing@'127.0.0.1' identified by '{PASSWORD}';\n"
            "grant all on *.* to pricing@'127.0.0.1' with grant option;\n"
        )

    def start(self):
        settings = [
            *("--bind-address=127.0.0.1", f"--port={self.port}", "--skip-name-resolve"),
            *(f"--socket={self.folder / 'socket'}", f"--init-file={self.folder / 'init.sql'}"),
            *("--character-set-server=latin1", "--sql-mode=", "--default-time-zone=+00:00"),
            *("--innodb-flush-log-at-trx-commit=0", f"--log-error={self.folder / 'log'}"),
            *(
                ["--innodb-log-file-size=8M"]
                if self.is_mariadb
                else ["--mysqlx=off", "--skip-log-bin"]
            ),
        ]
        command, env = (
            [self.program, *self.options, *settings],
            os.environ | {"TZ": "America/New_York"},
        )
        self.process = subprocess.Popen(command, env=env, stderr=subprocess.DEVNULL)

        def is_up():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            with suppress(pymysql.OperationalError):
                return MySQL(self, "mysql").sql("select 1")

        wait_for(is_up)

    def stop(self):
        self.process.terminate()
        self.process.wait()

    def new_database(self):
        name = f"book_{uuid.uuid4().hex[:8]}"
        MySQL(self, "mysql").sql(f"create database {name}")
        return MySQL(self, name)


class MySQL(NamedTuple):
    """One database."""

    cluster: Server
    name: str

    def url(self, password="${DB_PASSWORD}", user="pricing", scheme="mysql+pymysql"):
        return f"{scheme}://{user}:{password}@127.0.0.1:{self.cluster.port}/{self.name}"

    def connect(self, autocommit=True):
        """A test's own statements quote names as the other databases do."""
        place = {"host": "127.0.0.1", "port": self.cluster.port, "database": self.name}
        login = {"user": "pricing", "password": PASSWORD, "sql_mode": "ANSI_QUOTES"}
        return pymysql.connect(**place, **login, autocommit=autocommit)

    def sql(self, statement):
        with self.connect() as connection, connection.cursor() as cursor:
            cursor.execute(statement)
            return list(cursor.fetchall()) if cursor.description else None

    def write(self, frame, table):
        kinds = {pl.Float64: "double", pl.Int64: "bigint", pl.Int32: "int", pl.Date: "date"}
        kinds[pl.Datetime("us")] = "timestamp null"
        columns = ", ".join(f'"{c}" {kinds.get(t, "text")}' for c, t in frame.schema.items())
        name = '"' + table.replace('"', '""') + '"'
        with self.connect() as connection, connection.cursor() as cursor:
            cursor.execute(f"drop table if exists {name}")
            cursor.execute(f"create table {name} ({columns})")
            places = ", ".join(["%s"] * frame.width)
            insert = f"insert into {name.replace('%', '%%')} values ({places})"
            cursor.executemany(insert, frame.rows())
        return self


@contextmanager
def running(program, advice):
    if not program:
        pytest.skip(advice)
    with tempfile.TemporaryDirectory() as folder:
        server = Server(Path(program), Path(folder))
        server.initialise()
        server.start()
        try:
            yield server
        finally:
            server.stop()


@pytest.fixture(scope="session")
def mariadb_server():
    program = shutil.which("mariadbd") or shutil.which("mariadbd", path="/usr/sbin")
    with running(
        program, "MariaDB is not installed (on Debian: apt-get install mariadb-server)"
    ) as own:
        yield own


@pytest.fixture(scope="session")
def mysql_server():
    with running(
        os.environ.get("CREDCORE_MYSQLD"), "CREDCORE_MYSQLD does not name MySQL's mysqld"
    ) as own:
        yield own


@pytest.fixture
def mariadb(mariadb_server, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    return mariadb_server.new_database()


@pytest.fixture
def mysql(mysql_server, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    return mysql_server.new_database()


@pytest.fixture(params=["mariadb", "mysql"])
def either_mysql(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(params=["postgres", "mariadb", "mysql"])
def database(request):
    """Each kind of server."""
    return request.getfixturevalue(request.param)
