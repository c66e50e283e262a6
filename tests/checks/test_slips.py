"""One ordinary slip in a sound book gives the right prices, or a stop that names its cause.

A warning is no catch. `python -m tests.checks.test_slips SEEDS` prints the share of each outcome.
"""

import re
import sys
from collections import Counter
from copy import deepcopy
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl
import pytest

from tests.checks.sound_books import LAST, sound_book

AMOUNT, YEAR, START, END = map(pl.col, ["amount", "year", "start", "end"])
POLICIES, CLAIMS = "policies.csv", "claims.csv"
SLIPS = {}


def slip(*shapes, **how):
    """Register a slip for books of these shapes. It changes the book, and returns a pattern for its cause."""

    def register(change):
        SLIPS[change.__name__] = change, shapes or ("years", "volumes", "vehicles"), how
        return change

    return register


def book_for(name, seed):
    _, shapes, how = SLIPS[name]
    book = sound_book(seed, shapes[seed % len(shapes)], contracts=(60, 150, 400)[seed % 3], **how)
    book.settings["experience"] = {"trend": 0.04, "development": [1.3, 1.1]}
    book.settings["premium"] = {"expenses": 0.2, "profit": 0.05, "fixed": 50, "risk": 0.2}
    return book


def losses(book):
    return [*book.files][-1]


def year_of(rows):
    return YEAR.dt.year() if rows.schema["year"] == pl.Date else YEAR


def change(book, file, *columns, **named):
    book.files[file] = book.files[file].with_columns(*columns, **named)


def add(book, file, rows):
    book.files[file] = pl.concat([book.files[file], rows], how="diagonal_relaxed")


def scale_a_year(book, file, column, factor):
    rows = book.files[file]
    year = book.pick(*rows.select(year_of(rows).unique().sort()).to_series())
    change(book, file, pl.col(column) * pl.when(year_of(rows) == year).then(factor).otherwise(1))
    return str(year)


def one_row(book, condition):
    rows = book.files[POLICIES].with_row_index().filter(condition)
    return pl.int_range(pl.len()) == book.pick(*rows["index"])


@slip()
def sign_of_all_amounts(book):
    change(book, losses(book), -AMOUNT)
    return "negate"


@slip()
def sign_of_a_years_amounts(book):
    return scale_a_year(book, losses(book), "amount", -1)


@slip()
def sign_of_a_setting(book):
    section, key = book.pick(
        ("experience", "trend"), ("premium", "profit"), ("premium", "expenses")
    )
    book.settings[section][key] *= -1
    return key


@slip()
def factor_in_a_setting(book):
    keys = [
        (section, key) for section in ("experience", "premium") for key in book.settings[section]
    ]
    (section, key), factor = book.pick(*keys), book.pick(100, 1000, 1 / 100, 1 / 1000)
    # Nobody types a fixed cost of 0.05 for 50, and it would be a fair setting.
    factor = max(factor, 1 / factor) if key in ("fixed", "risk") else factor
    value = book.settings[section][key]
    book.settings[section][key] = (
        [v * factor for v in value] if key == "development" else value * factor
    )
    return key


@slip()
def factor_in_a_years_amounts(book):
    return scale_a_year(book, losses(book), "amount", book.pick(100, 1000, 1 / 100, 1 / 1000))


@slip()
def factor_in_a_years_exposure(book):
    return scale_a_year(book, POLICIES, "exposure", book.pick(12, 100, 1000, 1 / 100, 1 / 1000))


@slip("years", "volumes")
def mistyped_year(book):
    rows = book.files[POLICIES]
    row = int(book.rng.integers(rows.height))
    old = str(rows["year"][row])
    year = int(
        book.pick(
            f"20{old[3]}{old[2]}",
            f"2{old[2]}0{old[3]}",
            old[:3],
            LAST + 1,
            int(old) - 10,
            int(old) + 10,
        )
    )
    change(book, POLICIES, rows["year"].clone().scatter(row, year))
    return f"{year}|mistyped year|no policy row"


@slip("years", "volumes", "vehicles", "quarters", "terms", "dated fleets")
def file_delivered_twice(book):
    rows = book.files[file := book.pick(*book.files)]
    if book.rng.random() < 0.5:
        book.files[file.replace(".", " (1).")] = rows
    else:
        add(book, file, rows)
    return "twice|overlap"


@slip()
def last_year_twice(book):
    rows = book.files[file := book.pick(*book.files)]
    add(book, file, rows.filter(year_of(rows) == LAST))
    return "twice"


def add_totals(book, label, off):
    rows = book.files[POLICIES]
    figures = (pl.col("^(exposure|amount)$").sum() * off).round(2), pl.col("^claims$").sum()
    sums = book.pick(rows.group_by("year").agg(*figures), rows.select(*figures))
    add(book, POLICIES, sums.with_columns(contract=pl.lit(label, pl.String)))
    return f"keep_sums|total|line {rows.height + 2}"


