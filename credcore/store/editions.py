"""Editions: which load is current for which year, and what is odd about those loads together."""

import json
from collections.abc import Iterable
from typing import NamedTuple

import polars as pl

from credcore.errors import Caution
from credcore.store.loads import warning_frame
from credcore.store.session import Row, Session, current_user, quoted, script


class Contents(NamedTuple):
    loads: list[tuple[int, list[int]]]  # each load_id with its years, in rising precedence
    counts_from_claims: bool
    amounts_from_claims: bool
    payments: bool  # whether the claim rows of one id add up
    terms: str | None  # the settings by which its rows are earned, unless they count as they came


def current(session: Session, portfolio: str) -> int | None:
    latest = "select edition_id from _store.current_editions where portfolio = $portfolio"
    edition: int | None = session.value(latest, portfolio=portfolio)
    return edition


def load_ids(session: Session, edition: int | None) -> set[int]:
    own = "select load_id from _store.edition_loads where edition_id = $edition"
    return set(session.column(own, edition=edition))


def contents(session: Session, edition: int) -> Contents:
    where = f"where edition_id = {edition:d}"
    loads = session.rows(
        f"""select load_id, list(year order by year) as years from _store.edition_loads {where}
        group by load_id, precedence order by precedence"""
    )
    (sources,) = session.rows(
        f"select columns('_from_claims'), payments, terms from _store.editions {where}"
    )
    return Contents([(load["load_id"], load["years"]) for load in loads], **sources)


def add(session: Session, portfolio: str, new: Contents) -> int:
    edition = session.next_id("editions", "edition_id")
    session.add(
        "editions",
        edition_id=edition,
        portfolio=portfolio,
        counts_from_claims=new.counts_from_claims,
        amounts_from_claims=new.amounts_from_claims,
        payments=new.payments,
        terms=new.terms,
        created_by=current_user(),
    )
    rows = [(load, year, rank) for rank, (load, years) in enumerate(new.loads) for year in years]
    loads = pl.DataFrame(rows, ["load_id", "year", "precedence"], orient="row")
    session.add_frame("edition_loads", loads, edition_id=edition)
    return edition


def add_warnings(session: Session, edition: int, notices: list[Caution]) -> None:
    session.add_frame("data_warnings", warning_frame(notices), edition_id=edition)


def warnings(session: Session, edition: int) -> list[Caution]:
    return [
        Caution(**row) for row in session.rows(script("queries/data_warnings"), edition=edition)
    ]


def _loaded(edition: int, kind: str = "policies") -> str:
    """Control totals count twice a contract-year that two files give."""
    return f"""_store.current_loads([{edition:d}], '{kind}')
        join _store.load_tallies using (load_id, year) where outcome = 'loaded'"""


def is_earned(session: Session, edition: int) -> bool:
    return bool(session.value(f"select terms from _store.editions where edition_id = {edition:d}"))


def counted_rows(session: Session, edition: int) -> str:
    """The policy rows, or their control totals where those will do: old years need no reading."""
    if is_earned(session, edition):
        return f"(select *, 1 as rows from _store.earned_rows where edition_id = {edition:d})"
    return f"(select *, null::varchar as cover from {_loaded(edition)})"


def rows_by_cover(session: Session, edition: int) -> dict[str | None, dict[int, int]]:
    """The number of policy rows by cover and year. A book without covers has the cover None."""
    sums = f"select cover, year, sum(rows)::bigint as rows from {counted_rows(session, edition)}"
    found: dict[str | None, dict[int, int]] = {}
    for row in session.rows(f"{sums} group by cover, year order by cover, year"):
        found.setdefault(row["cover"], {})[row["year"]] = row["rows"]
    return found


def exposure_by_year(session: Session, edition: int, is_contested: bool) -> dict[int, float]:
    source = (
        f"_store.policy_rows([{edition:d}])" if is_contested else counted_rows(session, edition)
    )
    sums = f"select year, sum(exposure) as exposure from {source} group by year order by year"
    return {row["year"]: row["exposure"] for row in session.rows(sums)}


def loads_without(
    session: Session, edition: int, kind: str, column: str, cover: str | None
) -> list[int]:
    if kind != "policies":
        return session.column(f"select load_id from {_loaded(edition, kind)} and {column} is null")
    own = f"{counted_rows(session, edition)} where cover is not distinct from $cover"
    return session.column(f"select distinct load_id from {own} and {column} is null", cover=cover)


def totals_by_year(session: Session, edition: int, cover: str | None) -> list[Row]:
    return session.rows(script("queries/totals_by_year"), edition=edition, cover=cover)


def year_forms(session: Session, load_ids: Iterable[int]) -> dict[str, set[str | None]]:
    """By kind of file, how these loads write their years: "dates", "split", or None for plainly."""
    forms = "list(json_extract_string(read_as, '$.years')) as forms"
    own = "from _store.loads where list_contains($loads, load_id) group by kind"
    found = session.rows(f"select kind, {forms} {own}", loads=list(load_ids))
    return {row["kind"]: set(row["forms"]) for row in found}


def conventions(session: Session, edition: int) -> dict[str, str]:
    """The order of dates and the decimal mark, where all the loads that show one agree."""
    own = "select read_as from _store.loads where list_contains($loads, load_id)"
    found = [json.loads(how) for how in session.column(own, loads=list(load_ids(session, edition)))]
    values = {key: {how[key] for how in found if key in how} for key in ("date_order", "decimal")}
    return {key: own.pop() for key, own in values.items() if len(own) == 1}


def unplaced_renewals(session: Session, edition: int) -> list[Row]:
    return session.rows(script("queries/unplaced_renewals"), edition=edition)


def contested(session: Session, edition: int) -> list[Row]:
    """Contract-years that several policy files give, by the file that counts."""
    return session.rows(
        f"""select file, count(*) as cells from _store.contested([{edition:d}])
        join _store.named_loads using (load_id) group by file order by file"""
    )


def unearned(session: Session, edition: int) -> Row:
    return session.rows(script("queries/unearned_exposure"), edition=edition)[0]


def first_row_of(session: Session, edition: int, year: int) -> tuple[str, int]:
    """The file and line of a policy row of this year."""
    (row,) = session.rows(
        f"""select file, line from _store.policy_rows([{edition:d}])
        join _store.named_loads using (load_id) where year = {year:d} order by load_id, line limit 1"""
    )
    return row["file"], row["line"]


def most_rows_a_year(session: Session, edition: int, ids: list[str]) -> dict[str, int]:
    """For those of these ids that have policy rows. It reads no other contract's."""
    named = f"contract in ({', '.join(map(quoted, ids))})"
    if not (keys := session.column(f"select contract_key from _store.contracts where {named}")):
        return {}
    most = script("queries/most_rows", keys=", ".join(map("{:d}".format, keys)))
    return {row["contract"]: row["rows"] for row in session.rows(most, edition=edition)}


def rows_of_ids(session: Session, edition: int, ids: list[str]) -> list[Row]:
    return session.rows(script("queries/rows_of_ids"), edition=edition, ids=ids)


def contracts_of_load(session: Session, edition: int, load_id: int) -> pl.Series:
    """The keys of the contracts for which some row of this load counts."""
    rows = (
        f"select contract_key from _store.{kind}_rows([{edition:d}]) where load_id = {load_id:d}"
        for kind in ("policy", "claim")
    )
    return session.frame(" union ".join(rows)).to_series()
