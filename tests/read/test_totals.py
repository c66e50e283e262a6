"""Totals that are out of date, and rows that may or may not be totals."""

import numpy as np
import polars as pl
import pytest

from tests.read.files import doubts, read, warnings
from tests.read.test_meaning import BOOK, FIGURES, stacked, sums

KEEP_OR_SKIP = [{"keep_sums": False}, {"keep_sums": True}]
REGIONS = pl.format("{} Total", "region")


def scaled(rows, factor):
    return rows.with_columns(pl.col("exposure", "amount") * factor)


@pytest.mark.parametrize(
    "totals",
    [
        sums(pl.lit("Total"), "year"),
        sums(pl.lit("Zwischensumme"), "year"),
        sums(pl.format("Total {}", "year"), "year"),
        sums(REGIONS, "region", "year"),
        sums(pl.format("Total {}", "region"), "region"),
        stacked(sums(REGIONS, "region", "year"), sums(pl.lit("Grand Total"), "year")),
    ],
)
@pytest.mark.parametrize("factor", [1, 0.995, 1.04])
def test_labelled_totals_near_the_sum_are_skipped(csv, totals, factor):
    rows, reading = read(csv, stacked(BOOK, scaled(totals, factor)))
    assert (rows.height, reading.rejects.height) == (BOOK.height, 0)
    gaps = {round(doubt.share, 3) for doubt in reading.warnings if doubt.answers}
    assert gaps == {1: set(), 0.995: {0.005}, 1.04: {0.038}}[factor]


@pytest.mark.parametrize(
    ("totals", "code"),
    [
        (scaled(sums(pl.lit("Total"), "year"), 1.3), "total_as_contract"),
        (
            sums(REGIONS, "region", "year").filter(region=BOOK["region"].mode().min()),
            "total_as_contract",
        ),
        (scaled(sums(pl.lit("Portfolio"), "year"), 1.02), "sum_rows"),
        (scaled(sums(pl.format("Book {}", "year"), "year"), 0.98), "sum_rows"),
    ],
)
def test_a_row_that_may_be_a_total_is_asked_about_once(csv, totals, code):
    assert doubts(read(csv, stacked(BOOK, totals))[1]) == {code: KEEP_OR_SKIP}
    for keep in (False, True):
        rows, reading = read(csv, keep_sums=keep)
        assert (rows.height, doubts(reading)) == (BOOK.height + keep * totals.height, {})


def test_totals_that_add_up_in_other_years_show_a_doubled_year(csv):
    twice = BOOK.filter(year=2021)
    rows, reading = read(csv, stacked(BOOK, twice, sums(pl.lit("Total"), "year")))
    assert (rows.height, [*doubts(reading)]) == (BOOK.height + twice.height, ["totals_differ"])


def test_subtotals_of_only_some_groups_are_no_sign_of_missing_rows(csv):
    some = sums(pl.format("{} Total", "contract"), "contract").sort("contract").head(3)
    rows, reading = read(csv, stacked(BOOK, some))
    assert (rows.height, doubts(reading)) == (BOOK.height, {})


@pytest.mark.parametrize(
    ("name", "factor"),
    [("Total Logistics Ltd", 1), ("Total Logistics Ltd", 30), ("Total Care", 1), ("Big", 30)],
)
def test_a_real_customer_is_not_asked_about(csv, name, factor):
    own = BOOK.filter(contract="003").with_columns(FIGURES * factor, contract=pl.lit(name))
    rows, reading = read(csv, stacked(BOOK, own))
    assert (rows.height, doubts(reading)) == (BOOK.height + own.height, {})


def small_book(seed):
    """Return 2 to 50 contracts, most often few, with whole numbers as exposures and counts."""
    rng = np.random.default_rng(seed)
    contracts, years = round(2 * 25 ** rng.random()), rng.integers(1, 7)
    sizes = rng.lognormal(rng.uniform(0, 4), rng.uniform(0.2, 1.5), (contracts, 1))
    exposure = np.ceil(sizes * rng.lognormal(0, rng.choice([0, 0.1]), (contracts, years))).ravel()
    claims = rng.poisson(exposure * rng.choice([0.05, 0.2, 1]))
    columns = {
        "contract": [f"C{n}" for n in range(contracts) for _ in range(years)],
        "year": [*range(2018, 2018 + years)] * contracts,
        "exposure": exposure,
        "claims": claims,
        "amount": rng.gamma(claims, 1000).round(),
    }
    return pl.DataFrame(columns), {"amount": "amount" if seed % 2 else None}


def test_small_sound_books_seldom_add_up_by_chance():
    books = map(small_book, range(400))
    assert sum(bool(warnings(read(rows, **roles)[1])) for rows, roles in books) <= 1


@pytest.mark.parametrize("earned", [1, 182 / 366])
def test_years_with_the_same_exposures_are_no_more_evidence_than_one(earned):
    """The largest fleets often have exactly half of the vehicles."""
    for seed in range(40):
        vehicles = np.random.default_rng(seed).integers(1, 12, 60)
        number, year = np.divmod(np.arange(360), 6)
        exposure = vehicles[number] * np.where(year == 5, earned, 1)
        rows = pl.DataFrame({"contract": number, "year": year + 2019, "exposure": exposure})
        assert not warnings(read(rows, claims=None, amount=None)[1])


@pytest.mark.parametrize("name", ["Total", "99999"])
def test_totals_are_skipped_among_many_policy_numbers(csv, monkeypatch, name):
    monkeypatch.setattr("credcore.compute.codes._MANY", 5)
    monkeypatch.setattr("credcore.read.text.BLOCK_BYTES", 500)
    book = BOOK.with_columns(pl.col("contract").rank("dense").cast(pl.String))
    rows, reading = read(csv, stacked(book, sums(pl.lit(name), "year")))
    assert rows["contract"].to_list() == book["contract"].to_list()
    assert reading.rejects.is_empty()
