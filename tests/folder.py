"""A project folder, worked as a user would: through files, commands and a plain DuckDB client."""

import io
import json
import os
import subprocess
import sys
import time
from contextlib import nullcontext, redirect_stderr, redirect_stdout
from datetime import date
from functools import cache, partial
from typing import NamedTuple
from uuid import uuid4

import duckdb
import numpy as np
import polars as pl
import pytest

from credcore import Rater
from credcore.cli import main
from credcore.store.files import kept_open
from credcore.store.session import quoted

POLICIES = {
    "path": "policies.csv",
    "contract": "contract",
    "year": "year",
    "exposure": "exposure",
    "claims": "claims",
    "amount": "amount",
}
CLAIMS = {"path": "claims.csv", "contract": "contract", "year": "year", "amount": "amount"}
FLOWS = {"ingest", "reprice", "backtest", "rerun", "demo"}


_client = cache(partial(duckdb.connect, config={"threads": 1}))


class Result(NamedTuple):
    code: int
    out: str
    err: str


def toml(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f"{toml(str(k))} = {toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(toml, value))}]"
    return str(value) if isinstance(value, date) else json.dumps(value, ensure_ascii=False)


class Folder:
    keeps_open = True  # A test that locks the warehouse while a command runs turns this off.

    def __init__(self, path):
        path.mkdir(parents=True, exist_ok=True)
        self.path, self.config = path, path / "credcore.toml"
        self.warehouse = path / "warehouse.duckdb"

    def write(self, content, name="policies.csv"):
        content = content.write_csv() if isinstance(content, pl.DataFrame) else content
        (self.path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return self

    def configure(self, policies=None, **sections):
        """`policies` changes the usual mapping; None leaves a key out."""
        mapping = {k: v for k, v in (POLICIES | (policies or {})).items() if v is not None}
        lines = (f"{k} = {toml(v)}\n" for k, v in (sections | {"policies": mapping}).items())
        return self.write("".join(lines), "credcore.toml")

    def _arguments(self, arguments, direct):
        direct = ["--direct"] * (direct and arguments[0] in FLOWS)
        return [*map(str, arguments), "--config", str(self.config), *direct]

    def run(self, *arguments):
        """In this process, so that a traceback fails the test."""
        # Opening the warehouse for each step would take a third of the time.
        opened = nullcontext() if arguments[0] == "sql" or not self.keeps_open else kept_open()
        with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err, opened:
            code = main(self._arguments(arguments, direct=True))
        return Result(code, out.getvalue(), err.getvalue())

    def text(self, *arguments):
        result = self.run(*arguments)
        assert result.code == 0, result.err
        return result.out

    def json(self, *arguments):
        return json.loads(self.text(*arguments, "--json"))

    def refusal(self, *arguments):
        result = self.run(*arguments or ["reprice"])
        assert result.code == 2, result
        return result.err

    def held_back(self, code):
        """Why a reprice is held back by this rule of the gate."""
        result = self.run("reprice", "--json")
        summary = json.loads(result.out)
        assert (result.code, summary.get("status")) == (3, "draft"), result
        assert f'"{code}"' in summary["held_back"]
        assert summary["run_id"] not in self.sql("select run_id from premiums")["run_id"]
        return summary["held_back"]

    def start(self, *arguments, direct=True, **options):
        """In a process of its own."""
        command = [sys.executable, "-P", "-m", "credcore", *self._arguments(arguments, direct)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        return subprocess.Popen(command, text=True, cwd=self.path, **pipes | options)

    def spawn(self, *arguments, **options):
        return finish(self.start(*arguments, **options))

    def python(self, script, **options):
        command = [sys.executable, "-c", script]
        done = subprocess.run(command, cwd=self.path, capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def sql(self, query, file="warehouse.duckdb"):
        # To attach a file takes a fifth of the time that a new client does.
        with _client().cursor() as connection:
            name = f"file_{uuid4().hex}"
            connection.execute(
                f"attach {quoted(self.path / file)} as {name} (read_only); use {name}"
            ).fetchall()
            try:
                return pl.DataFrame(connection.sql(query))
            finally:
                connection.execute(f"use memory; detach {name}").fetchall()

    def rater(self):
        return Rater.open(self.config)

    def premiums(self, run_id=None):
        source = f"premium_history where run_id = '{run_id}'" if run_id else "premiums"
        return self.sql(f"select * exclude (run_id) from {source} order by rating_year, contract")

    def reprice(self, *arguments):
        return self.premiums(self.json("reprice", *arguments)["run_id"])

    def warnings(self):
        """Of the latest run, by code."""
        latest = "run_id = (select max(run_id) from runs)"
        return dict(self.sql(f"select code, message from run_warnings where {latest}").rows())


def contents(file):
    """DuckDB compresses text, so its tables are read as well as its bytes."""
    found = file.read_bytes()
    if file.suffix == ".duckdb":
        with duckdb.connect(file, read_only=True) as connection:
            tables = connection.sql(
                "select schema_name, table_name from duckdb_tables()"
            ).fetchall()
            for schema, table in tables:
                rows = connection.sql(f'select t::text from "{schema}"."{table}" as t').fetchall()
                found += str(rows).encode()
    return found


def finish(process):
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert "Traceback" not in (err or ""), err
    return Result(process.returncode, out, err)


def limited(name, limit):
    """The options of a process that has this resource limit."""
    resource = pytest.importorskip("resource")
    return {
        "preexec_fn": lambda: resource.setrlimit(getattr(resource, name), (limit, limit)),
        "env": os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},
    }


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "It never happened."
        time.sleep(0.05)
    return found


def simulated_files(seed=0, contracts=60, years=range(2018, 2023)):
    """Policy rows with gaps and attributes, and the claims behind them."""
    rng = np.random.default_rng(seed)
    contract, year = np.nonzero(rng.random((contracts, len(years))) > 0.15)
    exposure = (rng.uniform(2, 30, contracts)[contract] * rng.uniform(0.8, 1.2, len(year))).round(2)
    risk = rng.gamma(3, 0.05, contracts) * (1 + np.arange(contracts) % 3 / 2)
    counts = rng.poisson(exposure * risk[contract])
    row = np.repeat(np.arange(len(year)), counts)
    sizes = rng.lognormal(7, 0.8, len(row)).round(2)
    policies = pl.DataFrame(
        {
            "contract": [f"{n:03d}" for n in contract],
            "year": year + years[0],
            "exposure": exposure,
            "claims": counts,
            "amount": np.bincount(row, sizes, len(year)).round(2),
            "region": np.array(["north", "south", "east"])[contract % 3],
            "sector": [f"s{n % 6}" for n in contract],
            "size": rng.lognormal(3, 1, contracts).round(1)[contract] + 1,
        }
    )
    return policies, policies[row].select("contract", "year", amount=sizes)
