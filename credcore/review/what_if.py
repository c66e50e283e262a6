"""`compare`: the current loads, priced under each of several scenarios."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from credcore.book.assembly import Book, assemble
from credcore.book.segments import Segments
from credcore.checks.check import check
from credcore.components import TECHNICAL
from credcore.compute.runner import SILENT, Runner
from credcore.compute.scratch import temporary_folder
from credcore.compute.workers import LOCAL
from credcore.errors import NOTES, Finding, naming_cover
from credcore.jobs.inputs import (
    Inputs,
    current_edition,
    inputs_of,
    read_agreed_prices,
    require_stored,
)
from credcore.jobs.monitoring import MOST_LEVELS
from credcore.loading.editions import earned_tables
from credcore.loading.incoming import unloaded_files
from credcore.loading.project import Project
from credcore.plan import Plan
from credcore.rating.backtest import held_out_rates
from credcore.rating.book_fit import estimate, linked_covers
from credcore.rating.prices import Prices
from credcore.rating.renewing import renewal_shares, totals_by_level
from credcore.records import Record, Row
from credcore.review.reuse import Reusing, in_order_of_steps
from credcore.review.scenario_scores import HeldOut, scored
from credcore.review.scenarios import Scenario, overruled, scenarios_of
from credcore.store.comparisons import QUANTILES

log = logging.getLogger(__name__)


class Result(Record):
    """One scenario's totals over the contracts in force, and their changes from the first scenario."""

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
    results, held_out, runner = dict[int, Result](), {}, Reusing()
    with temporary_folder() as scratch:
        inputs = _inputs_of(project, scenarios, scratch, year, by)
        for n in in_order_of_steps([scenario.plan for scenario in scenarios]):
            log.info("Pricing with %s", scenarios[n].name)
            runner.next_scenario()
            with scenarios[n].naming_it():
                config = inputs[n].plan.config
                book = assemble(inputs[n], config, year, runner=runner)
                fit = estimate(book, config, runner)
                prices = fit.price(book, read_agreed_prices(inputs[n]), runner)
                found = check(book, fit, prices).warnings
                held_out[n] = _held_out(book, fit.plan, runner) if backtest else {}
            if n == 0:
                first = prices.premiums.table.filter("in_force")["contract_key", "premium"]
                segments = inputs[n].segments(
                    by, [cover.partitions for cover in book.covers.values()], MOST_LEVELS
                )
            results[n] = _result(scenarios[n], prices, first, segments, found)
            del book, fit, prices
    in_order = [results[n] for n in range(len(scenarios))]
    scores, notes = scored([held_out[n] for n in range(len(scenarios))])
    shared = [w for w in results[0].warnings if all(w in own.warnings for own in in_order)]
    return WhatIf(
        rating_year=results[0].rating_year,
        scenarios=[
            own.model_copy(
                update={"scores": rows, "warnings": [w for w in own.warnings if w not in shared]}
            )
            for own, rows in zip(in_order, scores, strict=True)
        ],
        warnings=[*(warning.shown for warning in [*warnings, *notes]), *shared],
    )


def _inputs_of(
    project: Project,
    scenarios: Sequence[Scenario],
    scratch: Path,
    year: int | None,
    by: Sequence[str],
) -> list[Inputs]:
    """Read the current rows once, with the attributes of all scenarios."""
    warehouse, inputs = project.warehouse, []
    with warehouse.read() as session:
        edition = current_edition(session, project.config.portfolio)
        attributes = [
            *by,
            *(name for scenario in scenarios for name in scenario.plan.rated_attributes),
        ]
        rows = earned_tables(session, edition, project.config, LOCAL.on_disk(scratch), attributes)
        for scenario in scenarios:
            with scenario.naming_it():
                require_stored(
                    sorted({*scenario.plan.rated_attributes} - scenario.plan.only_in_renewals),
                    edition.loads,
                    "ingest",
                )
                own = inputs_of(session, warehouse, edition, rows, scenario.plan, year)
                inputs.append(own.showing(by, "ingest"))
    return inputs


def _held_out(book: Book, plan: Plan, runner: Runner) -> dict[str | None, HeldOut]:
    found = {}
    borrows = any(plan.of_cover(name).model.borrows for name in book.covers)
    for own, cover in linked_covers(book, plan, SILENT, scored=borrows):
        with naming_cover(own.cover):
            folds = runner.step(held_out_rates, cover.history, own)
        loss = own.legs[-1].loss
        is_undeveloped = own.config.experience.development_of(loss) == "none"
        found[own.cover] = HeldOut((loss, own.legs[0].weight), folds, is_undeveloped)
    return found


def _result(
    scenario: Scenario,
    prices: Prices,
    first: pl.DataFrame,
    segments: Sequence[Segments],
    warnings: list[Finding],
) -> Result:
    """Sum up one scenario. `first` has the premiums in force of the first scenario."""
    table = prices.premiums.table.filter("in_force").with_columns(
        technical=pl.sum_horizontal(f"^({'|'.join(TECHNICAL)})$")
    )
    both = first.join(table["contract_key", "premium"], on="contract_key").filter(
        pl.col("premium") > 0
    )
    changes = (both["premium_right"] / both["premium"] - 1).to_numpy()
    quantiles = np.quantile(changes, QUANTILES) if len(changes) else ()
    total, before = _total(table["premium"]), _total(first["premium"])
    return Result(
        settings=scenario.settings,
        rating_year=prices.covers[0].fit.rating_year,
        is_money=scenario.plan.is_money,
        contracts_in_force=table.height,
        total_pure_premium=_total(table["pure_premium"]),
        total_technical_premium=_total(table["technical"]),
        total_premium=total,
        adequacy=_adequacy(table) if scenario.plan.is_money else None,
        change=total / before - 1 if before else None,
        spread=dict(zip(map(str, QUANTILES), quantiles, strict=False)),
        by=[row for own in segments for row in _by_level(prices, own)],
        scores=[],
        warnings=[warning.shown for warning in warnings if warning.code not in NOTES],
    )


def _by_level(prices: Prices, segments: Segments) -> list[Row]:
    cells, in_force = [], prices.premiums.covers.filter("in_force")
    for cover in prices.covers:
        name, bases = cover.plan.cover, [leg.basis for leg in cover.fit.legs]
        priced = (in_force.filter(cover=name) if name else in_force)[
            "contract_key", "pure_premium", "premium"
        ]
        share_out = partial(renewal_shares, bases, cover.rates.layers, segments)
        shares = pl.concat(cover.adjusted.partitions.map(share_out))
        cells.append(shares.join(priced, on="contract_key"))
    totals = totals_by_level(cells, ["pure_premium", "premium"])
    return [{"attribute": segments.attribute} | row for row in totals.to_dicts()]


def _total(values: pl.Series) -> float:
    return float(values.to_numpy().sum())


def _adequacy(table: pl.DataFrame) -> float | None:
    known = table.drop_nulls("current_premium") if "current_premium" in table else table.clear()
    technical = _total(known["technical"])
    return _total(known["current_premium"]) / technical if technical else None
