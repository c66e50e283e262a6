"""Rules about the deductibles and policy limits that the files give, and about the claims under them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from credcore.answers import Answer, as_it_is, setting
from credcore.book.covering import CONTRACT
from credcore.book.history import History, last_year_rows
from credcore.book.policy_terms import PolicyTerms, row_terms
from credcore.book.tables import CATEGORY, NUMBER
from credcore.checks import ALL, HELD, NONE, Checklist, Findings, figure, is_beyond, times
from credcore.checks.layers import in_words
from credcore.config import TERMS, Config
from credcore.errors import counted, listed
from credcore.rating.fit import CoverFit
from credcore.rating.prices import RatedCover

MANY_VALUES = (
    50  # A column with more is a size, such as the sum insured, and not a choice of terms.
)
MATERIAL = 0.01  # of the losses
SEVERAL, MANY = 3, 20  # claims, and different sizes
TINY = 1e-3  # of the median claim
JUMP, COLLAPSE = 4, 20  # times the cost at the expiring terms: of the book, and of one contract
CLEAR = 3.5  # standard errors
MOVED = 1.3  # times the cost at the expiring terms
SLIVER = 0.1  # of the ground-up losses
KEEP_ONE = (
    "keep one row, and compare options with `credcore quote --deductible 1000,5000`; or map unit in "
    "[policies], to tell the things apart"
)
_DEDUCTIBLE, _LIMIT = map(pl.col, TERMS)


@dataclass(frozen=True)
class Termed:
    """A rated cover whose config maps a deductible or a policy limit."""

    rated: RatedCover

    @property
    def config(self) -> Config:
        return self.rated.data.config

    def gathered(self, work: Callable[[History], pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(self.rated.data.history.partitions.map(work))

    def ids(self, rows: pl.DataFrame) -> list[str]:
        """Return the ids of these rows' contracts, if they are in force."""
        table = self.rated.rates.table.filter("in_force").join(rows, on=CONTRACT, how="semi")
        return table["contract"].sort().to_list()

    @cached_property
    def past(self) -> pl.DataFrame:
        """The distinct terms of the experience."""
        return self.gathered(_past).unique().sort(TERMS)

    @cached_property
    def claims(self) -> pl.DataFrame | None:
        return self.gathered(_claims) if self.config.has_claim_sizes else None


def _past(history: History) -> pl.DataFrame:
    return row_terms(history, history.rows).unique()


def _claims(history: History) -> pl.DataFrame:
    assert history.claims is not None
    claims = history.claims.select(*CONTRACT, *TERMS, "amount", "unlimited", "is_uncertain")
    return claims.join(history.contracts, on=CONTRACT, maintain_order="left")


def _owners(claims: pl.DataFrame) -> list[str]:
    return claims["contract"].unique().sort().to_list()


POLICY_TERMS = Checklist[Termed]()


@POLICY_TERMS
def terms_not_rated(termed: Termed) -> Findings:
    for name in termed.rated.plan.unrated:
        term = termed.config.term_columns[name]
        yield (
            f'[prior] does not rate on "{name}", since that is the {term}, which the curve prices.',
            NONE,
        )


@POLICY_TERMS
def size_as_terms(termed: Termed) -> Findings:
    for name in termed.rated.plan.unrated:
        term = termed.config.term_columns[name]
        if (values := termed.past[term].n_unique()) > MANY_VALUES:
            yield (
                f'Does "{name}" also measure the size of a risk? It has {values:,} values, and [prior] names '
                f"it. But as the {term} it is priced by the curve alone, which gives no more claims to a "
                "larger risk.",
                HELD,
                Answer(
                    action="name a copy of the column in [prior] instead, or take it out of [prior]"
                ),
            )


@POLICY_TERMS
def empty_terms(termed: Termed) -> Findings:
    """Ask about a contract that has a term in some rows, and an empty cell in others."""
    for term in TERMS:
        column = getattr(termed.config.policies, term)
        if isinstance(column, str) and (
            ids := termed.ids(termed.gathered(partial(_half_empty, term, column)))
        ):
            none = "0" if term == "deductible" else '"unlimited"'
            yield (
                f'Does an empty "{column}" mean that there is no {term}? It is read so. But other rows of '
                f"{listed(ids, most=3)} have one.",
                NONE,
                Answer(
                    action=f"fill in those cells, with {none} where there is none", contracts=ids
                ),
            )


