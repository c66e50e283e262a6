import math
import re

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
    book.text("explain", "005", "--out", file := book.path / "sheet.html")
    page.goto(file.as_uri())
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
        "quote", "--policies", book.path / "p.csv", "--claims", book.path / "c.csv", "--out", file
    )
    page.goto(file.as_uri())
    assert page.title() == "Quote for 005"
    assert [rows_of(page, title) for title in ("base rate", "usual losses", "The cap is")] == shown


def test_a_large_fleets_sheet_takes_two_pages_and_keeps_users_text_as_text(folder, page):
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
    folder.text("explain", SCRIPT, "--out", file := folder.path / "sheet.html")
    page.goto(file.as_uri())
    assert page.locator("script, i, b").count() == 0
    assert page.locator("h1").inner_text() == f"Renewal of {SCRIPT}"
    *units, whole = (
        number(cells[-1]) for cells in rows_of(page, "shared among the units").values()
    )
    premium = folder.premiums().filter(contract=SCRIPT, rating_year=2025)["premium"].item()
    assert (len(units), sum(units), whole) == pytest.approx((11, premium, premium))
    assert pages(page) <= 2
