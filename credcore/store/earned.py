"""The rows of an edition that has terms: read as they came, and stored as they count."""

import json
from collections.abc import Iterable, Iterator

import polars as pl

from credcore.days import Reach
from credcore.store.session import Row, Session, script

_STORED = pl.col(
    "^(position|load_id|line|contract_key|unit_key|year|exposure|claims|whole_claims|amount"
    "|charged|profile|first_day|last_day|duration)$"
)


def has_cancellations(session: Session, load_ids: Iterable[int]) -> bool:
    negative = "from _store.source_rows where exposure < 0 and list_contains($loads, load_id)"
    return bool(session.value(f"select count(*) {negative}", loads=list(load_ids)))


def last_year(session: Session, edition: int) -> int | None:
    loads = f"_store.current_loads([{edition:d}], 'policies')"
    year: int | None = session.value(f"select max(year) from {loads}")
    return year


def gaps(session: Session, edition: int) -> dict[int, int]:
    return {r["gap"]: r["rows"] for r in session.rows(script("queries/gaps"), edition=edition)}


def has_yearly_rows(session: Session, edition: int, long_term: int) -> bool:
    return bool(session.value(script("queries/has_yearly_rows"), edition=edition, long=long_term))


def add_calendar(session: Session, edition: int, calendar: Row) -> None:
    own = f"where edition_id = {edition:d}"
    session.execute(f"update _store.editions set calendar = $text {own}", text=json.dumps(calendar))


def calendar(session: Session, edition: int) -> Row:
    """It is empty where the rows count as they came."""
    stored = session.value(f"select calendar from _store.editions where edition_id = {edition:d}")
    return dict(json.loads(stored or "{}"))


def _unit_key(has_units: bool) -> str:
    return f"coalesce({'unit_key' if has_units else 'null'}, 0) as unit_key"


def policies(
    session: Session, edition: int, has_units: bool, extra: Iterable[str], size: int
) -> Iterator[pl.DataFrame]:
    """The rows as they came, in pieces of whole contracts with about `size` rows."""
    source = f"_store.rows_of([{edition:d}], 'policies')"
    columns = ", ".join(["exposure, claims, amount, profile, first_day, last_day", *extra])
    counts = (
        f"select contract_key, count(*) as rows from {source} group by contract_key order by all"
    )
    piece = ((pl.col("rows").cum_sum() - 1) // size).alias("piece")
    pieces = session.frame(counts).group_by(piece, maintain_order=True)
    for _, first, last in pieces.agg(a=pl.min("contract_key"), b=pl.max("contract_key")).rows():
        yield session.frame(
            f"""select load_id, precedence, line, {_unit_key(has_units)}, contract_key, cover, year,
            {columns} from {source} where contract_key between {first:d} and {last:d}"""
        ).rechunk()


def claims(session: Session, edition: int, has_units: bool) -> pl.DataFrame:
    return session.frame(
        f"""select load_id, line, contract_key, {_unit_key(has_units)}, cover, year, first_day
        from _store.latest_claims([{edition:d}]) order by contract_key"""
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


def reach(session: Session, edition: int) -> dict[int, Reach]:
    """By policy year, where its rows are terms or periods."""
    found = session.rows(
        f"""select year, min(first_day), max(first_day), max(last_day), count(duration) > 0
        from _store.earned_rows where edition_id = {edition:d} and exposure > 0
        and last_day is not null group by year"""
    )
    return {year: Reach(*days) for year, *days in (row.values() for row in found)}


def columns(session: Session, edition: int) -> tuple[str, ...]:
    """Those in use, of the columns that a plain book lacks."""
    counts = "count(columns(['first_day', 'last_day', 'duration', 'whole_claims']))"
    (found,) = session.rows(
        f"select {counts} from _store.earned_rows where edition_id = {edition:d}"
    )
    return tuple(name for name, count in found.items() if count)


def rejects_by_load(session: Session, edition: int) -> list[Row]:
    return session.rows(script("queries/netting_rejects"), edition=edition)
