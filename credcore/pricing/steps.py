"""The steps of a run, from frozen loads to stored premiums."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from credcore.errors import InputError, Notice, counted, listed
from credcore.models.base import Parameters, floor_warning, pair_frame
from credcore.pricing import attributes, backtest, history, premium, rating
from credcore.pricing.auto import Auto
from credcore.pricing.experience import adjust
from credcore.pricing.parts import InMemory, OnDisk, Parts
from credcore.pricing.plan import SEVERITY
from credcore.pricing.run import Run
from credcore.warehouse import editions, extract, runs
from credcore.warehouse.session import Session

log = logging.getLogger(__name__)

RESULT_COLUMNS = (
    "in_force",
    "exposure",
    "observed_rate",
    "prior_rate",
    "credibility",
    "rate",
    "rate_se",
    "pure_premium",
    "premium",
)


def build_panel(run: Run) -> None:
    """Read the run's rows in order of contract and year, and settle whom it prices."""
    config, store, scratch = run.config, run.store, run.scratch
    sources: Parts[extract.Extract] | Parts[extract.Partition]
    with run.warehouse.read() as session:
        store.warnings += editions.warnings(session, run.edition)
        profiles: pl.DataFrame | Path | None = attributes.read_profiles(
            session, run.plan, run.loads
        )
        wanted = run.edition, run.observed_years, _columns(session, run, profiles is not None)
        if run.partitions == 1:
            sources = InMemory(extract.extract(session, *wanted))
        else:
            partitions = extract.write_partitions(
                session, *wanted, scratch / "rows", run.partitions
            )
            sources = OnDisk.of(partitions, scratch, run.runner)
            if isinstance(profiles, pl.DataFrame):
                profiles.write_parquet(profiles := scratch / "profiles.parquet")
    parts = sources.apply(partial(history.build_history, bool(config.claims), profiles))
    longest, shortest, identical = zip(*parts.map(history.survey), strict=True)
    store.warnings += history.identical_rows_warning(sum(identical))
    if config.experience.cap and not config.has_claim_sizes and max(longest) > 1.05 * min(shortest):
        store.warnings.append(_CAP_ON_YEARS)
    terms = history.Terms.of(
        config.policies, max(longest), run.observed_years[-1], bool(config.renewals)
    )
    store.history = parts.apply(partial(history.with_renewals, terms))


_CAP_ON_YEARS = Notice(
    "cap_on_years",
    "Without a [claims] file the cap applies to each contract's year. Exposures differ, so it cuts "
    "large contracts more than small ones, whatever their risk.",
)


def _columns(session: Session, run: Run, with_profiles: bool) -> list[str]:
    config = run.config
    for kind in {"claims", "renewals"} - {load.kind for load in run.loads}:
        if getattr(config, kind):
            raise InputError(
                f"[{kind}] is configured, but no row of it stands. Load a file with rows, or "
                "remove the section."
            )
    losses = {
        "claims": config.has_counts and not config.claims,
        "amount": config.has_amounts and not config.has_claim_sizes,
    }
    wanted = [("policies", name) for name, needed in losses.items() if needed]
    for kind, column in wanted + [("claims", "amount")] * config.has_claim_sizes:
        if files := extract.lacking(session, run.edition, kind, column):
            raise InputError(
                f"{listed(files)} was loaded without {column}, and is not there to be read again. "
                "Bring it back, or retract its load."
            )
    others = ["profile"] * with_profiles + ["first_day"] * bool(config.policies.start)
    return ["exposure", *(name for _, name in wanted), *others]


def adjust_experience(run: Run) -> None:
    """Develop, trend and cap the losses, and spread the excess."""
    store = run.store
    store.adjusted = adjust(store.history, run.adjustment)
    store.parameters |= store.adjusted.parameters
    if run.config.experience.trend and run.plan.model.has_slope:
        store.warnings.append(_TREND_TWICE)
    if SEVERITY in run.plan.legs and (
        amount := sum(store.adjusted.parts.map(rating.unattached_amount))
    ):
        message = (
            f"Amounts of {amount:,.2f} stand in years without a claim count, and are not priced."
        )
        store.warnings.append(
            Notice("amount_without_claims", f'{message} target = "cost" takes them in.')
        )


_TREND_TWICE = Notice(
    "trend_and_slope",
    "A trend is set, and the model has a slope of its own, which now follows only what the "
    "trend leaves.",
)


def fit_prior(run: Run) -> None:
    """Fit the a-priori tariff, and set each contract's experience against it."""
    run.store.books = rating.leg_books(run.plan, run.store.adjusted, run.plan.whole_counts)
    for book in run.store.books:
        if book.prior:
            _record(run, book, book.prior.parameters, book.prior.warnings)


def fit_model(run: Run) -> None:
    """Estimate the structure parameters; `auto` first scores its candidates on past years."""
    store, model = run.store, run.plan.model
    first, *others = store.books
    if isinstance(model, Auto):
        structure, store.scores = backtest.choose(run, model, first)
    else:
        structure = model.learn(first)
    store.structures = [structure, *map(rating.fit_severity, others)]
    for book, structure in zip(store.books, store.structures, strict=True):
        _record(run, book, structure.parameters, structure.warnings)


def _record(
    run: Run, book: rating.LegBook, parameters: Parameters, notices: tuple[Notice, ...]
) -> None:
    is_second = book is not run.store.books[0]
    run.store.parameters |= {
        "severity_" * is_second + name: value for name, value in parameters.items()
    }
    for code, message in notices:
        if (
            code == "no_heterogeneity"
            and book.leg.loss == "amount"
            and not run.config.experience.cap
        ):
            message += " A few large claims may hide real differences: try cap in [experience]."
        run.store.warnings.append(Notice(code, "Severity: " * is_second + message))