@slip()
def sum_row(book):
    return add_totals(book, book.pick("Total", "Book", "Σ", None), 1)


@slip()
def totals_slightly_off(book):
    return add_totals(book, book.pick("Total", "Grand total", "Summe", "All"), 1.005)


@slip(with_claims=True)
def claims_for_fewer_years(book):
    year = year_of(book.files[CLAIMS])
    book.files[CLAIMS] = book.files[CLAIMS].filter(year > book.files[POLICIES]["year"].min())
    return "missing"


@slip(with_claims=True)
def claims_cut_short(book):
    rows = book.files[CLAIMS]
    book.files[CLAIMS] = rows.head(int(0.7 * rows.height))
    return "complete"


@slip("years", "volumes", "terms", with_claims=True)
def claims_in_two_windows(book):
    rows, year = book.files[CLAIMS], year_of(book.files[CLAIMS])
    book.files[CLAIMS] = rows.filter(year < LAST).with_columns(
        AMOUNT * pl.when(year == LAST - 1).then(0.9).otherwise(1)
    )
    book.files["claims_new.csv"] = rows.filter(year >= LAST - 1)
    return "overlap"


@slip("terms", "dated fleets", with_claims=True)
def claims_lack_half_a_year(book):
    book.files[CLAIMS] = book.files[CLAIMS].filter(
        ~YEAR.is_between(date(LAST - 1, 3, 1), date(LAST - 1, 8, 31))
    )
    return "missing"


