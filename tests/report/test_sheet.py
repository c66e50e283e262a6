import math
import re

import pandas as pd
import polars as pl
import pytest

from tests.fleets import fleet_files, with_fleets
from tests.folder import CLAIMS
from tests.report.test_page import SCRIPT


def rows_of(page, title):
    """By their first cell."""
    rows = page.locator("article, section", has_text=title).last.locator("tr").all()
    return {cells[0]: cells[1:] for row in rows if (cells := row.locator("td").all_inner_texts())}


def number(text):
    return float(re.sub("[×,+ ]", "", text).replace("−", "-"))


def pages(page):
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4")))


def test_a_sheet_adds_up_and_a_quote_of_the_same_rows_has_the_same(book, claims, page):
    prior = {"factors": ["region"], "log": ["size"]}
    book.configure(
        claims=CLAIMS,
        prior=prior,
        experience={"cap": 1500, "trend": 0.1},
        premium={"expenses": 0.2},
    )
    last, now = (book.reprice("--year", year).filter(contract="005") for year in (2022, 2023))
    book.text("explain", "005", "--internal", "--out", file := book.path / "sheet.html")
    page.goto(file.as_uri())
    assert page.locator("header > *").first.inner_text().startswith("Internal")
    built = {name: number(cells[-1]) for name, cells in rows_of(page, "base rate").items()}
    tariff = math.prod(built[name] for name in ("base rate", "region", "size"))
    assert (tariff, built["tariff rate"]) == pytest.approx([now["prior_rate"].item()] * 2, rel=2e-3)
    assert built["tariff rate"] * built["modifier"] * built["exposure"] == pytest.approx(
        now["pure_premium"].item(), rel=2e-3
    )
    *steps, premium = (number(cells[0]) for cells in rows_of(page, "From expected claims").values())
    assert (sum(steps), premium) == pytest.approx([now["premium"].item()] * 2, abs=0.021)
    before, *moves, after = (number(cells[0]) for cells in rows_of(page, "Why it moved").values())
    assert (before, before + sum(moves)) == pytest.approx(
        (last["premium"].item(), after), abs=0.031
    )
    own = claims.filter(contract="005").with_columns(
        now=pl.col("amount") * 1.1 ** (2023 - pl.col("year"))
    )
    largest = page.locator("article", has_text="The cap is 1,500").locator("tbody tr").first
    year, amount, restated = own.sort("now").tail(1)["year", "amount", "now"].row(0)
    assert [*map(number, largest.locator("td").all_inner_texts())] == [
        year,
        round(amount),
        round(restated),
        1500,
    ]

    shown = [rows_of(page, title) for title in ("base rate", "usual losses", "The cap is")]
    book.write(
        pl.read_csv(book.path / "policies.csv", infer_schema=False).filter(contract="005"), "p.csv"
    )
    book.write(claims.filter(contract="005"), "c.csv")
    book.text(
        "quote",
        "--policies",
        book.path / "p.csv",
        "--claims",
        book.path / "c.csv",
        "--internal",
        "--out",
        file,
    )
    page.goto(file.as_uri())
    assert page.title() == "Quote for 005"
    assert [rows_of(page, title) for title in ("base rate", "usual losses", "The cap is")] == shown


@pytest.mark.parametrize("flags", [[], ["--internal"]], ids=["client", "internal"])
def test_a_large_fleets_sheet_takes_two_pages_and_keeps_users_text_as_text(folder, page, flags):
    def merged(rows):
        """A third of the fleets become one, and each cover three."""
        is_merged = pl.col("contract").str.slice(1).cast(int) % 3 == 0
        rows = rows.with_columns(
            vehicle=pl.col("contract") + pl.col("vehicle") + "<i>",
            contract=pl.when(is_merged).then(pl.lit(SCRIPT)).otherwise("contract"),
        )
        return pl.concat(rows.with_columns(pl.col("cover") + n) for n in ("", " 2", " 3"))

    policies, claims = map(merged, fleet_files(0, 30))
    with_fleets(folder, policies.with_columns(pl.col("kind") + "<b>"), claims)
    for year in (2024, 2025):
        folder.reprice("--year", year)
    folder.text("explain", SCRIPT, *flags, "--out", file := folder.path / "sheet.html")
    page.goto(file.as_uri())
    assert page.locator("script, i, b").count() == 0
    assert page.locator("h1").inner_text() == f"Renewal of {SCRIPT}"
    *units, whole = (
        number(cells[-1]) for cells in rows_of(page, "shared among the units").values()
    )
    premium = folder.premiums().filter(contract=SCRIPT, rating_year=2025)["premium"].item()
    assert (len(units), sum(units), whole) == pytest.approx((11, premium, premium))
    assert pages(page) <= 2


