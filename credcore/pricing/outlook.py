"""From a run's rates to next year's total loss, and to its reinsurance."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from credcore.config import Config, Reinsurance, Risk
from credcore.errors import InputError, Notice, counted
from credcore.models.book import contract_means
from credcore.panel import Panel
from credcore.pricing.experience import scaled
from credcore.pricing.run import Run
from credcore.risk import Terms, aggregate, compare_covers
from credcore.risk.frequency import Frequency
from credcore.risk.severity import Observed
from credcore.warehouse import outlook, runs
from credcore.warehouse.files import Warehouse
from credcore.warehouse.session import Session

SOLVENCY_LEVEL = 0.995
_CURVE_POINTS = 200

INDEPENDENCE = (
    "Contracts are independent, and so are their claims and the errors in their rates. A storm, a "
    "bad year for all or a wrong trend is not in these figures, and would widen them."
)


class Exposure(NamedTuple):
    """The book in force, as a number of claims and their sizes."""

    frequency: Frequency
    sizes: Observed
    premium: float
    unit: str
    assumptions: list[str]


def _exposure(session: Session, record: runs.Record) -> Exposure:
    config = Config.model_validate_json(record["config"])
    parameters = runs.parameters(session, record["run_no"])
    cost = parameters.get("cost_per_claim", 1.0) or 1.0
    errors = outlook.rate_errors(session, record).fill_nan(None)
    if not errors.is_finite().fill_null(True).all():
        raise InputError(
            f"{record['run_id']} has an infinite rate_se, so its total has no variance."
        )
    assumptions = [
        INDEPENDENCE,
        "The model gives no rate_se, so the rates are taken as certain."
        if errors.has_nulls()
        else "Claims are Poisson at each contract's rate, which is uncertain by its rate_se; "
        "together they are taken as negative binomial.",
    ]
    if config.has_amounts:
        sizes, about_sizes = _sizes(session, record, config, parameters)
        assumptions += about_sizes
        unit, scale = "money", 1.0
    else:
        sizes, unit, scale = Observed([1.0]), "claims", cost
    mean_size = sizes.moment(1) * scale
    claims = record["total_pure_premium"] / mean_size
    uncertainty = float(np.sum(errors.fill_null(0).to_numpy() ** 2)) * (cost / mean_size) ** 2
    count = Frequency(claims, uncertainty / claims**2 if claims else 0.0)
    return Exposure(count, sizes, record["total_premium"] / scale, unit, assumptions)


def _sizes(
    session: Session, record: runs.Record, config: Config, parameters: dict[str, Any]
) -> tuple[Observed, list[str]]:
    factors = {int(year): factor for year, factor in parameters.get("amount_factor", {}).items()}
    losses = outlook.losses(session, record, config.has_claim_sizes).select(
        pl.col("claims").fill_null(1).clip(lower_bound=1),
        pl.col("amount") * pl.col("year").replace_strict(factors, default=1.0),
    )
    claims, amount = losses["claims"].to_numpy(), losses["amount"].to_numpy()
    if amount.sum() <= 0:
        raise InputError(f"The experience of {record['run_id']} has no losses to take sizes from.")
    sizes = np.maximum(amount, 0) / claims
    sizes *= (parameters.get("cost_per_claim") or amount.sum() / claims.sum()) / np.average(
        sizes, weights=claims
    )
    if config.has_claim_sizes:
        source = f"the {counted(len(sizes), 'claim')} of the experience"
    elif config.has_counts:
        source = (
            "each contract-year's mean claim, which hides large claims (a [claims] file has them)"
        )
    elif dispersion := _dispersion(session, record, factors):
        # A large contract's year is many claims. Its variance says how large they are.
        sizes *= dispersion * sizes.sum() / (sizes @ sizes)
        source = "the contract-years' totals, scaled to give the variance seen from year to year"
    else:
        source = "each contract-year's total, counted as one claim, which overstates the spread"
    notes = [
        f"All contracts draw their claims from {source}: developed and trended, not capped, and "
        f"with a mean of {np.average(sizes, weights=claims):,.2f}. None can be larger than "
        f"{sizes.max():,.2f}."
    ]
    if amount.min() < 0:
        notes.append("Recoveries count as claims of 0, and lower all other claims in proportion.")
    return Observed(sizes, claims), notes


def _dispersion(session: Session, record: runs.Record, factors: dict[int, float]) -> float | None:
    """A year's variance per unit of its expected loss, which is E claim² / E claim."""
    cells = scaled(outlook.cells(session, record), "amount", factors)
    panel = Panel._from_rows(cells.rename({"amount": "loss"}), counts=False)
    if panel.n_rows == panel.n_contracts:
        return None
    within = contract_means(panel).squares / (panel.n_rows - panel.n_contracts)
    return within * float(panel.exposure.sum() / panel.loss.sum())


