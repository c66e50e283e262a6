"""Changing which loads are current. Each function does all its work in one transaction."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import cast

from credcore.config import Config
from credcore.errors import InputError, Notice
from credcore.intake.reading import Reading
from credcore.loading import checks, sources
from credcore.loading.delivery import Delivery, noting
from credcore.loading.report import FileReport, IngestReport, Refusal
from credcore.loading.usable import LISTED_REJECTS, require_usable
from credcore.warehouse import attributes, editions, loads
from credcore.warehouse.files import Warehouse
from credcore.warehouse.session import Row, Session

_BYTES_PER_ROW_STORED = 80


@dataclass(frozen=True)
class Ingested:
    edition_id: int
    report: IngestReport


def store_loads(delivery: Delivery) -> Ingested:
    """Store what was read, and make the loads that now count the current edition."""
    config, is_check, refusals = delivery.plan.config, delivery.is_check, list(delivery.refusals)
    with delivery.warehouse.write() as session, session.transaction():
        stored, warnings = _store_readings(session, delivery)
        edition, is_new = _renew_edition(session, config, delivery.dropped)
        if is_new:
            notices = None
            with noting(refusals, is_check):
                notices = checks.check_edition(session, edition, config, refuse=True)
            notices = (
                checks.check_edition(session, edition, config, False)
                if notices is None
                else notices
            )
            editions.add_warnings(session, edition, notices)
        unusable: list[Refusal] = []
        with noting(unusable, is_check):
            require_usable(session, edition, delivery.plan)
        bad_cells = [dict(reject) for refusal in unusable for reject in refusal.rejects]
        warnings += editions.warnings(session, edition)
        report = IngestReport(
            files=[
                _describe(session, change, load_id, bad_cells if is_check else None)
                for (change, _), load_id in zip(delivery.files, stored, strict=True)
            ],
            warnings=[notice._asdict() for notice in warnings],
        )
        if is_check:
            report["years"] = editions.totals_by_year(session, edition)
    if refusals := refusals + unusable:
        report["refusal"] = refusals[0].verdict
    return Ingested(edition, report)


def _store_readings(session: Session, delivery: Delivery) -> tuple[list[int | None], list[Notice]]:
    """Return each file's new load, if it has one, and the warnings so far."""
    stored: list[int | None] = []
    portfolio, warnings, writer = delivery.plan.config.portfolio, list(delivery.warnings), None
    for change, reading in delivery.files:
        if change.renamed_from:
            loads.rename(session, change.versions[-1].load_id, change.file.name)
        if reading is None:
            stored.append(None)
            continue
        chunk_rows = int(delivery.budget / _BYTES_PER_ROW_STORED)
        writer = writer or loads.RowWriter(session, portfolio, chunk_rows)
        stored.append(load_id := _add_load(session, portfolio, change, reading))
        known, name = writer.contracts, change.file.name
        writer.write(load_id, reading.rows.drain(f"Storing {name}"), [*reading.attributes.values()])
        new = writer.contracts[len(known) :]
        warnings += [*checks.rounded_contracts(new), *checks.respelt_contracts(name, new, known)]
        if change.replaces and change.mapping.kind in ("policies", "claims"):
            before, now = (
                loads.rows_by_year(session, n) for n in (change.replaces.load_id, load_id)
            )
            warnings += checks.lost_rows(name, change.mapping, before, now)
    if writer:
        attributes.type_new_loads(session)
    return stored, warnings


def _add_load(session: Session, portfolio: str, change: sources.Change, reading: Reading) -> int:
    return loads.add_load(
        session,
        change.versions[0].source_id if change.versions else None,
        reading.tally,
        reading.rejects,
        [*reading.warnings, *checks.absent_columns(change.file.name, change.mapping, reading)],
        portfolio=portfolio,
        kind=change.mapping.kind,
        file=change.file.name,
        sha256=change.file.sha256,
        mapping=sources.fingerprint(change.mapping),
        read_as=json.dumps(reading.how),
        attributes=list(reading.attributes),
        decimal_mark=reading.mark,
    )


def _renew_edition(session: Session, config: Config, dropped: set[int]) -> tuple[int, bool]:
    """Return the edition of the loads that now count, and whether it is a new one."""
    current: list[tuple[loads.Load, list[int]]] = []
    for versions in sources.versions_by_source(loads.ledger(session, config.portfolio)):
        kind = versions[0].kind
        section = config.premium.overrides if kind == "overrides" else getattr(config, kind)
        if section and versions[0].source_id not in dropped:
            current += sources.current_years(versions, getattr(section, "keep_years", False))
    # A file that is only read again, under another mapping, keeps its place among the others.
    current.sort(key=lambda entry: (entry[0].first_came, entry[0].load_id))
    ranked = [(load.load_id, years) for load, years in current]
    contents = editions.Contents(ranked, bool(config.claims), config.has_claim_sizes)
    edition = editions.current(session, config.portfolio)
    if edition is not None and contents == editions.contents(session, edition):
        return edition, False
    return editions.add(session, config.portfolio, contents), True


def _describe(
    session: Session, change: sources.Change, new_load: int | None, bad_cells: list[Row] | None
) -> FileReport:
    """`bad_cells` are given in a check alone, which shows them among the rejects."""
    load_id, name = new_load or (change.replaces or change.versions[-1]).load_id, change.file.name
    report = FileReport(file=name, kind=change.mapping.kind, action=change.action, load_id=load_id)
    if new_load and change.replaces:
        report["replaces"] = change.replaces.load_id
    if new_load or bad_cells is not None:
        report |= cast(FileReport, loads.describe(session, load_id))
    if bad_cells is not None:
        own = [cell for cell in bad_cells if cell["load_id"] == load_id]
        report["rejects"] = own + loads.rejects(session, load_id, LISTED_REJECTS)
        rows = len({cell["line"] for cell in own})
        report["rows_loaded"] -= rows
        report["rows_rejected"] += rows
    return report


def retract_load(warehouse: Warehouse, config: Config, load_id: int) -> IngestReport:
    """Withdraw a load. The version of its file that it replaced, if any, is current again."""
    with warehouse.write() as session, session.transaction():
        ledger = loads.ledger(session, config.portfolio)
        load = next((load for load in ledger if load.load_id == load_id), None)
        if load is None or load.retracted:
            cause = (
                "is retracted already" if load else f'is not one of portfolio "{config.portfolio}"'
            )
            raise InputError(f'Load {load_id} {cause}. See `credcore sql "from loads"`.')
        before = editions.load_ids(session, editions.current(session, config.portfolio))
        dropped = {x.source_id for x in ledger} - {
            x.source_id for x in ledger if x.load_id in before
        }
        loads.retract(session, load_id)
        edition, is_new = _renew_edition(session, config, dropped)
        if is_new:
            notices = checks.check_edition(session, edition, config, refuse=False)
            editions.add_warnings(session, edition, notices)
        file = FileReport(file=load.file, kind=load.kind, action="retracted", load_id=load_id)
        file["restores"] = sorted(editions.load_ids(session, edition) - before)
        warnings = [notice._asdict() for notice in editions.warnings(session, edition)]
    return IngestReport(files=[file], warnings=warnings)
