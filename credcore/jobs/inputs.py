"""What a run reads from the warehouse. It never goes back to the config file or the source files."""

import hashlib
import json
from collections.abc import Callable, Iterable, Sequence, Set
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from credcore.book.adjustment import years_in_use
from credcore.book.assembly import CoverPlan, covers_of, years_of
from credcore.book.history import History
from credcore.book.segments import Segments
from credcore.book.tables import Load, Tables
from credcore.book.years import Years
from credcore.checks.check import in_view_of
from credcore.checks.usable import unusable
from credcore.compute.partitions import Partitions
from credcore.compute.workers import LOCAL, Workers
from credcore.config import Config
from credcore.errors import InputError, naming_cover, suggest
from credcore.jobs.record import OpenRun
from credcore.loading.editions import earned_tables, fit_in_memory, partition_count, policy_rows
from credcore.loading.ingest import Ingested
from credcore.plan import Plan
from credcore.rating.overrides import in_effect, last_credits
from credcore.rating.premium import NOTHING_AGREED, AgreedPrices
from credcore.store import editions, prices, runs
from credcore.store.editions import Edition
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun
from credcore.store.session import Session

PRICING_SECTIONS = {"experience", "prior", "model", "backtest", "premium", "covers"}


@dataclass(frozen=True, kw_only=True)
class Inputs(Tables):
    """The earned tables of one edition, with the years, covers and earlier runs that one run uses."""

    warehouse: Warehouse
    edition: Edition
    plan: Plan
    years: Years
    covers: list[CoverPlan]
    partition_count: int
    last_year: PricedRun | None
    monitored: PricedRun | None  # the latest published run whose year is among the experience
    # This is the published run that this one follows or replaces. A rerun has none.
    before: PricedRun | None
    gone: Set[int] = frozenset()  # the loads that count although their files are no longer there
    under: Callable[[Config], Tables] | None = None  # as in `Ingested`; a rerun reads no file

    def of_ingest(self, ingested: Ingested) -> Self:
        return replace(self, findings=ingested.warnings, gone=ingested.gone, under=ingested.under)

    @property
    def stored(self) -> list[str]:
        """The attributes that all policy loads have. Those of the prior come first."""
        rated = (name for cover in self.covers for name in cover.plan.config.prior.columns)
        common = stored_attributes(self.loads)
        return [name for name in dict.fromkeys([*rated, *common]) if name in common]

    def showing(self, attributes: Sequence[str], then: str) -> Self:
        """Add these attributes. If one is not stored, the error advises the command `then`."""
        require_stored(attributes, self.loads, then)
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


def stored_attributes(loads: Sequence[Load]) -> list[str]:
    """Return the attributes that all policy loads have."""
    first, *others = [load.attributes for load in loads if load.kind == "policies"] or [[]]
    return [name for name in first if all(name in own for own in others)]


def require_stored(attributes: Sequence[str], loads: Sequence[Load], then: str) -> None:
    stored = stored_attributes(loads)
    for name in (name for name in attributes if name not in stored):
        hint = f"{suggest(name, stored)} " * bool(stored)
        raise InputError(
            f'The attribute "{name}" is not stored. {hint}To store a column, list it under attributes '
            f"in [policies], and run `credcore {then}`."
        )


def freeze_inputs(
    run: OpenRun, source: Ingested | PricedRun, year: int | None = None, workers: Workers = LOCAL
) -> Inputs:
    """Record the run's loads, years and last year's run. A rerun takes those of its original."""
    plan = run.plan
    workers = workers.on_disk(run.warehouse.scratch(plan.config.portfolio))
    with run.warehouse.write() as session:
        if isinstance(source, PricedRun):
            edition = editions.find(session, source.edition_id)
            rows = earned_tables(
                session,
                edition,
                plan.config,
                workers,
                plan.rated_attributes,
                partitions=source.partitions,
                anew=True,
            )
            inputs = inputs_of(session, run.warehouse, edition, rows, plan, source)
            inputs = replace(inputs, findings=editions.warnings(session, source.edition_id))
        else:
            edition = source.edition
            rows = source.tables or earned_tables(
                session, edition, plan.config, workers, plan.rated_attributes
            )
            inputs = inputs_of(session, run.warehouse, edition, rows, plan, year).of_ingest(source)
        runs.add_warnings(
            session, run.record, [in_view_of(plan.config, inputs, f) for f in inputs.findings]
        )
        runs.update(
            session,
            run.record,
            edition_id=edition.edition_id,
            rating_year=inputs.years.rating,
            partitions=inputs.partition_count,
            last_year_run=inputs.last_year and inputs.last_year.run_id,
            input_hash=_input_hash(inputs),
        )
        runs.add_covers(session, run.record, [*map(_record, inputs.covers)])
    return inputs


def _record(cover: CoverPlan) -> runs.RunCover:
    plan = cover.plan
    with naming_cover(plan.cover):
        years = years_in_use(plan.config.experience, cover.years)
    model = plan.config.model.name
    return runs.RunCover(cover=plan.cover, model=model, target=plan.target, experience_years=years)


def current_edition(session: Session, portfolio: str) -> Edition:
    if not (number := editions.current(session, portfolio)):
        raise InputError(f'Portfolio "{portfolio}" has no loads yet. Run `credcore ingest`.')
    return editions.find(session, number)


