"""Reading a quote's files or frames, which may lack columns that the book's own files need."""

from collections.abc import Iterator
from collections.abc import Mapping as ByKind
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from credcore.book.tables import Tables
from credcore.checks import ALL, SOME, Refusal
from credcore.checks.files import File
from credcore.config import LOSS_KEYS, Config, Renewals
from credcore.errors import Ambiguous, Finding, InputError, counted, listed
from credcore.loading.in_memory import tables_of
from credcore.loading.mappings import mappings_of
from credcore.loading.sources import of_file
from credcore.panel import as_polars
from credcore.plan import Plan
from credcore.read.folders import Dataset
from credcore.read.layout import CLAIM_DATES, DATES, Kind, Mapping, has_column
from credcore.read.names import named
from credcore.read.opening import Content, open_cells, plain_errors
from credcore.read.reading import read_file
from credcore.read.rules import LATE

Sources = ByKind[Kind, Any]  # each a path, or a polars or pandas frame
Conventions = ByKind[str, Any]


class Prospects(NamedTuple):
    tables: Tables
    unreadable: pl.DataFrame  # the rejected rows
    has_losses: bool
    has_past: bool  # False if the policies have no years


def prospect_mappings(plan: Plan, rating_year: int) -> dict[Kind, Mapping]:
    config = plan.config
    # Without [renewals], such a file is taken to be written like the policies.
    alike = config.policies.model_dump(include={"decimal", "date_order", "encoding", "timezone"})
    config = config.model_copy(update={"renewals": config.renewals or Renewals(**alike)})
    found = mappings_of(replace(plan, config=config))
    # Cover that starts after the valuation earns nothing, but may be what is to be priced.
    found["policies"] = replace(found["policies"], valuation_date=None)
    return {kind: replace(mapping, rating_year=rating_year) for kind, mapping in found.items()}


def read_prospects(
    sources: Sources, mappings: dict[Kind, Mapping], plan: Plan, usual: Conventions
) -> Prospects:
    """Read a quote's sources. An ambiguous file follows the book's `usual` conventions."""
    config = plan.config
    if not sources.keys() & {"policies", "renewals"}:
        raise InputError(
            "A quote needs policies, or renewals for risks without a past, or a contract of the run."
        )
    if "claims" in sources and not config.claims:
        raise InputError(
            "The run has no [claims]: its losses are columns of the policies. Give them there."
        )
    if "claims" in sources and "policies" not in sources:
        raise InputError("Claims need the policies that they belong to. Give those too.")
    read = {kind: _read(source, mappings[kind], plan, usual) for kind, source in sources.items()}
    files = {kind: file for kind, (file, _) in read.items()}
    tables, unreadable = tables_of([*files.values()], plan)
    has_losses, findings = _has_losses(files, config), list(tables.findings)
    if "policies" in read and not has_losses:
        findings += _unmapped_losses(*read["policies"])
    if "claims" in files:
        findings += _late_claims(files["claims"], config)
    has_past = not (
        "policies" in files and config.policies.has_years and files["policies"].mapping.only_year
    )
    # A sheet shows a number as it was written.
    tables = replace(
        tables, findings=findings, shown=tuple(sorted(plan.all_numbers)), names_claims=True
    )
    return Prospects(tables, unreadable, has_losses, has_past)


def _has_losses(files: dict[Kind, File], config: Config) -> bool:
    """Return whether the files have losses, and refuse them if a count or an amount is missing."""
    needed = config.loss_sources
    roles = files["policies"].mapping.all_roles if "policies" in files else set()
    given = {"amount" if role == "ratio" else role for role in roles}
    given |= {loss for loss, kind in needed.items() if kind == "claims" and kind in files}
    if (found := given & needed.keys()) and (lacking := needed.keys() - found):
        what = {"claims": "number", "amount": "amount"}[min(lacking)]
        raise Refusal(
            f"{files['policies'].name} has losses, but not the {what} of the claims. Give "
            + ("the claims too." if needed[min(lacking)] == "claims" else "that column too.")
        )
    return bool(found)


def _unmapped_losses(file: File, header: list[str]) -> Iterator[Finding]:
    if columns := [*named("amount", header), *named("claims", header)]:
        message = (
            f"{file.name} has {listed(columns)}, which the run does not map, so no loss counts. Give "
            "the losses in the run's own columns, or as claims."
        )
        yield Finding("losses_unused", message, ALL)


def _late_claims(file: File, config: Config) -> Iterator[Finding]:
    for rows in file.set_aside(LATE).values():
        message = (
            f"{file.name}: the quote leaves out {counted(rows, 'claim')} after "
            f"{config.policies.valuation_date}, since that is the run's valuation_date."
        )
        yield Finding("losses_unused", message, SOME)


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
    # Options may stand in for the terms. If they do not, pricing says that the terms are missing.
    terms = {
        name for cover in (None, *plan.covers) for name in plan.config.of_cover(cover).term_columns
    }
    optional = terms | {plan.config.report.name} - {*plan.rated_attributes}
    kept = (n for n in mapping.attributes if n not in optional or has_column(table.header, n))
    mapping = replace(mapping, attributes=tuple(kept))
    if mapping.kind != "renewals":
        mapping = _as_far_as_given(mapping, table.header, plan)
    mapping, warnings = replace(mapping, usual_end_inclusive=usual.get("end_inclusive")), []
    while True:
        try:
            file = File(name, mapping, read_file(table, name, mapping))
        except Ambiguous as doubt:  # A few rows often cannot show what the book's many did.
            key, *_ = doubt.answers[0].settings[mapping.section]
            if not (value := usual.get(key)):
                raise
            mapping = replace(mapping, source=mapping.source.model_copy(update={key: value}))
            message = (
                f'{name} can be read in two ways, and is read like the book: {key} = "{value}".'
            )
            warnings.append(
                Finding("read_like_the_book", f"{message} Check that it is written so.", SOME)
            )
        else:
            file.reading.warnings.extend(warnings)
            return file, table.header


def _as_far_as_given(mapping: Mapping, header: list[str], plan: Plan) -> Mapping:
    """Return the mapping without the covers and the optional columns that this file lacks."""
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
        optional = "unit", "valued", "recoveries", *CLAIM_DATES, *["id"] * (not mapping.is_ledger)
        absent = [role for role in optional if lacks(role)]
    else:
        absent = [role for role in ("premium", "recoveries", *LOSS_KEYS) if lacks(role)]
        absent += ["valued"] * (lacks(*LOSS_KEYS) and lacks("valued"))
        if lacks(*LOSS_KEYS, "year", *DATES) and not mapping.wide:  # The risk is new.
            absent += ["year", *DATES]
            mapping = replace(mapping, only_year=mapping.only_year or mapping.rating_year)
    roles, *covers = ({r: n for r, n in t.items() if r.split()[0] not in absent} for t in tables)
    return replace(mapping, roles=roles, covers=dict(zip(mapping.covers, covers, strict=True)))
