"""Finding the yearly term that a shorter row is a part of, such as an endorsement or a late start."""

import polars as pl

from credcore import days
from credcore.book.covering import CONTRACT, UNIT
from credcore.book.outline import Calendar
from credcore.config import Policies

YEAR = 365  # days
_FIRST, _LAST = pl.col("first_day"), pl.col("last_day")
_DAYS = (_LAST - _FIRST).dt.total_days() + 1
_IS_YEARLY = _DAYS.is_between(YEAR, YEAR + 1)


def renewal_habits(terms: pl.DataFrame, starts: str) -> tuple[bool, int | None]:
    """Return whether a book has yearly terms that run over New Year, and the day on which most renew.

    `terms` counts the book's `rows` by their first_day and last_day. A book whose terms are cut at each
    New Year has no such terms, and nor has one of monthly, quarterly or half-yearly policies.
    """
    begins, ends, after = (
        days.policy_year(day, starts)
        for day in (terms["first_day"], terms["last_day"], days.plus_days(terms["last_day"], 1))
    )
    rows, cover = pl.col("rows"), pl.col("rows") * _DAYS.clip(0, YEAR)
    is_cut = (_DAYS < YEAR) & pl.lit(after > begins) & pl.lit(ends == begins)
    in_months = (cover.filter((_DAYS - n * days.MONTH).abs() < 3).sum() for n in (1, 3, 6))
    runs_over, is_short = terms.select(
        runs_over=rows.filter(ends > begins).sum() > 0.05 * rows.filter(is_cut).sum(),
        is_short=pl.max_horizontal(in_months) > 0.8 * cover.sum(),
    ).row(0)
    yearly = terms.filter(_IS_YEARLY).group_by(day=_day_of_year(_FIRST))
    usual = yearly.agg(rows.sum()).filter(rows > 0.8 * rows.sum())["day"]
    return runs_over and not is_short, next(iter(usual), None)


def with_yearly_terms(rows: pl.DataFrame, policies: Policies, calendar: Calendar) -> pl.DataFrame:
    """Give each short row the `term_end` and the year of the yearly term that it lies within.

    That term begins on the anniversary of the row's unit, or else of its contract, or else of the book.
    """
    rows = rows.with_columns(term_end=pl.lit(None, pl.Date))
    if not calendar.has_anniversaries:
        return rows
    short = (
        rows.select(*UNIT, "first_day", "last_day", "year").with_row_index().filter(_DAYS < YEAR)
    )
    # Most short rows begin or end on their contract's renewal day, and need no search below.
    short = short.join(_one_renewal_day(rows), on=CONTRACT, how="left", maintain_order="left")
    day = pl.col("anniversary")
    touches = (day == _day_of_year(_FIRST)) | (day == _day_of_year(_LAST + pl.duration(days=1)))
    short = short.with_columns(pl.when(touches).then(day))
    for by in (UNIT, CONTRACT) if policies.unit else (CONTRACT,):
        wanted = short.filter(pl.col("anniversary").is_null())
        if wanted.is_empty():
            break
        own = rows.select(*by, "first_day", "last_day").join(wanted, on=by, how="semi")
        found = short.select(by).join(
            _anniversaries(own, by), on=by, how="left", maintain_order="left"
        )
        short = short.with_columns(pl.col("anniversary").fill_null(found["day"]))
    day = pl.col("anniversary").fill_null(pl.lit(calendar.usual_anniversary, pl.Int32))
    began = _FIRST.dt.year() - (_day_of_year(_FIRST) < day)
    opening, following = (pl.date(began + n, day // 100, day % 100) for n in (0, 1))
    short = short.with_columns(opening=opening, term_end=following.dt.offset_by("-1d"))
    short = short.filter(pl.col("term_end") >= _LAST)
    rows = rows.with_columns(rows["term_end"].clone().scatter(short["index"], short["term_end"]))
    if policies.year:
        return rows
    year = days.policy_year(short["opening"], policies.first_day_of_year).clip(calendar.first_year)
    year = rows["year"].clone().scatter(short["index"], year)
    return rows.with_columns(year, is_moved=year != rows["year"])


def _day_of_year(day: pl.Expr) -> pl.Expr:
    """Write a day as its month and day, such as 701 for 1 July. A leap day counts as 1 March."""
    return (day.dt.month().cast(pl.Int32) * 100 + day.dt.day()).replace(229, 301)


def _one_renewal_day(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the day of the year on which all of a contract's yearly terms begin, as `anniversary`.

    A contract is left out if they begin on several days, or are no more than half of its rows.
    """
    days_of_year = days.by_day(_days_of_year, rows["first_day"])
    day = pl.col("anniversary")
    return (
        rows.select(*CONTRACT, anniversary=pl.when(_IS_YEARLY).then(days_of_year))
        .group_by(CONTRACT)
        .agg(day.min(), is_one=day.min() == day.max(), is_most=2 * day.count() > pl.len())
        .filter("is_one", "is_most")
        .select(*CONTRACT, day)
    )


def _days_of_year(dates: pl.Series) -> pl.Series:
    return pl.select(_day_of_year(pl.lit(dates))).to_series()


def _anniversaries(rows: pl.DataFrame, by: tuple[str, ...]) -> pl.DataFrame:
    """Return the day on which each group's rows begin or end in the most years, if they cover those."""
    rows = rows.filter(_DAYS < days.LONGEST_TERM).with_columns(covered=_DAYS.sum().over(by))
    edges = (rows.select(*by, "covered", edge=day) for day in (_FIRST, _LAST.dt.offset_by("1d")))
    return (
        pl.concat(edges)
        .unique()
        .group_by(*by, day=_day_of_year(pl.col("edge")))
        .agg(pl.min("edge", "covered"), years=pl.len())
        .filter(pl.col("years") > 1, pl.col("covered") > 0.9 * YEAR * (pl.col("years") - 1))
        .sort("years", "edge", descending=[True, False])
        .unique(by, keep="first")
        .select(*by, "day")
    )
