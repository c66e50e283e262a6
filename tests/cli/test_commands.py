import csv
import io
import json
import tomllib

import openpyxl
import polars as pl
import pytest

from tests.books import REFERENCE, actuar_fits, thyrion_claims

HEADER = "contract,year,exposure,claims,amount\n"
AWKWARD = ["007", "=1+1", "@x", "[red]a'; drop--", "\x1b[2J", "Zoë"]


def test_thyrions_cars_get_the_papers_premiums(folder):
    rows = (f"{n},{t},{k}" for n, car in enumerate(thyrion_claims()) for t, k in enumerate(car))
    folder.write("\n".join(["contract,year,claims", *rows]))
    model = {"name": "optimal-semilinear", "adjustment": "diagonal", "beta": 2.9, "k0": 3}
    folder.configure({"exposure": None, "amount": None}, model=model).reprice()
    by_history = """select list(claims)::varchar, max(rate)
        from premiums join panel using (contract) group by contract"""
    rates = dict(folder.sql(by_history).rows())
    # The paper adds two values of f* that are rounded to six decimals.
    assert (rates["[0, 0]"], rates["[2, 2]"]) == pytest.approx((0.140330, 0.771330), abs=1e-6)
    pairs = folder.sql("select sum(observed), sum(adjusted) from pair_probabilities")
    assert pairs.row(0) == pytest.approx((1, 1))


@pytest.mark.parametrize(("book", "fit_count"), [("hachemeister", 4), ("ragged3", 1)])
def test_actuars_premiums_come_through_the_pipeline(folder, book, fit_count):
    columns = {"path": str(REFERENCE / "actuar" / f"{book}.csv"), "claims": None, "amount": None}
    fits = [
        f for f in actuar_fits(book).values() if f["method"] == "Buhlmann-Gisler" and f["target"]
    ]
    assert len(fits) == fit_count
    for fit in fits:
        *levels, _ = fit["levels"]
        model = {"name": fit["model"].split("-")[0] if "regr" in fit["model"] else fit["model"]}
        model = {"name": "hierarchical", "levels": levels} if levels else model
        priced = folder.configure(
            columns | {"exposure": "weight", "ratio": "ratio"}, model=model, experience={"trend": 0}
        ).reprice()
        expected = fit["nodes"]["contract"]["premium"]
        assert dict(priced["contract", "rate"].rows()) == pytest.approx(expected, rel=1e-8)


BAD_FILES = {  # Each has the parts that its message must name.
    "": ["policies.csv", "empty"],
    HEADER: ["policies.csv", "no rows"],
    HEADER.replace("amount", "amout") + "A,2020,1,0,0\n": ['"amount"', '"amout"'],
    HEADER + "A,2020,one,0,0\n": ["line 2", '"exposure"', '"one"'],
    b"\x89PNG\r\n\x1a\n\0\0": ["policies.csv"],
}


def test_a_bad_file_is_refused_and_the_warehouse_keeps_what_it_had(priced_book):
    book = priced_book
    premiums, panel = book.premiums(), book.sql("from panel order by all")
    for content, parts in BAD_FILES.items():
        message = book.write(content).refusal()
        assert all(part in message for part in parts), message
    assert book.premiums().equals(premiums)
    assert book.sql("from panel order by all").equals(panel)


@pytest.mark.parametrize(
    ("settings", "parts"),
    [
        ({"policies": {"path": "nowhere.csv"}}, ['"nowhere.csv"']),
        ({"policies": {"exposur": "x"}}, ['"exposure"']),
        ({"policies": {"contract": None}}, ["contract", "[policies]"]),
        ({"premiums": {}}, ["premiums", '"premium"']),
        ({"premium": {"cap": 5}}, ["cap", "[experience]"]),
        ({"premium": {"expenses": 25}}, ["[premium]", "expenses", "25"]),
        ({"model": {"name": "bulmann"}}, ["bulmann", '"buhlmann"']),
        ({"model": {"estimater": "ohlsson"}}, ["estimater", '"estimator"']),
        ({"model": {"name": "hierarchical"}}, ["levels"]),
        ({"experience": {"trend": {2020: 1}}}, ["trend", "2018"]),
        ({"experience": {"years": 1}}, ["within_variance"]),
        ({"schedule": {"cron": "* * * * *", "timezone": "Mars"}}, ["timezone", "Mars"]),
        ({"policies": {"source_timezone": "UTC"}}, ["source_timezone", " timezone"]),
    ],
)
def test_a_bad_config_names_the_cause(book, settings, parts):
    message = book.configure(**settings).refusal()
    assert all(part in message for part in parts), message


