"""The steps of a run, from frozen loads to stored premiums."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import polars as pl

from credcore.errors import InputError, Notice, listed
from credcore.models.base import Parameters, floor_warning
from credcore.pricing import attributes, backtest, cautions, history, premium, rating
from credcore.pricing.auto import Auto
from credcore.pricing.experience import adjust
from credcore.pricing.parts import InMemory, OnDisk, Parts
from credcore.pricing.plan import SEVERITY
from credcore.pricing.results import save_results
from credcore.pricing.run import Run
from credcore.warehouse import editions, extract, runs
from credcore.warehouse.session import Session


def build_panel(run: Run) -> None:
    """Read the run's rows in order of contract and year, and settle whom it prices."""
    config, store, scratch = run.config, run.store, run.scratch
    sources: Parts[extract.Extract] | Parts[extract.Partition]
    with run.warehouse.read() as session:
        store.warnings += editions.warnings(session, run.edition)
        store.warnings += cautions.about_late_claims(session, run)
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
    survey = history.Survey.merge(parts.map(history.survey))
    store.terms = history.Terms.of(config, survey.longest, run.observed_years[-1], run.rating_year)
    store.history = parts.apply(partial(history.with_renewals, store.terms))
    store.warnings += cautions.about(run, survey)


def _columns(session: Session, run: Run, with_profiles: bool) -> list[str]:
    config = run.config
    for kind in {"claims", "renewals"} - {load.kind for load in run.loads}:
        if getattr(config, kind):
            raise InputError(
                f"[{kind}] is configured, but no row of it stands. Load a file with rows, or "
                "remove the section."
            )
    losses = {
        ("policies", "claims"): config.has_counts and not config.claims,
        ("policies", "amount"): config.has_amounts and not config.has_claim_sizes,
        ("claims", "amount"): config.has_claim_sizes,
    }
    for (kind, column), is_needed in losses.items():
        if is_needed and (files := extract.lacking(session, run.edition, kind, column)):
            raise InputError(
                f"{listed(files)} was loaded without {column}, and that version is not there to "
                "be read again. Bring it back, or retract its load."
            )
    columns = {
        "exposure": True,
        "claims": losses["policies", "claims"],
        "amount": losses["policies", "amount"],
        "profile": with_profiles,
        "first_day": bool(config.policies.start),
    }
    return [name for name, is_needed in columns.items() if is_needed]


def adjust_experience(run: Run) -> None:
    """Develop, trend and cap the losses, and spread the excess."""
    store = run.store
    store.adjusted = adjust(store.history, run.adjustment)
    store.parameters |= store.adjusted.parameters
    if SEVERITY in run.plan.legs:
        unattached = sum(store.adjusted.parts.map(rating.unattached_amount))
        store.warnings += cautions.about_severity(unattached)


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
    prefix, opening = ("", "") if book is run.store.books[0] else ("severity_", "Severity: ")
    run.store.parameters |= {prefix + name: value for name, value in parameters.items()}
    for code, message in notices:
        if (
            code == "no_heterogeneity"
            and book.leg.loss == "amount"
            and not run.config.experience.cap
        ):
            message += " A few large claims may hide real differences: try cap in [experience]."
        run.store.warnings.append(Notice(code, opening + message))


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
        overrides = extract.overrides(session, run.overrides_edition)
        if overrides.height:
            store.warnings += cautions.about_overrides(session, run)
        rates = _with_last_rates(session, run, rates) if settings.has_limits else rates
    priced, parameters, notices = premium.price(rates, settings, cost, overrides, run.plan.is_money)
    store.parameters |= parameters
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


STEPS = (build_panel, adjust_experience, fit_prior, fit_model, price_contracts, save_results)
