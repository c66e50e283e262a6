"""Rules about terms, units and covers. Most turn the marks of `book/marks.py` into findings."""

from collections.abc import Iterator

import polars as pl

from credcore import days
from credcore.answers import Answer, as_it_is, setting
from credcore.book.marks import BASES
from credcore.book.schedule import VALUED_ON
from credcore.book.tables import POLICIES, SourceRows, typed
from credcore.checks import ALL, Checklist, Findings, Refusal, Said
from credcore.checks.loaded import Loaded
from credcore.errors import counted, listed

SEVERAL = 3  # rows
CHANGES = 4  # A term with more rows inside it than this is a fleet's, and not a changed one.
MANY = 0.05  # of the rows
REPORTING_DELAY = 90  # Cover that ends within so many days of the latest claim counts as earned.
UNLIKELY = 6  # Chance does something less than once in e to this power.

_REFUSALS = {  # by the kind of mark
    "runs_on": "The cover of {rows} has no end, or runs on for years after the last one starts. Set "
    "valuation_date in [policies] to the day up to which losses are known.",
    "repeats": (
        "No {missing} is mapped, so each {other} can have only one row, but {rows} would "
        "repeat one. Map {missing} in [policies]."
    ),
}
_SEEMS = {
    "written": "is the exposure that of the whole term, or what has been earned?",
    "in-force": "does the exposure count the things insured, or their years on cover?",
}
TERMS = Checklist[Loaded]()


def impossible_terms(loaded: Loaded) -> list[Refusal]:
    missing, other = ("year", "contract")[:: 1 if loaded.config.policies.contract else -1]
    texts = {
        kind: text.format(rows="{rows}", missing=missing, other=other)
        for kind, text in _REFUSALS.items()
    }
    return [Refusal(said[0]) for kind, text in texts.items() for said in _about(loaded, kind, text)]


def _about(loaded: Loaded, kind: str, message: str, *answers: Answer) -> Iterator[Said]:
    """Yield a finding about the rows with this mark, if there are any."""
    if rows := loaded.marks.rows[kind]:
        said = message.replace("{rows}", counted(rows, "row"))
        place = loaded.place(loaded.marks.first[kind].row(0, named=True))
        yield f"{place}: {said}", min(rows / (loaded.tables.earned.row_count or 1), ALL), *answers


def _without_units(loaded: Loaded) -> Answer:
    sections = ["policies", *["claims"] * bool(loaded.config.claims and loaded.config.claims.unit)]
    return Answer({section: {"unit": None} for section in sections})


@TERMS
def overlapping_terms(loaded: Loaded) -> Findings:
    rows, contract = loaded.marks.rows, loaded.config.policies.contract
    unit = loaded.unmapped("policies", "unit") or next(iter(contract), None)
    are_changes = rows["overlaps"] / 2 < rows["is_inside"] <= CHANGES * rows["holds others"]
    if are_changes and unit and not loaded.config.policies.unit:
        message = (
            "does a later row take over from the one before, as after an endorsement? The dates of "
            "{rows} lie within an earlier row's, and they count as further things insured."
        )
        yield from _about(loaded, "is_inside", message, setting("policies", unit=unit))
    else:
        message = (
            "The dates of {rows} overlap those of an earlier row of the contract. They "
            "count as separate things insured."
        )
        yield from _about(loaded, "overlaps", message)


@TERMS
def same_start(loaded: Loaded) -> Findings:
    are_many = loaded.marks.rows["shares_start"] > max(
        MANY * loaded.tables.earned.row_count, SEVERAL
    )
    message = (
        "In {rows}, the unit and the start date are those of another row. Each such group became one "
        "term, with the latest end date and all their losses. They may be different things insured."
    )
    yield from _about(loaded, "shares_start", message, *[_without_units(loaded)] * are_many)


@TERMS
def changes_as_movements(loaded: Loaded) -> Findings:
    if loaded.marks.rows["shrinks"] > loaded.marks.rows["takes over"] / 2:
        message = (
            "is a change in mid-term the new total, or an addition? Most, {rows} in all, cut a "
            "unit's volume by over two thirds, and are taken as the new total."
        )
        yield from _about(loaded, "shrinks", message, _without_units(loaded))


@TERMS
def premium_as_change(loaded: Loaded) -> Findings:
    message = (
        "A change in mid-term more than halves the premium per unit of exposure, in {rows}. Each "
        "row's premium is taken as the whole for its own dates. If it is only the addition, give the "
        "whole: current_premium and the change limits rest on it."
    )
    yield from _about(loaded, "charged_less", message)


@TERMS
def term_cut_short(loaded: Loaded) -> Findings:
    if loaded.marks.rows["ends_sooner"]:
        marked = loaded.contracts.join(
            loaded.marks.first["ends_sooner"], on="contract_key", how="semi"
        )
        answer = Answer(
            action="add a row for the rest of the term",
            contracts=marked["contract"].to_list(),
            renews=True,
        )
        message = (
            "does the cover end with this row? In {rows}, a term of a year or more takes over from "
            "one that would have run on for longer."
        )
        yield from _about(loaded, "ends_sooner", message, answer)


