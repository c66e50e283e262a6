"""A quote of a run's own rows gives the run's prices, whatever the shape of the book. All are simulated."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from tests.fleets import CLAIMS, VALUATION, fleet_files, with_fleets
from tests.folder import Folder
from tests.unstored import Unstored

FIGURES = ["in_force", "exposure", "prior_rate", "rate", "pure_premium", "premium"]
RENEWALS = [None, "contracts", "covers", "units"]


def with_cancellations(rng, policies):
    """Cancel some of the last terms from a day in mid-term: in full, nearly in full, or by half."""
    chosen = policies.filter(pl.col("start").dt.year() == 2024).sample(
        fraction=0.25, seed=int(rng.integers(99))
    )
    day = (pl.col("start") + timedelta(30)).clip(upper_bound=VALUATION)
    share = rng.choice([1, 0.98, 0.5], chosen.height)
    return pl.concat(
        [policies, chosen.with_columns(start=day, exposure=-pl.col("exposure") * share)]
    )


def random_book(seed):
    """Return the files, the mapping and the sections of a book, whose shape follows from the seed."""
    rng, (policies, claims) = np.random.default_rng(seed), fleet_files(seed, fleets=8)
    policies, mapping, of_claims = policies.cast({"exposure": pl.Float64}), {}, dict(CLAIMS)
    listed, shape = RENEWALS[seed % 4], seed // 4 % 6
    # One fleet takes its second cover only in July of the last year.
    is_late = (pl.col("contract") == "F0") & (pl.col("cover") == "fire")
    late = (
        policies.filter(contract="F0")
        .head(1)
        .with_columns(cover=pl.lit("fire"), start=date(2024, 7, 1), end=date(2025, 6, 30))
    )
    policies, claims = pl.concat([policies.filter(~is_late), late]), claims.filter(~is_late)
    if shape % 2:
        policies = with_cancellations(rng, policies)
    if shape in (2, 3):  # Exposure is written for the term, and there is one cover.
        years = ((pl.col("end") - pl.col("start")).dt.total_days() + 1) / 365
        policies = policies.filter(cover="theft").with_columns(pl.col("exposure") * years)
        claims, mapping = claims.filter(cover="theft"), {"exposure_basis": "written", "cover": None}
        del of_claims["cover"]
    if shape in (4, 5):  # Rows have a year and no dates.
        policies = policies.with_columns(year=pl.col("start").dt.year())
        claims = claims.with_columns(day=pl.col("day").dt.year())
        mapping = dict.fromkeys(["start", "end", "exposure_basis", "valuation_date"]) | {
            "year": "year"
        }
    sections = {"claims": of_claims | {"max_rejected": 0.5}, "covers": {}}
    last = policies.filter(pl.col("start").dt.year() >= 2023, pl.col("contract") != "F1")
    columns = {
        "contracts": ["contract"],
        "covers": ["contract", "cover"],
        "units": ["contract", "vehicle", "cover"],
    }
    renewals = last[columns[listed]].unique().sort(pl.all()) if listed else None
    if listed:
        sections["renewals"] = {"path": "renewals.csv"}
    if listed == "units":
        renewals = renewals.with_columns(exposure=rng.integers(1, 5, renewals.height))
    return (policies, claims, renewals), mapping, sections


# The warehouse prices four of the books, and the pure functions alone price the others.
@pytest.mark.parametrize("seed", range(24))
def test_the_quote_of_every_contract_is_its_runs_price(tmp_path, seed):
    (policies, claims, renewals), mapping, sections = random_book(seed)
    folder = (Folder if seed in (0, 5, 14, 23) else Unstored)(tmp_path)
    if renewals is not None:
        folder.write(renewals, "renewals.csv")
    premiums = with_fleets(folder, policies, claims, mapping, **sections).reprice("--draft")
    priced = folder.sql("from cover_premiums").sort("contract", "cover")
    assert premiums["premium"].sum() > 0

    rater, one = folder.rater(), premiums["contract"][seed % premiums.height]
    for contracts in (premiums["contract"].to_list(), [one]):
        is_own = pl.col("contract").is_in(contracts)
        given = [
            rows if rows is None else rows.filter(is_own) for rows in (policies, claims, renewals)
        ]
        quoted = rater.quote(*given, by="cover").sort("contract", "cover")
        columns = "contract", "cover", *FIGURES
        assert_frame_equal(
            quoted[columns], priced.filter(is_own)[columns], rel_tol=1e-9, check_dtypes=False
        )


@pytest.mark.parametrize(
    ("usual_end", "odd_term"),
    [("{}-12-31", "2022-12-31,2023-12-31"), ("{next}-01-01", "2023-01-10,2023-12-31")],
    ids=["inclusive", "exclusive"],
)
def test_a_quote_reads_end_dates_as_its_run_did(folder, usual_end, odd_term):
    """By itself, the odd contract's one term would suggest the other reading."""
    header, odd = "contract,start,end,claims\n", f"odd,{odd_term},1\n"
    usual = "".join(
        f"c{n},{year}-01-01,{usual_end.format(year, next=year + 1)},{n % 4}\n"
        for n in range(12)
        for year in (2022, 2023)
    )
    dated = dict.fromkeys(["year", "exposure", "amount"]) | {"start": "start", "end": "end"}
    priced = folder.write(header + usual + odd).configure(dated).reprice("--draft")
    rater, columns = folder.rater(), ["in_force", "observed_rate", "rate"]
    quoted = rater.quote(folder.write(header + odd, "odd.csv").path / "odd.csv")
    assert_frame_equal(quoted[columns], priced.filter(contract="odd")[columns], rel_tol=1e-9)

    # A prospect whose every term is written in the other way is read as it is written.
    other = "{next}-01-01" if usual_end == "{}-12-31" else "{}-12-31"
    rows = "".join(f"new,{y}-01-01,{other.format(y, next=y + 1)},1\n" for y in (2022, 2023))
    quoted = rater.quote(folder.write(header + rows, "new.csv").path / "new.csv")
    assert_frame_equal(quoted[columns], priced.filter(contract="c1")[columns], rel_tol=1e-9)
