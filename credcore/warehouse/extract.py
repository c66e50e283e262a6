"""What a run reads from an edition: as frames, or as Parquet partitions."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from credcore.warehouse.session import Session, identifier, quoted, script

Queries = dict[str, str]


def policies(
    session: Session, edition: int, years: Sequence[int], columns: Sequence[str]
) -> Queries:
    """The contracts and their rows. A plain scan is quicker, where it gives the same rows."""
    whole_loads = session.value(script("queries/whole_loads"), edition=edition)
    source = f"_store.policy_rows([{edition:d}])"
    if whole_loads:
        source = f"(from _store.source_rows where load_id in ({whole_loads}))"
    return {
        "contracts": f"""select contract_key, contract from _store.contracts
        where portfolio = (select portfolio from _store.editions where edition_id = {edition:d})""",
        "policies": f"""select contract_key, year, line, {", ".join(columns)}
        from {source} where year between {years[0]:d} and {years[-1]:d}""",
    }


def claims(edition: int, years: Sequence[int], with_amounts: bool) -> str:
    return f"""select contract_key, policy_year as year, policy_line as line {", amount" * with_amounts}
        from _store.claim_rows([{edition:d}]) where policy_year between {years[0]:d} and {years[-1]:d}"""


def renewals(edition: int, with_profiles: bool) -> str:
    return f"""select contract_key, year, precedence, line, exposure {", profile" * with_profiles}
        from _store.rows_of([{edition:d}], 'renewals')"""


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


def write_partitions(session: Session, queries: Queries, folder: Path, count: int) -> None:
    """Keys are dense and never change, so their remainder is an even and stable hash."""
    session.execute("set preserve_insertion_order = false")
    for name, query in queries.items():
        is_shared = name == "profiles"
        whole = quoted(folder / f"{name}.parquet")  # which otherwise serves as an empty partition
        session.execute(f"copy ({query} {'' if is_shared else 'limit 0'}) to {whole}")
        if not is_shared:
            session.execute(
                f"""copy (select *, contract_key % {count:d} as part from ({query}))
                to {quoted(folder / name)} (format parquet, compression uncompressed, partition_by part)"""
            )


def read_partition(path: Path) -> dict[str, pl.DataFrame]:
    """Read the partition whose number is the last part of `path`."""
    tables = {}
    for whole in path.parent.glob("*.parquet"):
        files = sorted((whole.with_suffix("") / f"part={path.name}").glob("*.parquet")) or [whole]
        tables[whole.stem] = pl.scan_parquet(files, hive_partitioning=False, glob=False)
    profiles = tables.pop("profiles", None)
    frames = {name: table.collect() for name, table in tables.items()}
    if profiles is not None:
        used = pl.concat(f["profile"] for f in frames.values() if "profile" in f).unique()
        frames["profiles"] = profiles.filter(pl.col("profile").is_in(used.implode())).collect()
    return frames


def overrides(session: Session, edition: int) -> pl.DataFrame:
    return session.frame(
        f"""select contract_key, contract, amount as premium, line, file
        from _store.rows_of([{edition:d}], 'overrides') join _store.contracts using (contract_key)
        join _store.named_loads using (load_id) order by load_id, line"""
    )


def last_rates(session: Session, run_no: int) -> pl.DataFrame:
    rates = "select contract_key, premium / nullif(exposure, 0) as last_rate from _store.premiums"
    return session.frame(f"{rates} where run_no = {run_no:d}")
