"""Changing which loads are current. Each function does all its work in one transaction."""

import itertools
import json
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import cast

from credcore.book.assembly import years_of
from credcore.book.counting import earn, with_claims_placed
from credcore.book.tables import Load, Tables
from credcore.checks import Refusal, ranked, refusals_of, terms, warnings_of
from credcore.checks.check import check_rows
from credcore.checks.loaded import Loaded, Versions
from credcore.checks.sources import gone_file
from credcore.checks.usable import LISTED_REJECTS, unusable
from credcore.compute.workers import LOCAL, Workers
from credcore.config import Config
from credcore.errors import Finding, InputError
from credcore.loading import changes, exchange
from credcore.loading.editions import earned_tables, partition_count, terms_of
from credcore.loading.incoming import Frames, Incoming, read_files
from credcore.loading.keys import Batch
from credcore.loading.mappings import fingerprint, mappings_of
from credcore.loading.project import Project
from credcore.loading.report import FileReport, IngestReport
from credcore.plan import Plan
from credcore.records import Row
from credcore.store import attributes, editions, loads, runs, tables
from credcore.store.editions import Edition
from credcore.store.files import Warehouse
from credcore.store.inserts import inserting
from credcore.store.session import Session


@dataclass(frozen=True)
class Ingested:
    edition: Edition
    tables: Tables | None  # its earned rows, if they are at hand because it is new
    report: IngestReport
    warnings: list[Finding]
    gone: set[int]  # as in `Incoming`
    under: Callable[[Config], Tables]  # It returns the rows as another config would load them.


def store_loads(incoming: Incoming) -> Ingested:
    """Store what was read, and make the loads that now count the current edition."""
    plan, warehouse, is_check = incoming.plan, incoming.warehouse, incoming.is_check
    with warehouse.write() as session, session.transaction():
        workers = incoming.workers.on_disk(warehouse.scratch(plan.config.portfolio))
        stored, findings, batches = _add_loads(session, incoming)
        ledger = loads.ledger(session, plan.config.portfolio)
        earlier = _current(session, plan.config, ledger)
        current = _current_loads(plan.config, ledger, incoming.dropped)
        edition, rows, of_rows = _renew_edition(
            session, workers, plan, earlier, current, batches, is_check
        )
        # An old load that will not do stops a run, but not the ingest that may replace it.
        new, faults = set(filter(None, stored)), list[Refusal]()
        if is_check and not rows:
            rows = earned_tables(session, edition, plan.config, workers, plan.rated_attributes)
        if rows and rows.earned.rows and (new or is_check):
            faults += unusable(rows, plan, years_of(rows, plan.config), new, only_new=not is_check)
        refusals = refusals_of([*findings, *of_rows, *faults], is_check)
        bad_cells = [dict(reject) for refusal in faults for reject in refusal.rejects]
        files = _describe(session, incoming, stored, bad_cells)
        warnings = editions.warnings(session, edition.edition_id)
        gone = (gone_file(name, load_id) for load_id, name in incoming.gone.items())
        report = IngestReport(files=files, warnings=[w.shown for w in ranked([*warnings, *gone])])
        if rows and is_check:
            report["years"] = [
                ({"cover": cover} if cover else {}) | year
                for cover in rows.earned.rows
                for year in editions.totals_by_year(session, edition.edition_id, cover)
            ]
    if refusals:
        report["refusal"] = refusals[0].verdict
    under = partial(_loaded_under, incoming.project, incoming.frames, warehouse, workers)
    return Ingested(edition, rows, report, warnings, {*incoming.gone}, under)


def _loaded_under(
    project: Project, frames: Frames, warehouse: Warehouse, workers: Workers, config: Config
) -> Tables:
    """Return the rows before they are earned. Files that this config maps otherwise are read into a copy."""
    plan = Plan.of(config)
    now, then = (
        [
            (fingerprint(m), getattr(m.source, "keep_years", None))
            for m in mappings_of(Plan.of(own)).values()
        ]
        for own in (config, project.config)
    )
    with nullcontext(warehouse) if now == then else warehouse.trial_copy() as store:
        if now != then:
            store_loads(
                replace(
                    read_files(replace(project, config=config), frames, store, workers),
                    is_check=False,
                )
            )
        with store.read() as session:
            edition = _current(session, config, loads.ledger(session, config.portfolio))
            assert edition
            count = partition_count(config.compute, edition.loads)
            return tables.as_loaded(
                session, config.portfolio, edition.loads, plan.rated_attributes, count, workers
            )


