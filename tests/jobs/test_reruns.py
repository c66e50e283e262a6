import json
import os

import duckdb
import polars as pl
import pytest

from credcore.models import registry
from tests.folder import CLAIMS
from tests.test_docs import ROOT

PRICE_BY_ALL = """
import hashlib
import polars as pl
from credcore.models import registry
from tests.folder import simulated_files
from tests.steps import priced

policies, claims = simulated_files(contracts=2_500)
thirds = pl.concat(policies.with_columns(pl.col("exposure") * share) for share in (0.1, 0.3, 0.6))
for name in sorted({*registry.BUILT_IN, "auto"} - {"multivariate"}):
    levels = {"levels": ["region", "sector"]} if "hierarchical" in name else {}
    settings = {"prior": {"factors": ["region"]}, "experience": {"cap": 3000}, "backtest": {"years": 1}}
    found = priced(thirds, claims=claims, model={"name": name, "target": "frequency", **levels}, **settings)
    print(name, hashlib.sha256(found.table.write_csv().encode()).hexdigest())
"""


def test_price_restate_price_delete_and_rerun(book, policies):
    book.write("contract,premium,reason\n003,3999,Agreed\n", "overrides.csv")
    book.configure(premium={"overrides": "overrides.csv"}).reprice()
    restated = pl.col("contract").is_in(["007", "011"]) & (pl.col("year") == 2021)
    book.write(
        policies.with_columns(pl.col("amount") + 5000 * restated).filter(
            pl.col("contract") != "020"
        )
    )
    book.write("contract,premium,reason\n003,3777,Agreed again\n", "overrides.csv")
    published = book.reprice()
    for name in ("policies.csv", "overrides.csv", "credcore.toml"):
        (book.path / name).unlink()

    first, second = book.json("rerun", "run-0001"), book.spawn("rerun", 2, "--json").out
    assert first["identical"]
    assert json.loads(second)["identical"]
    assert book.premiums(first["run_id"]).filter(contract="003")["premium"].item() == 3999
    assert book.premiums().equals(published)
    diff = book.json("diff", 1, 2)
    assert diff["restated"]["contracts"] == ["007", "011", "020"]
    assert diff["gone"]["contracts"] == ["020"]
    both = book.premiums("run-0001").join(published, on="contract").filter("in_force")
    largest = both.sort((pl.col("premium_right") - pl.col("premium")).abs(), descending=True)
    assert [mover["contract"] for mover in diff["movers"]] == largest["contract"][:10].to_list()
    assert "007, 011" in book.text("diff", 1, 2)


def test_every_model_gives_the_same_bits_on_other_threads(folder):
    def hashes(threads):
        names = ["POLARS_MAX_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"]
        env = os.environ | dict.fromkeys(names, threads) | {"PYTHONPATH": str(ROOT)}
        return folder.python(PRICE_BY_ALL, env=env).splitlines()

    assert (one := hashes("1")) == hashes("4")
    assert len(one) == len(registry.BUILT_IN)


def test_a_rerun_that_differs_says_what_and_by_how_much(book):
    book.reprice()
    with duckdb.connect(book.warehouse) as warehouse:  # as if another numpy had priced it
        warehouse.execute("update _store.premiums set rate = rate + 0.5 where contract_key = 3")
        warehouse.execute(
            """update _store.runs set result_hash = '', versions = '{"numpy": "1"}'"""
        )
    found = book.json("rerun", 1)
    assert (found["identical"], found["reason"]) == (False, None)
    assert found["versions_changed"]["numpy"][0] == "1"
    (difference,) = found["differences"]
    assert (difference["column"], difference["contracts"]) == ("rate", 1)
    assert difference["largest"] == pytest.approx(0.5)


def test_one_query_leads_from_a_premium_to_its_lines(book):
    book.configure(claims=CLAIMS).reprice()
    behind = book.sql(
        "select file, line from premiums join premium_sources using (run_id, contract) where contract = '005'"
    )
    for file in ("policies.csv", "claims.csv"):
        lines = enumerate((book.path / file).read_text().splitlines(), start=1)
        own = [number for number, line in lines if line.startswith("005,")]
        assert own
        assert sorted(behind.filter(file=file)["line"]) == own
