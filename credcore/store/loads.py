"""Storing loads, which are never changed: their ledger, their rows, and the keys of their contracts."""

import json
from collections.abc import Iterable, Iterator
from itertools import chain

import polars as pl

from credcore.book.tables import REJECTS, Load, typed
from credcore.compute.frames import sorted_by
from credcore.errors import Finding
from credcore.panel import CONTRACT_YEAR
from credcore.read.layout import AGREED
from credcore.read.reading import Reading
from credcore.records import Row
from credcore.store.inserts import Inserts
from credcore.store.keys import Codebook, Keys
from credcore.store.session import Session, current_user, script

_BYTES_PER_ROW = 80
STORED_AS = {"start": "first_day", "end": "last_day", "id": "claim_id", "premium": "charged"}


def ledger(session: Session, portfolio: str) -> list[Load]:
    return [Load(**row) for row in session.rows(script("queries/ledger"), portfolio=portfolio)]


def add_load(
    inserts: Inserts, source_id: int | None, reading: Reading, warnings: list[Finding], **file: str
) -> int:
    load_id = inserts.reserve("loads", "load_id")
    record = {
        "source_id": source_id or load_id,
        "read_as": json.dumps(reading.how),
        "unmapped": json.dumps(reading.unmapped),
        "attributes": list(reading.attributes),
        "decimal_mark": reading.mark,
        "loaded_by": current_user(),
    }
    types = {"attributes": pl.List(pl.String), "decimal_mark": pl.String()}
    inserts.add("loads", pl.DataFrame([file | record], schema_overrides=types), load_id=load_id)
    inserts.add("load_tallies", reading.tally, load_id=load_id)
    if reading.rejects.height:
        inserts.add("rejects", reading.rejects.fill_nan(None), load_id=load_id)
    if warnings:
        inserts.add("data_warnings", warning_frame(warnings), load_id=load_id)
    return load_id


def rows_by_year(session: Session, load_ids: Iterable[int]) -> dict[int, dict[int, int]]:
    """Count the loaded rows by load and year."""
    found: dict[int, dict[int, int]] = {load_id: {} for load_id in load_ids}
    own = "from _store.load_tallies where list_contains($loads, load_id) and outcome = 'loaded'"
    for row in session.rows(f"select load_id, year, rows {own}", loads=list(found)):
        found[row["load_id"]][row["year"]] = row["rows"]
    return found


def warning_frame(warnings: Iterable[Finding]) -> pl.DataFrame:
    schema = {"code": pl.String, "message": pl.String, "share": pl.Float64, "answers": pl.String}
    rows = [(*warning[:3], json.dumps(warning.answers)) for warning in warnings]
    return pl.DataFrame(rows, schema, orient="row").with_row_index("position")


def rejects(session: Session, load_ids: list[int], most: int) -> dict[int, list[Row]]:
    """Return the first `most` rejected rows of each load."""
    found: dict[int, list[Row]] = {load_id: [] for load_id in load_ids}
    first = f"qualify row_number() over (partition by load_id order by line) <= {most:d}"
    own = f"from rejected_rows where list_contains($loads, load_id) {first} order by line"
    for row in session.rows(own, loads=load_ids):
        found[row["load_id"]].append(row)
    return found


def unreadable_rows(session: Session, load_ids: Iterable[int]) -> pl.DataFrame:
    """Return the rows that were rejected as these loads were read."""
    own = "from _store.rejects where list_contains($loads, load_id)"
    return typed(session.frame(own, loads=list(load_ids)), REJECTS)


def describe(session: Session, load_ids: list[int]) -> dict[int, Row]:
    """Return how each load was read, and what became of its rows."""
    own, found = "where list_contains($loads, load_id)", dict[int, Row]()
    described = f"select load_id, columns('^rows_'), read_as from loads {own}"
    for load in session.rows(described, loads=load_ids):
        found[load["load_id"]] = load | {"read_as": json.loads(load["read_as"]), "skipped": {}}
    skipped = f"select load_id, reason, rows from load_totals {own} and outcome = 'skipped'"
    for row in session.rows(skipped, loads=load_ids):
        found[row["load_id"]]["skipped"][row["reason"]] = row["rows"]
    return found


