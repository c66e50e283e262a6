"""The rows of an edition that has terms: read as they came, and stored as they count."""

from collections.abc import Iterable, Iterator
from datetime import date
from typing import NamedTuple

import polars as pl

from credcore.warehouse.session import Row, Session, script

_FIGURES = "contract_key, cover, year, exposure, claims, amount"
_STORED = pl.col(
    "^(position|load_id|line|contract_key|unit_key|year|exposure|claims|whole_claims|amount"
    "|profile|first_day|last_day|duration)$"
)


class Extent(NamedTuple):
    """How far an edition's rows reach, and what they have beyond a plain book's."""

    covered_to: date | None = None
    months: int | None = None  # of the last year, if the rows are months or quarters
    columns: tuple[str, ...] = ()


def has_cancellations(session: Session, load_ids: Iterable[int]) -> bool:
    negative = "from _store.source_rows where exposure < 0 and list_contains($loads, load_id)"
    return bool(session.value(f"select count(*) {negative}", loads=list(load_ids)))


def last_year(session: Session, edition: int) -> int:
    return int(
        session.value(f"select max(year) from _store.current_loads([{edition:d}], 'policies')")
    )


def _unit_key(has_units: bool) -> str:
    return f"coalesce({'unit_key' if has_units else 'null'}, 0) as unit_key"


def policies(session: Session, edition: int, has_units: bool, size: int) -> Iterator[pl.DataFrame]:
    """The rows as they came, in pieces of whole contracts with about `size` rows."""
    source = f"_store.rows_of([{edition:d}], 'policies')"
    counts = (
        f"select contract_key, count(*) as rows from {source} group by contract_key order by all"
    )
    piece = ((pl.col("rows").cum_sum() - 1) // size).alias("piece")
    pieces = session.frame(counts).group_by(piece, maintain_order=True)
    for _, first, last in pieces.agg(a=pl.min("contract_key"), b=pl.max("contract_key")).rows():
        yield session.frame(
            f"""select load_id, precedence, line, {_unit_key(has_units)}, {_FIGURES}, profile,
            first_day, last_day from {source} where contract_key between {first:d} and {last:d}"""
        ).rechunk()


def claims(session: Session, edition: int, has_units: bool) -> pl.DataFrame:
    return session.frame(
        f"""select load_id, line, contract_key, {_unit_key(has_units)}, cover, year, first_day
        from _store.latest_claims([{edition:d}])"""
    )


def add_rows(
    session: Session,
    edition: int,
    cover: str | None,
    rows: pl.DataFrame,
    rejects: pl.DataFrame,
    places: pl.DataFrame,
) -> None:
    session.add_frame("earned_rows", rows.select(_STORED), edition_id=edition, cover=cover)
    session.add_frame("claim_places", places, edition_id=edition)
    # A term of several years is one reject.
    losses = pl.col("^(claims|amount)$").sum()
    rejects = rejects.group_by("load_id", "line").agg(
        pl.min("year", "reason"), losses, exposure=pl.first("stated")
    )
    session.add_frame("netting_rejects", rejects, edition_id=edition)


def set_months(session: Session, edition: int, months: int) -> None:
    session.execute(
        f"update _store.editions set months = {months:d} where edition_id = {edition:d}"
    )


def extent(session: Session, edition: int) -> Extent:
    own = f"where edition_id = {edition:d}"
    (found,) = session.rows(
        f"""select max(last_day) filter (exposure > 0 and duration > 0) as covered_to,
        count(columns(['first_day', 'last_day', 'duration', 'whole_claims'])) from _store.earned_rows {own}"""
    )
    covered_to, months = (
        found.pop("covered_to"),
        session.value(f"select months from _store.editions {own}"),
    )
    return Extent(covered_to, months, tuple(name for name, count in found.items() if count))


def rejects_by_load(session: Session, edition: int) -> list[Row]:
    return session.rows(script("queries/netting_rejects"), edition=edition)
