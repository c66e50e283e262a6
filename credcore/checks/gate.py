"""The gate. These rules hold a run back, because its result cannot be right whatever the cause."""

from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from credcore.checks import HELD, Checklist, Findings, figure, is_beyond, times
from credcore.checks.level import (
    OUT_OF_PROPORTION,
    largest_renewal,
    level,
    out_of_proportion_contracts,
    usual_change,
    volume_changes,
)
from credcore.checks.premiums import Priced
from credcore.checks.rows import time_unit
from credcore.checks.tariff import Gaps
from credcore.errors import Finding, counted
from credcore.rating.prices import RatedCover

SEVERAL = 5  # times what the losses imply, beyond what chance and the adjustments explain
MISREAD = 2  # times the yearly losses, where the exposure is known to be doubtful
LARGE_PART = 0.1  # of the pure premium
LITTLE_LEFT = 0.2  # of the contracts
SUDDEN = 0.4  # of them, from one year to the next: a book in run-off keeps more
OVERLOADED = 50  # times the pure premium
LONG_GAP = 5  # years

_CAUSES = (
    "negative_losses",
    "doubtful_development",
    "doubtful_trend",
    "doubtful_constant",
    "uneven_losses",
    "uneven_volume",
    "prior_extrapolated",
)


@dataclass(frozen=True)
class CheckedCover:
    """A cover after all the other rules have looked at it."""

    rated: RatedCover
    gaps: Gaps | None
    warnings: list[Finding]  # that were given of it and of its loads

    def cause(self, *codes: str) -> str | None:
        return next((w.message for code in codes for w in self.warnings if w.code == code), None)

    def likely_cause(self, otherwise: str) -> str:
        cause = self.cause(*_CAUSES)
        return f"The likely cause: {cause}" if cause else otherwise


OF_COVER = Checklist[CheckedCover]()
OF_BOOK = Checklist[Priced]()


@OF_COVER
def zero_prices(cover: CheckedCover) -> Findings:
    pure = cover.rated.in_force["pure"]
    free, has_losses = (pure == 0).sum(), cover.rated.data.survey.by_year["gross"].sum() > 0
    if free > len(pure) / 2 and has_losses:
        advice = "Check the years in use and the signs of the amounts, or choose another model."
        yield (
            f"{free:,} of {counted(len(pure), 'pure premium')} are 0, although the files hold "
            f"losses. {cover.likely_cause(advice)}",
            HELD,
        )


@OF_COVER
def off_level(cover: CheckedCover) -> Findings:
    rated, total = cover.rated, cover.rated.total
    if not (total and (found := level(rated))):
        return
    if not found.least / SEVERAL <= total <= found.most * SEVERAL:
        advice = "Check the units of [experience], of the model's options and of the exposure."
        yield (
            f"The pure premium, {figure(total)}, is {times(total / found.implied)} the "
            f"{figure(found.implied)} that the losses imply. {cover.likely_cause(advice)}",
            HELD,
        )
    elif cause := _misread_exposure(cover):
        yield (
            f"The pure premium, {figure(total)}, is for the wrong exposure. The likely cause: {cause}",
            HELD,
        )


def _misread_exposure(cover: CheckedCover) -> str | None:
    """Return the warning that explains it, if the book is priced for a volume that it never had."""
    rated, data = cover.rated, cover.rated.data
    if rated.fit.terms.from_file:
        jump = cover.cause("exposure_jump")
        return jump if jump and is_beyond(usual_change(volume_changes(rated)), SEVERAL) else None
    ratio = float(rated.in_force["volume"].sum()) / max(data.survey.by_year["exposure"].tail(2))
    if time_unit(data) and data.policies.exposure_unit and ratio < 1 / MISREAD:
        return cover.cause("exposure_unit_guessed")
    return cover.cause("exposure_basis") if ratio > MISREAD else None


@OF_COVER
def one_contract(cover: CheckedCover) -> Findings:
    rated = cover.rated
    name, volume, of_the_book = largest_renewal(rated)
    if absurd := [found for found in (cover.gaps.beyond if cover.gaps else ()) if found.is_absurd]:
        yield absurd[0].describe(rated), HELD
    elif of_the_book > OUT_OF_PROPORTION and not _misread_exposure(cover):
        yield (
            f'"{name}" renews with an exposure of {figure(volume)}, which is {times(of_the_book)} what '
            "the whole book had in a year. Check its unit in the renewals.",
            HELD,
        )
    elif cover.cause("out_of_proportion"):
        first = out_of_proportion_contracts(rated).head(1)
        if (share := rated.share_of(first)) >= LARGE_PART:
            (row,) = first.to_dicts()
            yield (
                f'The pure premium of "{rated.id_of(row["contract_key"])}" is {figure(row["pure"])}, '
                f"or {share:.0%} of the book's, on an exposure of {figure(row['exposure'])} and past "
                f"losses of {figure(row['losses'])}. Look for a claim on very little exposure. "
                '"buhlmann-straub" allows for that.',
                HELD,
            )