def retract(session: Session, load_id: int) -> None:
    session.add("retractions", load_id=load_id, retracted_by=current_user())


def rename(session: Session, load_id: int, file: str) -> None:
    session.add(
        "renames", rename_id=session.next_id("renames", "rename_id"), load_id=load_id, file=file
    )


class RowWriter:
    """This stores a portfolio's rows under integer keys, and sorted, so that runs need not sort them."""

    def __init__(self, inserts: Inserts, portfolio: str, budget: float) -> None:
        self.inserts, self.chunk_rows = inserts, budget / _BYTES_PER_ROW
        self._keys = {name: Keys(inserts, portfolio, name) for name in ("contract", "unit")}

    def write(
        self, load_id: int, batches: Iterable[pl.DataFrame], attributes: list[str], table: str = ""
    ) -> None:
        """Store the rows in this `table`, or else in the one that has their columns."""
        batches = self._merged(batches)
        no_profiles = pl.DataFrame(schema=dict.fromkeys(attributes, pl.String))
        while (batch := next(batches, None)) is not None:
            profiles = Codebook(no_profiles) if attributes else None
            rows = self._chunk(chain([batch], batches), profiles)
            for name in self._keys.keys() & rows.columns:
                keys = self._keys[name].store_new()[rows.drop_in_place(name).to_numpy()]
                rows = rows.with_columns(pl.Series(f"{name}_key", keys))
            if profiles:
                first = self._add_profiles(load_id, profiles.values)
                rows = rows.with_columns(pl.col("profile") + first)
            year = pl.col("year").fill_null(0) if "year" in rows else pl.lit(0, pl.Int32)
            rows = rows.with_columns(year=year)  # 0 is any year
            is_plain = {*STORED_AS, *AGREED, "cover", "unit_key", "valued", "reported"}.isdisjoint(
                rows.columns
            )
            rows = sorted_by(rows, CONTRACT_YEAR).rename(STORED_AS, strict=False)
            self.inserts.add(
                table or ("plain_rows" if is_plain else "dated_rows"), rows, load_id=load_id
            )

    def _merged(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Merge small batches, so that a batch grows with the known contracts and the time stays linear."""
        waiting: list[pl.DataFrame] = []
        for batch in batches:
            waiting += [batch] if batch.height else []
            known = sum(len(keys.texts) for keys in self._keys.values())
            if sum(rows.height for rows in waiting) > known / 3:
                yield pl.concat(waiting, how="diagonal", rechunk=False)
                waiting = []
        if waiting:
            yield pl.concat(waiting, how="diagonal", rechunk=False)

    def _chunk(self, batches: Iterator[pl.DataFrame], profiles: Codebook | None) -> pl.DataFrame:
        """Gather the batches' rows, with integer codes in place of their ids, which saves memory."""
        chunk = []
        for batch in batches:
            codes = {
                name: keys.codes(batch[name]) for name, keys in self._keys.items() if name in batch
            }
            attributes = profiles.values.columns if profiles else []
            if profiles:
                codes["profile"] = profiles.codes(batch.select(attributes).fill_null(""))
            chunk.append((batch.drop(attributes) if attributes else batch).with_columns(**codes))
            if sum(rows.height for rows in chunk) >= self.chunk_rows:
                break
        return pl.concat(chunk, how="diagonal", rechunk=True)

    def _add_profiles(self, load_id: int, distinct: pl.DataFrame) -> int:
        first = self.inserts.reserve("profiles", "profile", distinct.height)
        cells = distinct.select(cells=pl.concat_list(pl.all())).with_row_index("profile", first)
        self.inserts.add("profiles", cells, load_id=load_id)
        return first


def has_attributes(session: Session, portfolio: str) -> bool:
    return any(load.attributes for load in ledger(session, portfolio))
