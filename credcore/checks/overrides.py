"""Rules about the premiums and credits that are set by hand."""

import polars as pl

from credcore.answers import Answer
from credcore.checks import LITTLE, NONE, Checklist, Findings
from credcore.checks.ids import BARE
from credcore.checks.premiums import Priced
from credcore.errors import counted, listed

DIGIT = 5  # times a premium, which is nearer to a slip of 10 than to no slip
_BY_HAND = pl.sum_horizontal(pl.lit(0.0), "^(credit|override)$")

OVERRIDES = Checklist[Priced]()


def _stated(priced: Priced) -> pl.DataFrame | None:
    overrides = priced.premiums.agreed.overrides
    return overrides if overrides is not None and overrides.height else None


@OVERRIDES
def override_unused(priced: Priced) -> Findings:
    if (stated := _stated(priced)) is None:
        return
    if (unused := stated.join(priced.premiums.table, on="contract_key", how="anti")).height:
        meant = unused.select(BARE).to_series().implode()
        twins = priced.premiums.table.filter(BARE.is_in(meant))["contract"].to_list()
        yield (
            f"The run ignores {counted(unused.height, 'override')} for contracts that it does "
            f"not price: {listed(unused.sort('line')['contract'])}.",
            NONE if twins else LITTLE,
            *[Answer(action=f"write {listed(twins)}", contracts=twins)] * bool(twins),
        )


@OVERRIDES
def doubtful_override(priced: Priced) -> Findings:
    """Ask about an override that is far from the premium that it replaces, and from the one charged."""
    if _stated(priced) is None:
        return
    premium, before = pl.col("premium"), pl.col("premium") - _BY_HAND
    rivals = before, pl.coalesce("^current_premium$", before)
    are_far = (~(premium / rival).is_between(1 / DIGIT, DIGIT) for rival in rivals)
    odd = priced.premiums.table.filter("in_force", premium > 0, *are_far)
    odd = odd.select("contract", premium, before=before, gap=_BY_HAND.abs())
    for contract, stated, replaced, _ in odd.sort("gap").tail(1).rows():
        yield (
            f'Does the override of "{contract}" lack a digit, or have one too many? It gives {stated:,.2f}, '
            f"in place of {replaced:,.2f}. This concerns {counted(odd.height, 'override')}.",
            priced.share(float(odd["gap"].sum())),
            Answer(action="correct the override", contracts=odd["contract"].to_list()),
        )


@OVERRIDES
def credit_on_charged(priced: Priced) -> Findings:
    """Ask about a credit that last year's charged premium may include already.

    The change limits rest on that premium. So the answer matters if they have moved the new premium, or if
    the credit takes it outside them.
    """
    table, limits = priced.premiums.table, priced.premiums.limits
    known = priced.premiums.agreed.last_credits
    if priced.context.last_year or known is None or not limits or "credit" not in table:
        return
    is_within = pl.col("premium").is_between(pl.Series(limits.low), pl.Series(limits.high))
    both = table.filter("in_force", pl.col("credit") != 0, (pl.col("limits") != 0) | ~is_within)
    if (both := both.join(known, on="contract_key", how="anti", maintain_order="left")).height:
        yield (
            f"Are the credits of {counted(both.height, 'contract')}, such as {priced.examples(both)}, "
            "new? Their change limits rest on what is charged now. If that already includes a credit, "
            "it is given twice.",
            priced.share(float(both["credit"].abs().sum())),
            Answer(
                action="for each, add a row with last year's credit (0% if none) that expires last year",
                contracts=both["contract"].to_list(),
            ),
        )


@OVERRIDES
def overrides_reused(priced: Priced) -> Findings:
    if (stated := _stated(priced)) is None or not (last_year := priced.context.last_year):
        return
    is_repeated = pl.col("contract_key").is_in(
        stated.filter("is_repeated")["contract_key"].implode()
    )
    if (reused := priced.in_force.filter(is_repeated)).height:
        yield (
            f"{stated['file'][0]} has {counted(reused.height, 'override')} that also applied in "
            f"{last_year.rating_year}, such as that of {priced.examples(reused)}. Check that they still "
            "hold, and write the last year of each in the column expires.",
            max(priced.share(reused.select(_BY_HAND.abs().sum()).item()), LITTLE),
        )
