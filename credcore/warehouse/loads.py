"""Append-only loads: their ledger, their rows, and the keys of their contracts."""

import json
from collections.abc import Iterable, Iterator

import polars as pl

from credcore.compute.frames import sorted_by
from credcore.errors import Caution
from credcore.intake.reading import Reading
from credcore.panel import CONTRACT_YEAR
from credcore.warehouse.keys import Codebook, Keys
from credcore.warehouse.session import Record, Row, Session, current_user, script

_BYTES_PER_ROW = 80
STORED_AS = {"start": "first_day", "end": "last_day", "id": "claim_id", "premium": "charged"}


class Load(Record):
    """One version of one file. Its versions share a source_id."""

    load_id: int
    source_id: int
    kind: str
    file: str
    sha256: str
    mapping: str
    attributes: list[str]
    retracted: bool
    outdated: bool  # It was read by the rules of format 1, which its rows do not suit.
    years: list[int]


def ledger(session: Session, portfolio: str) -> list[Load]:
    return [Load(**row) for row in session.rows(script("queries/ledger"), portfolio=portfolio)]


def add_load(
    session: Session, source_id: int | None, reading: Reading, warnings: list[Caution], **file: str
) -> int:
    load_id = session.next_id("loads", "load_id")
    session.add(
        "loads",
        **file,
        load_id=load_id,
        source_id=source_id or load_id,
        read_as=json.dumps(reading.how),
        attributes=list(reading.attributes),
        decimal_mark=reading.mark,
        loaded_by=current_user(),
    )
    session.add_frame("load_tallies", reading.tally, load_id=load_id)
    session.add_frame("rejects", reading.rejects.fill_nan(None), load_id=load_id)
    session.add_frame("data_warnings", warning_frame(warnings), load_id=load_id)
    return load_id


def rows_by_year(session: Session, load_id: int) -> dict[int, int]:
    tallies = f"_store.load_tallies where load_id = {load_id:d} and outcome = 'loaded'"
    return {row["year"]: row["rows"] for row in session.rows(f"select year, rows from {tallies}")}


def warning_frame(warnings: Iterable[Caution]) -> pl.DataFrame:
    schema = {"code": pl.String, "message": pl.String, "share": pl.Float64}
    return pl.DataFrame(list(map(tuple, warnings)), schema, orient="row").with_row_index("position")


def rejects(session: Session, load_id: int, most: int) -> list[Row]:
    return session.rows(
        f"from rejected_rows where load_id = {load_id:d} order by line limit {most:d}"
    )


def describe(session: Session, load_id: int) -> Row:
    """How a load was read, and what became of its rows."""
    own = f"where load_id = {load_id:d}"
    (load,) = session.rows(f"select columns('^rows_'), read_as from loads {own}")
    skipped = session.rows(f"select reason, rows from load_totals {own} and outcome = 'skipped'")
    reasons = {row["reason"]: row["rows"] for row in skipped}
    return load | {"read_as": json.loads(load["read_as"]), "skipped": reasons}


def retract(session: Session, load_id: int) -> None:
    session.add("retractions", load_id=load_id, retracted_by=current_user())


def rename(session: Session, load_id: int, file: str) -> None:
    session.add(
        "renames", rename_id=session.next_id("renames", "rename_id"), load_id=load_id, file=file
    )


class RowWriter:
    """Stores a portfolio's rows under integer keys, sorted, so that runs need not sort them."""

    def __init__(self, session: Session, portfolio: str, budget: float) -> None:
        self.session, self.chunk_rows = session, budget / _BYTES_PER_ROW
        self._keys = {name: Keys(session, portfolio, name) for name in ("contract", "unit")}

    @property
    def contracts(self) -> pl.Series:
        """All that are known, in the order in which they came."""
        return self._keys["contract"].texts

    def write(self, load_id: int, batches: Iterable[pl.DataFrame], attributes: list[str]) -> None:
        batches = self._merged(batches)
        no_profiles = pl.DataFrame(schema=dict.fromkeys(attributes, pl.String))
        while True:
            profiles = Codebook(no_profiles) if attributes else None
            rows = self._next_chunk(batches, profiles)
            if rows is None:
                return
            for name in self._keys.keys() & rows.columns:
                keys = self._keys[name].store_new()[rows.drop_in_place(name).to_numpy()]
                rows = rows.with_columns(pl.Series(f"{name}_key", keys))
            if profiles:
                first = self._add_profiles(load_id, profiles.values)
                rows = rows.with_columns(pl.col("profile") + first)
            year = pl.col("year").fill_null(0) if "year" in rows else pl.lit(0, pl.Int32)
            rows = rows.with_columns(year=year)  # 0 is any year
            is_plain = {*STORED_AS, "cover", "unit_key", "valued"}.isdisjoint(rows.columns)
            table = "plain_rows" if is_plain else "dated_rows"
            rows = sorted_by(rows, CONTRACT_YEAR).rename(STORED_AS, strict=False)
            self.session.add_frame(table, rows, load_id=load_id)

    def _merged(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """A batch with a new contract copies the known ones, so batches grow with those."""
        waiting: list[pl.DataFrame] = []
        for batch in batches:
            waiting += [batch] if batch.height else []
            known = sum(len(keys.texts) for keys in self._keys.values())
            if sum(rows.height for rows in waiting) > known / 3:
                yield pl.concat(waiting, how="diagonal", rechunk=False)
                waiting = []
        if waiting:
            yield pl.concat(waiting, how="diagonal", rechunk=False)

    def _next_chunk(
        self, batches: Iterator[pl.DataFrame], profiles: Codebook | None
    ) -> pl.DataFrame | None:
        """Gather rows with codes in place of text, which takes several times their memory."""
        chunk = []
        for batch in batches:
            codes = {
                name: keys.codes(batch[name]) for name, keys in self._keys.items() if name in batch
            }
            attributes = profiles.values.columns if profiles else []
            if profiles:
                codes["profile"] = profiles.codes(batch.select(attributes).fill_null(""))
            chunk.append(batch.drop(attributes).with_columns(**codes))
            if sum(rows.height for rows in chunk) >= self.chunk_rows:
                break
        return pl.concat(chunk, how="diagonal", rechunk=True) if chunk else None

    def _add_profiles(self, load_id: int, distinct: pl.DataFrame) -> int:
        first = self.session.next_id("profiles", "profile")
        cells = distinct.select(cells=pl.concat_list(pl.all())).with_row_index("profile", first)
        self.session.add_frame("profiles", cells, load_id=load_id)
        return first


def has_attributes(session: Session, portfolio: str) -> bool:
    return any(load.attributes for load in ledger(session, portfolio))