@OF_COVER
def unconverged(cover: CheckedCover) -> Findings:
    if cause := cover.cause("prior_not_converged", "not_converged"):
        yield f"The rates rest on a fit that did not converge. {cause}", HELD


@OF_BOOK
def book_shrunk(priced: Priced) -> Findings:
    history = priced.covers[0].data.history
    tables = pl.concat(cover.data.survey.by_year["year", "contracts"] for cover in priced.covers)
    years, counts = tables.group_by("year").max().sort("year")
    if len(years) < 2:
        return
    *gaps, last_gap = (later - earlier for earlier, later in pairwise(years))
    usual, peak = max(zip(counts[:-1].tail(3), years[:-1].tail(3), strict=True))
    # A renewals file may list few contracts, and with dates the last year may just have begun.
    left = counts[-1] if history.terms.from_file else priced.in_force.height
    is_known = not (history.terms.from_file and history.terms.as_of) or last_gap > 1
    is_stray = last_gap > max(gaps, default=1) and (
        last_gap >= LONG_GAP * max(gaps, default=1) or left < usual / 2
    )
    is_sudden = any(new <= SUDDEN * old for old, new in pairwise([*counts.tail(4), left]))
    if not (is_stray or (is_known and is_sudden and left <= LITTLE_LEFT * usual)):
        return
    cause = f"it has {counted(left, 'contract')} in force, and had {usual:,.0f} in {peak}"
    advice = (
        f"If {years[-1]} is mistyped or incomplete, correct it, or choose the year with --year."
    )
    if left >= usual / 2:
        cause = f"the year before that one is {years[-2]}"
    elif history.terms.as_of and not history.terms.from_file:
        advice += f" If the data does not end on {history.terms.as_of}, set valuation_date."
    yield (
        f"The data ends in {years[-1]}, so {history.years.rating} is priced. But {cause}. {advice}",
        HELD,
    )


@OF_BOOK
def zero_prices_of_book(priced: Priced) -> Findings:
    contracts = priced.in_force.height
    exposed = sum(cover.in_force.height for cover in priced.covers)
    if exposed < contracts / 2:
        yield (
            f"{contracts - exposed:,} of {counted(contracts, 'renewal')} have an exposure of 0. Fill it in.",
            HELD,
        )
    table = priced.in_force.filter(pl.col("pure_premium") > 0)
    if (free := (table["premium"] == 0).sum()) > table.height / 2:
        yield (
            f"{free:,} of {counted(table.height, 'premium')} are 0 after change limits, overrides and "
            "rounding to cents. Map the exposure, or give amounts in a smaller unit.",
            HELD,
        )


@OF_BOOK
def off_level_of_book(priced: Priced) -> Findings:
    pure = priced.total("pure_premium")
    step = max(("fixed", "risk", "minimum", "override"), key=priced.total)
    if priced.total(step) > OVERLOADED * pure > 0:
        message = f'The step "{step}" adds {times(priced.total(step) / pure)} the pure premium.'
        yield f"{message} Check its unit in [premium].", HELD
    before, after = (float(priced.limited[name].sum()) for name in ("before", "after"))
    if not (before and after and is_beyond(after / before, MISREAD)):
        return
    # Rates per unit are told from premiums by which of the two readings fits the book.
    tables = [c.in_force for c in priced.covers if "current_rate" in c.in_force]
    as_premiums = sum(float(table["current_rate"].fill_nan(0).sum()) for table in tables)
    are_premiums = not is_beyond(as_premiums / before, MISREAD**0.5)
    if is_beyond(after / before, SEVERAL) or are_premiums:
        cause = (
            "current_rate in [premium] must be the premium per unit of exposure"
            + (", and seems to be the whole premium." if are_premiums else ".")
            if tables
            else "They rest on last year's published run or, without one, on premium in [policies]: "
            "check those premiums, and their unit."
        )
        yield (
            f"The change limits keep the total at {figure(after)}, which is {times(after / before)} what "
            f"the rates call for. {cause}",
            HELD,
        )