@pytest.mark.parametrize(
    ("rows", "rates", "warning"),
    [
        ("A,2020,1,1,30\nA,2021,2,0,0\n", [10], "too_few_contracts"),
        ("A,2020,1,1,8\nA,2021,1,0,0\nB,2020,1,0,0\nB,2021,1,1,8\n", [4, 4], "no_heterogeneity"),
    ],
)
def test_a_thin_book_is_priced_with_a_warning(folder, rows, rates, warning):
    result = folder.write(HEADER + rows).configure().run("reprice")
    assert folder.premiums()["rate"].to_list() == pytest.approx(rates)
    assert folder.warnings()[warning] in result.err


def test_init_finds_the_columns_and_takes_no_premium_for_a_loss(folder):
    folder.write("Policy No;Premium;Year;Sum Insured;Incurred;NbClaims\nA;9,5;2020;100;3,5;1\n")
    folder.text("init", folder.path / "policies.csv")
    assert tomllib.loads(folder.config.read_text())["policies"] == {
        "path": "policies.csv",
        "contract": "Policy No",
        "year": "Year",
        "premium": "Premium",
        "claims": "NbClaims",
        "amount": "Incurred",
    }
    assert "--force" in folder.refusal("init", folder.path / "policies.csv")
    folder.write("Policy,Year,Premium,SumInsured\nA,2020,5,100\n")
    message = folder.refusal("init", folder.path / "policies.csv", "--force")
    assert "--claims" in message and "--amount" in message


def test_sql_only_reads(priced_book):
    book = priced_book
    count, query = book.premiums().height, "select contract, rate from premiums"
    assert len(json.loads(book.text("sql", query, "--format", "json"))) == count
    assert pl.read_csv(io.StringIO(book.text("sql", query, "--format", "csv"))).height == count
    for query in ("drop view premiums", f"copy premiums to '{book.path}/x.csv'", "selec 1"):
        book.refusal("sql", query)
    assert book.premiums().height == count


def test_ids_stay_text_in_exports_and_on_the_terminal(book, policies):
    book.write(
        policies.with_columns(pl.col("contract").replace([f"00{n}" for n in range(5)], AWKWARD[1:]))
    )
    ids = {*book.reprice()["contract"]}
    assert ids > {*AWKWARD}
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        book.text("export", book.path / name)
    assert {*pl.read_parquet(book.path / "out.parquet")["contract"]} == ids
    with (book.path / "out.csv").open(encoding="utf-8-sig") as file:
        assert {row["contract"] for row in csv.DictReader(file)} - ids == {"'=1+1", "'@x"}
    cells = [
        c for sheet in openpyxl.load_workbook(book.path / "out.xlsx") for row in sheet for c in row
    ]
    assert {"007", "=1+1", "Zoë"} < {cell.value for cell in cells}
    assert "f" not in {cell.data_type for cell in cells}
    assert "\x1b" not in book.text("sql", "from premiums")
    assert AWKWARD[3] in book.text("explain", AWKWARD[3])
    source = (book.path / "policies.csv").read_bytes()
    assert "policies.csv" in book.refusal("export", book.path / "policies.csv")
    assert (book.path / "policies.csv").read_bytes() == source


def test_commands_that_read_import_no_prefect(priced_book):
    script = """
import sys
from credcore.cli import main
for command in (["runs"], ["sql", "select 1"], ["explain", "005"], ["diff", "1", "1"], ["export", "x.csv"]):
    assert main(command) == 0
print("prefect" in sys.modules)
"""
    assert priced_book.python(script).endswith("False\n")


PLUGIN = """
import polars as pl

class Fit:
    def __init__(self, panel, share):
        self.parameters = {"share": share}
        self.rates = pl.DataFrame({"contract": panel.contracts, "rate": share * panel.observed_rate})

    def predict(self):
        return self.rates

class OwnRate:
    def __init__(self, share):
        self.share = share

    def fit(self, panel):
        return Fit(panel, self.share)
"""


def test_a_users_own_model_runs_in_the_pipeline(book, monkeypatch):
    (book.path / "own-1.dist-info").mkdir()
    book.write("Name: own\nVersion: 1\n", "own-1.dist-info/METADATA").write(PLUGIN, "own.py")
    book.write("[credcore.models]\nown-rate = own:OwnRate\n", "own-1.dist-info/entry_points.txt")
    book.configure(model={"name": "own-rate", "share": 0.5}, publish={"accept": "zero_prices"})
    monkeypatch.syspath_prepend(book.path)
    assert book.json("reprice")["parameters"]["share"] == 0.5
    assert book.premiums()["rate"].equals(book.premiums()["observed_rate"] / 2)
    assert book.sql("from _store.fits").is_empty()