def _half_empty(term: str, column: str, history: History) -> pl.DataFrame:
    cell, value = row_terms(history, history.rows, NUMBER.format(column), term)
    rows = history.rows.select(pl.col("^(contract_key|unit_key)$"))
    flags = rows.with_columns(is_empty=cell.is_nan(), has_one=value.is_finite() & (value > 0))
    return (
        flags.group_by(rows.columns)
        .agg(pl.all().any())
        .filter("is_empty", "has_one")
        .select(CONTRACT)
    )


@POLICY_TERMS
def doubtful_terms(termed: Termed) -> Findings:
    """Ask about terms that seem to be shares, or in another unit, or in each other's column."""
    action, rated = "correct their unit, or their columns", termed.rated
    moved = (
        rated.rates.table.filter("in_force")
        .select(*CONTRACT, "on_terms")
        .join(rated.in_force, on=CONTRACT)
    )
    change = rated.total / (float((moved["pure"] / moved["on_terms"]).sum()) or 1)
    if rated.total and is_beyond(change, JUMP):
        yield (
            f"Are the renewals' terms right? They cost {times(change)} the expiring ones.",
            HELD,
            Answer(action=action),
        )
    elif ids := termed.ids(moved.filter(~pl.col("on_terms").is_between(1 / COLLAPSE, COLLAPSE))):
        said = f"Are the new terms of {listed(ids, most=3)} right? They cost next to nothing, or far more."
        expiring = moved.filter(pl.col("on_terms") < 1 / COLLAPSE).select(
            pl.col("pure") / pl.col("on_terms")
        )
        yield (
            said,
            min(float(expiring.to_series().sum()) / (rated.total or 1), ALL),
            Answer(action=action, contracts=ids),
        )
    if (claims := termed.claims) is None or not (
        claims := claims.filter(pl.col("unlimited") > 0)
    ).height:
        return
    typical = float(np.median(claims["unlimited"].to_numpy()))
    if (tiny := termed.past.filter(_DEDUCTIBLE > 0, min(TINY * typical, 50) > _DEDUCTIBLE)).height:
        said = f"Is {tiny['deductible'][0]:g} a deductible in money? The median claim is {figure(typical)}."
        yield (
            said,
            HELD,
            Answer(action="write each deductible as an amount, in the unit of the claims"),
        )
    elif (paid := float(claims["amount"].sum()) / float(claims["unlimited"].sum())) < SLIVER and (
        claims["amount"] < claims["unlimited"]
    ).sum() > claims.height / 2:
        said = f"Is {in_words(termed.past)} right? The limits leave {paid:.1%} of the losses."
        yield said, HELD, Answer(action=action)


@POLICY_TERMS
def doubtful_basis(termed: Termed) -> Findings:
    """Ask if the claims contradict the stated basis, or show a policy limit that includes the deductible."""
    if (claims := termed.claims) is None or not (
        claims := claims.filter(_DEDUCTIBLE > 0, ~pl.col("is_uncertain"))
    ).height:
        return
    is_net, gap = (
        termed.config.basis == "net",
        (pl.col("unlimited") - _LIMIT + _DEDUCTIBLE).round(2),
    )
    other = setting("claims", basis="ground-up" if is_net else "net")
    paid = pl.col("unlimited")
    piled, is_varied = claims.filter(gap == 0).height, claims["unlimited"].n_unique() >= MANY
    just_above = claims.filter(paid.is_between(_DEDUCTIBLE, 2 * _DEDUCTIBLE))[
        "unlimited"
    ].n_unique()
    if piled >= SEVERAL and is_varied and claims.filter(gap > 0).is_empty():
        subtract = Answer(
            action="take the deductible off each policy limit, if the limit includes it"
        )
        at = "their policy limit" + " less their deductible" * is_net
        yield (
            f"Why do {piled:,} claims stop at {at}? None is larger.",
            HELD,
            subtract,
            *[other] * (not is_net),
        )
    elif is_net and just_above >= MANY and claims.filter(paid < _DEDUCTIBLE).is_empty():
        yield (
            "Are the amounts net? Many lie just above their deductible, and none below it.",
            ALL,
            other,
        )


@POLICY_TERMS
def claims_above_limit(termed: Termed) -> Findings:
    """A net amount cannot exceed its policy limit, unless costs are paid on top of that."""
    if (claims := termed.claims) is None or termed.config.basis != "net":
        return
    cut = (claims["unlimited"] - claims["amount"]).round(2)
    if (share := float(cut.sum()) / (float(claims["unlimited"].abs().sum()) or 1)) > 0:
        answers = [Answer(action="correct the policy limits, or basis in [claims]")] * (
            share > MATERIAL
        )
        over = claims.filter(cut > 0)
        yield (
            f"The amounts are net, but the policy limit is exceeded by {counted(over.height, 'claim')} of "
            f"{listed(_owners(over), most=3)}. They count only up to it, which leaves out {share:.1%} of the "
            "losses.",
            HELD if answers else share,
            *answers,
        )


