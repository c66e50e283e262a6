"""Assembling the risks of a quote. Their files may lack losses, and may have rows for the rating year."""

from dataclasses import replace
from functools import partial

import polars as pl

from credcore.book.assembly import Book, BookTerms, assemble, clock_of
from credcore.book.counting import earn
from credcore.book.history import History
from credcore.book.listed_renewals import term_in_years
from credcore.book.outline import Calendar
from credcore.book.schedule import FIRST_DAY_NUMBER, VALUED_ON, Schedule
from credcore.book.tables import CLAIMS, POLICIES, RENEWALS, SourceRows, Tables, typed
from credcore.book.times import end_of, time_of
from credcore.compute.partitions import InMemory
from credcore.config import Config, Renewals
from credcore.days import Day
from credcore.errors import Finding, InputError, counted


def earn_prospects(tables: Tables, config: Config, like: BookTerms, has_past: bool) -> Tables:
    """Earn a quote's rows, and add to its renewals the policy rows that say what is to be insured.

    If the rows have no years, the risks have no past, and all rows are for the year to come.
    """
    (given,), valuation = tables.partitions, config.policies.valuation_date
    policies = typed(given.policies, POLICIES)
    is_early, past = pl.lit(True), policies if has_past else policies.clear()
    if config.policies.start and valuation:
        is_early = (pl.col("first_day") <= valuation).fill_null(True)
        past = past.filter(is_early)
    calendar = like.calendar._replace(
        last_year=max([like.calendar.last_year, *past["year"].unique()])
    )
    earned = earn(
        replace(tables, partitions=InMemory(given._replace(policies=past))), config, calendar
    )
    (rows,) = earned.partitions
    if config.claims and not tables.of_kind("claims"):
        rows = rows._replace(claims=_claims_of_rows(rows))
    has_future = (past["year"] < like.rating_year).sum() < policies.height
    with_past = rows.policies["contract_key"].filter(rows.policies["year"] < like.rating_year)
    if not has_future and past["contract_key"].n_unique() == with_past.n_unique():
        return replace(earned, partitions=InMemory(rows))

    coming = _to_come(policies, rows.policies, config, like).join(
        given.renewals, on="contract_key", how="anti"
    )
    rows = rows._replace(renewals=pl.concat([given.renewals, typed(coming, RENEWALS)]))
    findings = list(tables.findings)
    unused = policies.filter(~is_early | (pl.col("year") >= like.rating_year))
    unused = unused.join(rows.renewals, on="contract_key", how="anti")
    if unused.height and not _is_backfill(like):
        message = (
            f"{tables.of_kind('policies')[0].file}, line {unused['line'].min()!s}: the quote leaves out "
            f"{counted(unused.height, 'row')} from after the end of the run's data. To price what they "
            "hold, give all that is to be insured as renewals."
        )
        findings.append(Finding("rows_left_out", message))
    return replace(earned, partitions=InMemory(rows), findings=findings)


def _valued_like(tables: Tables, config: Config, like: BookTerms, day: Day | None) -> BookTerms:
    """Return the book's terms, for losses that were valued on this day or, without one, as their rows say."""
    (rows,), schedules = tables.partitions, dict(like.calendar.schedules)
    if day and (late := rows.claims.filter(pl.col("first_day") > day)).height:
        raise InputError(
            f"The loss runs cannot have been valued on {day}: {tables.files[late['load_id'][0]]}, line "
            f"{late['line'][0]}, has a claim of {late['first_day'][0]}. Correct one of the two dates."
        )
    for name, terms in like.covers.items():
        schedule = like.calendar.schedule_of(name)
        if time := end_of(day) if day else _own_valuation(rows.claims, schedule):
            of_book = schedule.latest or clock_of(config, like.years, terms).valued
            schedules[name or ""] = Schedule(latest=time, moved=time - of_book)
    return like._replace(calendar=like.calendar._replace(schedules=schedules))


def _own_valuation(claims: pl.DataFrame, schedule: Schedule) -> int | None:
    """Return when a quote's claims were valued, if their rows show another time than the book's."""
    if not schedule.latest or schedule.lags:
        return None
    valued, paid = claims.select(
        valued=_valuation_apart(schedule), paid=time_of(pl.max("paid_on"))
    ).row(0)
    if valued:
        return int(valued)
    return int(paid) if paid and paid > schedule.latest else None


def _valuation_apart(schedule: Schedule) -> pl.Expr:
    """Return the latest valuation of some claims, or null if they may be from the book's latest listing."""
    is_day = pl.col("valued") >= FIRST_DAY_NUMBER
    time = time_of(VALUED_ON).filter(is_day).max()
    of_book = [schedule.latest, *(() if schedule.is_full else schedule.times)]
    return pl.when(~time.is_in(of_book)).then(time)