def _add_loads(
    session: Session, incoming: Incoming
) -> tuple[list[int | None], list[Finding | Refusal], list[Batch]]:
    """Enter each file that was read as a new load. Return those loads, their findings and their rows."""
    load_ids, findings = list[int | None](), list[Finding | Refusal]()
    batches = list[Batch]()
    numbers = itertools.count(session.next_id("loads", "load_id"))
    for change, _ in incoming.files:
        if change.renamed_from:
            loads.rename(session, change.versions[-1].load_id, change.file.name)
    with inserting(session) as inserts:
        for change, read in incoming.files:
            load_ids.append(load_id := next(numbers) if read else None)
            if read and load_id:
                loads.add_load(
                    inserts,
                    load_id,
                    change.versions[0].source_id if change.versions else None,
                    read.reading,
                    warnings_of(read.findings),
                    portfolio=incoming.plan.config.portfolio,
                    kind=read.mapping.kind,
                    file=read.name,
                    sha256=change.file.sha256,
                    mapping=fingerprint(read.mapping),
                )
                findings += read.findings
                batches += exchange.batches_of(load_id, read.mapping.kind, read.reading)
    return load_ids, findings, batches


def _version_before(
    session: Session, portfolio: str, earlier: Edition | None, current: list[Load]
) -> Versions | None:
    """Return the rows of the edition that was published last, or else of the one before, beside today's."""
    run = next(reversed(runs.published(session, portfolio).values()), None)
    if not (before := editions.find(session, run.edition_id) if run else earlier):
        return None
    counts = loads.rows_by_year(session, {load.load_id for load in (*before.loads, *current)})
    valued = json.loads(before.terms or "{}").get("valuation_date")
    day = date.fromisoformat(valued) if valued else None
    return Versions(
        before.loads, counts, loads.late_rows(session), run.run_id if run else None, day
    )


def _current(session: Session, config: Config, ledger: list[Load]) -> Edition | None:
    number = editions.current(session, config.portfolio)
    return editions.find(session, number, ledger) if number else None


def _current_loads(config: Config, ledger: list[Load], dropped: set[int]) -> list[Load]:
    """Return the loads that count, in rising precedence, each with the years for which it does."""
    current: list[tuple[int, int, list[int]]] = []
    for source in changes.versions_by_source(ledger):
        kind = source[0].kind
        section = config.premium.overrides if kind == "overrides" else getattr(config, kind)
        if section and source[0].source_id not in dropped:
            current += changes.current_years(source, getattr(section, "keep_years", False))
    by_id = {load.load_id: load for load in ledger}
    return [
        by_id[load_id].model_copy(update={"years": years}) for _, load_id, years in sorted(current)
    ]


