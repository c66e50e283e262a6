"""Parse years and dates in their usual spellings. Each distinct text is parsed only once."""

from collections.abc import Callable, Sequence
from datetime import date
from typing import Literal, NamedTuple

import polars as pl

from credcore.answers import setting
from credcore.config import DateOrder
from credcore.days import DAY_0
from credcore.errors import Ambiguous
from credcore.read.numbers import NARROWED

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: str(number)
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = (
    r"(?i)[T ,]+(?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d)(?:[.,]\d+)?)? ?(?<half>[AP]M)? ?"
    r"(?<zone>Z|UTC|[+-](?<zone_hours>\d\d)(?::?(?<zone_minutes>\d\d))?)?$"
)
_PLAUSIBLE = r"^[\p{L} ]{0,10}[ ./-]?\d.{0,24}$"
_IN_DOUBT = r"^\d\d?[ ./-]+\w+[ ./-]+\d{2,4}$"
_KIND_OF_YEAR = "(?:[facup]y|uwy)"
_SPLIT_YEAR = rf"^{_KIND_OF_YEAR}? ?(\d{{4}}) ?[/–-] ?(\d\d|\d{{4}})$"
_GROUPED_YEAR = r"^(1[.,' \xa0]9\d\d|2[.,' \xa0]0\d\d)(?:[.,]00?)?$"
_THREE_PARTS = r"^[ ,./-]*(?<a>\w+)[ ,./-]+(?<b>\w+)[ ,./-]+(?<c>\w+)[ ,./-]*$"
# A spreadsheet's day numbers are accepted from 1968 to 2064, which excludes a mistyped year such as
# 20190. The number 2958465 is 9999-12-31, which means that a term has no end.
_SERIAL = r"^((?:2[5-9]|[3-5]\d)\d{3}|2958465)(?:[.,]\d+)?$"
_PERIODS = (  # These match a month or a quarter, with its year before or after it.
    r"^(?<year>(?:19|20)\d\d)[ ./-]*(?<part>[mq]?\d\d?|[a-z]{3,9})$",
    r"^(?<part>\d\d?)[ ./-]+(?<year>(?:19|20)\d\d)$",
    r"^(?<part>q\d|\dq|[a-z]{3,9})[ ./'-]*(?<year>(?:19|20)?\d\d)$",
)
_FIRST_MONTHS = {
    **_MONTHS,
    **{spelling.format(n + 1): str(3 * n + 1) for n in range(4) for spelling in ("q{}", "{}q")},
}
_TEXT = pl.col("text")

YearForm = Literal["dates", "split"]


def _whole(digits: pl.Expr) -> pl.Expr:
    return digits.cast(pl.Int32, strict=False)


def _full_year(digits: pl.Expr) -> pl.Expr:
    century = pl.when(_whole(digits) < 69).then(2000).otherwise(1900)
    return _whole(digits) + (digits.str.len_bytes() == 2) * century


