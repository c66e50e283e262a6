"""Years and dates in their usual spellings. Each distinct text is read once."""

from __future__ import annotations

import calendar
import re
from collections.abc import Callable, Iterable
from datetime import date, timedelta

import polars as pl

from credcore.config import DateOrder
from credcore.errors import InputError
from credcore.intake.numbers import NARROWED

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_TIME = r"(?i)[T ,]+\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([AP]M)? ?(Z|UTC|[+-]\d\d(:?\d\d)?)?$"
_YEAR = re.compile(r"(?:[facup]y|uwy)?[ -]?(\d{1,4})(?:[.,]0+)?", re.ASCII)
_SPLIT_YEAR = re.compile(r"(?:[facup]y|uwy)? ?(\d{4}) ?[/–-] ?(\d\d|\d{4})", re.ASCII)
# Days as a spreadsheet counts them, from 1968 to 2064: so no year with a digit too many is one.
_SERIAL = r"((?:2[5-9]|[3-5]\d)\d{3}|2958465)([.,]\d+)?"  # the last is 9999-12-31, for no end
_DAY_0 = date(1899, 12, 30)
_GROUPED_YEAR = re.compile(r"(1[.,' \xa0]9\d\d|2[.,' \xa0]0\d\d)(?:[.,]00?)?", re.ASCII)


def _full_year(digits: str) -> int:
    return int(digits) if len(digits) != 2 else int(digits) + (2000 if int(digits) < 69 else 1900)


def read_date(text: str, order: DateOrder) -> date | None:
    text = text.lower()
    if order == "serial" and (serial := re.fullmatch(_SERIAL, text, re.ASCII)):
        return _DAY_0 + timedelta(int(serial[1]))
    order = "dmy" if order == "serial" else order
    if re.fullmatch(r"(19|20)\d{6}", text, re.ASCII):
        parts = [text[:4], text[4:6], text[6:]]
    elif re.fullmatch(r"[a-z\d ,./-]+", text, re.ASCII):
        parts = re.findall(r"[a-z]+|\d+", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    else:
        return None
    if len(parts) != 3:
        return None
    roles: str = order if order != "ymd" or len(parts[2]) != 4 else "dmy"
    if len(parts[0]) == 4 and parts[0].isdigit():
        roles = "ymd"
    elif parts[0] in _MONTHS:
        roles = "mdy"
    elif parts[1] in _MONTHS and roles == "mdy":
        roles = "dmy"
    year, month, day = (parts[roles.index(role)] for role in "ymd")
    try:
        found = date(_full_year(year), _MONTHS.get(month) or int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found if len(year) in (2, 4) and found.year > 1000 else None


def read_year(text: str, order: DateOrder) -> int | None:
    text = text.lower()
    if (match := _GROUPED_YEAR.fullmatch(text)) and text != "2.000":
        return int(match[1][0] + match[1][2:])
    if match := _YEAR.fullmatch(text):
        if text[0].isalpha():
            return _full_year(match[1])
        return int(match[1]) if text[0].isdigit() else None
    if match := _SPLIT_YEAR.fullmatch(text):
        return int(match[1]) if str(int(match[1]) + 1).endswith(match[2]) else None
    found = read_date(text, order)
    return found.year if found else None


def _without_time(texts: pl.Series) -> pl.Series:
    return texts.str.replace_many(NARROWED).str.strip_chars().str.replace(_TIME, "")


def _distinct(texts: pl.Series) -> list[str]:
    plausible = texts.filter(texts.str.contains(r"^[\p{L} ]{0,10}[ ./-]?\d.{0,24}$"))
    return plausible.unique(maintain_order=True).to_list()


def _each(texts: pl.Series, read: Callable[[str], object], dtype: type[pl.DataType]) -> pl.Series:
    texts = _without_time(texts)
    distinct = _distinct(texts)
    values = pl.Series([read(text) for text in distinct], dtype=dtype)
    return texts.replace_strict(
        pl.Series(distinct, dtype=pl.String), values, default=None, return_dtype=dtype
    )


def parse_years(column: pl.Series, order: DateOrder) -> pl.Series:
    """Null where there is no year."""
    if column.dtype.is_temporal():
        return column.dt.year()
    if column.dtype.is_integer():
        years = column.cast(pl.Int32, strict=False)
        valid = years.is_between(0, 9999)
        if valid.all():
            return years
    return _each(column.cast(pl.String), lambda text: read_year(text, order), pl.Int32)


def parse_dates(column: pl.Series, order: DateOrder) -> pl.Series:
    if column.dtype.is_temporal():
        return column.dt.date()
    return _each(column.cast(pl.String), lambda text: read_date(text, order), pl.Date)


def detect_order(
    columns: Iterable[tuple[str, pl.Series, pl.Series]], file: str, section: str, days_matter: bool
) -> DateOrder:
    """The order under which most texts are dates, unless another reads as many, differently.

    Where most are a spreadsheet's numbers of days, it is "serial".
    """
    places: dict[str, tuple[str, int]] = {}
    serials = 0
    for name, lines, texts in columns:
        if not (texts.dtype == pl.String or texts.dtype.is_integer()):
            continue
        values, rows = texts.drop_nulls().rename("value").value_counts().get_columns()
        is_serial = _without_time(values.cast(pl.String)).str.contains(f"^{_SERIAL}$")
        serials += 2 * int(rows.filter(is_serial).sum()) - texts.count()
        if texts.dtype != pl.String:
            continue
        firsts = pl.DataFrame({"text": _without_time(texts), "line": lines})
        firsts = firsts.filter(pl.col("text").str.contains(r"^\d\d?[ ./-]+\w+[ ./-]+\d{2,4}$"))
        for text, line in firsts.unique("text", keep="first", maintain_order=True).iter_rows():
            places.setdefault(text, (name, line))
    if serials > 0 and not places:
        return "serial"
    orders: tuple[DateOrder, ...] = ("dmy", "mdy", "ymd")
    readings = {order: [read_date(text, order) for text in places] for order in orders}
    if any(day and day.year > date.today().year + 1 for day in readings["ymd"]):
        del readings["ymd"]  # 31/12/19 is not in 2031
    most = max(sum(map(bool, days)) for days in readings.values())
    best, *rivals = (order for order, days in readings.items() if sum(map(bool, days)) == most)
    for rival in rivals:
        for text, one, other in zip(places, readings[best], readings[rival], strict=True):
            if one != other and (days_matter or not (one and other and one.year == other.year)):
                name, line = places[text]
                spelt = (
                    f"{d.day} {calendar.month_name[d.month]} {d.year}" for d in (one, other) if d
                )
                raise InputError(
                    f'{file}, line {line}, column "{name}": found "{text}", which may be '
                    f"{' or '.join(spelt)}, and the other dates do not settle it. Set date_order = "
                    f'"{best}" or "{rival}" in [{section}].'
                )
    return best