def read_inputs(
    warehouse: Warehouse,
    plan: Plan,
    scratch: Path,
    run: PricedRun | None = None,
    workers: Workers = LOCAL,
) -> Inputs:
    """Read a finished run's inputs, or else the current ones, with every stored attribute."""
    with warehouse.read() as session:
        if run:
            edition = editions.find(session, run.edition_id)
        else:
            edition = current_edition(session, plan.config.portfolio)
            require_stored(
                sorted(
                    {*plan.rated_attributes}
                    - {*plan.config.policies.attributes}
                    - plan.only_in_renewals
                ),
                edition.loads,
                "ingest",
            )
        # A run's rows are earned by its own settings.
        config = run.settings if run else plan.config
        attributes, count = stored_attributes(edition.loads), run.partitions if run else None
        rows = earned_tables(
            session,
            edition,
            config,
            workers.on_disk(scratch),
            [*plan.rated_attributes, *attributes],
            count,
        )
        return inputs_of(session, warehouse, edition, rows, plan, run)


def inputs_of(
    session: Session,
    warehouse: Warehouse,
    edition: Edition,
    rows: Tables,
    plan: Plan,
    year_or_run: int | PricedRun | None,
) -> Inputs:
    """Check that the plan can price these rows, for a given year or as an earlier run did."""
    config, replayed = plan.config, year_or_run if isinstance(year_or_run, PricedRun) else None
    year = year_or_run.rating_year if isinstance(year_or_run, PricedRun) else year_or_run
    years = years_of(rows, config, year)
    for refusal in unusable(rows, plan, None if replayed else years):
        raise InputError(refusal.causes)
    for kind in (
        kind for kind in ("claims", "renewals") if getattr(config, kind) and not rows.of_kind(kind)
    ):
        raise InputError(
            f"[{kind}] is configured, but none of its rows is current. Load a file with rows, or "
            "remove the section."
        )
    covers, fits = covers_of(rows, plan, year), fit_in_memory(config.compute, rows.loads)
    for cover in (cover for cover in covers if not (fits or cover.plan.model.splits)):
        raise InputError(
            f"{policy_rows(rows.loads):,} rows do not fit in memory_limit, and the model "
            f'"{cover.plan.config.model.name}" cannot be split. Raise the limit, or choose a model that '
            'can be, such as "buhlmann-straub".'
        )
    if replayed:
        last_year = runs.find(session, replayed.last_year_run) if replayed.last_year_run else None
        monitored = before = None
    else:
        published = runs.published(session, config.portfolio)
        last_year, before = published.get(years.rating - 1), runs.up_to(published, years.rating)
        monitored = next((published[y] for y in reversed(years.observed) if y in published), None)
    return Inputs(
        loads=rows.loads,
        partitions=rows.partitions,
        outline=rows.outline,
        warehouse=warehouse,
        edition=edition,
        plan=plan,
        years=years,
        covers=covers,
        partition_count=replayed.partitions
        if replayed
        else partition_count(config.compute, rows.loads),
        last_year=last_year,
        monitored=monitored,
        before=before,
    )


def _input_hash(inputs: Inputs) -> str:
    config, last = inputs.plan.config, inputs.last_year
    hashed = [
        [[load.kind, load.sha256, load.mapping, load.years] for load in inputs.loads],
        config.model_dump(mode="json", include=PRICING_SECTIONS, exclude_defaults=True),
        [inputs.years.rating, config.policies.exposure_unit, str(config.policies.valuation_date)],
        last.result_hash if last and config.premium.has_limits else None,
        *filter(None, [config.policies.exposure_basis, config.policies.premium_basis]),
        *filter(None, [config.terms, config.basis]),
    ]
    return hashlib.sha256(json.dumps(hashed, sort_keys=True).encode()).hexdigest()


def read_agreed_prices(inputs: Inputs, overrides_of: PricedRun | None = None) -> AgreedPrices:
    """Read the overrides, and last year's prices if the change limits are measured against them.

    `overrides_of` names another run to take the overrides from.
    """
    settings = inputs.plan.config.premium
    if not (settings.has_limits or settings.overrides or overrides_of):
        return NOTHING_AGREED
    edition, covers = (
        (overrides_of or inputs.edition).edition_id,
        [own.plan.cover for own in inputs.covers],
    )
    with inputs.warehouse.read() as session:
        return agreed_prices(
            session, inputs.plan, covers, edition, inputs.years.rating, inputs.last_year
        )


def agreed_prices(
    session: Session,
    plan: Plan,
    covers: Iterable[str | None],
    edition: int,
    year: int,
    last: PricedRun | None,
) -> AgreedPrices:
    """Read this year's overrides, and the rates and credits of last year that change limits rest on.

    Without a `last` run, last year's credits are those of the overrides that expired with that year.
    """
    overrides = prices.overrides(session, edition, last)
    last_rates, credits = {}, last_credits(overrides, year)
    if plan.config.premium.has_limits and last and is_comparable(last, plan):
        # A severity's exposure is a number of claims, so its premium per unit is not comparable.
        then = {(c.cover, c.target == "severity") for c in runs.covers(session, last)}
        alike = (
            name for name in covers if (name, plan.of_cover(name).target == "severity") in then
        )
        last_rates = {name: prices.last_rates(session, last.run_no, name) for name in alike}
        credits = prices.credits(session, last.run_no)
    return AgreedPrices(last_rates, in_effect(overrides, year), credits)


def is_comparable(last: PricedRun, plan: Plan) -> bool:
    """Return whether an earlier run's rates are in the same units as this plan's.

    Exposure in days or months is turned into years once it is declared so, which changes the unit.
    """
    units = {last.settings.policies.exposure_unit, plan.config.policies.exposure_unit}
    is_rescaled = len(units) > 1 and len(units & {"days", "months"}) == 1
    return last.is_money == plan.is_money and not is_rescaled
