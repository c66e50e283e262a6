"""What a run reads from the warehouse. It never goes back to the config file or the source files."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from credcore.book.adjustment import Adjustment
from credcore.book.book import Years
from credcore.book.history import CATEGORY, NUMBER, History, Rows
from credcore.book.segments import Segments
from credcore.compute import spill
from credcore.compute.partitions import AT_ONCE, LOCAL, InMemory, OnDisk, Partitions, Workers
from credcore.compute.threads import in_parallel
from credcore.config import Compute
from credcore.errors import InputError, naming_cover, suggest
from credcore.jobs.record import OpenRun
from credcore.loading.ingest import Ingested
from credcore.loading.usable import check_usable
from credcore.rating.plan import Plan
from credcore.rating.premium import AgreedPrices
from credcore.store import earned, editions, extract, loads, runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun
from credcore.store.session import Session

log = logging.getLogger(__name__)

BYTES_PER_ROW = 350  # at the peak of a run, with room to spare
ROWS_PER_PARTITION = 5_000_000
FEW_ROWS = 1_000_000  # up to which a book is not split for the model "kalman"
PRICING_SECTIONS = {"experience", "prior", "model", "backtest", "premium", "covers"}


@dataclass(frozen=True)
class Cover:
    """One cover as a book of its own. A book without covers has one, whose name is None."""

    plan: Plan
    years: Years


@dataclass(frozen=True)
class Inputs:
    warehouse: Warehouse
    plan: Plan
    edition: int
    loads: list[tuple[loads.Load, list[int]]]  # with their years, in rising precedence
    years: Years
    covers: list[Cover]
    columns: tuple[str, ...]  # that the rows have beyond a plain book's
    partitions: int
    last_year: PricedRun | None
    fits_in_memory: bool
    scratch: Path
    gone: dict[int, str]  # the loads whose files are no longer named
    monitored: PricedRun | None  # the latest published run whose year is among the experience
    shown: tuple[str, ...] = ()  # attributes that are read for exhibits, beside those that price
    contract_key: int | None = None  # if only this contract's rows are read

    @property
    def stored(self) -> list[str]:
        """The attributes that all policy loads have; those of the prior come first."""
        sets = [load.attributes for load, _ in self.loads if load.kind == "policies"]
        rated = (name for cover in self.covers for name in cover.plan.config.prior.columns)
        return [
            name for name in dict.fromkeys([*rated, *sets[0]]) if all(name in own for own in sets)
        ]

    def showing(self, attributes: Sequence[str], then: str) -> Self:
        """`then` is the command that stores an attribute, once the config lists it."""
        for name in (name for name in attributes if name not in self.stored):
            raise _not_stored(name, self.stored, then)
        return replace(self, shown=tuple(dict.fromkeys(attributes)))

    def segments(
        self, attributes: Sequence[str], books: Sequence[Partitions[History]], most: int
    ) -> list[Segments]:
        numbers = {name for cover in self.covers for name in cover.plan.numbers}
        factors = {name for cover in self.covers for name in cover.plan.categories}
        return [
            Segments.of(name, books, name in numbers - factors, most, name in factors)
            for name in attributes
        ]


def _not_stored(name: str, stored: Sequence[str], then: str) -> InputError:
    hint = f"{suggest(name, stored)} " * bool(stored)
    return InputError(
        f'The attribute "{name}" is not stored. {hint}To store a column, list it under attributes '
        f"in [policies], and run `credcore {then}`."
    )


def require_stored(session: Session, plan: Plan) -> None:
    """For work that loads nothing: the current loads must have the attributes that the plan names."""
    portfolio = plan.config.portfolio
    current = editions.load_ids(session, editions.current(session, portfolio))
    for load in loads.ledger(session, portfolio):
        if load.kind == "policies" and load.load_id in current:
            for name in sorted(
                {*plan.attributes} - {*plan.config.policies.attributes, *load.attributes}
            ):
                raise _not_stored(name, load.attributes, "ingest")


def freeze_inputs(run: OpenRun, source: Ingested | PricedRun, year: int | None = None) -> Inputs:
    """Record the run's loads, years and last year's run. A rerun takes those of its original."""
    with run.warehouse.write() as session:
        inputs = resolve_inputs(session, run.warehouse, run.plan, source, year)
        said = source.warnings if isinstance(source, Ingested) else []
        known = editions.warnings(session, inputs.edition)
        runs.add_warnings(session, run.record, [*said, *known])
        runs.update(
            session,
            run.record,
            edition_id=inputs.edition,
            rating_year=inputs.years.rating,
            partitions=inputs.partitions,
            last_year_run=inputs.last_year and inputs.last_year.run_id,
            input_hash=_input_hash(inputs),
        )
        runs.add_covers(session, run.record, [*map(_record, inputs.covers)])
    return inputs


def _record(cover: Cover) -> runs.RunCover:
    plan = cover.plan
    with naming_cover(plan.cover):
        years = Adjustment.of(plan.config.experience, cover.years).years
    model = plan.config.model.name
    return runs.RunCover(cover=plan.cover, model=model, target=plan.target, experience_years=years)


def resolve_inputs(
    session: Session,
    warehouse: Warehouse,
    plan: Plan,
    source: Ingested | PricedRun | None,
    year: int | None = None,
) -> Inputs:
    """Without a source, they are the current loads."""
    portfolio = plan.config.portfolio
    if not (edition := source.edition_id if source else editions.current(session, portfolio)):
        raise InputError(f'Portfolio "{portfolio}" has no loads yet. Run `credcore ingest`.')
    if not (rows := editions.rows_by_cover(session, edition)):
        raise InputError(
            "No policy load is current: each was retracted. Load a new or changed file."
        )
    for refusal in check_usable(session, edition, plan):
        raise InputError(refusal.causes)
    replayed = source if isinstance(source, PricedRun) else None
    loaded = sorted({seen for by_year in rows.values() for seen in by_year})
    asked = replayed.rating_year if replayed else year
    years = Years.of(plan.config, loaded, asked, earned.reach(session, edition))
    counts = {
        name: {seen: count for seen, count in by_year.items() if seen < years.rating}
        for name, by_year in rows.items()
    }
    plans = [plan.of_cover(name) for name in rows if counts[name]]
    size = sum(sum(by_year.values()) for by_year in counts.values())
    partitions = replayed.partitions if replayed else _partitions(plans, size)
    format_1 = replayed is not None and runs.original(session, replayed).format == 1
    is_whole = format_1 or (size <= FEW_ROWS and partitions == 1)
    years = replace(years, format_1=format_1, in_one_piece=is_whole)
    covers = [Cover(own, replace(years, observed=[*counts[own.cover]])) for own in plans]
    monitored = None
    if replayed:
        last_year = runs.find(session, replayed.last_year_run) if replayed.last_year_run else None
    else:
        published = runs.published(session, portfolio)
        last_year = published.get(years.rating - 1)
        monitored = next((published[y] for y in reversed(years.observed) if y in published), None)
    ledger = {load.load_id: load for load in loads.ledger(session, portfolio)}
    current = [(ledger[n], given) for n, given in editions.contents(session, edition).loads]
    columns = earned.columns(session, edition)
    if years.format_1 and plan.config.policies.start:
        columns = ("first_day",)
    scratch = warehouse.scratch(portfolio)
    gone = source.gone if isinstance(source, Ingested) else {}
    return Inputs(
        warehouse,
        plan,
        edition,
        current,
        years,
        covers,
        columns,
        partitions,
        last_year,
        _fits(plan.config.compute, size),
        scratch,
        gone,
        monitored,
    )


def _fits(compute: Compute, rows: int) -> bool:
    return not compute.memory_bytes or rows * BYTES_PER_ROW <= compute.memory_bytes


def _partitions(plans: list[Plan], rows: int) -> int:
    compute, count = plans[0].config.compute, 1
    if rows <= FEW_ROWS and any("kalman" in plan.model_names for plan in plans):
        if compute.is_split or not _fits(compute, rows):
            log.info("With kalman, a book of up to %s rows stays in one piece", f"{FEW_ROWS:,}")
        return 1  # A split would gain nothing, and would move the first release's rates.
    if compute.scheduler:
        workers = compute.workers or (2 if compute.scheduler == "local" else 4)
        count = workers * -(-rows // (workers * ROWS_PER_PARTITION))  # the same for each
    if compute.memory_bytes and not _fits(compute, rows):
        if plan := next((plan for plan in plans if not plan.model.splits), None):
            raise InputError(
                f"{rows:,} rows do not fit in memory_limit, and the model "
                f'"{plan.config.model.name}" cannot be split. Raise the limit, or choose one that '
                'can, such as "buhlmann-straub".'
            )
        count = max(count, AT_ONCE * rows * BYTES_PER_ROW // compute.memory_bytes + 1)
    return compute.partitions or count


def _input_hash(inputs: Inputs) -> str:
    config, last = inputs.plan.config, inputs.last_year
    hashed = [
        [[load.kind, load.sha256, load.mapping, years] for load, years in inputs.loads],
        config.model_dump(mode="json", include=PRICING_SECTIONS, exclude_defaults=True),
        [inputs.years.rating, config.policies.exposure_unit, str(config.policies.valuation_date)],
        last.result_hash if last and config.premium.has_limits else None,
        *filter(None, [config.policies.exposure_basis, config.policies.premium_basis]),
    ]
    return hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()


def read_rows(inputs: Inputs, cover: Cover, workers: Workers = LOCAL) -> Partitions[Rows]:
    """Read a cover's rows of the years before the rating year, in partitions of whole contracts."""
    with inputs.warehouse.read() as session:
        queries = _queries(session, inputs, cover)
        if (key := inputs.contract_key) is not None:
            return InMemory(
                _rows(session, extract.of_contracts(queries, f"contract_key = {key:d}"))
            )
        if inputs.partitions == 1:
            return InMemory(_rows(session, queries))
        rows: OnDisk[Rows] = OnDisk(inputs.scratch, inputs.partitions, workers)
        of_each = extract.partitions(session, queries, inputs.partitions, cover.years.format_1)
        pieces = zip(rows.paths, (_rows(session, own) for own in of_each), strict=True)
        list(in_parallel(lambda piece: spill.save(*piece), pieces, ahead=1))
    return workers.keep(rows) if inputs.fits_in_memory else rows