@slip("years", "volumes", with_claims=False)
def policies_cut_short(book):
    rows = book.files[POLICIES].sort("year", maintain_order=True)
    book.files[POLICIES] = rows.head(rows.height - rows.filter(year=LAST).height // 2)
    return "cut short|incomplete"


@slip("volumes", with_claims=False)
def last_year_of_six_months(book):
    change(book, POLICIES, pl.col("exposure", "amount") * pl.when(year=LAST).then(0.5).otherwise(1))
    return "valuation_date"


@slip("years", "volumes", with_claims=False)
def ids_change(book):
    change(
        book,
        POLICIES,
        contract=pl.col("contract") + pl.when(year=LAST).then(pl.lit("/1")).otherwise(pl.lit("")),
    )
    return "ids"


@slip("volumes", with_claims=False)
def running_totals(book):
    change(book, POLICIES, AMOUNT.cum_sum().over("contract"))
    return "running totals"


def numbered(book):
    return book.files[CLAIMS].with_columns(
        pl.format("K{}", pl.int_range(pl.len())).alias(book.pick("Claim No", "Ref"))
    )


@slip("years", "volumes", "terms", with_claims=True)
def claim_valuations(book):
    rows, name = numbered(book), book.pick("As at", "Snapshot")
    listings = (
        rows.filter(year_of(rows) <= year).with_columns(pl.lit(date(year, 12, 31)).alias(name))
        for year in range(LAST - 7, LAST + 2)
    )
    book.files[CLAIMS] = pl.concat(listings)
    return "valued"


@slip(with_claims=True)
def ledger_with_reserves(book):
    rows = numbered(book)
    book.files[CLAIMS] = pl.concat(
        rows.with_columns(
            Paid=AMOUNT * paid, OS=AMOUNT * left, Posted=pl.lit(date(LAST + 1, month, 1))
        ).drop("amount")
        for month, paid, left in ((1, 0, 1), (2, 0.4, 0.6), (3, 0.3, 0.3))
    )
    book.settings["claims"] |= {
        "amount": book.pick("Paid", ["Paid", "OS"]),
        "id": rows.columns[-1],
        "payments": True,
    }
    book.settings["experience"].pop("development")
    return "reserve"


@slip("years", "volumes", with_claims=False)
def incremental_triangle(book):
    shares = book.pick((0.6, 0.25, 0.15), (0.3, 0.4, 0.2, 0.1))
    rows = book.files[POLICIES].drop("claims")
    book.files[POLICIES] = pl.concat(
        rows.with_columns(AMOUNT * share, lag=lag) for lag, share in enumerate(shares)
    )
    book.settings["policies"] |= {"valued": "lag", "claims": None}
    return "incremental"


@slip(with_claims=False)
def two_currencies(book):
    is_abroad = pl.col("contract").str.ends_with("1")
    abroad = pl.format("{} CZK", (AMOUNT * 25).round(2))
    change(
        book,
        POLICIES,
        amount=pl.when(is_abroad).then(abroad).otherwise(pl.format("{} EUR", AMOUNT)),
    )
    return "currency"


@slip("years")
def exposure_in_days(book):
    change(book, POLICIES, (pl.col("exposure") * 365).round())
    return "exposure_unit"


@slip("years")
def one_long_year(book):
    is_long = one_row(book, pl.col("exposure") == 1)
    change(book, POLICIES, exposure=pl.when(is_long).then(1.03).otherwise("exposure"))
    return "exposure_unit"


@slip("years", "vehicles", with_claims=False)
def rejected_last_row(book):
    is_empty = one_row(book, (YEAR == LAST) & (AMOUNT == 0) & (pl.col("exposure") == 1))
    change(book, POLICIES, amount=pl.when(~is_empty).then(AMOUNT))
    return "empty_as_zero"


@slip("years", "volumes")
def respelt_id(book):
    is_odd = one_row(book, (YEAR == LAST) & pl.col("contract").is_duplicated())
    change(
        book,
        POLICIES,
        contract=pl.when(is_odd).then(pl.col("contract").str.to_lowercase()).otherwise("contract"),
    )
    return "same contract|no policy row"


@slip("volumes", with_claims=False)
def full_exposure_in_a_half_year(book):
    book.files[POLICIES] = book.files[POLICIES].with_columns(
        AMOUNT * pl.when(year=LAST).then(0.5).otherwise(1)
    )
    book.settings["policies"]["valuation_date"] = date(LAST, 6, 30)
    return "exposure_basis"


def last_full_term(book):
    is_full = ((END - START).dt.total_days() >= 364) & (START.dt.year() == LAST)
    rows = book.files[POLICIES].filter(is_full)
    return rows.slice(int(book.rng.integers(rows.height)), 1).with_columns(
        pl.col("^(claims|amount)$") * 0
    )


@slip("terms", valued=False)
def temporary_change(book):
    book.settings["policies"]["unit"] = "contract"
    add(
        book,
        POLICIES,
        last_full_term(book).with_columns(
            start=START.dt.offset_by("2mo"), end=START.dt.offset_by("3mo")
        ),
    )
    return "term"


@slip("terms", valued=False)
def endorsement_without_unit(book):
    add(book, POLICIES, last_full_term(book).with_columns(START.dt.offset_by("8mo")))
    return "unit"


@slip("terms", with_claims=True)
def terms_split_in_two(book):
    rows = book.files[POLICIES]
    is_split = (pl.int_range(pl.len()) % 2 == 0) & ((END - START).dt.total_days() >= 364)
    cut = START + pl.duration(days=pl.Series(book.rng.integers(1, 364, rows.height)))
    first = rows.with_columns(end=pl.when(is_split).then(cut - pl.duration(days=1)).otherwise(END))
    book.files[POLICIES] = pl.concat(
        [first, rows.with_columns(start=cut, is_split=is_split).filter("is_split").drop("is_split")]
    )
    return "year"


@slip("terms", "dated fleets", valued=True)
def terms_still_running(book):
    book.settings["policies"]["valuation_date"] = None
    return "valuation_date"


@slip("dated fleets", valued=True)
def things_taken_as_earned(book):
    book.settings["policies"]["exposure_basis"] = None
    return "exposure_basis"


def prices_of(folder):
    return folder.record.rating_year, dict(
        folder.premiums().filter("in_force")["contract", "premium"].rows()
    )


def outcome(name, seed, path):
    """Prices are right if the same contracts are in force, within 10% each and 1% in all.

    They count as referred if all that are further off are listed for an underwriter.
    """
    book = book_for(name, seed)
    sound = deepcopy(book)
    cause = SLIPS[name][0](book)
    sound.settings["experience"] = {
        key: sound.settings["experience"][key] for key in book.settings["experience"]
    }
    folder, said = book.price(path / "slip")
    if said:
        return "asked" if re.search(cause, said) else "stopped otherwise"
    year, found = prices_of(folder)
    right_year, right = prices_of(sound.price(path / "sound")[0])
    moved = {
        name.upper()
        for name in found.keys() | right.keys()
        if found.get(name, 0) != pytest.approx(right.get(name, 0), rel=0.1)
    }
    is_level = sum(found.values()) == pytest.approx(sum(right.values()), rel=0.01)
    if (
        year != right_year
        or not is_level
        or moved - {*folder.referrals["contract"].str.to_uppercase()}
    ):
        return "missed"
    return "referred" if moved else "right"


# A setting is taken as it is meant, unless no book could have it. So a negative trend is only a warning.
@pytest.mark.parametrize(
    "name", sorted(SLIPS.keys() - {"sign_of_a_setting", "factor_in_a_setting"})
)
@pytest.mark.parametrize("seed", [1, 2])
def test_a_slip_is_right_or_asked(tmp_path, name, seed):
    assert outcome(name, seed, tmp_path) in ("right", "asked", "referred")


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]))
    for name in sys.argv[2:] or SLIPS:
        with TemporaryDirectory() as path:
            found = [outcome(name, seed, Path(path, str(seed))) for seed in seeds]
        shares = (f"{kind} {n / len(seeds):.0%}" for kind, n in sorted(Counter(found).items()))
        print(
            name,
            *shares,
            [seed for seed in seeds if found[seed] in ("missed", "stopped otherwise")],
            sep="; ",
        )
