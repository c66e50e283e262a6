"""Rules about the cap on claims: why none could be chosen, and what one would do."""

from credcore.book.cap import LEAST_CLAIMS, PERCENTILE
from credcore.checks import NONE, SOME, Checklist, Findings, figure
from credcore.errors import counted
from credcore.rating.prices import RatedCover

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
    cap, claims, above, excess = rated.fit.adjustment.chosen_cap(history.partitions)
    share = excess / (rated.adjusted.totals["amount"] or 1)
    if not (cap and WORTH_A_NOTE <= share < 1):
        return
    yield (
        f'Claims are not capped. cap = "auto" in [experience] would cap the largest {above:,.0f} of '
        f"{claims:,.0f} at {figure(cap)}, their {100 * PERCENTILE:g}th percentile, and spread "
        f"{share:.0%} of the losses over the book. "
        "`credcore compare --set experience.cap=none,auto --backtest` scores both.",
        NONE,
    )
