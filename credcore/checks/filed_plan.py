"""Rules about the inputs of a filed plan, which one risk cannot do without."""

from credcore.answers import Answer, as_it_is
from credcore.checks import ALL, HELD, Checklist, Findings, figure
from credcore.checks.layers import GIVE_A_CURVE
from credcore.rating.layering import lacks_load
from credcore.rating.prices import RatedCover

NEARLY_FULL = 0.999  # credibility

FILED_PLAN = Checklist[RatedCover]()


@FILED_PLAN
def load_not_set(rated: RatedCover) -> Findings:
    config, adjustment = rated.data.config, rated.fit.adjustment
    matters = config.prior.column or adjustment.excess > 0
    if adjustment.cap and matters and lacks_load(rated.data.history, config.experience):
        curve = f", or {GIVE_A_CURVE}" * config.has_claim_sizes
        yield (
            f"What do losses above the cap of {figure(adjustment.cap)} cost? There is only one risk, and its "
            "own large claims are too few to show that.",
            HELD,
            Answer(
                action=f"set excess_load in [experience], as a share of the capped losses{curve}"
            ),
            as_it_is("experience", excess_load=0),
        )


@FILED_PLAN
def credibility_not_set(rated: RatedCover) -> Findings:
    model = rated.plan.model
    is_given = model.settings.keys() & {"credibility_constant", "between_variance"}
    has_own_rule = model.name in ("limited-fluctuation", "bayes")
    if (
        rated.data.config.prior.column
        and rated.data.history.is_one_risk
        and not (is_given or has_own_rule)
    ):
        named = 'name = "buhlmann-straub" and ' * (model.name != "buhlmann-straub")
        action = f"set {named}credibility_constant in [model], the expected losses that earn 50% credibility"
        yield (
            "How much should the risk's own losses count against its manual rate? With one risk, the "
            "data cannot show its credibility.",
            HELD,
            Answer(action=action),
        )


@FILED_PLAN
def doubtful_credibility(rated: RatedCover) -> Findings:
    constant = rated.plan.model.settings.get("credibility_constant")
    given = rated.rates.table["credibility"].filter(rated.rates.table["credibility"] > 0)
    if constant and len(given) and ((given > NEARLY_FULL).all() or (given < 1 - NEARLY_FULL).all()):
        volume = "expected losses" if rated.data.config.prior.columns else "exposure"
        volume = "years" if rated.plan.model.name == "buhlmann" else volume
        yield (
            f"Is credibility_constant = {constant:,.10g} in {volume}? It is the volume that earns 50% "
            f"credibility, and it gives every contract {given[0]:.0%}.",
            HELD,
            Answer(action="correct its unit"),
        )


@FILED_PLAN
def bounds_move_total(rated: RatedCover) -> Findings:
    if (bounds := rated.fit.bounds) and bounds.shortfall and not rated.data.history.is_one_risk:
        side = "below" if bounds.shortfall > 0 else "above"
        yield (
            "No factor can keep the total within min_modifier and max_modifier. The bounds are kept, and "
            f"the pure premium is {abs(bounds.shortfall):,.2f} {side} what the rates call for. Check the "
            "level of the prior.",
            min(abs(bounds.shortfall) / (rated.total or 1), ALL),
        )