def _dates(texts: pl.LazyFrame, order: DateOrder) -> pl.LazyFrame:
    """Add the parsed date as the column `found`. A leading year or a month's name overrides `order`."""
    words = _TEXT.str.replace(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", "$1 $2 $3")
    words = words.str.replace_all(r"(\d)(?:st|nd|rd|th)\b", "$1")
    parts = words.str.replace_all(r"[a-z]+|\d+", " $0 ").str.extract_groups(_THREE_PARTS)
    a, b, c = map(pl.col, "abc")
    named_first, named_second = a.is_in(list(_MONTHS)), b.is_in(list(_MONTHS))
    year_first = a.str.contains(r"^\d{4}$")
    year_first |= (c.str.len_bytes() != 4) & ~named_first & (order == "ymd")
    month_first = ~year_first & (named_first | (~named_second & (order == "mdy")))
    year = pl.when(year_first).then(a).otherwise(c)
    month = pl.when(month_first).then(a).otherwise(b).replace(_MONTHS)
    day = pl.when(year_first).then(c).when(month_first).then(b).otherwise(a)
    found = pl.format("{}-{}-{}", _full_year(year), _whole(month), _whole(day))
    is_year = year.str.len_bytes().is_in([2, 4]) & (_full_year(year) > 1000)
    written = pl.when(is_year).then(found.str.to_date("%Y-%m-%d", strict=False))
    serial = pl.lit(DAY_0) + pl.duration(days=_whole(_TEXT.str.extract(_SERIAL)))
    read = pl.coalesce(serial, written) if order == "serial" else written
    return texts.with_columns(parts.struct.unnest()).with_columns(found=read)


def _days(texts: pl.LazyFrame, order: DateOrder) -> pl.LazyFrame:
    """Add the column `found`, which has each date, or the first day of each month or quarter."""
    firsts = []
    for pattern in _PERIODS:
        year, part = (_TEXT.str.extract_groups(pattern).struct[n] for n in ("year", "part"))
        month = _whole(part.replace(_FIRST_MONTHS).str.strip_prefix("m"))
        first = pl.format("{}-{}-1", _full_year(year), month).str.to_date("%Y-%m-%d", strict=False)
        # 20203 is a mistyped year, and not March 2020.
        firsts.append(pl.when(~_TEXT.str.contains(r"^\d{5}$")).then(first))
    return _dates(texts, order).with_columns(found=pl.coalesce("found", *firsts))


def _last_days(texts: pl.LazyFrame, order: DateOrder) -> pl.LazyFrame:
    """Add the column `found`, which has each date, or the last day of each month or quarter."""
    first, months = pl.col("found"), pl.when(_TEXT.str.contains("q")).then(pl.lit("2mo"))
    last = first.dt.offset_by(months.otherwise(pl.lit("0mo"))).dt.month_end()
    exact = _dates(texts, order).select("given", exact="found")
    return (
        _days(texts, order).join(exact, on="given").with_columns(found=pl.coalesce("exact", last))
    )


def _split_year() -> pl.Expr:
    """Return the first year of a text such as 2019/20, or null for any other text."""
    first, second = (_TEXT.str.extract(_SPLIT_YEAR, n) for n in (1, 2))
    return pl.when((_whole(first) + 1).cast(pl.String).str.ends_with(second)).then(_whole(first))


def _years(texts: pl.LazyFrame, order: DateOrder) -> pl.LazyFrame:
    grouped = _TEXT.replace("2.000", "").str.extract(_GROUPED_YEAR)
    year = pl.coalesce(
        _whole(grouped.str.replace(r"\D", "")),
        _whole(_TEXT.str.extract(r"^(\d{1,4})(?:[.,]0+)?$")),
        _full_year(_TEXT.str.extract(rf"^{_KIND_OF_YEAR}[ -]?(\d{{1,4}})(?:[.,]0+)?$")),
        _split_year(),
        pl.col("found").dt.year(),
    )
    return _dates(texts, order).with_columns(found=year)


def _tidied(texts: pl.Series) -> pl.Series:
    return texts.str.replace_many(NARROWED).str.strip_chars()


def without_time(texts: pl.Series) -> pl.Series:
    return _tidied(texts).str.replace(_TIME, "")


def time_parts(texts: pl.Series) -> pl.Series:
    """Return the time that `without_time` takes off each text, as a struct of its parts."""
    return _tidied(texts).str.extract_groups(_TIME)


def _each(column: pl.Series, read: Callable[..., pl.LazyFrame], order: DateOrder) -> pl.Series:
    texts = column.cast(pl.String)
    given = texts.drop_nulls().unique()
    bare = pl.LazyFrame({"given": given, "text": without_time(given).str.to_lowercase()})
    found = read(bare.filter(_TEXT.str.contains(_PLAUSIBLE)), order).collect()
    return texts.replace_strict(found["given"], found["found"], default=None)


def parse_years(column: pl.Series, order: DateOrder) -> pl.Series:
    """Return the year of each value, or null if the value is neither a year nor a date."""
    if (years := _plain_years(column)) is not None:
        return years
    days = _plain_dates(column)
    return _each(column, _years, order) if days is None else days.dt.year()


def _plain_years(column: pl.Series) -> pl.Series | None:
    is_four_digits = column.dtype == pl.String and (column.str.len_bytes() == 4).all()
    if not (column.dtype.is_integer() or is_four_digits):
        return None
    years = column.cast(pl.Int32, strict=False)
    is_year = (years >= 1_000 * is_four_digits) & (years <= 9999)
    return years if is_year.sum() == column.count() else None


def _plain_dates(column: pl.Series) -> pl.Series | None:
    """Return the dates if all are typed or in ISO form, which polars parses quickly, or else None."""
    if column.dtype.is_temporal():
        return column.dt.date()
    if column.dtype != pl.String or not (column.head(1).str.len_bytes() > 7).all():
        return None
    iso = column.str.to_date("%Y-%m-%d", strict=False, cache=False)
    return iso if (iso > date(1000, 12, 31)).sum() == column.count() else None


def parse_dates(column: pl.Series, order: DateOrder) -> pl.Series:
    days = _plain_dates(column)
    return _each(column, _dates, order) if days is None else days


def parse_days(column: pl.Series, order: DateOrder) -> pl.Series:
    """Parse dates as `parse_dates` does, and read a month or a quarter as its first day."""
    days = _plain_dates(column)
    return _each(column, _days, order) if days is None else days


def parse_valuations(column: pl.Series, order: DateOrder) -> pl.Series:
    """Return numbers that sort valuations by time. A lag stays as it is, and a date becomes a day number."""
    if column.dtype == pl.String:
        lags = column.str.extract(r"^[\p{L} _]*(\d{1,5}(?:[.,]\d+)?)[\p{L} ]*$").str.replace(
            ",", "."
        )
    else:
        lags = column.clear(len(column)).cast(pl.String) if column.dtype.is_temporal() else column
    found = _plain_dates(column)
    found = _each(column, _last_days, order) if found is None else found
    days = found.cast(pl.Date).to_physical() - (DAY_0 - date(1970, 1, 1)).days
    return days.cast(pl.Float64).fill_null(lags.cast(pl.Float64, strict=False))


def detect_form(columns: Sequence[pl.Series], order: DateOrder) -> YearForm | None:
    """Return whether the year column has dates or split years, or None if it has plain years.

    A text such as 2011-12 is read as a month only if other values are months.
    """
    if not columns:
        return None
    given = pl.concat(columns).unique()
    if _plain_years(given) is not None:
        return None
    if given.count() and _plain_dates(given) is not None:
        return "dates"
    is_split = _each(given, lambda t, _: t.with_columns(found=_split_year()), order).is_not_null()
    if parse_days(given.filter(~is_split), order).count():
        return "dates"
    return "split" if is_split.any() else None


class OrderVotes(NamedTuple):
    """What one column of a batch shows of the order of day, month and year."""

    serials: int  # how many more values are a spreadsheet's day numbers than are not
    doubtful: pl.DataFrame = pl.DataFrame()  # each text that depends on the order: text, line, name

    @classmethod
    def of(cls, name: str, lines: pl.Series, texts: pl.Series) -> "OrderVotes":
        if texts.dtype != pl.String and not texts.dtype.is_integer():
            return cls(0)
        if (
            _plain_years(texts) is not None
            or _plain_dates(texts.unique(maintain_order=True)) is not None
        ):
            return cls(-texts.count())
        seen = pl.DataFrame({"text": texts, "line": lines}).drop_nulls().group_by("text")
        given, line, rows = seen.agg(pl.min("line"), pl.len()).sort("line")
        bare = without_time(given.cast(pl.String))
        serials = 2 * int(rows.filter(bare.str.contains(_SERIAL)).sum()) - texts.count()
        found = pl.select(bare, line, name=pl.lit(name))
        return cls(serials, found.filter(_TEXT.str.contains(_IN_DOUBT)))


def detect_order(
    votes: Sequence[OrderVotes], file: str, section: str, days_matter: bool
) -> DateOrder:
    """Return the order of day, month and year under which the most texts are valid dates.

    The order is "serial" if most values are a spreadsheet's day numbers. Ambiguous is raised if
    another order fits as many texts, but gives other dates.
    """
    if not (places := [own.doubtful for own in votes if own.doubtful.height]):
        return "serial" if sum(own.serials for own in votes) > 0 else "dmy"
    doubtful = pl.concat(places).unique("text", keep="first", maintain_order=True)
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    readings = {order: parse_dates(doubtful["text"], order) for order in orders}
    if (readings["ymd"].dt.year() > date.today().year + 1).any():
        del readings["ymd"]  # So 31/12/19 is never read as a day in 2031.
    most = max(days.count() for days in readings.values())
    best, *rivals = (order for order, days in readings.items() if days.count() == most)
    for order in () if days_matter else (best, *rivals):
        if (readings[order].dt.day() == 1).all():  # Months are written as their first days.
            best, rivals = order, [other for other in (best, *rivals) if other != order]
            break
    for rival in rivals:
        one, other = readings[best], readings[rival]
        differ = one.ne_missing(other) if days_matter else one.dt.year().ne_missing(other.dt.year())
        for n in differ.arg_true().head(1):
            text, line, name = doubtful.row(n)
            spelt = (f"{day.day} {day:%B %Y}" for day in (one[n], other[n]) if day)
            raise Ambiguous(
                f'{file}, line {line}, column "{name}": found "{text}", which may be '
                f"{' or '.join(spelt)}. The other dates do not show which. Set date_order = "
                f'"{best}" or "{rival}" in [{section}].',
                *(setting(section, date_order=order) for order in (best, rival)),
            )
    return best
