"""Turn timestamps into days. The zone matters, since 1 January in one zone is last year in another."""

from dataclasses import dataclass, field, replace
from functools import partial

import polars as pl

from credcore.answers import Answer, as_it_is, setting
from credcore.compute.partitions import Spool
from credcore.compute.workers import Held
from credcore.config import Source
from credcore.errors import Ambiguous, Finding
from credcore.read import stamps
from credcore.read.dates import OrderVotes, detect_order, parse_dates
from credcore.read.stamps import OFFSET, TIME, is_midnight

_UTC = ("UTC", "Etc/UTC", "+00:00")
_LAST_YEAR = 9000  # A later date means that a term has no end, and is never converted.


@dataclass
class Zones:
    """This converts one file's timestamps to days in `timezone`, or else in each column's own zone.

    Times without a zone are in `source_timezone`. Without that key they are taken as written, unless
    the file shows that they are in UTC. The machine's own zone is never used.
    """

    file: str
    section: str
    source: Source  # It gains the date_order and the source_timezone that the timestamps show.
    columns: dict[str, str]  # This gives the header's name for each date column of a batch.
    # These columns say when a term starts or a loss occurs. Only their times show the zone,
    # since a term may end, and an export be made, at any hour.
    starts: set[str]
    warnings: dict[str, Finding] = field(default_factory=dict)

    def convert(self, raw: Spool, into: Spool) -> Spool:
        """Convert all batches. If one shows the zone or the order, those after it are converted anew."""
        while rest := raw.parts[len(into.parts) :]:
            jobs = [partial(replace(self, warnings={})._convert, batch) for batch in rest]
            for found in into.extend(jobs, "Reading times"):
                self.warnings |= {
                    n: w for n, w in found.warnings.items() if w.answers or n not in self.warnings
                }
                if found.source != self.source:
                    self.source = found.source
                    break
        return into

    def _convert(self, batch: Held[pl.DataFrame]) -> tuple[pl.DataFrame, "Zones"]:
        return self._as_days(batch.get()), self

    def has_times(self, batch: pl.DataFrame) -> bool:
        return any(stamps.has_times(batch[column].unique()) for column in self.columns)

    def _as_days(self, batch: pl.DataFrame) -> pl.DataFrame:
        found = {c: stamps.split(batch[c]) for c in self.columns if stamps.has_times(batch[c])}
        # Where every time is midnight, the column holds dates.
        timed = [c for c, own in found.items() if not own.select(is_midnight(TIME).all()).item()]
        starts = [column for column in timed if column in self.starts]
        if self.source.timezone:
            found |= {column: self._with_local_time(batch, found[column]) for column in timed}
            if not self.source.source_timezone and any(stamps.show_utc(found[c]) for c in starts):
                self._learn(source_timezone="UTC")
            for column in () if self.source.source_timezone else starts:
                self._check_local_times(self.columns[column], found[column])
            found |= {column: self._moved(found[column]) for column in timed}
        else:
            for column in starts:
                # A column whose type names a local zone needs no check.
                if getattr(batch[column].dtype, "time_zone", None) in (None, *_UTC):
                    self._check_days(self.columns[column], found[column])
        return batch.with_columns(
            pl.col(column).replace_strict(own["given"], own["day"], return_dtype=own["day"].dtype)
            for column, own in found.items()
        )

    def _learn(self, **keys: str) -> None:
        self.source = self.source.model_copy(update=keys)

    def _with_local_time(self, batch: pl.DataFrame, found: pl.DataFrame) -> pl.DataFrame:
        """Add each timestamp as it is `written`, and as it is in `timezone`, as `local`.

        Times without a zone are taken to be in `source_timezone`, or else in UTC.
        """
        dates = [OrderVotes.of(name, batch["line"], batch[n]) for n, name in self.columns.items()]
        order = self.source.date_order or detect_order(dates, self.file, self.section, True)
        day = parse_dates(found["day"], order)
        if not day.equals(parse_dates(found["day"], "mdy" if order == "dmy" else "dmy")):
            # A day that is moved is written in ISO's form, and no longer shows the file's order.
            self._learn(date_order=order)
        written = pl.when(day.dt.year() < _LAST_YEAR).then(day).dt.combine(TIME)
        with_zone = (written - pl.duration(minutes=OFFSET)).dt.replace_time_zone("UTC")
        without = written.dt.replace_time_zone(
            self.source.source_timezone or "UTC", ambiguous="earliest", non_existent="null"
        )
        zone = self.source.timezone or "UTC"
        local = pl.coalesce(own.dt.convert_time_zone(zone) for own in (with_zone, without))
        return found.with_columns(written=written, local=local)

    def _moved(self, found: pl.DataFrame) -> pl.DataFrame:
        """Convert each timestamp to its day in `timezone`. Frequent midnights are taken as dates."""
        is_date = is_midnight(TIME) & stamps.has_many_midnights(found)
        is_instant = (OFFSET.is_not_null() | bool(self.source.source_timezone)) & ~is_date
        local = pl.col("local").dt.date().cast(found["day"].dtype)
        return found.with_columns(day=pl.coalesce(pl.when(is_instant).then(local), "day"))

    def _check_local_times(self, name: str, found: pl.DataFrame) -> None:
        """Stop and ask for source_timezone, if the zone of a time that has none decides a row's month."""
        if self.source.timezone in _UTC or stamps.has_many_midnights(found):
            return
        naive = found.filter(OFFSET.is_null())
        written, local = pl.col("written").dt, pl.col("local").dt
        moved = naive.filter(written.date() != local.date())
        advice = (
            f'Set source_timezone in [{self.section}] to the zone that the times are written in: "UTC", '
            f'or "{self.source.timezone}" if they are local.'
        )
        zones = "UTC", self.source.timezone
        for odd in (moved.filter(written.month() != local.month()), stamps.on_month_ends(naive)):
            if odd.height:
                raise Ambiguous(
                    f"{self._example(name, odd)}, which has no zone, and so may be in either of two "
                    f"months. {advice}",
                    *(setting(self.section, source_timezone=zone) for zone in zones),
                )
        if moved.height:  # No row would move to another month, so the prices hardly depend on it.
            self._warn(name, f"its times have no zone, and are taken as they are written. {advice}")

    def _check_days(self, name: str, found: pl.DataFrame) -> None:
        """Stop and ask for `timezone`, if the times look like midnight in another zone."""
        advice = f'Set timezone in [{self.section}], such as "Europe/Brussels"'
        is_utc = (found["offset"] == 0).any()
        own = found.filter(OFFSET.fill_null(0) == 0)
        for odd in (stamps.like_eastern_midnight(own, is_utc), stamps.on_month_ends(own)):
            if odd.height:
                raise Ambiguous(
                    f"{self._example(name, odd)}, which may be midnight of the next day further "
                    f'east. {advice}, or to "UTC" if the days are right as written.',
                    setting(self.section, timezone=stamps.zone_of_next_day(odd)),
                    setting(self.section, timezone="UTC"),
                )
        if is_utc and (late := stamps.late_on_month_ends(own)).height:
            other = setting(self.section, timezone=stamps.zone_of_next_day(late))
            doubt = "are its days those of UTC? Further east, many times are in the next month."
            self._warn(name, doubt, other, as_it_is(self.section, timezone="UTC"))
        elif is_utc:
            self._warn(
                name, f"its times are taken as days in UTC. {advice}, if that is not their zone."
            )

    def _example(self, name: str, odd: pl.DataFrame) -> str:
        day, clock, offset = odd.sort("rows", "given")["day", "time", "offset"].row(-1)
        return f'{self.file}, column "{name}": found {day} {clock:%H:%M}{" UTC" * (offset == 0)}'

    def _warn(self, name: str, doubt: str, *answers: Answer) -> None:
        if answers or name not in self.warnings:
            message = f'{self.file}, column "{name}": {doubt}'
            self.warnings[name] = Finding("time_zone", message, 0.001, answers)
