"""The gate. These rules hold a run back, because its result cannot be right whatever the cause."""

from itertools import pairwise

import polars as pl

from credcore.answers import Answer
from credcore.checks import HELD, Checklist, Findings, figure, is_beyond, times
from credcore.checks.level import OUT_OF_PROPORTION, level
from credcore.checks.premiums import Priced
from credcore.errors import counted, listed
from credcore.models.base import NEXT_TO_NOTHING
from credcore.rating.prices import RatedCover

SEVERAL = 5  # times what the losses imply, beyond what chance and the adjustments explain
MISREAD = 2  # times what the rates call for, where current_rate seems to be a whole premium
LITTLE_LEFT = 0.2  # of the contracts
SUDDEN = 0.4  # of them, from one year to the next: a book in run-off keeps more
MANY = 20  # contracts
OVERLOADED = 50  # times the pure premium
LONG_GAP = 5  # years

OF_COVER = Checklist[RatedCover]()
OF_BOOK = Checklist[Priced]()


@OF_COVER
def zero_prices(rated: RatedCover) -> Findings:
    free = rated.in_force.filter(
        pl.col("pure")
        <= NEXT_TO_NOTHING * pl.mean("rate") * pl.col("exposure") * rated.rates.cost_per_unit
    )
    if not free.height or (rated.plan.config.premium.minimum and rated.total):
        return
    cause, action = "", "choose another model, or set minimum in [premium]"
    if not rated.data.survey.by_year["gross"].sum():
        cause = " There are no losses at all."
        action = "load them, or give the model a collective_rate"
    names = listed(map(rated.id_of, free["contract_key"].head(3)))
    yield (
        f"{free.height:,} of {counted(rated.in_force.height, 'pure premium')} in force "
        f"are 0, such as {names}.{cause}",
        HELD,
        Answer(action=action),
    )


@OF_COVER
def off_level(rated: RatedCover) -> Findings:
    if (
        (total := rated.total)
        and (found := level(rated))
        and not found.least / SEVERAL <= total <= found.most * SEVERAL
    ):
        yield (
            f"The pure premium, {figure(total)}, is {times(total / found.implied)} the "
            f"{figure(found.implied)} that the losses imply.",
            HELD,
            Answer(
                action="correct the units of [experience], of the model's options or of the exposure"
            ),
        )


@OF_COVER
def one_contract(rated: RatedCover) -> Findings:
    largest = max(1, *rated.data.survey.by_year["exposure"])
    for key, volume in (
        rated.in_force.top_k(1, by="volume")["contract_key", "volume"].rows()
        if rated.fit.terms.from_file
        else ()
    ):
        if volume > OUT_OF_PROPORTION * largest:
            message = (
                f'"{rated.id_of(key)}" renews with an exposure of {figure(volume)}, which is '
                f"{times(volume / largest)} what the whole book had in a year."
            )
            yield message, HELD, Answer(action="correct its unit in the renewals")


@OF_COVER
def unconverged(rated: RatedCover) -> Findings:
    has_failed = any(warning.code == "not_converged" for warning in rated.fit.warnings)
    if has_failed or not all(leg.basis.converged for leg in rated.fit.legs):
        yield (
            "The rates rest on a fit that did not converge.",
            HELD,
            Answer(action="simplify [prior] or [model], as its warning says"),
        )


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
    # Without dates, half of a steady book does not leave at once either.
    is_halved = (
        not history.terms.as_of
        and left < min(counts[-2] / 2, counts[-2] - MANY)
        and counts[-2] > 0.75 * usual
    )
    if not (is_stray or is_halved or (is_known and is_sudden and left <= LITTLE_LEFT * usual)):
        return
    cause = f"it has {counted(left, 'contract')} in force, and had {usual:,.0f} in {peak}"
    advice = f"correct {years[-1]} if it is mistyped or incomplete, or choose the year with --year"
    if left >= usual / 2:
        cause = f"the year before that one is {years[-2]}"
    elif history.terms.as_of and not history.terms.from_file:
        advice += f", or set valuation_date if the data does not end on {history.terms.as_of}"
    yield (
        f"The data ends in {years[-1]}, so {history.years.rating} is priced. But {cause}.",
        HELD,
        Answer(action=advice),
    )


@OF_BOOK
def zero_prices_of_book(priced: Priced) -> Findings:
    contracts = priced.in_force.height
    exposed = sum(cover.in_force.height for cover in priced.covers)
    if exposed < contracts / 2:
        yield (
            f"{contracts - exposed:,} of {counted(contracts, 'renewal')} have an exposure of 0.",
            HELD,
            Answer(action="fill it in"),
        )
    table = priced.in_force.filter(pl.col("pure_premium") > 0)
    if (free := (table["premium"] == 0).sum()) > table.height / 2:
        yield (
            f"{free:,} of {counted(table.height, 'premium')} are 0 after change limits, overrides and "
            "rounding to cents.",
            HELD,
            Answer(action="map the exposure, or give amounts in a smaller unit"),
        )


@OF_BOOK
def off_level_of_book(priced: Priced) -> Findings:
    pure = priced.total("pure_premium")
    step = max(("fixed", "risk", "minimum", "override"), key=priced.total)
    if priced.total(step) > OVERLOADED * pure > 0:
        message = f'The step "{step}" adds {times(priced.total(step) / pure)} the pure premium.'
        yield message, HELD, Answer(action="correct its unit in [premium]")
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
            else "They rest on last year's premium in [policies] or, without that, on its published run."
        )
        yield (
            f"The change limits keep the total at {figure(after)}, which is {times(after / before)} what "
            f"the rates call for. {cause}",
            HELD,
            Answer(action="correct those premiums"),
        )
