"""A quote's files or frames, read as a load would read them, and keyed in memory."""

from collections.abc import Mapping as ByKind
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import polars as pl

from credcore.book.history import CATEGORY, NUMBER
from credcore.checks import SOME, Finding, Refusal, refusals_of
from credcore.checks.files import STORED, File, Ids, Stored
from credcore.config import LOSS_KEYS
from credcore.errors import Ambiguous, Caution
from credcore.loading.sources import of_file
from credcore.loading.usable import bad_number
from credcore.panel import as_polars
from credcore.rating.plan import Plan
from credcore.read.folders import Dataset
from credcore.read.layout import DATES, Kind, Mapping, has_column
from credcore.read.reading import Content, open_cells, plain_errors, read_file
from credcore.store.attributes import as_numbers
from credcore.store.loads import STORED_AS

Sources = ByKind[Kind, Any]  # each a path, or a polars or pandas frame
Conventions = ByKind[str, Any]

_COLUMNS: dict[str, type[pl.DataType]] = {
    **dict.fromkeys(["cover", "claim_id"], pl.String),
    **dict.fromkeys(["exposure", "claims", "amount", "valued", "charged"], pl.Float64),
    **dict.fromkeys(["first_day", "last_day"], pl.Date),
    **dict.fromkeys(["year", "profile"], pl.Int32),
}


@dataclass(frozen=True)
class ProspectFiles:
    """The rows have the columns that the warehouse would give them. Each file is one load."""

    files: dict[Kind, File]
    rows: dict[Kind, pl.DataFrame]
    contracts: pl.DataFrame
    units: pl.DataFrame
    profiles: pl.DataFrame | None
    findings: list[Finding]
    header: list[str]  # of the policies

    def roles(self, kind: Kind) -> set[str]:
        return self.files[kind].mapping.all_roles if kind in self.files else set()


def read_prospect_files(
    sources: Sources, mappings: dict[Kind, Mapping], plan: Plan, usual: Conventions
) -> ProspectFiles:
    """`usual` is how the book's own files were found to be written."""
    read = {kind: _read(source, mappings[kind], plan, usual) for kind, source in sources.items()}
    files = {kind: file for kind, (file, _) in read.items()}
    findings = [finding for file in files.values() for finding in file.findings]
    refusals_of(findings, is_check=False)
    given = {kind: pl.concat(file.reading.rows, how="diagonal") for kind, file in files.items()}
    contracts, units = (_keys(name, given) for name in ("contract", "unit"))
    ids, first = contracts["contract"], next(iter(files.values()))
    findings += STORED.findings(
        Stored(first.name, first.mapping, Ids(ids), range(len(ids)), {}, {})
    )

    rows, profiles = {}, list[pl.DataFrame]()
    for number, (kind, table) in enumerate(given.items()):
        if plan.attributes and kind != "claims":
            table, own = _with_profiles(table, files[kind], plan, sum(p.height for p in profiles))
            profiles.append(own)
        table = table.join(contracts, on="contract", maintain_order="left")
        if "unit" in table:
            table = table.join(units, on="unit", how="left", maintain_order="left")
        table = table.rename(STORED_AS, strict=False)
        rows[kind] = table.select(
            "contract_key",
            pl.col("line").cast(pl.Int32),
            *(
                pl.col(name).cast(dtype) if name in table else pl.lit(None, dtype).alias(name)
                for name, dtype in _COLUMNS.items()
            ),
            unit_key=pl.coalesce("^unit_key$", pl.lit(0, pl.Int32)),
            load_id=pl.lit(number),
            precedence=pl.lit(number),
        )
    return ProspectFiles(
        files,
        rows,
        contracts,
        units,
        pl.concat(profiles) if profiles else None,
        findings,
        read["policies"][1] if "policies" in read else [],
    )


def _read(source: Any, mapping: Mapping, plan: Plan, usual: Conventions) -> tuple[File, list[str]]:
    content: Content
    if isinstance(source, str | Path):
        name, path = str(source), Path(source)
        with plain_errors(name):
            place = Dataset.at(path, name) if path.is_dir() else path
            content = of_file(name, place, mapping.source, lock_timeout=5).content
    else:
        name, content = f"The {mapping.kind} frame", as_polars(source)
    with plain_errors(name):
        table = open_cells(content, name, mapping)
    if mapping.kind != "renewals":
        mapping = _as_far_as_given(mapping, table.header, plan)
    warnings = []
    while True:
        try:
            file = File(name, mapping, read_file(table, name, mapping))
        except Ambiguous as doubt:  # A few rows often cannot show what the book's many did.
            if not (value := usual.get(doubt.key)):
                raise
            mapping = replace(mapping, source=mapping.source.model_copy(update={doubt.key: value}))
            message = f'{name} can be read in two ways, and is read like the book: {doubt.key} = "{value}".'
            warnings.append(
                Caution("read_like_the_book", f"{message} Check that it is written so.", SOME)
            )
        else:
            file.reading.warnings.extend(warnings)
            return file, table.header