def _renew_edition(
    session: Session,
    workers: Workers,
    plan: Plan,
    earlier: Edition | None,
    current: list[Load],
    batches: list[Batch],
    is_check: bool = False,
) -> tuple[Edition, Tables | None, Sequence[Finding | Refusal]]:
    """Store the new `batches`, and find or store the edition of the `current` loads.

    A new edition comes with its rows and findings. They are worked out while another thread stores.
    """
    config, settings, portfolio = plan.config, terms_of(plan.config), plan.config.portfolio
    count, new = partition_count(config.compute, current), None
    workers = workers if count > 1 else workers.within(math.inf)
    if batches:
        new = exchange.exchanged(session, portfolio, batches, current, count, workers)
        attributes.type_new_loads(session)
    if earlier and (earlier.loads, earlier.terms) == (current, settings):
        with inserting(session) as inserts:
            exchange.store(inserts, portfolio, new)
        return earlier, None, []

    number = session.next_id("editions", "edition_id")
    shared = earlier if earlier and _has_same_policies(earlier, settings, current) else None
    if config.policies.valued:  # A triangle needs all its rows again.
        shared = None
    wanted, earned_in = plan.rated_attributes, shared and shared.earned_in
    rows = tables.as_loaded(session, portfolio, current, wanted, count, workers, new, earned_in)
    rows = replace(rows, traces=shared and editions.traces_of_policies(session, shared))
    before = _version_before(session, portfolio, earlier, current)
    unreadable = loads.unreadable_rows(session, rows.files)
    with inserting(session) as inserts:
        exchange.store(inserts, portfolio, new)
        del new
        rows = with_claims_placed(rows, config, shared.calendar) if shared else earn(rows, config)
        is_plain, calendar = rows.earned.is_plain, rows.earned.calendar
        edition = Edition(
            number, portfolio, current, settings, is_plain, calendar, earned_in or number
        )
        from_claims = {
            "counts_from_claims": bool(config.claims),
            "amounts_from_claims": config.has_claim_sizes,
        }
        editions.add(inserts, edition, rows, **from_claims)
        loaded = Loaded(rows, config, unreadable, date.today(), before=before)
        # Not even a retraction may leave these.
        refusals_of(terms.impossible_terms(loaded), is_check)
        findings = check_rows(loaded)
        editions.add_traces(inserts, edition, loaded.traces)
    editions.add_warnings(session, number, warnings_of(findings))
    return edition, rows, findings


def _has_same_policies(earlier: Edition, terms: str, current: list[Load]) -> bool:
    """Return whether an edition's earned rows are still right."""
    then, now = ([x for x in own if x.kind == "policies"] for own in (earlier.loads, current))
    return (then, earlier.terms) == (now, terms) and not earlier.is_plain


def _describe(
    session: Session, incoming: Incoming, stored: list[int | None], bad_cells: list[Row]
) -> list[FileReport]:
    """Report on each file. A check also describes the unchanged loads, and lists `bad_cells` as rejects."""
    reports = []
    for (change, _), new in zip(incoming.files, stored, strict=True):
        load_id, kind = new or (change.replaces or change.versions[-1]).load_id, change.mapping.kind
        report = FileReport(file=change.file.name, kind=kind, action=change.action, load_id=load_id)
        if new and change.replaces:
            report["replaces"] = change.replaces.load_id
        reports.append(report)
    shown = [
        r["load_id"] for r, new in zip(reports, stored, strict=True) if new or incoming.is_check
    ]
    described = loads.describe(session, shown) if shown else {}
    rejects = loads.rejects(session, shown, LISTED_REJECTS) if incoming.is_check else {}
    for report in reports:
        report |= cast(FileReport, described.get(load_id := report["load_id"], {}))
        if load_id in rejects:
            own = [cell for cell in bad_cells if cell["load_id"] == load_id]
            report["rejects"] = own + rejects[load_id]
            rows = len({cell["line"] for cell in own})
            report["rows_loaded"] -= rows
            report["rows_rejected"] += rows
    return reports


def retract_load(warehouse: Warehouse, config: Config, load_id: int) -> IngestReport:
    """Withdraw a load. The version of its file that it replaced, if any, is current again."""
    with warehouse.write() as session, session.transaction():
        ledger = loads.ledger(session, config.portfolio)
        load = next((load for load in ledger if load.load_id == load_id), None)
        if load is None or load.retracted:
            cause = "is retracted already" if load else "is not one of this portfolio's"
            raise InputError(f'Load {load_id} {cause}. See `credcore sql "from loads"`.')
        earlier = _current(session, config, ledger)
        before = earlier.load_ids if earlier else set()
        active = {other.source_id for other in ledger if other.load_id in before}
        loads.retract(session, load_id)
        ledger = loads.ledger(session, config.portfolio)
        current = _current_loads(config, ledger, {other.source_id for other in ledger} - active)
        workers = LOCAL.on_disk(warehouse.scratch(config.portfolio))
        edition, *_ = _renew_edition(session, workers, Plan.of(config), earlier, current, [])
        file = FileReport(file=load.file, kind=load.kind, action="retracted", load_id=load_id)
        file["restores"] = sorted(edition.load_ids - before)
        warnings = [warning.shown for warning in editions.warnings(session, edition.edition_id)]
    return IngestReport(files=[file], warnings=warnings)