def _rows(session: Session, queries: extract.Queries) -> Rows:
    # In one piece now, so that later steps share these arrays instead of copying them.
    return Rows(**{name: session.frame(query).rechunk() for name, query in queries.items()})


def _queries(session: Session, inputs: Inputs, cover: Cover) -> extract.Queries:
    plan, config, edition, years = cover.plan, cover.plan.config, inputs.edition, cover.years
    for kind in {"claims", "renewals"} - {load.kind for load, _ in inputs.loads}:
        if getattr(config, kind):
            raise InputError(
                f"[{kind}] is configured, but none of its rows is current. Load a file with rows, "
                "or remove the section."
            )
    profile = ["profile"] * bool(plan.categories or plan.numbers or inputs.shown)
    unit = ["unit_key"] * bool(config.policies.unit)
    losses = [name for name, kind in config.loss_sources.items() if kind == "policies"]
    extra = [name for name in inputs.columns if name != "whole_claims" or "claims" in losses]
    columns = [*losses, "exposure", *profile, *unit, *extra, *["charged"] * config.has_premiums]
    queries = {
        "contracts": extract.names(edition, "contract"),
        "policies": extract.policies(session, edition, plan.cover, years.observed, columns),
    }
    if unit:
        queries["units"] = extract.names(edition, "unit")
    if config.claims:
        columns = [
            *unit,
            *["amount"] * config.has_claim_sizes,
            *["claims"] * bool(config.claims.count),
            *["first_day"] * (inputs.contract_key is not None),
        ]
        queries["claims"] = extract.claims(edition, plan.cover, years.observed, columns)
    if config.renewals:
        columns = [
            *profile,
            *unit,
            *["first_day", "last_day"] * bool(years.as_of and config.policies.start),
        ]
        queries["renewals"] = extract.renewals(
            edition, plan.cover, years.rating, years.as_of, columns
        )
    if profile:
        categories = {CATEGORY.format(name): name for name in (*plan.categories, *inputs.shown)}
        numbers = {NUMBER.format(name): name for name in (*plan.numbers, *inputs.shown)}
        queries["profiles"] = extract.profiles(edition, categories, numbers)
    return queries


