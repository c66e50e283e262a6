"""What a run reads from an edition: whole, or in partitions of its contracts."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from itertools import pairwise

import polars as pl

from credcore.store import editions
from credcore.store.session import Session, identifier, quoted, script

Queries = dict[str, str]

_SHARED = {"profiles": "profile", "units": "unit_key"}  # by all partitions, with their keys
_SCAN = "/* a scan */"  # opens a query that joins nothing
_SPELT = {"unit_key": "coalesce(unit_key, 0) as unit_key"}


def _listed(columns: Sequence[str]) -> str:
    return "".join(f", {_SPELT.get(name, name)}" for name in columns)


def _of_cover(cover: str | None) -> str:
    return "true" if cover is None else f"cover = {quoted(cover)}"


def names(edition: int, name: str) -> str:
    """The keys and ids of the portfolio's contracts, or of its units."""
    return f"""{_SCAN} select {name}_key, {name} from _store.{name}s
        where portfolio = (select portfolio from _store.editions where edition_id = {edition:d})"""


def policies(
    session: Session, edition: int, cover: str | None, years: Sequence[int], columns: Sequence[str]
) -> str:
    """A plain scan is quicker, where it gives the same rows."""
    source, mark = f"_store.policy_rows([{edition:d}])", _SCAN
    if editions.is_earned(session, edition):
        source = f"(from _store.earned_rows where edition_id = {edition:d} and {_of_cover(cover)})"
    elif whole := session.value(script("queries/whole_loads"), edition=edition):
        source = f"(select *, line as position from _store.source_rows where load_id in ({whole}))"
    else:
        mark = ""
    return f"""{mark} select contract_key, year, position as line {_listed(columns)}
        from {source} where year between {years[0]:d} and {years[-1]:d}"""


def claims(edition: int, cover: str | None, years: Sequence[int], columns: Sequence[str]) -> str:
    return f"""select contract_key, policy_year as year, position as line {_listed(columns)}
        from _store.claim_rows([{edition:d}])
        where policy_year between {years[0]:d} and {years[-1]:d} and {_of_cover(cover)}"""


def renewals(
    edition: int, cover: str | None, year: int, as_of: date | None, columns: Sequence[str]
) -> str:
    """A row that names no cover renews those that its unit, or else its contract, has."""
    own = _of_cover(cover)
    if cover is not None:
        values = {"cover": quoted(cover), "as_of": quoted(as_of or date.max)}
        renewing = script("queries/renewed_cover", edition=edition, year=year, **values)
        own += f" or (load_id, line) in ({renewing})"
    return f"""select contract_key, year, precedence, line, exposure {_listed(columns)}
        from _store.rows_of([{edition:d}], 'renewals') where {own}"""


def profiles(edition: int, categories: Mapping[str, str], numbers: Mapping[str, str]) -> str:
    """Both mappings give the attribute for each column to be made."""
    columns = (
        f"{values}[list_position(attributes, {quoted(attribute)})] as {identifier(column)}"
        for values, wanted in (("cells", categories), ("numbers", numbers))
        for column, attribute in wanted.items()
    )
    return f"""select profile, {", ".join(columns)} from _store.profiles
        join _store.profile_numbers using (load_id, profile) join _store.loads using (load_id)
        where load_id in (select load_id from _store.edition_loads where edition_id = {edition:d})"""


def of_contracts(queries: Queries, condition: str) -> Queries:
    """With only the profiles and units that these contracts use."""
    own = {
        name: f"from ({q}) where {condition}" for name, q in queries.items() if name not in _SHARED
    }
    for name in queries.keys() & _SHARED.keys():
        used = (
            f"select {_SHARED[name]} from ({own[rows]})"
            for rows in own.keys() & {"policies", "renewals"}
        )
        own[name] = f"from ({queries[name]}) where {_SHARED[name]} in ({' union '.join(used)})"
    return own


def partitions(session: Session, queries: Queries, count: int, format_1: bool) -> Iterator[Queries]:
    """Rows are stored in order of key, so a range of keys reads only its own."""
    stored = dict(queries)
    for name, query in queries.items():
        if not query.startswith(_SCAN):  # Its joins are done once, not for each partition.
            session.execute(f"create or replace temp table _{name} as {query}")
            stored[name] = f"from temp._{name}"
    if format_1:  # Its runs replay with the sums in their own order.
        conditions = [f"contract_key % {count:d} = {n:d}" for n in range(count)]
    else:
        rows = stored["policies"]
        width = session.value(
            f"select (max(contract_key) - min(contract_key)) // 65536 + 1 from ({rows})"
        )
        bounds = session.column(script("queries/key_bounds", rows=rows), width=width, count=count)
        conditions = [
            f"contract_key >= {low:d} and contract_key < {high:d}"
            for low, high in pairwise([0, *bounds, 2**31 - 1])
        ]
    return (of_contracts(stored, condition) for condition in conditions)


def overrides(session: Session, edition: int) -> pl.DataFrame:
    return session.frame(
        f"""select contract_key, contract, amount as premium, line, file
        from _store.rows_of([{edition:d}], 'overrides') join _store.contracts using (contract_key)
        join _store.named_loads using (load_id) order by load_id, line"""
    )


def last_rates(session: Session, run_no: int, cover: str | None) -> pl.DataFrame:
    rates = (
        "select contract_key, premium / nullif(exposure, 0) as last_rate from _store.cover_prices"
    )
    return session.frame(f"{rates} where run_no = {run_no:d} and {_of_cover(cover)}")


def rates(session: Session, run_no: int, cover: str | None) -> pl.DataFrame:
    own = f"where run_no = {run_no:d} and {_of_cover(cover)}"
    return session.frame(
        f"""select contract_key, rate, prior_rate, rate_se, credibility, severity
        from (from _store.cover_prices {own})
        left join (select contract_key, severity from _store.severities {own}) using (contract_key)"""
    )