def price_contracts(run: Run) -> None:
    """Forecast each renewal's rate, and take it to a premium."""
    store, settings, totals = run.store, run.config.premium, run.store.adjusted.totals
    rates, *severity = (
        book.rates(s, run.rating_year)
        for book, s in zip(store.books, store.structures, strict=True)
    )
    rates = rating.times_severity(rates, severity[0]) if severity else rates
    store.warnings += floor_warning(int(rates["floored"].sum()))
    renewals = pl.concat(store.adjusted.parts.map(partial(_renewals, settings.current_rate)))
    rates = renewals.hstack(rates.drop("floored"))
    rates = rates.sort("contract_key") if run.partitions > 1 else rates

    cost = 1.0
    if run.plan.target == "frequency" and run.plan.is_money:
        cost = settings.cost_per_claim or (
            max(totals["amount"], 0) / totals["claims"] if totals["claims"] else 0.0
        )
        store.parameters["cost_per_claim"] = cost
    if run.plan.target == "severity":
        store.parameters["book_frequency"] = frequency = totals["claims"] / totals["exposure"]
        rates = rates.with_columns(pl.col("exposure") * frequency)
    with run.warehouse.read() as session:
        overrides = extract.overrides(session, run.edition)
        rates = _with_last_rates(session, run, rates) if settings.has_limits else rates
    priced, notices = premium.price(rates, settings, cost, overrides, run.plan.is_money)
    store.priced = priced.drop("last_rate", "current_rate", strict=False)
    store.warnings += notices


def _renewals(current_rate: str | None, part: history.History) -> pl.DataFrame:
    renewals = rating.renewing_contracts(part)
    columns = {"contract": part.ids(renewals["contract_key"].to_numpy())}
    if current_rate and part.profiles is not None:
        columns["current_rate"] = part.profiles[attributes.number(current_rate)].gather(
            renewals["profile"]
        )
    return renewals.select("contract_key", "in_force", "exposure", **columns)


def _with_last_rates(session: Session, run: Run, rates: pl.DataFrame) -> pl.DataFrame:
    last = run.last_year_run
    # A severity's exposure is a number of claims, so its premium per unit is not comparable.
    if (
        last
        and last["is_money"] == run.plan.is_money
        and (last["target"] == "severity") == (run.plan.target == "severity")
    ):
        before = runs.premiums(
            session, last["run_no"], "contract_key, premium / nullif(exposure, 0) as last_rate"
        )
        return rates.join(before, on="contract_key", how="left", maintain_order="left")
    if "current_rate" in rates:
        return rates.with_columns(last_rate="current_rate")
    run.store.warnings.append(
        Notice(
            "no_limits",
            f"No comparable run is published for {run.rating_year - 1}, so no change is limited. "
            "current_rate in [premium] can name a column of today's rates.",
        )
    )
    return rates


def save_results(run: Run) -> None:
    """Store the premiums with all that explains them, in one transaction. The run is then a draft."""
    store, priced = run.store, run.store.priced
    book, structure = store.books[0], store.structures[0]
    restated = run.adjustment.changes_losses or book.prior is not None
    years = book.portions.apply(partial(rating.years_seen, structure, run.rating_year, restated))
    in_force = priced["in_force"].to_numpy()
    with run.warehouse.write() as session, session.transaction():
        session.add_frame("premiums", priced.drop("contract"), run_no=run.number)
        for frame in years:
            if frame is not None:
                session.add_frame("run_years", frame, run_no=run.number)
        if structure.pairs is not None:
            session.add_frame("pair_probabilities", pair_frame(structure.pairs), run_no=run.number)
        finish(
            session,
            run,
            result_hash=result_hash(priced),
            contracts=priced.height,
            contracts_in_force=int(in_force.sum()),
            total_pure_premium=float(priced["pure_premium"].to_numpy()[in_force].sum()),
            total_premium=float(priced["premium"].to_numpy()[in_force].sum()),
            is_money=run.plan.is_money,
        )
    log.info("Priced %s for %d", counted(priced.height, "contract"), run.rating_year)


def finish(session: Session, run: Run, **fields: object) -> None:
    schema = {"name": pl.String, "key": pl.String, "value": pl.Float64}
    parameters = pl.DataFrame(list(_flattened(run.store.parameters)), schema, orient="row")
    session.add_frame("parameters", parameters.with_row_index("position"), run_no=run.number)
    if run.store.scores is not None:
        session.add_frame("backtests", run.store.scores, run_no=run.number)
    runs.add_warnings(session, run.number, run.store.warnings)
    runs.finish(session, run.number, **fields)


def _flattened(parameters: Mapping[str, object]) -> Iterator[tuple[str, str | None, object]]:
    for name, value in parameters.items():
        values = value.items() if isinstance(value, Mapping) else [(None, value)]
        yield from ((name, key, number) for key, number in values)


def result_hash(priced: pl.DataFrame) -> str:
    digest = hashlib.sha256(priced["contract"].str.join("\0").item().encode())
    for name in RESULT_COLUMNS:
        digest.update(
            np.ascontiguousarray(priced[name].cast(pl.Float64).fill_null(-1).to_numpy(), "<f8").data
        )
    return digest.hexdigest()


STEPS = (build_panel, adjust_experience, fit_prior, fit_model, price_contracts, save_results)
