"""Changing which loads are current. Each function does all its work in one transaction."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

from credcore.book.claims import claim_versions
from credcore.book.doubts import Doubts
from credcore.checks import Finding, ranked, refusals_of, terms, warnings_of
from credcore.checks.claims import CLAIMS
from credcore.checks.files import STORED, Ids, Stored, file_gone, source_changed
from credcore.checks.loads import LOADS, Edition, precedence_corrected
from credcore.config import Config
from credcore.errors import Caution, InputError
from credcore.loading import changes, earning
from credcore.loading.delivery import Delivery, budget_of
from credcore.loading.mappings import fingerprint
from credcore.loading.report import FileReport, IngestReport
from credcore.loading.usable import LISTED_REJECTS, check_usable
from credcore.store import attributes, claims, editions, loads
from credcore.store.files import Warehouse
from credcore.store.inserts import inserting
from credcore.store.session import Row, Session


@dataclass(frozen=True)
class Ingested:
    edition_id: int
    report: IngestReport
    warnings: list[Caution]
    gone: dict[int, str]  # as in the delivery


def store_loads(delivery: Delivery) -> Ingested:
    """Store what was read, and make the loads that now count the current edition."""
    config, is_check = delivery.plan.config, delivery.is_check
    with delivery.warehouse.write() as session, session.transaction():
        earlier = editions.current(session, config.portfolio)
        stored, findings = _store_readings(session, delivery)
        edition, about_edition = _renew_edition(
            session, config, delivery.dropped, delivery.budget, is_check
        )
        # An old load that will not do stops a run, but not the ingest that may replace it.
        new = set(filter(None, stored))
        unusable = list(check_usable(session, edition, delivery.plan, new, only_new=not is_check))
        refusals = refusals_of([*findings, *about_edition, *unusable], is_check)
        bad_cells = [dict(reject) for refusal in unusable for reject in refusal.rejects]
        files = _describe(session, delivery, stored, bad_cells)
        warnings = warnings_of(findings) + editions.warnings(session, edition)
        warnings += _lost_with_sources(session, delivery, earlier, edition)
        gone = (file_gone(name, load_id) for load_id, name in delivery.gone.items())
        report = IngestReport(files=files, warnings=[w.shown for w in ranked([*warnings, *gone])])
        if is_check:
            report["years"] = _totals_by_year(session, edition)
    if refusals:
        report["refusal"] = refusals[0].verdict
    return Ingested(edition, report, warnings, delivery.gone)


def _store_readings(session: Session, delivery: Delivery) -> tuple[list[int | None], list[Finding]]:
    """Return each file's new load, if it has one, and what was found on the way."""
    for change, _ in delivery.files:
        if change.renamed_from:
            loads.rename(session, change.versions[-1].load_id, change.file.name)
    to_store = [(change, read) for change, read in delivery.files if read]
    if not to_store:
        return [None] * len(delivery.files), []
    portfolio, new_loads = delivery.plan.config.portfolio, []
    with inserting(session) as inserts:
        writer = loads.RowWriter(inserts, portfolio, delivery.budget)
        known = [len(writer.contracts)]
        for change, read in to_store:
            reading = read.reading
            load_id = loads.add_load(
                inserts,
                change.versions[0].source_id if change.versions else None,
                reading,
                warnings_of(read.findings),
                portfolio=portfolio,
                kind=read.mapping.kind,
                file=read.name,
                sha256=change.file.sha256,
                mapping=fingerprint(read.mapping),
            )
            rows = reading.rows.drain(f"Storing {read.name}")
            writer.write(load_id, rows, [*reading.attributes.values()])
            new_loads.append(load_id)
            known.append(len(writer.contracts))
    attributes.type_new_loads(session)

    replaced = {
        load_id: change.replaces.load_id
        for load_id, (change, _) in zip(new_loads, to_store, strict=True)
        if change.replaces
        and change.mapping.kind in ("policies", "claims")
        and not change.is_correction
    }
    counts = loads.rows_by_year(session, [*replaced, *replaced.values()])
    ids, findings = Ids(writer.contracts), list[Finding]()
    for load_id, (_, read), new in zip(new_loads, to_store, pairwise(known), strict=True):
        before, now = counts.get(replaced.get(load_id, 0), {}), counts.get(load_id, {})
        stored = Stored(read.name, read.mapping, ids, range(*new), before, now)
        findings += [*read.findings, *STORED.findings(stored)]
    in_order = iter(new_loads)
    return [next(in_order) if read else None for _, read in delivery.files], findings


