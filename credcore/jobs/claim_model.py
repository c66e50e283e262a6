"""Estimating the number and the sizes of next year's claims, from which the total loss is calculated."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

from credcore.book.adjustment import scaled
from credcore.book.curve import Curve, round_amounts
from credcore.compute.frames import add_up
from credcore.config import TERMS, Config
from credcore.errors import InputError, counted, of_cover
from credcore.models.book import contract_means
from credcore.panel import Panel
from credcore.risk.frequency import Frequency
from credcore.risk.severity import Observed
from credcore.store import aggregate_loss, prices, runs
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

MOST_TERMS = 1_000  # With more pairs of terms, each is rounded to two digits.
INDEPENDENCE = (
    "Contracts are independent, and so are their covers, their claims and the errors in their "
    "rates. A storm, a bad year for all or a wrong trend is not in these figures, and would widen them."
)


class ClaimModel(NamedTuple):
    frequency: Frequency
    sizes: Observed
    premium: float
    unit: str
    assumptions: list[str]


class _Cover(NamedTuple):
    claims: float  # expected
    sizes: Observed  # in the unit of the premium
    error: float  # the variance of the pure premium that the errors of the rates give
    notes: list[str]


def claim_model(session: Session, run: PricedRun) -> ClaimModel:
    """Pool the claims of all covers, each in proportion to its expected number."""
    rated = runs.covers(session, run)
    found = (_cover(session, run, cover, is_alone=len(rated) == 1) for cover in rated)
    covers = [cover for cover in found if cover]
    if not covers:
        raise InputError(f"The experience of {run.run_id} has no losses to take sizes from.")
    claims, sizes = sum(cover.claims for cover in covers), covers[0].sizes
    if len(covers) > 1:
        amounts = np.concatenate([cover.sizes.amounts for cover in covers])
        sizes = Observed(amounts, np.concatenate([c.claims * c.sizes.shares for c in covers]))
    mean_size, unit, scale = sizes.moment(1), "money", 1.0
    if not run.settings.has_amounts:
        sizes, unit, scale = Observed([1.0]), "claims", mean_size
    uncertainty = sum(cover.error for cover in covers) / mean_size**2
    count = Frequency(claims, uncertainty / claims**2 if claims else 0.0)
    notes = [INDEPENDENCE, *dict.fromkeys(note for cover in covers for note in cover.notes)]
    return ClaimModel(count, sizes, run.total_premium / scale, unit, notes)


def _cover(session: Session, run: PricedRun, cover: RunCover, is_alone: bool) -> _Cover | None:
    config = run.settings.of_cover(cover.cover)
    parameters = runs.parameters(session, run, cover.cover)
    priced = aggregate_loss.in_force(session, run, cover).fill_nan(None)
    adjustment, terms = (
        runs.adjustment(session, run, cover.cover),
        prices.priced_terms(session, run.run_no, cover.cover),
    )
    curve = adjustment and adjustment.layers and adjustment.layers.curve
    if terms is not None:
        terms = terms.join(priced, on="contract_key", maintain_order="left")
        if cover.target == "frequency" and config.has_amounts:
            own = terms.unique("contract_key", keep="first", maintain_order=True)
            priced = own.with_columns(pl.col("error") * pl.col("on_size"))
        elif not config.has_amounts:  # The result is a number of claims, whatever their size.
            priced = terms.unique("contract_key", keep="first", maintain_order=True)
            priced = priced.with_columns(pl.col("pure_premium") / pl.col("on_size"))
    pure, errors = priced["pure_premium", "error"]
    if not (is_alone or pure.sum()):
        return None
    if not errors.is_finite().fill_null(True).all():
        raise InputError(f"{run.run_id} has an infinite rate_se, so its total has no variance.")
    cost = parameters.get("cost_per_claim", 1.0) or 1.0
    notes = [
        "The model gives no rate_se, so the rates are taken as certain."
        if errors.has_nulls()
        else "Claims are Poisson at each contract's rate, which is uncertain by its rate_se; "
        "together they are taken as negative binomial.",
    ]
    sizes = Observed([cost])
    if config.has_amounts and curve and terms is not None and pure.sum():
        sizes = _payments(curve, terms)
        said = "Claims follow the run's curve, under each contract's own terms."
        said += f" The mean payment is {sizes.moment(1):,.2f}."
        notes.append(of_cover(cover.cover, said))
    elif config.has_amounts:
        sizes, about_sizes = _sizes(session, run, cover, config, parameters)
        notes += [of_cover(cover.cover, note) for note in about_sizes]
    error = float(np.sum(errors.fill_null(0).to_numpy() ** 2)) * cost**2
    return _Cover(float(pure.to_numpy().sum()) / sizes.moment(1), sizes, error, notes)


def _payments(curve: Curve, terms: pl.DataFrame) -> Observed:
    """Mix the payments under all terms, each in proportion to its share of the pure premium.

    The mixture is found from its limited means at round amounts, which keeps its mean.
    """
    terms = terms.with_columns(cost=terms["weight"] * curve.layer(*terms[TERMS].to_numpy().T))
    rows = terms.select(
        *TERMS,
        claims=pl.col("pure_premium") * pl.col("weight") / pl.sum("cost").over("contract_key"),
    )
    rows = rows.filter(pl.col("claims").is_finite()).with_columns(
        pl.col("policy_limit").clip(upper_bound=curve.end)
    )
    if rows.n_unique(TERMS) > MOST_TERMS:
        rows = rows.with_columns(pl.col(TERMS).round_sig_figs(2))
    deductible, limit, claims = add_up(rows.sort(TERMS), TERMS, ["claims"]).to_numpy().T
    amounts = np.union1d(
        [0, *limit], round_amounts(min(curve.amounts[1], limit.min()) / 10, limit.max())
    )
    limited = [claims @ curve.layer(deductible, np.minimum(limit, amount)) for amount in amounts]
    larger = np.diff(limited) / np.diff(amounts)
    shares = np.maximum(-np.diff(larger, append=0), 0)
    is_possible = shares > 1e-12 * larger[0]
    return Observed(amounts[1:][is_possible], shares[is_possible])


def _sizes(
    session: Session, run: PricedRun, cover: RunCover, config: Config, parameters: dict[str, Any]
) -> tuple[Observed, list[str]]:
    on_amounts, on_counts = (parameters.get(f"{name}_factor", {}) for name in ("amount", "count"))
    # A claim grows by the factor on amounts, less the part that new claims make up.
    factors = {
        y: on_amounts.get(str(y), 1.0) / on_counts.get(str(y), 1.0) for y in cover.experience_years
    }
    losses = aggregate_loss.losses(session, run, cover, config.has_claim_sizes).select(
        pl.col("claims").fill_null(1).clip(lower_bound=1),
        pl.col("amount") * pl.col("year").replace_strict(factors, default=1.0),
    )
    claims, amount = losses["claims"].to_numpy(), losses["amount"].to_numpy()
    if amount.sum() <= 0:
        raise InputError(f"The experience of {run.run_id} has no losses to take sizes from.")
    sizes = np.maximum(amount, 0) / claims
    sizes *= (parameters.get("cost_per_claim") or amount.sum() / claims.sum()) / np.average(
        sizes, weights=claims
    )
    if config.has_claim_sizes:
        source = f"the {counted(claims.sum(), 'claim')} of the experience"
    elif config.has_counts:
        source = (
            "each contract-year's mean claim, which hides large claims (a [claims] file has them)"
        )
    elif dispersion := _dispersion(session, run, cover, factors):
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


def _dispersion(
    session: Session, run: PricedRun, cover: RunCover, factors: dict[int, float]
) -> float | None:
    """Estimate a year's variance per unit of its expected loss, which is E claim² / E claim."""
    cells = scaled(aggregate_loss.cells(session, run, cover), "amount", factors)
    panel = Panel._from_contract_years(cells.rename({"amount": "loss"}), counts=False)
    if panel.n_rows == panel.n_contracts:
        return None
    within = contract_means(panel).squares / (panel.n_rows - panel.n_contracts)
    return within * float(panel.exposure.sum() / panel.loss.sum())