def assess_risk_of(
    warehouse: Warehouse, record: runs.Record, levels: Iterable[float]
) -> dict[str, Any]:
    """Calculate and store the distribution of a run's total loss."""
    with warehouse.read() as session:
        book = _exposure(session, record)
    total, levels = aggregate(book.frequency, book.sizes), sorted({*levels, SOLVENCY_LEVEL})
    var, tvar = [*map(total.var, levels)], [*map(total.tvar, levels)]
    figures = {
        "unit": book.unit,
        "mean": total.mean,
        "sd": total.sd,
        "premium": book.premium,
        "chance_of_loss": total.exceedance(book.premium),
        "expected_claims": book.frequency.mean,
        "lost_mass": total.lost_mass,
        "assumptions": book.assumptions,
    }
    curve = np.linspace(total.var(1e-4), total.var(1 - 1e-4), _CURVE_POINTS).tolist()
    with warehouse.write() as session:
        points = {"losses": curve, "exceedance": [*map(total.exceedance, curve)]}
        outlook.add_risk(session, record, **figures, **points, levels=levels, var=var, tvar=tvar)
    return {
        "run_id": record["run_id"],
        "rating_year": record["rating_year"],
        **figures,
        "var": dict(zip(map(str, levels), var, strict=True)),
        "tvar": dict(zip(map(str, levels), tvar, strict=True)),
    }


def choose_retention_of(
    warehouse: Warehouse, record: runs.Record, settings: Reinsurance
) -> dict[str, Any]:
    """Calculate and store the best cover for a run's book, beside the simpler ones."""
    with warehouse.read() as session:
        book = _exposure(session, record)
    config = Config.model_validate_json(record["config"])
    if not (config.has_amounts and config.has_counts):
        raise InputError(
            "Reinsurance needs claim amounts and the number of claims. Map both, best in a "
            "[claims] file."
        )
    loadings = config.premium
    premium = settings.gross_premium or book.premium
    spent = loadings.expenses + loadings.fixed * record["contracts_in_force"] / (premium or 1)
    terms = Terms(
        **settings.model_dump(include={"principle", "loading", "commission", "min_profit"}),
        gross_premium=premium,
        expenses=spent if settings.expenses is None else settings.expenses,
        max_variance=settings.max_variance or (settings.max_sd or np.inf) ** 2,
    )
    covers = []
    for name, cover in compare_covers(book.frequency, book.sizes, terms).items():
        kept = Observed(
            np.minimum(cover.quota * book.sizes.amounts, cover.retention), book.sizes.shares
        )
        covers.append(
            {
                "cover": name,
                "quota": cover.quota,
                "retention": cover.retention if cover.retention < np.inf else None,
                "ceded_premium": round(cover.ceded_premium, 6) + 0.0,
                "expected_profit": cover.expected_profit,
                "mean": cover.mean,
                "sd": cover.variance**0.5,
                "skewness": cover.skewness,
                "var_995": aggregate(book.frequency, kept).var(SOLVENCY_LEVEL),
                "unmet": "max_sd"
                if cover.unmet == "max_variance" and settings.max_sd
                else cover.unmet,
            }
        )
    stated = {name: value for name, value in asdict(terms).items() if value != np.inf}
    with warehouse.write() as session:
        outlook.add_retention(session, record, covers, json.dumps(stated))
    return {
        "run_id": record["run_id"],
        "rating_year": record["rating_year"],
        **{name: covers[-1][name] for name in ("quota", "retention")},
        "terms": stated,
        "covers": covers,
        "assumptions": book.assumptions,
    }


def steps_for(config: Config) -> list[Callable[[Run], None]]:
    return [assess_risk, choose_retention] if config.reinsurance else [assess_risk]


def assess_risk(run: Run) -> None:
    """Find the distribution of next year's total loss."""
    with _as_warning(run, "no_risk") as record:
        assess_risk_of(run.warehouse, record, (run.config.risk or Risk()).levels)


def choose_retention(run: Run) -> None:
    """Find the best quota share and excess of loss."""
    assert run.config.reinsurance
    with _as_warning(run, "no_retention") as record:
        choose_retention_of(run.warehouse, record, run.config.reinsurance)


@contextmanager
def _as_warning(run: Run, code: str) -> Iterator[runs.Record]:
    """The prices stand, whatever becomes of these steps."""
    with run.warehouse.read() as session:
        record = runs.find(session, run.id)
    try:
        yield record
    except InputError as refusal:
        with run.warehouse.write() as session:
            runs.add_warnings(session, run.number, [Notice(code, str(refusal))])
