"""Earned exposure, against a count of the days one by one."""

from collections import Counter
from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest

from credcore.book.claims import place_claims
from credcore.book.earning import earn_cover
from credcore.book.outline import Calendar
from credcore.book.tables import CLAIMS, typed
from credcore.config import Policies

VALUATION = date(2024, 5, 17)
DATED = {"contract": "c", "start": "s", "end": "e", "valuation_date": VALUATION}


def days_of(first, last):
    return [first + timedelta(n) for n in range((last - first).days + 1)]


def later(day, years):
    return day.replace(year=day.year + years)


def random_terms(rng, year_starts="01-01"):
    """Terms of a few days to several years, some open, which overlap within their units."""
    rows = {}
    for _ in range(30):
        first = date(rng.integers(2019, 2024), rng.integers(1, 13), rng.integers(1, 29))
        ends = [
            first + timedelta(int(rng.integers(1500))),
            later(first, 1) - timedelta(1),
            date.max,
        ]
        year = first.year - (f"{first:%m-%d}" < year_starts)
        key = int(rng.integers(1, 4)), int(rng.integers(3)), first
        rows[key] = (*key, ends[rng.integers(3)], year, float(rng.integers(1, 9)))
    names = ["contract_key", "unit_key", "first_day", "last_day", "year", "exposure"]
    frame = pl.DataFrame(list(rows.values()), names, orient="row").with_row_index("line")
    return frame.with_columns(pl.col("year").cast(pl.Int32), load_id=1, precedence=0)


def holder(terms, day):
    """Of a unit's terms, the latest to start holds the day. Only a change under a year gives it back."""
    begun = sorted((term for term in terms if term[0] <= day), reverse=True)
    running = next((term for term in begun if term[1] >= day), None)
    ended = begun[: begun.index(running)] if running else []
    last = max(ended, key=lambda term: term[::-1], default=None)
    return None if last and (last[1] - last[0]).days + 1 >= 365 else running


def counted(rows):
    """Each row's volume on each day that it covers, by the policy year of that day."""
    for row in rows.iter_rows(named=True):
        first, last, unit = row["first_day"], row["last_day"], row["unit_key"]
        same = rows.filter(contract_key=row["contract_key"], unit_key=unit)
        terms, is_long = same["first_day", "last_day"].rows(), (last - first).days >= 458
        for day in days_of(first, min(last, VALUATION)):
            age = day.year - first.year - (day.timetuple()[1:3] < first.timetuple()[1:3])
            if not unit or holder(terms, day) == (first, last):
                yield row, row["year"] + is_long * age, day


@pytest.mark.parametrize("seed", range(25))
def test_earned_exposure_is_a_count_of_the_days(seed):
    year_starts = ["01-01", "07-01", "02-15"][seed % 3]
    rows = random_terms(np.random.default_rng(seed), year_starts)
    policies = Policies(**DATED, exposure_basis="in-force", year_starts=year_starts)
    found = earn_cover(rows, policies, Calendar(2024, None)).rows
    expected = Counter()
    for row, year, _ in counted(rows):
        expected[row["line"], year] += row["exposure"]
    days = Counter()
    for line, year, exposure, length in found["line", "year", "exposure", "year_length"].rows():
        days[line, year] += exposure * length
    assert dict(days) == pytest.approx(dict(expected))
    assert {*found["year_length"]} <= {365, 366}


@pytest.mark.parametrize("seed", range(10))
def test_a_claim_lands_in_the_year_of_the_row_that_covers_its_day(seed):
    rng = np.random.default_rng(seed)
    rows = random_terms(rng).filter(pl.col("unit_key") > 0)
    expected = {(r["contract_key"], r["unit_key"], day): year for r, year, day in counted(rows)}
    days = days_of(date(2018, 12, 1), VALUATION)
    asked = [
        (int(rng.integers(1, 5)), int(rng.integers(1, 4)), rng.choice(days)) for _ in range(300)
    ]
    claims = pl.DataFrame(asked, ["contract_key", "unit_key", "first_day"], orient="row")
    earned = earn_cover(rows, Policies(**DATED), Calendar(2024, None)).rows
    earned = earned.with_columns(position=pl.int_range(pl.len(), dtype=pl.Int32))
    places = place_claims(earned, typed(claims.with_row_index("line"), CLAIMS), True)
    placed = {line: expected[claim] for line, claim in enumerate(asked) if claim in expected}
    assert dict(places["line", "policy_year"].rows()) == placed
    assert 0 < len(placed) < 300


@pytest.mark.parametrize(
    ("keys", "stated"),
    [
        ({}, 12 * 78 / 366),
        ({"exposure_basis": "written"}, 12 * 184 / 366),
        ({"exposure_basis": "in-force"}, 12),
        ({"exposure_unit": "days"}, 12 * 78),
        ({"exposure_unit": "days", "exposure_basis": "written"}, 12 * 184),
        ({"exposure_unit": "months"}, 144 * 78 / 366),
    ],
)
def test_each_way_to_state_twelve_cars_earns_the_same(keys, stated):
    term = {"first_day": date(2024, 3, 1), "last_day": date(2024, 8, 31), "exposure": float(stated)}
    rows = random_terms(np.random.default_rng(0)).head(1).with_columns(**term, year=2024)
    found = earn_cover(rows, Policies(**DATED, **keys), Calendar(2024, None)).rows
    assert found["exposure"].item() == pytest.approx(12 * 78 / 366)


@pytest.mark.parametrize("first", [date(2019, 3, 1), date(2020, 2, 29), date(2020, 3, 1)])
def test_an_annual_term_is_one_year_whether_or_not_it_has_a_leap_day(first):
    last = date(first.year + 1, first.month, min(first.day, 28)) - timedelta(1)
    term = {"first_day": first, "last_day": last, "exposure": pl.lit(None, pl.Float64)}
    rows = random_terms(np.random.default_rng(0)).head(1).with_columns(**term, year=first.year)
    assert earn_cover(rows, Policies(**DATED), Calendar(2024, None)).rows["exposure"].item() == 1
