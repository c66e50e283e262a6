"""Rules about the cap on claims: why none could be chosen, and what one would do."""

from dataclasses import replace

import numpy as np

from credcore.book.adjustment import Adjusted, adjust_experience
from credcore.book.cap import LEAST_CLAIMS, PERCENTILE
from credcore.checks import NONE, SOME, Checklist, Findings, figure
from credcore.errors import InputError, counted
from credcore.models.book import contract_means, gather
from credcore.models.buhlmann import BuhlmannStraub, Linear
from credcore.models.levels import credibility
from credcore.rating.prices import RatedCover
from credcore.rating.rating import RatingBasis

WORTH_A_NOTE = 0.05  # of the losses, above the cap

LARGE_CLAIMS = Checklist[RatedCover]()


def _prices_amounts(rated: RatedCover) -> bool:
    return rated.fit.legs[-1].basis.leg.loss == "amount"


@LARGE_CLAIMS
def cap_not_chosen(rated: RatedCover) -> Findings:
    config, adjustment = rated.data.config, rated.fit.adjustment
    if config.experience.cap != "auto" or adjustment.cap or not _prices_amounts(rated):
        return
    cause = "it needs the single claims of a [claims] file"
    if config.has_claim_sizes:
        claims = adjustment.chosen_cap(rated.data.history.partitions).claims
        cause = (
            f"the experience has {counted(claims, 'claim')}, and it needs at least {LEAST_CLAIMS}"
        )
    yield (
        f'cap = "auto" cannot choose a cap: {cause}. No claim is capped. If large claims may sway '
        "the rates, give cap as an amount.",
        SOME,
    )


@LARGE_CLAIMS
def uncapped(rated: RatedCover) -> Findings:
    config, history = rated.data.config, rated.data.history
    if config.experience.cap or not (config.has_claim_sizes and _prices_amounts(rated)):
        return
    cap, claims, above = rated.fit.adjustment.chosen_cap(history.partitions)
    if not (cap and above):
        return
    try:
        capped = adjust_experience(history, config.experience.model_copy(update={"cap": cap}))
    except InputError:  # Recoveries leave nothing to spread the excess over.
        return
    if (share := 1 - 1 / capped.adjustment.spread) < WORTH_A_NOTE:
        return
    basis, effect = replace(rated.fit.legs[-1].basis, levels=()), ""
    now, then = (_usual_credibility(basis, own) for own in (rated.adjusted, capped))
    if now is not None and then is not None:
        effect = f" Bühlmann–Straub's mean credibility would go from {now:.0%} to {then:.0%}."
    yield (
        f'Claims are not capped. cap = "auto" in [experience] would cap the largest {above:,.0f} of '
        f"{claims:,.0f} at {figure(cap)}, their {100 * PERCENTILE:g}th percentile, and spread "
        f"{share:.0%} of the losses over the book.{effect} "
        "`credcore compare --set experience.cap=none,auto --backtest` scores both.",
        NONE,
    )


def _usual_credibility(basis: RatingBasis, adjusted: Adjusted) -> float | None:
    """Return the mean credibility under Bühlmann–Straub, by weight, or None if it cannot be estimated."""
    book = basis.book(adjusted)
    try:
        found = BuhlmannStraub().learn(book)
    except InputError:
        return None
    if not isinstance(found, Linear):
        return None
    weight = gather(book, contract_means).weight
    return float(np.average(credibility(weight, found.within, found.between), weights=weight))