@TERMS
def temporary_changes(loaded: Loaded) -> Findings:
    yield from _about(
        loaded, "resumes", "A later row changes {rows} for a time, after which the term resumes."
    )


@TERMS
def year_of_changes(loaded: Loaded) -> Findings:
    yield from _about(
        loaded,
        "is_moved",
        "For {rows}, the yearly term began in the year before the row does, so they count in that year.",
    )


@TERMS
def long_terms(loaded: Loaded) -> Findings:
    if not loaded.config.has_claim_sizes:
        message = (
            "Losses on terms of several years, in {rows}, are shared among those years by exposure. "
            "That makes the contracts look steadier than they are; dated [claims] avoid it."
        )
        yield from _about(loaded, "shares_losses", message)


@TERMS
def overlapping_policies(loaded: Loaded) -> Findings:
    message = (
        "For {rows}, another file has a row of the same unit that starts before the term ends. The "
        "later row takes over from then on, and the losses of both count."
    )
    yield from _about(loaded, "is_restated", message)
    replaced = loaded.traces.replaced["load_id"]
    for load_id, count in sorted(replaced.value_counts().rows()) if len(replaced) else ():
        yield (
            f"{loaded.tables.files[load_id]} replaces {counted(count, 'contract-year')} "
            "that an earlier file gave too.",
            0.0,
        )


@TERMS
def exposure_basis(loaded: Loaded) -> Findings:
    """Ask if the rows for part of a year suggest that their exposure is not what was earned."""
    votes = loaded.marks.rows
    best, earned = max(BASES, key=votes.__getitem__), as_it_is("policies", exposure_basis="earned")
    if votes[best] > votes["earned"]:
        message = (
            f"{_SEEMS[best]} In {{rows}} for part of a year, it is as large as in the "
            "contract's full years."
        )
        yield from _about(loaded, best, message, setting("policies", exposure_basis=best), earned)
    elif votes["earned in part"] >= max(SEVERAL, 1.5 * votes["earned in full"]):
        middle = pl.col("day").quantile(0.5, "lower").dt.round("1mo").dt.offset_by("-1d")
        day = loaded.marks.first["earned in part"].select(middle).item()
        message = (
            f"is the exposure earned only up to about {day}? In {{rows}} of the last year, it is far "
            "below that of the term before."
        )
        ending = setting("policies", valuation_date=str(day))
        yield from _about(loaded, "earned in part", message, ending, earned)
    elif not (votes["earned"] or votes["not whole"]):
        message = (
            f"{_SEEMS['in-force']} In {{rows}} for part of a year, it is a whole "
            "number, and in none a fraction."
        )
        yield from _about(
            loaded, "whole", message, setting("policies", exposure_basis="in-force"), earned
        )


@TERMS
def unearned_exposure(loaded: Loaded) -> Findings:
    """Ask if cover runs on after today, after the claims end, or after the losses seem to end."""
    policies, reach = loaded.config.policies, loaded.tables.earned.reach
    if not (policies.start and reach):
        yield from _year_to_come(loaded)
        return
    dates = loaded.claim_days()
    last = reach[max(reach)]
    if len(dates) > 1 and not loaded.is_quote:  # The last claim of a few risks says nothing.
        day, evidence = dates[-1], "That is the day of the last claim."
        delay = max(REPORTING_DELAY, 1.5 * dates.to_physical().diff().top_k(1).item())
        delay *= 2 if policies.valuation_date else 1
        if (last.last_day - day).days > delay:
            unearned, total = loaded.tables.gather(_after, day, delay, False).sum().row(0)
            if loaded.claim_totals["rows"].sum() * unearned > UNLIKELY * (total - unearned):
                valued = loaded.tables.gather(_latest_valuation).max().item() or day
                if 0 < (valued - day).days <= 2 * delay:
                    day = valued
                    evidence = "That is the day of the latest listing."
                yield _unearned(day, unearned / total, evidence)
                return
    if policies.valuation_date:
        return
    if not (loaded.config.claims or loaded.is_quote):
        year_end = days.last_day_of(max(reach), policies.first_day_of_year)
        for day in (last.last_start, year_end):
            if day < loaded.today and (last.last_day - day).days > REPORTING_DELAY:
                unearned, odds = _by_losses(loaded, day)
                if odds > UNLIKELY:
                    share = unearned / sum(loaded.exposure.values())
                    yield _unearned(day, share, "The terms that run on have far lower losses.")
                    return
    if last.last_day > loaded.today and not (dates > loaded.today).any():
        unearned, total = (
            loaded.tables.gather(_after, loaded.today, 0, loaded.is_quote).sum().row(0)
        )
        if unearned:
            yield _unearned(loaded.today, unearned / total, "It is still to come.")


