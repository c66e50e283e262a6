"""Scenarios side by side, on the current loads. A step is done again only where its settings change."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import polars as pl

from credcore.book.adjustment import adjust_experience
from credcore.book.book import build_panel
from credcore.book.segments import Segments
from credcore.checks import ranked
from credcore.checks.premiums import Priced
from credcore.checks.run import check_prices
from credcore.checks.subjects import Book, Rated
from credcore.components import TECHNICAL
from credcore.compute.partitions import LOCAL
from credcore.compute.scratch import temporary_folder
from credcore.errors import NOTES, InputError, naming_cover
from credcore.jobs.inputs import (
    Inputs,
    read_agreed_prices,
    read_rows,
    require_stored,
    resolve_inputs,
)
from credcore.jobs.monitoring import MOST_LEVELS
from credcore.loading.delivery import unloaded_files
from credcore.loading.project import Project
from credcore.rating.backtest import held_out_rates
from credcore.rating.estimate import fit_model
from credcore.rating.forecast import forecast_rates
from credcore.rating.links import Linked, link_covers
from credcore.rating.plan import Plan
from credcore.rating.premium import Premiums, price_contracts
from credcore.rating.rating import fit_prior
from credcore.rating.renewing import renewal_shares, totals_by_level
from credcore.review.scenario_scores import HeldOut, scored
from credcore.review.scenarios import Scenario, overruled, scenarios_of
from credcore.store.comparisons import QUANTILES
from credcore.store.session import Record, Row

T = TypeVar("T")

log = logging.getLogger(__name__)


class Result(Record):
    """Totals are over the contracts in force. Changes are from the first scenario."""

    settings: dict[str, Any]
    rating_year: int
    is_money: bool
    contracts_in_force: int
    total_pure_premium: float
    total_technical_premium: float
    total_premium: float
    adequacy: float | None
    change: float | None
    spread: dict[str, float]  # the quantiles of the contracts' changes
    by: list[Row]
    scores: list[Row]
    warnings: list[dict[str, str]]


class WhatIf(Record):
    rating_year: int
    scenarios: list[Result]
    warnings: list[dict[str, str]]  # that hold for all of them


def what_if(
    project: Project, asked: Sequence[str], year: int | None, backtest: bool, by: Sequence[str]
) -> WhatIf:
    scenarios = scenarios_of(project.config, asked)
    warnings = [*unloaded_files(project), *overruled(project.config, list(scenarios[0].settings))]
    found = {}
    with temporary_folder() as scratch:
        desk = _Desk(project, scratch, year, backtest, by)
        # Those that share their early steps come together, so that one result of each step will do.
        for n in sorted(
            range(len(scenarios)), key=lambda n: (n > 0, _steps_in_order(scenarios[n]))
        ):
            log.info("Pricing with %s", scenarios[n].name)
            try:
                found[n] = desk.price(scenarios[n])
            except InputError as error:
                raise InputError(f"With {scenarios[n].name}: {error}") from None
    results, held_out = zip(*(found[n] for n in range(len(scenarios))), strict=True)
    scores, notes = scored(held_out) if backtest else ([[]] * len(results), [])
    shared = [w for w in results[0].warnings if all(w in own.warnings for own in results)]
    return WhatIf(
        rating_year=results[0].rating_year,
        scenarios=[
            own.model_copy(
                update={"scores": rows, "warnings": [w for w in own.warnings if w not in shared]}
            )
            for own, rows in zip(results, scores, strict=True)
        ],
        warnings=[*(warning.shown for warning in [*warnings, *notes]), *shared],
    )


def _steps_in_order(scenario: Scenario) -> list[str]:
    plans = [scenario.plan, *scenario.plan.covers.values()]
    sections = (
        str([getattr(p.config, s) for p in plans]) for s in ("experience", "prior", "model")
    )
    return [str(scenario.plan.attributes), *sections]


class _Desk:
    """Prices scenarios one after another, and keeps the last result of each step."""

    def __init__(
        self, project: Project, scratch: Path, year: int | None, backtest: bool, by: Sequence[str]
    ) -> None:
        self.project, self.scratch, self.year, self.backtest, self.by = (
            project,
            scratch,
            year,
            backtest,
            by,
        )
        self.kept: dict[tuple[str | None, str], tuple[list[object], object]] = {}
        self.first: pl.DataFrame | None = None
        self.segments: list[Segments] | None = None

    def price(self, scenario: Scenario) -> tuple[Result, dict[str | None, HeldOut]]:
        inputs = self._inputs(scenario)
        rated, folds = zip(*self._rate_all(inputs), strict=True)
        premiums = price_contracts(
            [cover.rates for cover in rated], inputs.plan, read_agreed_prices(inputs)
        )
        table = premiums.table.filter("in_force").with_columns(
            technical=pl.sum_horizontal(f"^({'|'.join(TECHNICAL)})$")
        )
        self.first = table["contract_key", "premium"] if self.first is None else self.first
        both = self.first.join(table["contract_key", "premium"], on="contract_key").filter(
            pl.col("premium") > 0
        )
        changes = (both["premium_right"] / both["premium"] - 1).to_numpy()
        total, before = _total(table["premium"]), _total(self.first["premium"])
        warnings = check_prices(Priced(inputs.plan.config, rated, premiums))
        spread = (
            zip(map(str, QUANTILES), np.quantile(changes, QUANTILES), strict=True)
            if len(changes)
            else ()
        )
        result = Result(
            settings=scenario.settings,
            rating_year=inputs.years.rating,
            is_money=inputs.plan.is_money,
            contracts_in_force=table.height,
            total_pure_premium=_total(table["pure_premium"]),
            total_technical_premium=_total(table["technical"]),
            total_premium=total,
            adequacy=_adequacy(table) if inputs.plan.is_money else None,
            change=total / before - 1 if before else None,
            spread=dict(spread),
            by=self._by(inputs, rated, premiums),
            scores=[],
            warnings=[w.shown for w in ranked(warnings) if w.code not in NOTES],
        )
        return result, {cover.rates.cover: own for cover, own in zip(rated, folds, strict=True)}

    def _inputs(self, scenario: Scenario) -> Inputs:
        warehouse = self.project.warehouse
        with warehouse.read() as session:
            require_stored(session, scenario.plan)
            inputs = resolve_inputs(session, warehouse, scenario.plan, None, self.year)
        return replace(inputs, scratch=self.scratch).showing(self.by, "ingest")

    def _step(
        self,
        cover: str | None,
        settings: list[object],
        work: Callable[..., T],
        rests_on: object,
        *arguments: object,
    ) -> T:
        """A step rests on its own settings, and on those of all the steps before it."""
        settings.append(rests_on)
        place = cover, work.__name__
        if place not in self.kept or self.kept[place][0] != settings:
            self.kept.pop(place, None)
            self.kept[place] = list(settings), work(*arguments)
        return cast(T, self.kept[place][1])

    def _rate_all(self, inputs: Inputs) -> list[tuple[Rated, HeldOut]]:
        plans, histories = [cover.plan for cover in inputs.covers], []
        settings: list[list[object]] = [[] for _ in plans]
        for cover, own in zip(inputs.covers, settings, strict=True):
            plan, config, step = (
                cover.plan,
                cover.plan.config,
                partial(self._step, cover.plan.cover, own),
            )
            with naming_cover(plan.cover):
                of_rows = plan.categories, plan.numbers, inputs.partitions
                rows = step(read_rows, of_rows, inputs, cover)
                of_panel = config.priced_loss, config.experience.exposure_index
                histories.append(step(build_panel, of_panel, rows, config, cover.years))
        # Covers that inform each other rest on each other's settings.
        borrows = any(plan.model.borrows for plan in plans)
        of_all = (
            [plan.config.model_dump(exclude={"premium"}) for plan in plans] if borrows else None
        )
        covers = zip(
            plans, link_covers(plans, histories, borrows and self.backtest), settings, strict=True
        )
        return [self._rate(inputs, plan, linked, [*own, of_all]) for plan, linked, own in covers]

    def _rate(
        self, inputs: Inputs, plan: Plan, cover: Linked, settings: list[object]
    ) -> tuple[Rated, HeldOut]:
        config, history, step = (
            plan.config,
            cover.history,
            partial(self._step, plan.cover, settings),
        )
        with naming_cover(plan.cover):
            adjusted = step(adjust_experience, config.experience, history, config.experience)
            bases = step(
                fit_prior,
                (
                    config.prior,
                    plan.target,
                    plan.whole_counts,
                    plan.model.attributes,
                    plan.model.fits_tariff,
                ),
                adjusted,
                plan,
            )
            of_fit = config.model, config.backtest, config.premium.cost_per_claim, plan.is_money
            fit = step(fit_model, of_fit, adjusted, bases, plan, LOCAL, cover.link).fit
            folds = step(held_out_rates, None, history, plan) if self.backtest else []
            rates = step(
                forecast_rates, config.premium.current_rate, fit, adjusted.partitions, plan
            )
        files = [load for load, _ in inputs.loads]
        return Rated(Book(plan, history, files), adjusted, fit, rates), HeldOut(
            (plan.legs[-1].loss, plan.legs[0].weight), folds
        )

    def _by(self, inputs: Inputs, covers: Sequence[Rated], premiums: Premiums) -> list[Row]:
        if self.segments is None:
            self.segments = inputs.segments(
                self.by, [c.book.history.partitions for c in covers], MOST_LEVELS
            )
        rows = []
        for segments in self.segments:
            cells = []
            for cover in covers:
                name, bases = cover.rates.cover, [leg.basis for leg in cover.fit.legs]
                priced = premiums.covers.filter("in_force")
                priced = priced.filter(cover=name) if name else priced
                shares = pl.concat(
                    cover.adjusted.partitions.map(partial(renewal_shares, bases, segments))
                )
                cells.append(
                    shares.join(
                        priced["contract_key", "pure_premium", "premium"], on="contract_key"
                    )
                )
            totals = totals_by_level(cells, ["pure_premium", "premium"])
            rows += [{"attribute": segments.attribute} | row for row in totals.to_dicts()]
        return rows


def _total(values: pl.Series) -> float:
    return float(values.to_numpy().sum())


def _adequacy(table: pl.DataFrame) -> float | None:
    known = table.drop_nulls("current_premium") if "current_premium" in table else table.clear()
    technical = _total(known["technical"])
    return _total(known["current_premium"]) / technical if technical else None
