"""Rules about a rate or a premium that is taken to allow for its row's deductible and policy limit."""

from functools import partial

import numpy as np
import polars as pl

from credcore.answers import Answer, as_it_is, setting
from credcore.book.covering import CONTRACT
from credcore.book.history import History, last_year_rows
from credcore.book.policy_terms import PolicyTerms, row_terms
from credcore.book.tables import NUMBER
from credcore.checks import ALL, NONE, Checklist, Findings
from credcore.checks.policy_terms import Termed
from credcore.errors import listed
from credcore.rating.fit import CoverFit

CLEAR = 3.5  # standard errors
MOVED = 1.3  # times the cost at the expiring terms

INCLUDED_TERMS = Checklist[Termed]()


@INCLUDED_TERMS
def premium_includes_terms(termed: Termed) -> Findings:
    is_unset = termed.config.experience.rates_include_terms is None
    if is_unset and termed.rated.data.history.policy_terms.included_in == "exposure":
        yield (
            f'The exposure "{termed.config.policies.exposure}" is taken as a premium that allows for its '
            "row's terms, as does a new one in the renewals. If it is the premium for standard "
            "terms, set rates_include_terms = false in [experience].",
            NONE,
        )


@INCLUDED_TERMS
def terms_in_rates(termed: Termed) -> Findings:
    """Ask whether a rate or a premium allows for the terms, if the losses still fall with the layer."""
    rated, config = termed.rated, termed.config
    if (
        config.experience.rates_include_terms is not None
        or not rated.data.history.policy_terms.included_in
    ):
        return
    rows = pl.concat(rated.adjusted.partitions.map(partial(_against_cost, rated.fit))).filter(
        pl.col("expected") > 0
    )
    expected, actual, cost = (
        column.to_numpy() for column in rows["expected", "actual", "log_cost"]
    )
    if actual.sum() <= 0 or not np.ptp(cost) > 0:
        return
    # Actual over expected losses has a slope in the log of the cost: 0 if the terms are allowed for, else 1.
    cost = cost - np.average(cost, weights=expected)
    expected = expected * actual.sum() / expected.sum()
    scores = np.bincount(rows["contract_key"].rank("dense").to_numpy(), cost * (actual - expected))
    slope = scores.sum() / (expected @ cost**2)
    # Among few contracts, the scores' own scatter may lack the large claims that chance has left out.
    dispersion = np.sum((actual - expected) ** 2) / expected.sum()
    error = max(float(np.linalg.norm(scores)), np.sqrt(dispersion * expected @ cost**2))
    if slope > 0.5 and scores.sum() > CLEAR * error:
        name = config.prior.column or config.policies.exposure
        yield (
            f'Does "{name}" allow for each row\'s deductible and policy limit? The run assumes so. But '
            "the rows with less cover have had far fewer losses than it suggests.",
            ALL,
            setting("experience", rates_include_terms=False),
            as_it_is("experience", rates_include_terms=True),
        )


@INCLUDED_TERMS
def rate_for_old_terms(termed: Termed) -> Findings:
    """Ask about a renewal whose cover has changed, while its rate or premium moved only as others did."""
    rated, history = termed.rated, termed.rated.data.history
    if not (history.policy_terms.included_in and history.terms.from_file):
        return
    moves = pl.concat(
        rated.data.history.partitions.map(partial(_moves, rated.fit, history.policy_terms))
    )
    value, cost = pl.col("value").log(), pl.col("cost").log()
    usual = value.filter(cost.abs() < 1e-9).median().fill_null(0)
    has_moved = cost.abs() > np.log(MOVED)
    is_stale = has_moved & ((value - usual).abs() < cost.abs() / 10) & (value.abs() > 1e-3)
    # Where most have followed their terms, the others only show a curve unlike this one.
    if ids := termed.ids(moves.filter(is_stale, 2 * is_stale.sum() > has_moved.sum())):
        name = (
            termed.config.prior.column
            if history.policy_terms.included_in == "column"
            else termed.config.policies.exposure
        )
        action = f'give "{name}" at the new terms, or leave it as it was for the expiring ones'
        yield (
            f'Is the new "{name}" of {listed(ids, most=3)} for the new terms? The run assumes so, but it '
            "has hardly moved with their cost.",
            NONE,
            Answer(action=action, contracts=ids),
        )


def _moves(fit: CoverFit, settings: PolicyTerms, history: History) -> pl.DataFrame:
    """Return each contract's rate or premium, and the cost that it includes, over those of its last year."""
    assert fit.adjustment.layers
    exposure, sums = pl.col("exposure"), []
    for rows in (history.renewals, last_year_rows(history.rows)):
        value = exposure.sum()
        if settings.included_in == "column":
            rows = rows.with_columns(
                rate=row_terms(history, rows, NUMBER.format(settings.column)).to_series()
            )
            value = (exposure * pl.col("rate")).sum() / value
        rows = rows.with_columns(cost=fit.adjustment.layers.included(row_terms(history, rows)))
        sums.append(
            rows.group_by(CONTRACT).agg(
                value=value, cost=(exposure * pl.col("cost")).sum() / exposure.sum()
            )
        )
    both = sums[0].join(sums[1], on=CONTRACT)
    return both.select(
        *CONTRACT, *(pl.col(name) / pl.col(f"{name}_right") for name in ("value", "cost"))
    ).drop_nans()


def _against_cost(fit: CoverFit, history: History) -> pl.DataFrame:
    basis, layers = fit.legs[0].basis, fit.adjustment.layers
    assert layers
    rows = basis.seen(fit.adjustment, history).rows
    rates = basis.prior.rates(history)[rows["profile"].to_numpy()] if basis.prior else 1.0
    log_cost = np.log(layers.included(row_terms(history, rows)))
    return rows.select(
        *CONTRACT,
        expected=pl.col(basis.leg.weight) * rates,
        actual=basis.leg.loss,
        log_cost=log_cost,
    )
