"""Rules about the curve of claim sizes: whether it can price the terms that it is asked for."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from credcore.answers import Answer
from credcore.book.covering import CONTRACT
from credcore.book.curve import LEAST_IN_TAIL, REACH
from credcore.book.history import History
from credcore.book.layers import Layers
from credcore.book.policy_terms import has_terms, row_terms
from credcore.checks import HELD, SOME, Checklist, Findings, figure, is_beyond, times
from credcore.config import TERMS
from credcore.errors import counted, listed
from credcore.panel import Flags
from credcore.rating.prices import RatedCover

POOLED = 0.1  # of the claims, in rows that stand for several
FAR_OFF = 1.5  # times the losses
LEFT_OUT, SEVERAL = 0.05, 3  # of the losses, in so many claims, above the end of a given curve

LAYERS = Checklist[RatedCover]()
GIVE_A_CURVE = "give limited means as curve in [experience]"


def _renewing(history: History) -> pl.DataFrame | None:
    if not has_terms(history):
        return None
    rows = history.renewals.filter("in_force", pl.col("exposure") > 0)
    return rows.select(CONTRACT).hstack(row_terms(history, rows))


def renewing_terms(rated: RatedCover) -> pl.DataFrame | None:
    frames = [own for own in rated.adjusted.partitions.map(_renewing) if own is not None]
    return pl.concat(frames) if frames else None


def in_words(terms: pl.DataFrame) -> str:
    """Describe the terms of the first row."""
    deductible, limit = terms[TERMS].row(0)
    most = f"a policy limit of {limit:,.10g}" if limit < np.inf else "no policy limit"
    return f"a deductible of {deductible:,.10g} and {most}"


def outside_the_curve(rated: RatedCover) -> Iterator[str]:
    """Yield a sentence on the renewals whose terms the curve cannot price, if there are any."""
    layers, terms = rated.fit.adjustment.layers, renewing_terms(rated)
    if terms is None or not (layers and (curve := layers.curve)):
        return
    deductible, limit = map(pl.col, TERMS)
    most = REACH * (layers.highest_limit or np.inf) if curve.claims else curve.end
    if layers.excess_load is not None and layers.cap and layers.cap <= most:
        most = np.inf  # The load prices all that lies above the cap.
    is_beyond = (limit > most) & (limit.is_finite() | bool(curve.claims))
    if (
        odd := terms.filter((deductible < curve.lowest) | (deductible >= curve.end) | is_beyond)
    ).height:
        first, *others = map(rated.id_of, odd["contract_key"].unique(maintain_order=True).head(4))
        source = "The claims show only the cost of" if curve.claims else "The given curve has only"
        known = f"deductibles from {curve.lowest:,.10g} to under {curve.end:,.0f}"
        known += f", and policy limits up to {most:,.10g}" * (most < np.inf)
        also = f" The terms of {listed(others)} cannot be priced either." * bool(others)
        yield f'"{first}" cannot be priced at {in_words(odd)}. {source} {known}.{also}'


@LAYERS
def terms_outside_curve(rated: RatedCover) -> Findings:
    for said in outside_the_curve(rated):
        yield said, HELD, Answer(action=f"correct those terms, or {GIVE_A_CURVE} that reach them")


@LAYERS
def curve_too_short(rated: RatedCover) -> Findings:
    """Ask about a given curve that ends within the layers of the experience."""
    layers, terms = rated.fit.adjustment.layers, renewing_terms(rated)
    if terms is None or not (layers and (curve := layers.curve)) or curve.claims:
        return
    total, above, claims, deductible = np.array(
        rated.data.history.partitions.map(partial(_beyond, curve.end))
    ).T
    is_loaded = (
        bool(layers.cap)
        and layers.excess_load is None
        and (terms["policy_limit"] > layers.cap).any()
    )
    # One risk's own large claims say little about a curve.
    is_shown = claims.sum() >= SEVERAL and above.sum() > LEFT_OUT * total.sum()
    is_shown &= not rated.data.history.is_one_risk
    if deductible.max() >= curve.end or (
        is_loaded and (is_shown or curve.end <= (layers.cap or 0))
    ):
        yield (
            f"What do claims above {figure(curve.end)} cost? The given curve ends there, so they cost "
            f"nothing. But the policies cover them, and they are {above.sum() / (total.sum() or 1):.0%} of "
            "the losses.",
            HELD,
            Answer(action="extend curve in [experience] to the largest claim that can be paid"),
        )


def _beyond(end: float, history: History) -> list[float]:
    """Return the total loss, its part above `end`, the number of such claims, and the highest deductible."""
    highest = (
        row_terms(history, history.rows)["deductible"].to_numpy().max(initial=0)
        if has_terms(history)
        else 0
    )
    if history.claims is None:
        return [0, 0, 0, highest]
    paid = pl.col("amount").clip(0)
    above = (paid + pl.coalesce("^deductible$", pl.lit(0.0)) - end).clip(0)
    sums = history.claims.select(total=paid.sum(), above=above.sum(), claims=(above > 0).sum())
    return [*sums.row(0), highest]


def are_extrapolated(layers: Layers, terms: pl.DataFrame) -> Flags:
    """Return which of these terms lie above all those of the experience, or above all its claims."""
    deductible, limit = terms[TERMS].to_numpy().T
    if not ((curve := layers.curve) and curve.claims):
        return np.zeros(terms.height, bool)
    # Claims that pile up at their largest size have met a policy limit that is not mapped.
    is_hidden = (limit > (curve.pile_up or np.inf)) & np.isfinite(limit)
    is_hidden &= "policy_limit" not in layers.in_use
    largest = max(layers.highest_deductible, max(curve.observed, default=np.inf))
    return np.asarray(
        (limit > (layers.highest_limit or np.inf)) | is_hidden | (deductible > largest)
    )


@LAYERS
def terms_extrapolated(rated: RatedCover) -> Findings:
    layers, terms = rated.fit.adjustment.layers, renewing_terms(rated)
    if (
        layers
        and terms is not None
        and (odd := terms.filter(are_extrapolated(layers, terms))).height
    ):
        ids = map(rated.id_of, odd["contract_key"].unique(maintain_order=True).head(3))
        yield (
            f"The terms of {listed(ids)} lie above those of the experience, as with {in_words(odd)}. "
            "Their cost is an extrapolation of the curve.",
            rated.share_of(rated.in_force.join(odd, on=CONTRACT, how="semi")),
        )


def too_few_claims(rated: RatedCover) -> Iterator[str]:
    """Yield the reason why the claims cannot show what the renewals' terms cost, if there is one."""
    layers, terms, config = rated.fit.adjustment.layers, renewing_terms(rated), rated.data.config
    if not layers or terms is None:
        return
    curve, are_alike = layers.curve, layers.are_all_usual(terms)
    is_netted = config.basis == "ground-up" and "deductible" in layers.in_use
    if layers.pooled > POOLED and (
        is_netted or not (are_alike or isinstance(config.experience.curve, dict))
    ):
        yield f"{layers.pooled:.0%} of the claims come in rows of several, which hide their sizes."
    elif not (are_alike or (curve and (curve.tail or not curve.claims))):
        yield (
            f"The experience has {counted(curve.claims if curve else 0, 'claim')} whose terms are known, and "
            f"a curve needs over {LEAST_IN_TAIL}, of different sizes and below their policy limits."
        )
    elif curve and curve.gap:
        low, high = map(figure, curve.gap)
        yield f"No claim's policy covers the sizes from {low} to {high}, so nothing shows how many end there."


@LAYERS
def thin_curve(rated: RatedCover) -> Findings:
    for cause in too_few_claims(rated):
        yield (
            f"What do the deductibles and policy limits save? {cause}",
            HELD,
            Answer(
                action=f"load more claims, each in its own row and with its unit, or {GIVE_A_CURVE}"
            ),
            Answer(action="set cap and excess_load, if only policy limits above that cap differ"),
        )


@LAYERS
def curve_unlike_losses(rated: RatedCover) -> Findings:
    adjustment, layers = rated.fit.adjustment, rated.fit.adjustment.layers
    if not (layers and layers.cap) or rated.data.history.is_one_risk:
        return
    capped = rated.adjusted.totals["amount"] / adjustment.spread
    if capped > 0 and is_beyond(
        ratio := layers.load * capped / (capped + adjustment.excess), FAR_OFF
    ):
        yield (
            f"With the charge for losses above the cap, the experience costs {times(ratio)} what its claims "
            f"did. They have {figure(adjustment.excess)} above the cap. A few large claims, or the lack of "
            "them, may explain that. Compare the curve with the claims in the report.",
            SOME,
        )