def _lost_with_sources(
    session: Session, delivery: Delivery, earlier: int | None, edition: int
) -> Iterator[Caution]:
    """A new version of a file is compared with the last. This does so for a new source."""
    if not (earlier and delivery.dropped):
        return
    ledger = {load.load_id: load for load in loads.ledger(session, delivery.plan.config.portfolio)}
    were = (ledger[load_id] for load_id in editions.load_ids(session, earlier))
    kinds = {load.kind for load in were if load.source_id in delivery.dropped}

    def rows(of_edition: int, kind: str) -> Counter[int]:
        found, current = Counter[int](), dict(editions.contents(session, of_edition).loads)
        for load_id, by_year in loads.rows_by_year(session, current).items():
            if ledger[load_id].kind == kind:
                found.update({year: by_year[year] for year in current[load_id] if year in by_year})
        return found

    for kind in sorted(kinds & {"policies", "claims"}):
        if now := rows(edition, kind):
            yield from source_changed(kind, rows(earlier, kind), now)


def _renew_edition(
    session: Session, config: Config, dropped: set[int], budget: float, is_check: bool = False
) -> tuple[int, list[Finding]]:
    """Return the edition of the loads that now count and, if it is a new one, what is odd about it."""
    current: list[tuple[int, int, list[int]]] = []
    for source in changes.versions_by_source(loads.ledger(session, config.portfolio)):
        kind = source[0].kind
        section = config.premium.overrides if kind == "overrides" else getattr(config, kind)
        if section and source[0].source_id not in dropped:
            current += changes.current_years(source, getattr(section, "keep_years", False))
    in_order = [(load_id, years) for _, load_id, years in sorted(current)]
    contents = editions.Contents(
        in_order,
        counts_from_claims=bool(config.claims),
        amounts_from_claims=config.has_claim_sizes,
        payments=bool(config.claims and config.claims.payments),
        terms=earning.terms_of(session, config, [load_id for load_id, _ in in_order]),
    )
    latest = editions.current(session, config.portfolio)
    before = editions.contents(session, latest) if latest else None
    if latest and contents == before:
        return latest, []
    number = editions.add(session, config.portfolio, contents)
    if config.claims:
        versions = claim_versions(claims.versioned(session, number), contents.payments)
        claims.add_versions(session, number, versions)
    doubts = earning.earn_edition(session, number, config, budget) if contents.terms else Doubts()
    edition = Edition(session, number, config, doubts)
    findings = terms.impossible_terms(edition)
    refusals_of(findings, is_check)  # Not even a retraction may leave such an edition.
    if contents.terms:
        findings += [*terms.doubtful_terms(edition), *terms.TERMS.findings(edition)]
    findings += LOADS.findings(edition)
    if config.claims:
        findings += CLAIMS.findings(edition)
    if before and before.loads != in_order and sorted(before.loads) == sorted(in_order):
        findings += precedence_corrected(warnings_of(findings))
    editions.add_warnings(session, number, warnings_of(findings))
    return number, findings


def _totals_by_year(session: Session, edition: int) -> list[Row]:
    return [
        ({"cover": cover} if cover else {}) | year
        for cover in editions.rows_by_cover(session, edition)
        for year in editions.totals_by_year(session, edition, cover)
    ]


def _describe(
    session: Session, delivery: Delivery, stored: list[int | None], bad_cells: list[Row]
) -> list[FileReport]:
    """A check also describes the loads that stay, and shows `bad_cells` among the rejects."""
    reports = []
    for (change, _), new in zip(delivery.files, stored, strict=True):
        load_id, kind = new or (change.replaces or change.versions[-1]).load_id, change.mapping.kind
        report = FileReport(file=change.file.name, kind=kind, action=change.action, load_id=load_id)
        if new and change.replaces:
            report["replaces"] = change.replaces.load_id
        reports.append(report)
    shown = [
        r["load_id"] for r, new in zip(reports, stored, strict=True) if new or delivery.is_check
    ]
    described = loads.describe(session, shown) if shown else {}
    rejects = loads.rejects(session, shown, LISTED_REJECTS) if delivery.is_check else {}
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
        before = editions.load_ids(session, editions.current(session, config.portfolio))
        active = {other.source_id for other in ledger if other.load_id in before}
        loads.retract(session, load_id)
        dropped = {other.source_id for other in ledger} - active
        edition, _ = _renew_edition(session, config, dropped, budget_of(warehouse))
        file = FileReport(file=load.file, kind=load.kind, action="retracted", load_id=load_id)
        file["restores"] = sorted(editions.load_ids(session, edition) - before)
        warnings = [warning.shown for warning in editions.warnings(session, edition)]
    return IngestReport(files=[file], warnings=warnings)