def assemble_prospects(
    tables: Tables, config: Config, like: BookTerms, has_losses: bool, valued: Day | None
) -> Book:
    """Assemble the tables of `earn_prospects`. A risk that is not listed renews as its rows end.

    Without losses, a risk's rows only say what is insured. They are not claim-free years.
    """
    (rows,), of_book = tables.partitions, like.calendar
    like = _valued_like(tables, config, like, valued)
    is_listed = rows.renewals.height > 0
    changes: dict[str, object] = {
        "renewals": (config.renewals or Renewals()) if is_listed else None
    }
    if config.claims and not tables.of_kind("claims"):
        changes["claims"] = config.claims.model_copy(update={"count": "claims"})
    terms = {
        name: replace(own, from_file=is_listed, keeps_unlisted=True)
        for name, own in like.covers.items()
    }
    book = assemble(tables, config.model_copy(update=changes), like=like._replace(covers=terms))
    covers, dated = {}, rows.claims.clear() if valued else rows.claims
    for name, cover in book.covers.items():
        own_days = partial(_with_own_days, dated, of_book, name)
        partitions = cover.partitions.apply(own_days if has_losses else without_experience)
        covers[name] = replace(cover, partitions=partitions)
    return replace(book, covers=covers, has_losses=has_losses)


def _with_own_days(
    claims: pl.DataFrame, book: Calendar, cover: str | None, history: History
) -> History:
    """Where a quote's loss runs were valued on several days, give each risk its own."""
    schedule = book.schedule_of(cover)
    if not schedule.latest or not (history.clock.moved or schedule.times):
        return history
    own = claims.group_by("contract_key").agg(own=_valuation_apart(schedule))
    if not history.clock.moved:  # Rows from the book's own listings are read as the run read them.
        listings = [time for other in book.schedules.values() for time in other.times]
        own = own.with_columns(pl.when(~pl.col("own").is_in(listings)).then("own"))
    if own["own"].n_unique() < 2:
        return history
    rows = history.rows.join(own, on="contract_key", how="left", maintain_order="left")
    valued_to = pl.coalesce("own", "^valued_to$", schedule.latest)
    return replace(history, rows=rows.with_columns(valued_to=valued_to).drop("own"))


def without_experience(history: History) -> History:
    return replace(history, rows=history.rows.clear(), claims=None)


def _claims_of_rows(rows: SourceRows) -> pl.DataFrame:
    """Where a quote gives totals and the book has single claims, take a row's claims to be equal."""
    own = typed(rows.policies, POLICIES).with_columns(pl.col("claims", "amount").fill_null(0))
    own = own.filter((pl.col("amount") != 0) | (pl.col("claims") != 0)).drop("first_day", "valued")
    return typed(own.with_columns(policy_year="year", is_current=True, is_claim=True), CLAIMS)


def _is_backfill(like: BookTerms) -> bool:
    """Return whether the run's own book had rows of its rating year, and left them out."""
    return like.calendar.last_year >= like.rating_year


def _to_come(
    policies: pl.DataFrame, earned: pl.DataFrame, config: Config, like: BookTerms
) -> pl.DataFrame:
    """Return the policy rows that say what is to be insured: a new risk's, and the next year's of others."""
    year, first, period = pl.col("year"), pl.col("first_day"), like.calendar.period
    known = earned.filter(year < like.rating_year)["contract_key"]
    # Months of the rating year are no plan for it, and neither is a change to a running term.
    is_next = (year >= like.rating_year) & (not (_is_backfill(like) or period))
    runs_on = pl.col("last_day").filter(~is_next).max() >= first.filter(is_next).min()
    is_new = ~pl.col("contract_key").is_in(known.implode())
    coming = policies.filter(is_new | (is_next & ~runs_on.over("contract_key").fill_null(False)))
    if coming.is_empty():
        return coming
    coming = coming.filter(
        year == year.min().over("contract_key"), pl.col("exposure").fill_null(1) > 0
    )
    if period and like.calendar.counts_things:
        coming = coming.filter(first.eq_missing(first.max().over("contract_key")))
    elif period:
        months = (period * first.n_unique()).over("contract_key")
        coming = coming.with_columns(
            pl.col("exposure") * pl.when(first.is_null()).then(1).otherwise(12 / months)
        )
    elif config.policies.start and not config.maps("exposure"):
        is_in_force = config.policies.exposure_basis == "in-force"
        coming = coming.with_columns(
            pl.col("exposure").fill_null(1.0 if is_in_force else term_in_years(coming))
        )
    return coming.with_columns(year * 0)