def read_agreed_prices(inputs: Inputs) -> AgreedPrices:
    """Read the overrides, and last year's rates if the limits are measured against them."""
    settings, last = inputs.plan.config.premium, inputs.last_year
    if not (settings.has_limits or settings.overrides):
        return AgreedPrices()
    last_rates = {}
    with inputs.warehouse.read() as session:
        overrides = extract.overrides(session, inputs.edition)
        plans = [cover.plan for cover in inputs.covers]
        if settings.has_limits and last and is_comparable(last, inputs.plan):
            # A severity's exposure is a number of claims, so its premium per unit is not comparable.
            then = {(c.cover, c.target == "severity") for c in runs.covers(session, last)}
            alike = (
                plan.cover for plan in plans if (plan.cover, plan.target == "severity") in then
            )
            last_rates = {name: extract.last_rates(session, last.run_no, name) for name in alike}
    return AgreedPrices(last_rates, overrides)


def is_comparable(last: PricedRun, plan: Plan) -> bool:
    """Days and months become years once they are declared, and a rate is then for another unit."""
    units = {last.settings.policies.exposure_unit, plan.config.policies.exposure_unit}
    is_rescaled = len(units) > 1 and len(units & {"days", "months"}) == 1
    return last.is_money == plan.is_money and not is_rescaled
