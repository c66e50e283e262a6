"""Instants as days. Midnight on 1 January in one zone is last year in the next."""

from dataclasses import dataclass, field
from datetime import time

import polars as pl

from credcore.errors import Caution, InputError

_IN_UTC = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?(Z|\+00(:?00)?)$"
_UTC = ("UTC", "Etc/UTC", "+00:00")


@dataclass
class Zones:
    """The zone is the one stated, or else the column's own. It is never the machine's."""

    file: str
    section: str
    stated: str | None
    columns: dict[str, str]  # of dates: the file's name for each column of a batch
    warnings: dict[str, Caution] = field(default_factory=dict)

    def as_days(self, batch: pl.DataFrame) -> pl.DataFrame:
        return batch.with_columns(self._as_days(batch[column]) for column in self.columns)

    def _as_days(self, column: pl.Series) -> pl.Series:
        is_text = column.dtype == pl.String
        if is_text and not column.head(100).str.contains(_IN_UTC).any():
            return column
        instants = _instants(column) if is_text else column
        if not (zone := getattr(instants.dtype, "time_zone", None)):
            return column
        if self.stated:
            instants = instants.dt.convert_time_zone(self.stated)
        else:
            self._check(self.columns[column.name], instants, zone)
        days = instants.dt.date()
        return days.cast(pl.String).fill_null(column) if is_text else days

    def _check(self, name: str, instants: pl.Series, zone: str) -> None:
        times = instants.dt.time().drop_nulls()
        place = f'{self.file}, column "{name}"'
        advice = f'Set timezone in [{self.section}], such as "Europe/Brussels"'
        is_eastern = (times >= time(11)) & (times != time(12)) & (times.dt.minute() % 15 == 0)
        is_eastern &= times.dt.second() == 0
        if zone in _UTC and times.n_unique() <= 4 and is_eastern.sum() > len(times) / 4:
            raise InputError(
                f"{place}: found {instants.drop_nulls().filter(is_eastern)[0]:%Y-%m-%d %H:%M} UTC, "
                f"which may be midnight of the next day further east. {advice}."
            )
        if (times != time(0)).any():
            message = f"{place}: its times are taken as days in {zone}. {advice}, if that is not their zone."
            self.warnings[name] = Caution("time_zone", message, 0.001)


def _instants(texts: pl.Series) -> pl.Series:
    in_utc = texts.set(~texts.str.contains(_IN_UTC).fill_null(False), None)
    to_the_second = in_utc.str.slice(0, 19).str.replace("T", " ")
    return to_the_second.str.to_datetime("%Y-%m-%d %H:%M:%S", strict=False).dt.replace_time_zone(
        "UTC"
    )
