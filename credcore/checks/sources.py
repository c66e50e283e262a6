"""Rules about the loads that a run priced, such as a file that is gone or has rows of the rating year."""

import polars as pl

from credcore.book.tables import SourceRows
from credcore.checks import ALL, LITTLE, SOME, Checklist, Findings
from credcore.checks.files import file_gone as gone
from credcore.checks.premiums import Priced
from credcore.days import Day
from credcore.errors import counted, listed

SOURCES = Checklist[Priced]()


@SOURCES
def file_gone(priced: Priced) -> Findings:
    for load_id in sorted(priced.context.gone):
        keys = priced.tables.gather(_contracts_of_load, load_id).to_series()
        resting = priced.in_force.filter(pl.col("contract_key").is_in(keys.implode()))
        premium = float(resting["premium"].sum())
        clause = f": for {counted(resting.height, 'contract')} in force, with a premium of {premium:,.2f}"
        clause += f", such as {priced.examples(resting)}" * bool(resting.height)
        yield gone(priced.tables.files[load_id], load_id, clause).message, priced.share(premium)


def _contracts_of_load(load_id: int, rows: SourceRows) -> pl.DataFrame:
    both = (table["load_id", "contract_key"] for table in (rows.policies, rows.counted_claims))
    return pl.concat(both).filter(load_id=load_id).select("contract_key").unique()


@SOURCES
def claims_after_valuation(priced: Priced) -> Findings:
    day = priced.config.policies.valuation_date
    if (
        day
        and priced.config.claims
        and (late := priced.tables.gather(_claims_after, day).sum().item())
    ):
        yield (
            f"The claims files have {counted(late, 'claim')} after valuation_date, which count against "
            "exposure that ends on that day. Move the date, or leave those claims out.",
            SOME,
        )


def _claims_after(day: Day, rows: SourceRows) -> pl.DataFrame:
    return rows.claims.select(((pl.col("first_day") > day) & pl.col("is_claim")).sum())


@SOURCES
def overrides_reused(priced: Priced) -> Findings:
    last_year, used = priced.context.last_year, priced.context.loads_of_last_year
    reused = [load.file for load in priced.tables.of_kind("overrides") if load.load_id in used]
    if last_year and reused and "override" in priced.in_force:
        yield (
            f"{listed(reused)} set the same premiums for {last_year.rating_year}. Check that they "
            "still hold.",
            max(priced.share(float(priced.in_force["override"].abs().sum())), LITTLE),
        )


@SOURCES
def renewals_of_another_year(priced: Priced) -> Findings:
    history, files = priced.covers[0].data.history, priced.tables.of_kind("renewals")
    years, rating = {year for load in files for year in load.years} - {0}, history.years.rating
    if history.terms.year_to_renew and (others := sorted(years - {rating})):
        yield (
            f"The renewals have rows for {listed(others)}. These price the contracts that have no row "
            f"for {rating}. Check that they are the right ones.",
            SOME if rating in years else ALL,
        )
    elif files and rating not in years and rating < history.years.newest:
        yield (
            f"{rating} is a past year, but it is priced for the contracts of today's renewals file.",
            SOME,
        )
