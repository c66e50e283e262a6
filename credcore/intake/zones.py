"""Timestamps as days. Midnight on 1 January in one zone is last year in the next."""

from dataclasses import dataclass, field
from datetime import time

import polars as pl

from credcore.config import Source
from credcore.errors import Caution, InputError
from credcore.intake.dates import detect_order, parse_dates
from credcore.intake.stamps import has_times, stamps_of

_UTC = ("UTC", "Etc/UTC", "+00:00")
_USUAL = 0.25  # A time that more than this share of a column has is no accident.
_MANY = 10  # rows, which do not share a time by chance
_LAST_YEAR = 9000  # A later date stands for "no end", and no zone moves it.

_ROWS, _TIME, _OFFSET = map(pl.col, ["rows", "time", "offset"])


@dataclass
class Zones:
    """The zone is the one stated, or else the column's own. It is never the machine's.

    A timestamp without a zone is taken as it is written, unless the file shows that it is in UTC.
    """

    file: str
    section: str
    source: Source  # It gains the date_order that the timestamps have shown.
    columns: dict[str, str]  # of dates: the file's name for each column of a batch
    # The columns that say when a term starts or a loss occurs. Only their times show the zone,
    # since a term may end, and an export be made, at any hour.
    witnesses: set[str]
    warnings: dict[str, Caution] = field(default_factory=dict)
    is_in_utc: bool = False

    def as_days(self, batch: pl.DataFrame) -> pl.DataFrame:
        found = {
            column: stamps_of(batch[column]) for column in self.columns if has_times(batch[column])
        }
        # Where every time is midnight, the column holds dates.
        timed = [
            c for c, stamps in found.items() if not stamps.select(_is_midnight(_TIME).all()).item()
        ]
        if zone := self.source.timezone:
            found |= {column: self._with_local_time(batch, found[column], zone) for column in timed}
            self.is_in_utc |= any(_shows_utc(found[c]) for c in timed if c in self.witnesses)
            found |= {column: self._moved(found[column]) for column in timed}
        for column in timed:
            # A type that names a place has said where its days are.
            is_placed = getattr(batch[column].dtype, "time_zone", None) not in (None, *_UTC)
            if column in self.witnesses and not is_placed:
                self._check(self.columns[column], found[column])
        return batch.with_columns(
            pl.col(column).replace_strict(own["given"], own["day"], return_dtype=own["day"].dtype)
            for column, own in found.items()
        )

    def _with_local_time(
        self, batch: pl.DataFrame, stamps: pl.DataFrame, zone: str
    ) -> pl.DataFrame:
        """Add each timestamp in the stated zone as `local`. One without a zone is taken as UTC."""
        dates = ((name, batch["line"], batch[own]) for own, name in self.columns.items())
        order = self.source.date_order or detect_order(dates, self.file, self.section, True)
        parsed = parse_dates(stamps["day"], order)
        if not parsed.equals(parse_dates(stamps["day"], "mdy" if order == "dmy" else "dmy")):
            # A day that is moved is written in ISO's form, and no longer shows the file's order.
            self.source = self.source.model_copy(update={"date_order": order})
        day = pl.lit(parsed)
        shown = pl.when(day.dt.year() < _LAST_YEAR).then(day).dt.combine(_TIME)
        instant = (shown - pl.duration(minutes=_OFFSET.fill_null(0))).dt.replace_time_zone("UTC")
        return stamps.with_columns(local=instant.dt.convert_time_zone(zone))

    def _moved(self, stamps: pl.DataFrame) -> pl.DataFrame:
        """Give each instant its day in the stated zone. Where midnight is usual, it marks a date."""
        is_date = _is_midnight(_TIME) & (_share(_is_midnight(_TIME)) > _USUAL)
        is_instant = (_OFFSET.is_not_null() | self.is_in_utc) & ~is_date
        local = pl.col("local").dt.date().cast(stamps["day"].dtype)
        return stamps.with_columns(day=pl.coalesce(pl.when(is_instant).then(local), "day"))

    def _check(self, name: str, stamps: pl.DataFrame) -> None:
        """Stop at times that look like midnight in a zone that is not known."""
        place, stated = f'{self.file}, column "{name}"', self.source.timezone
        if not stated:
            advice = f'Set timezone in [{self.section}], such as "Europe/Brussels"'
            usual = _usual(stamps.filter(_OFFSET.fill_null(0) == 0))
            late, is_utc = usual.filter(time(11) <= _TIME), (stamps["offset"] == 0).any()
            is_many = late["rows"].sum() >= (1 if is_utc else _MANY)
            _refuse(place, late if is_many else _at_month_ends(usual), advice)
            if is_utc:
                message = f"{place}: its times are taken as days in UTC. {advice}, if that is not their zone."
                self.warnings[name] = Caution("time_zone", message, 0.001)
        elif stated not in _UTC and not self.is_in_utc:
            advice = f"Read as UTC, it is not midnight in {stated} either. Export the times in UTC"
            _refuse(place, _at_month_ends(_usual(stamps.filter(_OFFSET.is_null()))), advice)


def _refuse(place: str, odd: pl.DataFrame, advice: str) -> None:
    if odd.height:
        day, clock, offset = odd.sort("rows", "day")["day", "time", "offset"].row(-1)
        raise InputError(
            f"{place}: found {day} {clock:%H:%M}{' UTC' * (offset == 0)}, which may be midnight of "
            f'the next day further east. {advice}. If the days are right as they stand, set timezone = "UTC".'
        )


def _is_midnight(times: pl.Expr) -> pl.Expr:
    """Terms also start at 00:01, and end at 23:59."""
    return (times <= time(0, 1)) | (times >= time(23, 59))


def _share(condition: pl.Expr) -> pl.Expr:
    return _ROWS.filter(condition).sum() / _ROWS.sum()


def _shows_utc(stamps: pl.DataFrame) -> bool:
    """Test whether most odd times without a zone are midnight in the stated one, if read as UTC."""
    odd = stamps.filter(_OFFSET.is_null(), ~_is_midnight(_TIME), pl.col("local").is_not_null())
    at_midnight = odd.filter(_is_midnight(pl.col("local").dt.time()))
    return at_midnight["rows"].sum() > odd["rows"].sum() / 2


def _usual(stamps: pl.DataFrame) -> pl.DataFrame:
    """Keep the usual times that could be midnight in another zone. Terms may well start at noon."""
    is_round = (_TIME.dt.minute() % 15 == 0) & (_TIME.dt.second() == 0)
    is_usual = _ROWS.sum().over("time") > _USUAL * _ROWS.sum()
    return stamps.drop_nulls("time").filter(is_round, is_usual, ~_TIME.is_in([time(0), time(12)]))


def _at_month_ends(stamps: pl.DataFrame) -> pl.DataFrame:
    """Keep the timestamps on the last day of a month, if they are the most. Terms start on the first."""
    day = parse_dates(stamps["day"], "dmy").fill_null(parse_dates(stamps["day"], "mdy"))
    ends = stamps.filter(day == day.dt.month_end())
    return ends if ends["rows"].sum() > stamps["rows"].sum() / 2 else stamps.clear()
