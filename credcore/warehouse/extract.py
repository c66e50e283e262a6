"""What a run reads from an edition: as frames, or as Parquet partitions."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import polars as pl

from credcore.warehouse.session import Session, quoted


class Extract(NamedTuple):
    """Rows in no promised order."""

    contracts: pl.DataFrame
    policies: pl.DataFrame
    claims: pl.DataFrame
    renewals: pl.DataFrame


class Partition(NamedTuple):
    """The Parquet files of the contracts whose key leaves this remainder."""

    folder: Path
    number: int

    def read(self) -> Extract:
        def table(name: str) -> pl.DataFrame:
            files = sorted((self.folder / name / f"part={self.number}").glob("*.parquet"))
            files = files or [self.folder / f"{name}.parquet"]
            return pl.read_parquet(files, hive_partitioning=False, glob=False)

        return Extract(*map(table, Extract._fields))


def _policy_rows(session: Session, edition: int) -> str:
    """Where whole loads stand and share no year, a plain scan gives the same rows, in order."""
    years = session.rows(
        f"""
        with standing as (from _store.standing([{edition:d}], 'policies'))
        select load_id, year, edition_id is not null as stands
        from _store.load_tallies left join standing using (load_id, year)
        where outcome = 'loaded' and load_id in (select load_id from standing)
        """
    )
    if len({row["year"] for row in years if row["stands"]}) < len(years):
        return f"_store.policy_rows([{edition:d}])"
    loads = ", ".join(map("{:d}".format, {row["load_id"] for row in years}))
    return f"(from _store.source_rows where load_id in ({loads}))"


def _queries(
    session: Session, edition: int, years: Sequence[int], columns: Sequence[str]
) -> list[str]:
    in_years = f"in ({', '.join(map('{:d}'.format, years))})"
    return [
        f"""select contract_key, contract from _store.contracts
        where portfolio = (select portfolio from _store.editions where edition_id = {edition:d})""",
        f"""select contract_key, year, line, {", ".join(columns)}
        from {_policy_rows(session, edition)} where year between {years[0]:d} and {years[-1]:d}""",
        f"""select contract_key, policy_year as year, policy_line as line, amount
        from _store.claim_rows([{edition:d}]) where policy_year {in_years}""",
        f"""select contract_key, year, load_id, line, exposure, profile
        from _store.rows_of([{edition:d}], 'renewals')""",
    ]


def extract(
    session: Session, edition: int, years: Sequence[int], columns: Sequence[str]
) -> Extract:
    return Extract(*map(session.frame, _queries(session, edition, years, columns)))


def write_partitions(
    session: Session,
    edition: int,
    years: Sequence[int],
    columns: Sequence[str],
    folder: Path,
    count: int,
) -> list[Partition]:
    """Keys are dense and never change, so their remainder is an even and stable hash."""
    folder.mkdir(parents=True, exist_ok=True)
    session.execute("set preserve_insertion_order = false")
    for name, query in zip(
        Extract._fields, _queries(session, edition, years, columns), strict=True
    ):
        session.execute(f"copy ({query} limit 0) to {quoted(folder / f'{name}.parquet')}")
        session.execute(
            f"copy (select *, contract_key % {count:d} as part from ({query})) to "
            f"{quoted(folder / name)} (format parquet, compression uncompressed, partition_by "
            "part, overwrite)"
        )
    return [Partition(folder, number) for number in range(count)]


def profiles(session: Session, load_id: int) -> pl.DataFrame:
    return session.frame(
        f"select profile, cells from _store.profiles where load_id = {load_id:d} order by profile"
    )


def first_lines(session: Session, load_id: int) -> pl.Series:
    """Where each of a load's profiles first stands in its file."""
    rows = f"from _store.source_rows where load_id = {load_id:d}"
    return session.frame(f"select min(line) {rows} group by profile order by profile").to_series()


def lacking(session: Session, edition: int, kind: str, column: str) -> list[str]:
    """The files that were loaded without this column."""
    rows = session.rows(
        f"""
        select distinct file from _store.standing([{edition:d}], '{kind}')
        join _store.load_tallies using (load_id, year) join _store.named_loads using (load_id)
        where outcome = 'loaded' and {column} is null order by file
        """
    )
    return [row["file"] for row in rows]


def overrides(session: Session, edition: int) -> pl.DataFrame:
    if not session.value(f"select count(*) from _store.standing([{edition:d}], 'overrides')"):
        return pl.DataFrame()
    return session.frame(
        f"""
        select contract_key, contract, amount as premium, line, file
        from _store.rows_of([{edition:d}], 'overrides')
        join _store.contracts using (contract_key) join _store.named_loads using (load_id)
        order by load_id, line
        """
    )
