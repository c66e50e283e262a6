"""A real PostgreSQL on 127.0.0.1, in a folder of its own."""

import os
import shutil
import subprocess
import tempfile
import uuid
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import polars as pl
import psycopg
import pytest
import sqlalchemy as sa
from psycopg.sql import SQL, Identifier

from tests.server import free_port

PASSWORD = "s3cret-p@ss/w0rd#%"


class Restartable:
    @contextmanager
    def stopped(self):
        self.stop()
        try:
            yield
        finally:
            self.start()


class Cluster(Restartable):
    def __init__(self, programs, folder):
        self.programs, self.folder, self.port = programs, folder, free_port()

    def call(self, program, *arguments):
        user = "postgres" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
        command = [self.programs / program, "-D", self.folder / "data", *arguments]
        subprocess.run(command, user=user, cwd=self.folder, check=True, stdout=subprocess.DEVNULL)

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -k '' -c fsync=off"
        self.call("pg_ctl", "start", "-l", self.folder / "log", "-o", options)

    def stop(self):
        self.call("pg_ctl", "stop", "-m", "fast")

    def new_database(self):
        name = f"book_{uuid.uuid4().hex[:8]}"
        Postgres(self, "postgres").sql(f"create database {name}")
        return Postgres(self, name)


class Postgres(NamedTuple):
    """One database."""

    cluster: Cluster
    name: str

    def url(self, password="${DB_PASSWORD}", user="pricing", scheme="postgresql+psycopg"):
        return f"{scheme}://{user}:{password}@127.0.0.1:{self.cluster.port}/{self.name}"

    def engine(self):
        return sa.create_engine(sa.make_url(self.url()).set(password=PASSWORD))

    def connect(self, autocommit=True):
        place = {"host": "127.0.0.1", "port": self.cluster.port, "dbname": self.name}
        return psycopg.connect(**place, user="pricing", password=PASSWORD, autocommit=autocommit)

    def sql(self, statement):
        with self.connect() as connection:
            cursor = connection.execute(statement)
            return cursor.fetchall() if cursor.description else None

    def write(self, frame, table):
        kinds = {pl.Float64: "float8", pl.Int64: "bigint", pl.Int32: "int", pl.Date: "date"}
        columns = ", ".join(f'"{c}" {kinds.get(t, "text")}' for c, t in frame.schema.items())
        with self.connect() as connection:
            name = Identifier(table)
            connection.execute(SQL("drop table if exists {}").format(name))
            connection.execute(SQL("create table {} ({})").format(name, SQL(columns)))
            with connection.cursor().copy(SQL("copy {} from stdin csv").format(name)) as copy:
                copy.write(frame.write_csv(include_header=False))
        return self


@contextmanager
def running_cluster():
    found = [*sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb")), shutil.which("initdb")]
    if not (initdb := next(filter(None, found), None)):
        pytest.skip("PostgreSQL is not installed (on Debian: apt-get install postgresql)")
    with tempfile.TemporaryDirectory() as name:
        cluster = Cluster(Path(initdb).resolve().parent, folder := Path(name))
        (folder / "password").write_text(PASSWORD)
        if os.geteuid() == 0:
            shutil.chown(folder, "postgres")
        login = ["-U", "pricing", "-A", "scram-sha-256", "--pwfile", folder / "password"]
        cluster.call("initdb", *login, "--no-sync", "--no-locale", "-E", "utf8")
        cluster.start()
        try:
            yield cluster
        finally:
            cluster.stop()


@pytest.fixture(scope="session")
def postgres_cluster():
    with running_cluster() as cluster:
        yield cluster


@pytest.fixture
def postgres(postgres_cluster, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    return postgres_cluster.new_database()