@POLICY_TERMS
def claim_terms_unknown(termed: Termed) -> Findings:
    if termed.claims is not None and (claims := termed.claims.filter("is_uncertain")).height:
        ids = _owners(claims)
        answer = Answer(action="map the unit, or the date of loss, in [claims]", contracts=ids)
        yield (
            f"{counted(claims.height, 'claim')} of {listed(ids, most=3)} could belong to rows with different "
            "terms. Each gets their mean deductible and highest policy limit, and stays out of the curve.",
            NONE,
            *[answer] * (termed.config.basis != "net"),
        )


def _alternatives(by_terms: Collection[str], history: History) -> pl.DataFrame:
    """Return the renewals of one thing that are listed several times, and differ only in their terms."""
    rows, last = history.renewals, last_year_rows(history.rows)
    unit = rows.select(pl.col("^(contract_key|unit_key)$")).columns
    assert history.profiles is not None
    forms = CATEGORY, NUMBER
    attributes = history.profiles.select(pl.col(f"^{form.format('.*')}$") for form in forms).columns
    others = sorted({*attributes} - {form.format(name) for name in by_terms for form in forms})
    rows = rows.filter(pl.len().over(unit) > 1)
    rows = rows.join(
        last.filter(pl.len().over(unit) > 1), on=unit, how="anti", maintain_order="left"
    )
    rows = rows.hstack(row_terms(history, rows, *TERMS, *others))
    kinds = rows.group_by(*unit, "exposure", *others).agg(kinds=pl.struct(TERMS).n_unique())
    return kinds.filter(pl.col("kinds") > 1).select(CONTRACT)


def listed_as_options(termed: Termed) -> Iterator[tuple[str, list[str]]]:
    """Yield a question about such renewals, and their ids, if there are any."""
    config = termed.config
    by_terms = [
        *config.term_columns,
        *filter(None, [config.prior.column, config.premium.current_rate]),
    ]
    if termed.rated.data.history.terms.from_file and (
        ids := termed.ids(termed.gathered(partial(_alternatives, by_terms)))
    ):
        yield (
            f"Are the rows of {listed(ids, most=3)} options, or separate things to insure? They differ only "
            "in their terms, and would add up to one price.",
            ids,
        )


@POLICY_TERMS
def options_added_up(termed: Termed) -> Findings:
    for said, ids in listed_as_options(termed):
        yield said, NONE, Answer(action=KEEP_ONE, contracts=ids)


@POLICY_TERMS
def premium_includes_terms(termed: Termed) -> Findings:
    is_unset = termed.config.experience.rates_include_terms is None
    if is_unset and termed.rated.data.history.policy_terms.included_in == "exposure":
        yield (
            f'The exposure "{termed.config.policies.exposure}" is taken as a premium that allows for its '
            "row's terms, as does a new one in the renewals. If it is the premium for standard "
            "terms, set rates_include_terms = false in [experience].",
            NONE,
        )


@POLICY_TERMS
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
    # The slope of actual over expected, in the log of the cost, is 0 or 1 under the two readings.
    expected, cost = (
        expected * actual.sum() / expected.sum(),
        cost - np.average(cost, weights=expected),
    )
    scores = np.bincount(rows["contract_key"].rank("dense").to_numpy(), cost * (actual - expected))
    slope = scores.sum() / (expected @ cost**2)
    # Among few contracts, the scores' own scatter may lack the large claims that chance has left out.
    dispersion = np.sum((actual - expected) ** 2) / expected.sum()
    error = max(float(np.linalg.norm(scores)), np.sqrt(dispersion * expected @ cost**2))
    if slope > 0.5 and scores.sum() > CLEAR * error:
        name = config.prior.column or config.policies.exposure
        yield (
            f'Does "{name}" allow for each row\'s deductible and policy limit? It is read so. But '
            "against it, the rows with less cover have had far fewer losses.",
            ALL,
            setting("experience", rates_include_terms=False),
            as_it_is("experience", rates_include_terms=True),
        )


@POLICY_TERMS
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
            f'Is the new "{name}" of {listed(ids, most=3)} for the new terms? It is read so. But it has not '
            "followed them.",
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