def _latest_valuation(rows: SourceRows) -> pl.DataFrame:
    return rows.claims.select(VALUED_ON.max())


def _year_to_come(loaded: Loaded) -> Findings:
    """Ask about a last year that is not over and has no loss, as a row with next year's estimate is."""
    policies, last = loaded.config.policies, max(loaded.exposure, default=0)
    if loaded.is_quote or policies.valuation_date or len(loaded.exposure) < 2 or last > 9_000:
        return
    is_over = days.last_day_of(last, policies.first_day_of_year) <= loaded.today
    if not (is_over or loaded.tables.gather(_losses_of, last).sum().item()):
        yield (
            f"Are the rows of {last} what is to be insured? That year is not over and has no loss, yet it "
            f"counts as claim-free, and {last + 1} is priced.",
            ALL,
            Answer(action="move those rows to a renewals file, or set valuation_date"),
        )


def _losses_of(year: int, rows: SourceRows) -> pl.DataFrame:
    has_loss = pl.any_horizontal(pl.col("claims", "amount").cast(pl.Float64) != 0)
    counts = (own.filter(has_loss, year=year).height for own in (rows.policies, rows.claims))
    return pl.DataFrame({"rows": [sum(counts)]})


def _unearned(day: days.Day, share: float, evidence: str) -> tuple[str, float, Answer]:
    message = (
        f"Up to which day are the losses known? Cover after {day} is {share:.1%} of the "
        f"exposure, and counts as claim-free. {evidence}"
    )
    return message, share, setting("policies", valuation_date=str(day))


def _share_after(day: days.Day) -> pl.Expr:
    first, last = pl.col("first_day"), pl.col("last_day")
    return ((last - day).dt.total_days() / ((last - first).dt.total_days() + 1)).clip(0, 1)


def _after(day: days.Day, delay: float, is_quote: bool, rows: SourceRows) -> pl.DataFrame:
    """Return the exposure after this day of the rows that run `delay` days beyond it, and all exposure."""
    own = rows.policies.select("first_day", "last_day", "exposure")
    # A quote prices its later terms.
    own = own.filter(pl.col("first_day") <= day) if is_quote else own
    is_late = (pl.col("last_day") - day).dt.total_days() > delay
    return own.select(
        unearned=(pl.col("exposure") * _share_after(day)).filter(is_late).sum(),
        total=pl.sum("exposure"),
    )


def _by_losses(loaded: Loaded, day: days.Day) -> tuple[float, float]:
    """Return the exposure after this day, and the log of the odds that the losses end there."""
    parts = loaded.tables.gather(_by_share_earned, day, max(loaded.exposure))
    earned, exposure, loss = pl.col("earned").clip(0.02), pl.col("exposure"), pl.col("loss")
    odds = (loss * (earned * exposure.sum() / (earned * exposure).sum()).log()).sum()
    # Amounts are counted in losses of the size that their spread suggests.
    evidence = (odds * loss.sum() / pl.sum("squares")).fill_nan(0)
    unearned, found = parts.select((exposure * (1 - pl.col("earned"))).sum(), evidence).row(0)
    return unearned, found


def _by_share_earned(day: days.Day, year: int, rows: SourceRows) -> pl.DataFrame:
    """Add up the yearly terms of the last years. Shorter ones may have fewer losses for their season."""
    own = rows.policies.filter(pl.col("duration") > 0.9, pl.col("year") > year - 3)
    loss = pl.coalesce("claims", "amount").abs()
    squares = pl.coalesce("claims", pl.col("amount") ** 2)
    by_share = typed(own, POLICIES).group_by(earned=(1 - _share_after(day)).round(2))
    return by_share.agg(pl.sum("exposure"), loss=loss.sum(), squares=squares.sum())


@TERMS
def valuations_fall(loaded: Loaded) -> Findings:
    calendar = loaded.tables.earned.calendar
    if calendar.mostly_falls and not calendar.is_incremental:
        message = (
            "Is the triangle incremental? Many valuations are well below the one "
            "before, which they replace."
        )
        yield (
            message,
            ALL,
            setting("policies", incremental=True),
            as_it_is("policies", incremental=False),
        )


@TERMS
def incremental_triangle(loaded: Loaded) -> Findings:
    if loaded.tables.earned.calendar.is_incremental and not loaded.config.policies.incremental:
        yield (
            "The losses fall away from one valuation to the next, so they are taken as each period's "
            "own, and add up. If they are running totals, set incremental = false in [policies].",
            ALL,
        )


@TERMS
def respelt_covers(loaded: Loaded) -> Findings:
    covers = list(loaded.tables.earned.rows)
    folded = [(name or "").casefold() for name in covers]
    if twins := [name for name, bare in zip(covers, folded, strict=True) if folded.count(bare) > 1]:
        yield (
            f"These covers differ only in case, and are rated apart: {listed(twins)}.",
            ALL,
            Answer(action="spell each cover in one way"),
        )