def _as_far_as_given(mapping: Mapping, header: list[str], plan: Plan) -> Mapping:
    """A prospect's files may lack what a price can do without, and the covers that it does not take."""
    present = cache(partial(has_column, header))
    taken = {c: own for c, own in mapping.covers.items() if any(map(present, own.values()))}
    if taken and len(taken) < len(mapping.covers):
        needed = {name for cover in taken for name in plan.of_cover(cover).attributes}
        mapping = replace(
            mapping, covers=taken, attributes=tuple(a for a in mapping.attributes if a in needed)
        )
    tables = [mapping.roles, *mapping.covers.values()]

    def lacks(*roles: str) -> bool:
        return not any(
            present(n) for t in tables for role, n in t.items() if role.split()[0] in roles
        )

    if mapping.kind == "claims":
        needs_id = getattr(mapping.source, "payments", False)
        absent = [role for role in ("unit", "valued", *["id"] * (not needs_id)) if lacks(role)]
    else:
        absent = [role for role in ("premium", *LOSS_KEYS) if lacks(role)]
        absent += ["valued"] * (lacks(*LOSS_KEYS) and lacks("valued"))
        if lacks(*LOSS_KEYS, "year", *DATES) and not mapping.wide:  # The risk is new.
            absent += ["year", *DATES]
            mapping = replace(mapping, only_year=mapping.only_year or mapping.rating_year)
    roles, *covers = ({r: n for r, n in t.items() if r.split()[0] not in absent} for t in tables)
    return replace(mapping, roles=roles, covers=dict(zip(mapping.covers, covers, strict=True)))


def _keys(name: str, tables: dict[Kind, pl.DataFrame]) -> pl.DataFrame:
    texts = (table[name] for table in tables.values() if name in table)
    distinct = pl.concat([pl.Series(name, dtype=pl.String), *texts]).unique().drop_nulls().sort()
    keys = pl.int_range(1, pl.len() + 1, dtype=pl.Int32).alias(f"{name}_key")
    return distinct.to_frame().select(keys, name)


def _with_profiles(
    table: pl.DataFrame, file: File, plan: Plan, first: int
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """An attribute that the file lacks is null in its profiles."""
    columns = file.reading.attributes
    if not columns:
        cells = pl.DataFrame({"profile": [first]}, {"profile": pl.Int32})
        table = table.with_columns(profile=pl.lit(None, pl.Int32))
    else:
        table = table.with_columns(pl.col(columns.values()).fill_null(""))
        cells = table.select(columns.values()).unique(maintain_order=True)
        cells = cells.with_columns(profile=pl.int_range(pl.len(), dtype=pl.Int32) + first)
        table = table.join(cells, on=[*columns.values()], maintain_order="left")
    typed = {}
    for name in plan.attributes:
        texts = cells[columns[name]] if name in columns else pl.lit(None, pl.String)
        typed[CATEGORY.format(name)] = texts
        typed[NUMBER.format(name)] = (
            _numbers(table, cells, file, plan, name)
            if name in columns and name in plan.all_numbers
            else pl.lit(None, pl.Float64)
        )
    return table, cells.select("profile", **typed)


def _numbers(
    table: pl.DataFrame, cells: pl.DataFrame, file: File, plan: Plan, name: str
) -> pl.Series:
    reading, texts = file.reading, cells[file.reading.attributes[name]]
    numbers = as_numbers(texts, reading.mark, reading.how.get("separator") == "comma")
    if not (numbers.has_nulls() or name in plan.tariff_columns):
        return numbers
    is_bad = pl.col("number").is_null()
    is_bad |= (pl.col("number").fill_nan(0) <= 0) & (name in plan.tariff_columns)
    found = cells.select("profile", value=texts, number=numbers).filter(is_bad)
    held = table.filter(pl.col("^exposure$").ne_missing(0)) if "exposure" in table else table
    if (bad := held.select("line", "profile").join(found, on="profile").sort("line")).height:
        kind, is_tariff = file.mapping.section, name in plan.tariff_columns
        shown = [
            bad_number(file.name, kind, name, row, is_tariff) for row in bad.head(10).to_dicts()
        ]
        raise Refusal(f'{file.name}, column "{name}" cannot be priced with.', shown)
    return numbers.fill_null(float("nan"))
