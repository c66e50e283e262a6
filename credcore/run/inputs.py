"""What a run reads from the warehouse. It never goes back to the config file or the source files."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path

from credcore.compute.partitions import AT_ONCE, LOCAL, InMemory, OnDisk, Partitions, Workers
from credcore.errors import InputError, Notice
from credcore.experience.adjustment import Adjustment
from credcore.experience.book import Years
from credcore.experience.history import CATEGORY, NUMBER, Rows
from credcore.loading.ingest import Ingested
from credcore.loading.usable import check_usable
from credcore.pricing.plan import Plan
from credcore.pricing.premium import AgreedPrices
from credcore.run import cautions
from credcore.run.record import OpenRun
from credcore.warehouse import editions, extract, loads, runs
from credcore.warehouse.files import Warehouse
from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import Session

BYTES_PER_ROW = 350  # at the peak of a run, with room to spare
ROWS_PER_PARTITION = 5_000_000
PRICING_SECTIONS = {"experience", "prior", "model", "backtest", "premium"}


@dataclass(frozen=True)
class Inputs:
    warehouse: Warehouse
    plan: Plan
    edition: int
    loads: list[tuple[loads.Load, list[int]]]  # with their years, in rising precedence
    years: Years
    partitions: int
    last_year: PricedRun | None
    scratch: Path


def freeze_inputs(run: OpenRun, source: Ingested | PricedRun, year: int | None = None) -> Inputs:
    """Record the run's loads, years and last year's run. A rerun takes those of its original."""
    config = run.plan.config
    with run.warehouse.write() as session:
        inputs = resolve_inputs(session, run.warehouse, run.plan, source, year)
        said = source.warnings if isinstance(source, Ingested) else []
        known = editions.warnings(session, inputs.edition)
        late = cautions.about_late_claims(session, config, inputs.edition)
        runs.add_warnings(session, run.record, [*said, *known, *late])
        runs.update(
            session,
            run.record,
            edition_id=inputs.edition,
            rating_year=inputs.years.rating,
            experience_years=Adjustment.of(config.experience, inputs.years).years,
            partitions=inputs.partitions,
            last_year_run=inputs.last_year and inputs.last_year.run_id,
            input_hash=_input_hash(inputs),
        )
    return inputs


def resolve_inputs(
    session: Session,
    warehouse: Warehouse,
    plan: Plan,
    source: Ingested | PricedRun,
    year: int | None = None,
) -> Inputs:
    portfolio, edition = plan.config.portfolio, source.edition_id
    if not (rows := editions.rows_by_year(session, edition)):
        raise InputError(
            "No policy load is current: each was retracted. Load a new or changed file."
        )
    if isinstance(source, PricedRun):
        years, partitions = Years.of(plan.config, list(rows), source.rating_year), source.partitions
        last_year = runs.find(session, source.last_year_run) if source.last_year_run else None
    else:
        years = Years.of(plan.config, list(rows), year)
        partitions = _partitions(plan, sum(rows[seen] for seen in years.observed))
        last_year = runs.published(session, portfolio).get(years.rating - 1)
    ledger = {load.load_id: load for load in loads.ledger(session, portfolio)}
    current = [(ledger[n], given) for n, given in editions.contents(session, edition).loads]
    scratch = warehouse.scratch(portfolio)
    return Inputs(warehouse, plan, edition, current, years, partitions, last_year, scratch)


def _partitions(plan: Plan, rows: int) -> int:
    compute, count = plan.config.compute, 1
    if compute.scheduler:
        count = max(2 * (compute.workers or 2), -(-rows // ROWS_PER_PARTITION))
    if compute.memory_bytes and rows * BYTES_PER_ROW > compute.memory_bytes:
        if not plan.model.splits:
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
    ]
    return hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()


def read_rows(inputs: Inputs, workers: Workers = LOCAL) -> Partitions[Rows]:
    """Read the rows of the years before the rating year, in partitions of whole contracts."""
    with inputs.warehouse.read() as session:
        for refusal in check_usable(session, inputs.edition, inputs.plan):
            raise InputError(refusal.causes)
        queries = _queries(session, inputs)
        if inputs.partitions == 1:
            # In one piece now, so that later steps share these arrays instead of copying them.
            return InMemory(Rows(**{n: session.frame(q).rechunk() for n, q in queries.items()}))
        rows = OnDisk(inputs.scratch, inputs.partitions, workers, _read_partition)
        extract.write_partitions(session, queries, rows.folder, inputs.partitions)
    return rows


def _read_partition(path: Path) -> Rows:
    return Rows(**extract.read_partition(path))


def _queries(session: Session, inputs: Inputs) -> extract.Queries:
    plan, config, edition, years = inputs.plan, inputs.plan.config, inputs.edition, inputs.years
    for kind in {"claims", "renewals"} - {load.kind for load, _ in inputs.loads}:
        if getattr(config, kind):
            raise InputError(
                f"[{kind}] is configured, but none of its rows is current. Load a file with rows, "
                "or remove the section."
            )
    has_profiles = bool(plan.categories or plan.numbers)
    columns = [name for name, kind in config.loss_sources.items() if kind == "policies"]
    columns += (
        ["exposure"] + ["profile"] * has_profiles + ["first_day"] * bool(config.policies.start)
    )
    queries = extract.policies(session, edition, years.observed, columns)
    if config.claims:
        queries["claims"] = extract.claims(edition, years.observed, config.has_claim_sizes)
    if config.renewals:
        queries["renewals"] = extract.renewals(edition, has_profiles)
    if has_profiles:
        categories = {CATEGORY.format(name): name for name in plan.categories}
        numbers = {NUMBER.format(name): name for name in plan.numbers}
        queries["profiles"] = extract.profiles(edition, categories, numbers)
    return queries


def read_agreed_prices(inputs: Inputs) -> AgreedPrices:
    """Read the overrides, and last year's rates if the limits are measured against them."""
    plan, settings, last = inputs.plan, inputs.plan.config.premium, inputs.last_year
    if not (settings.has_limits or settings.overrides):
        return AgreedPrices()
    last_rates, warnings = None, list[Notice]()
    with inputs.warehouse.read() as session:
        overrides = extract.overrides(session, inputs.edition)
        if overrides.height and last:
            warnings += cautions.about_overrides(session, [load for load, _ in inputs.loads], last)
        # A severity's exposure is a number of claims, so its premium per unit is not comparable.
        unit = plan.is_money, plan.target == "severity"
        if settings.has_limits and last and (last.is_money, last.target == "severity") == unit:
            last_rates = extract.last_rates(session, last.run_no)
        elif settings.has_limits and not settings.current_rate:
            warnings.append(cautions.no_limits(inputs.years.rating - 1))
    return AgreedPrices(last_rates, overrides, warnings)
