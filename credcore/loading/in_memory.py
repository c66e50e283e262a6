"""`Tables` made straight from files that have been read, as the warehouse would give them back."""

import json
from collections.abc import Sequence

import numpy as np
import polars as pl

from credcore.book.tables import (
    CATEGORY,
    CLAIMS,
    NUMBER,
    POLICIES,
    REJECTS,
    RENEWALS,
    Load,
    Schema,
    SourceRows,
    Tables,
    sparse,
    typed,
)
from credcore.checks import refusals_of, warnings_of
from credcore.checks.files import File
from credcore.compute.codes import with_texts
from credcore.compute.partitions import InMemory
from credcore.plan import Plan
from credcore.shortcuts import rows_where, with_series
from credcore.store.attributes import as_numbers
from credcore.store.loads import STORED_AS

_FRAMES = "policies", "claims", "renewals", "unreadable"
_NO_REJECTS = pl.DataFrame(schema=REJECTS)


def tables_of(files: Sequence[File], plan: Plan) -> tuple[Tables, pl.DataFrame]:
    """Make each file one load, numbered from 1. Return the tables, and the rows that were rejected."""
    findings = [finding for file in files for finding in file.findings]
    refusals_of(findings, is_check=False)
    given = [
        pl.concat([*map(with_texts, file.reading.rows), file.reading.unreadable], how="diagonal")
        for file in files
    ]
    contracts, units = (_keys(name, given) for name in ("contract", "unit"))
    by_kind: dict[str, list[pl.DataFrame]] = {kind: [] for kind in _FRAMES}
    loads, profiles, rejects = [], list[pl.DataFrame](), [_NO_REJECTS]
    for number, (file, rows) in enumerate(zip(files, given, strict=True), start=1):
        if plan.attributes and file.mapping.kind != "claims":
            rows, own = _with_profiles(rows, file, plan, sum(p.height for p in profiles))
            profiles.append(own)
        added = {stored: rows[name] for name, stored in STORED_AS.items() if name in rows}
        for name, keys in (("contract", contracts), ("unit", units)):
            if name in rows:
                position = rows[name].cast(pl.Enum(keys[name])).to_physical()
                added[f"{name}_key"] = position.cast(pl.Int32) + 1
        zeros = pl.Series(np.zeros(rows.height, np.int32))
        added["year"] = rows["year"].fill_null(0) if "year" in rows else zeros
        rows, valid = with_series(rows, load_id=zeros + number, **added), file.reading.rows.height
        by_kind[file.mapping.kind].append(rows[:valid])
        by_kind["unreadable"] += [rows[valid:]] * (rows.height > valid)
        loads.append(_load(number, file))
        if file.reading.rejects.height:
            rejects.append(
                typed(file.reading.rejects.with_columns(load_id=number), REJECTS).fill_nan(None)
            )
    policies, claims, renewals, unreadable = (
        pl.concat(frames, how="diagonal_relaxed") if frames else pl.DataFrame()
        for frames in by_kind.values()
    )
    source = SourceRows(
        contracts,
        units,
        pl.concat(profiles) if profiles else pl.DataFrame(),
        sparse(policies, POLICIES),
        typed(claims, CLAIMS),
        typed(renewals, RENEWALS),
        typed(unreadable, RENEWALS),
    )
    return Tables(
        loads=loads, partitions=InMemory(source), findings=warnings_of(findings)
    ), pl.concat(rejects)


def _load(number: int, file: File) -> Load:
    reading = file.reading
    rows = rows_where(reading.tally, reading.tally["outcome"] != "skipped")
    totals = {name: rows[name].abs().sum() for name in ("rows", "claims", "amount")}
    place = {"load_id": number, "source_id": number, "kind": file.mapping.kind, "file": file.name}
    contents = {
        "attributes": list(reading.attributes),
        "years": sorted(file.loaded["year"]),
        "year_form": reading.how.get("years"),
        "unmapped": json.dumps(reading.unmapped),
    }
    return Load.model_validate(place | contents | totals)


def _keys(name: str, tables: Sequence[pl.DataFrame]) -> pl.DataFrame:
    texts = [table[name] for table in tables if name in table]
    distinct = (
        pl.concat(texts).unique().drop_nulls().sort() if texts else pl.Series(name, [], pl.String)
    )
    keys = np.arange(1, len(distinct) + 1, dtype=np.int32)
    return pl.DataFrame([pl.Series(f"{name}_key", keys), distinct])


def _with_profiles(
    rows: pl.DataFrame, file: File, plan: Plan, first: int
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the rows with their profile, numbered from `first`, and those profiles."""
    reading, columns = file.reading, file.reading.attributes
    cells = pl.DataFrame([rows[column].fill_null("") for column in columns.values()])
    firsts = np.zeros(1, np.intp)  # the first row of each profile
    if columns:
        alike = cells.with_row_index().select(pl.min("index").over(cells.columns)).to_series()
        firsts, profile = np.unique(alike.to_numpy(), return_inverse=True)
        rows = with_series(rows, profile=pl.Series(profile + first))
    schema: Schema = {"profile": pl.Int32}
    values = {"profile": pl.Series(np.arange(len(firsts)) + first)}
    for name in plan.attributes:
        texts, numbers = CATEGORY.format(name), NUMBER.format(name)
        schema |= {texts: pl.String, numbers: pl.Float64}
        if name in columns:
            values[texts] = own = cells[columns[name]][firsts]
        if name in columns and name in plan.all_numbers:
            values[numbers] = as_numbers(own, reading.mark, reading.how.get("separator") == "comma")
    return rows, typed(pl.DataFrame(values), schema)