INTERNAL = (
    "expected|usual|profit|expense|margin|limit|by hand|override|disclose|load|cap|counts for"
)


def figures_in(file):
    """Those of the page's source, outside its style."""
    body = file.read_text(encoding="utf-8").partition("</style>")[2]
    return {number(n) for n in re.findall(r"(?<![\w.-])\d[\d,]*(?:\.\d+)?", body)}


@pytest.mark.parametrize("command", ["explain", "quote"])
def test_a_clients_sheet_has_its_own_figures_and_no_other(book, policies, claims, command):
    loadings = {"expenses": 0.2, "profit": 0.07, "risk": 0.1, "max_increase": 0.01}
    experience = {"cap": 1500, "trend": 0.1}
    settings = {"claims": CLAIMS, "prior": {"factors": ["region"]}, "experience": experience}
    last = (
        book.configure(**settings).reprice("--year", 2022).filter(contract="005")["premium"].item()
    )
    book.write("contract,premium,reason\n005,9876.54,Do not disclose\n", "overrides.csv")
    now = book.configure(**settings, premium=loadings | {"overrides": "overrides.csv"}).reprice()
    own_rows, own_claims = (rows.filter(contract="005") for rows in (policies, claims))
    book.write(own_rows, "p.csv").write(own_claims, "c.csv")
    asked = ["explain", "005"]
    if command == "quote":
        asked = ["quote", "--policies", book.path / "p.csv", "--claims", book.path / "c.csv"]
    found = book.json(*asked, "--out", file := book.path / "sheet.html")
    premium = found["quotes"][0]["premium"] if command == "quote" else 9876.54

    modifier, sizes = now.filter(contract="005")["modifier"].item(), own_claims["amount"].sort()
    allowed = [premium, round(modifier, 3), round(100 * abs(modifier - 1), 1), 5, 2022, 2023]
    allowed += [round(100 * abs(premium / last - 1), 1), len(sizes) - 8, round(sizes[:-8].sum())]
    allowed += [*own_rows["year"], *own_rows["exposure"], *own_rows["claims"]]
    allowed += [*own_rows["amount"].round(), *sizes.round()]
    assert {premium, round(sizes[-1])} <= figures_in(file) <= {*allowed}
    visible = file.read_text(encoding="utf-8").partition("</style>")[2]
    assert re.findall(INTERNAL, visible, re.I) == []

    book.text(*asked, "--out", file, "--internal")
    internal = file.read_text(encoding="utf-8")
    assert "profit" in internal
    assert ("Do not disclose" in internal) == (command == "explain")


@pytest.mark.parametrize("name", ["quotes.csv", "quotes.parquet", "quotes.xlsx"])
def test_a_table_of_quotes_has_no_rates_unless_it_is_internal(book, name):
    premiums = book.configure(premium={"profit": 0.1}).reprice()["premium"]
    read = {"csv": pd.read_csv, "parquet": pl.read_parquet, "xlsx": pd.read_excel}
    tables = []
    for flags in ([], ["--internal"]):
        book.text(
            "quote", "--policies", book.path / "policies.csv", "--out", book.path / name, *flags
        )
        tables.append(read[name.partition(".")[2]](book.path / name))
        assert tables[-1]["premium"].to_list() == pytest.approx(premiums.to_list())
    hidden = "model observed_rate prior_rate credibility rate rate_se pure_premium flags"
    assert {*tables[1].columns} - {*tables[0].columns} == {*hidden.split()}


def test_a_premium_that_is_a_number_of_expected_claims_is_internal(book):
    expected = book.configure({"amount": None}).reprice().filter(contract="005")["premium"].item()
    for flags in ([], ["--internal"]):
        book.text("explain", "005", "--out", sheet := book.path / "sheet.html", *flags)
        table = book.path / "quotes.csv"
        book.text("quote", "--policies", book.path / "policies.csv", "--out", table, *flags)
        assert (round(expected, 4) in figures_in(sheet)) == bool(flags)
        assert ("premium" in pl.read_csv(table)) == bool(flags)
