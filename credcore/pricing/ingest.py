"""The steps of an ingest. All that it changes, it changes in one transaction."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterator
from typing import Any

import polars as pl

from credcore.errors import InputError, Notice, listed
from credcore.intake.layout import Kind
from credcore.intake.reading import DEFAULT_BUDGET, Reading, read_file
from credcore.pricing import data_checks, sources
from credcore.pricing.plan import Plan
from credcore.pricing.project import Project
from credcore.warehouse import editions, loads
from credcore.warehouse.files import Warehouse
from credcore.warehouse.session import Session

log = logging.getLogger(__name__)

Report = dict[str, Any]
CHECKED_REJECTS = 1_000
_BYTES_PER_ROW_STORED = 80


class Ingest:
    """What the steps of one ingest hand on. A trial runs on a copy, and reports more."""

    def __init__(
        self,
        project: Project,
        plan: Plan,
        warehouse: Warehouse,
        frames: dict[Kind, pl.DataFrame] | None = None,
        trial: bool = False,
    ) -> None:
        self.project, self.plan, self.warehouse = project, plan, warehouse
        self.frames, self.trial = frames or {}, trial
        self.mappings = sources.mappings(plan)
        self.portfolio = plan.config.portfolio
        limit = plan.config.compute.memory_bytes
        self.budget = min(DEFAULT_BUDGET, limit / 8) if limit else DEFAULT_BUDGET
        self.changes: list[sources.Change] = []
        self.readings: dict[int, Reading] = {}  # by position among the changes
        self.dropped: set[int] = set()  # sources that the config has moved on from
        self.edition: int | None = None
        self.warnings: list[Notice] = []
        self.report: Report = {"files": []}
        if stray := sorted(self.frames.keys() - self.mappings.keys()):
            raise InputError(f"A {stray[0]} frame needs a [{stray[0]}] section in the config.")


def read_files(ingest: Ingest) -> None:
    """Find the files, and parse those that are new or changed."""
    ledger, standing = [], set()
    if ingest.warehouse.path.exists():
        with ingest.warehouse.read() as session:
            ledger = loads.ledger(session, ingest.portfolio)
            ingest.edition = editions.current(session, ingest.portfolio)
            standing = (
                editions.contents(session, ingest.edition).load_ids if ingest.edition else set()
            )
    ingest.changes, ingest.readings, ingest.warnings = [], {}, []  # a retry starts afresh
    for kind, mapping in ingest.mappings.items():
        loaded = [load for load in ledger if load.kind == kind]
        if kind in ingest.frames:
            files = [sources.File.of_frame(sources.FRAME, ingest.frames[kind])]
        else:
            files = sources.find_files(ingest.project, mapping, loaded)
        changes, gone = sources.compare(files, mapping, loaded)
        ingest.changes += changes
        for versions in gone:
            kept = [load for load in versions if load.load_id in standing]
            is_frame = versions[-1].file == sources.FRAME
            # Files of experience accumulate. A frame, renewals and overrides give way to the next.
            gives_way = is_frame or kind in ingest.frames or kind in ("renewals", "overrides")
            if (files and gives_way) or not (files or kept):
                ingest.dropped.add(versions[0].source_id)
            elif kept and not is_frame:
                ingest.warnings.append(_gone(versions[-1].file, kept[-1].load_id))

    to_read = {n: c for n, c in enumerate(ingest.changes) if c.action in ("new", "changed")}
    for position, change in to_read.items():
        log.info("Reading %s", change.file.name)
        try:
            reading = read_file(
                change.file.content, change.file.name, change.mapping, ingest.budget / len(to_read)
            )
        finally:
            change.file.require_unchanged()
        try:
            reading.warnings.extend(
                data_checks.check_rejects(change.file.name, reading, change.mapping)
            )
        except InputError as refusal:
            if not ingest.trial:
                raise
            ingest.report["refusal"] = str(refusal).splitlines()[-1]
        ingest.readings[position] = reading


def _gone(file: str, load_id: int) -> Notice:
    return Notice(
        "file_gone",
        f"{file} is no longer among the files, and its rows still count. To withdraw them, run "
        f"`credcore ingest --retract {load_id}`.",
    )


def store_loads(ingest: Ingest) -> None:
    """Store what was read, and make the loads that now stand the current edition."""
    with ingest.warehouse.write() as session, session.transaction():
        stored = _store_readings(session, ingest)
        for change in ingest.changes:
            if change.renamed_from:
                loads.rename(session, change.versions[-1].load_id, change.file.name)
        _renew_edition(session, ingest, refuse=True)
        for position, change in enumerate(ingest.changes):
            ingest.report["files"].append(_describe(session, ingest, change, stored.get(position)))
        if ingest.trial and ingest.edition:
            ingest.report["years"] = editions.totals_by_year(session, ingest.edition)


def _store_readings(session: Session, ingest: Ingest) -> dict[int, int]:
    if not ingest.readings:
        return {}
    writer = loads.RowWriter(session, ingest.portfolio, int(ingest.budget / _BYTES_PER_ROW_STORED))
    stored = {}
    for position, reading in ingest.readings.items():
        change = ingest.changes[position]
        stored[position] = loads.add_load(
            session,
            change.versions[0].source_id if change.versions else None,
            reading.tally,
            reading.rejects,
            reading.warnings + list(_absent_columns(change, reading)),
            portfolio=ingest.portfolio,
            kind=change.mapping.kind,
            file=change.file.name,
            sha256=change.file.sha256,
            mapping=sources.fingerprint(change.mapping),
            read_as=json.dumps(reading.how),
            attributes=list(reading.attributes),
            decimal_mark=reading.mark,
        )
        known = writer.contracts
        writer.write(stored[position], reading.rows.drain(), list(reading.attributes.values()))
        new = writer.contracts[len(known) :]
        ingest.warnings += data_checks.rounded_contracts(new)
        ingest.warnings += data_checks.respelt_contracts(change.file.name, new, known)
        if change.replaces and change.mapping.kind in ("policies", "claims"):
            before = loads.rows_by_year(session, change.replaces.load_id)
            now = loads.rows_by_year(session, stored[position])
            ingest.warnings += data_checks.lost_rows(change.file.name, change.mapping, before, now)
    return stored


def _absent_columns(change: sources.Change, reading: Reading) -> Iterator[Notice]:
    absent = [name for name in change.mapping.attributes if name not in reading.attributes]
    if change.mapping.kind == "renewals" and reading.tally["exposure"].is_null().all():
        absent += [name for role, name in change.mapping.roles.items() if role != "year"]
    if absent:
        yield Notice(
            "renewal_columns",
            f"{change.file.name} has no column {listed(absent)}. Each contract is priced on its "
            "latest attributes, and for a full year or its latest volume, where the file gives "
            "none.",
        )


def _renew_edition(session: Session, ingest: Ingest, refuse: bool) -> None:
    config = ingest.plan.config
    standing = set()
    for versions in sources.versions_by_source(loads.ledger(session, ingest.portfolio)):
        mapping = next((m for m in ingest.mappings.values() if m.kind == versions[0].kind), None)
        if mapping and versions[0].source_id not in ingest.dropped:
            years = sources.standing_years(versions, getattr(mapping.source, "keep_years", False))
            standing |= {(load_id, year) for year, load_id in years.items()}
    contents = editions.Contents(frozenset(standing), bool(config.claims), config.has_claim_sizes)
    if ingest.edition is None or contents != editions.contents(session, ingest.edition):
        edition = editions.add(session, ingest.portfolio, contents)
        try:
            notices = data_checks.check_edition(session, edition, config, refuse)
        except InputError as refusal:
            if not ingest.trial:
                raise
            ingest.report["refusal"] = str(refusal).splitlines()[-1]
            notices = data_checks.check_edition(session, edition, config, refuse=False)
        editions.add_warnings(session, edition, notices)
        ingest.edition = edition
    ingest.warnings += editions.warnings(session, ingest.edition)
    ingest.report["warnings"] = [notice._asdict() for notice in ingest.warnings]


def _describe(
    session: Session, ingest: Ingest, change: sources.Change, new_load: int | None
) -> Report:
    load_id = new_load or (change.replaces or change.versions[-1]).load_id
    found = {
        "file": change.file.name,
        "kind": change.mapping.kind,
        "action": change.action,
        "load_id": load_id,
    }
    if new_load and change.replaces:
        found["replaces"] = change.replaces.load_id
    if new_load or ingest.trial:
        found |= loads.describe(session, load_id)
    if ingest.trial:
        found["rejects"] = loads.rejects(session, load_id, CHECKED_REJECTS)
    return found


def retract(ingest: Ingest, load_id: int) -> None:
    """Withdraw a load. The version of its file that it replaced, if any, stands again."""
    with ingest.warehouse.write() as session, session.transaction():
        ledger = loads.ledger(session, ingest.portfolio)
        load = next((load for load in ledger if load.load_id == load_id), None)
        if load is None or load.retracted:
            cause = (
                "is retracted already" if load else f'is not one of portfolio "{ingest.portfolio}"'
            )
            raise InputError(f'Load {load_id} {cause}. See `credcore sql "from loads"`.')
        ingest.edition = editions.current(session, ingest.portfolio)
        before = editions.contents(session, ingest.edition).load_ids if ingest.edition else set()
        active = {other.source_id for other in ledger if other.load_id in before}
        ingest.dropped = {other.source_id for other in ledger} - active
        loads.retract(session, load_id)
        _renew_edition(session, ingest, refuse=False)
        restored = (
            editions.contents(session, ingest.edition).load_ids - before
            if ingest.edition
            else set()
        )
    ingest.report["files"].append(
        {
            "file": load.file,
            "kind": load.kind,
            "action": "retracted",
            "load_id": load_id,
            "restores": sorted(restored),
        }
    )


STEPS = (read_files, store_loads)
