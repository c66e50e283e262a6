"""What the deductible and the policy limit leave to pay of each claim."""

from dataclasses import replace

import polars as pl

from credcore.book.history import History, with_claim_totals
from credcore.book.policy_terms import NO_TERMS, PolicyTerms, has_periods, row_terms
from credcore.compute.frames import LEAST_WEIGHT
from credcore.config import TERMS
from credcore.panel import CONTRACT_YEAR


def with_payments(settings: PolicyTerms, history: History) -> History:
    """Replace each amount by what is paid. Under a deductible, a claim counts only if something is."""
    if not settings.are_mapped or history.claims is None:
        return history
    rows = history.rows.hstack(row_terms(history, history.rows))
    amount, has_deductible = pl.col("amount"), settings.of_past[0] is not None

    def paid(claims: pl.DataFrame, count: str) -> pl.DataFrame:
        claims, number = _under_terms(rows, claims), pl.coalesce(f"^{count}$", pl.lit(1.0))
        deductible, limit = (
            pl.col(name).fill_nan(NO_TERMS[name]) * number.clip(1) for name in TERMS
        )
        net = amount
        if settings.is_ground_up:  # The rounding makes it the very amount that a net file has.
            net = pl.when(amount > 0).then((amount - deductible).round(8).clip(0)).otherwise(amount)
        counted = [(number * (net > 0)).alias(count)] * has_deductible
        is_uncertain = pl.col("deductibles_differ") | (
            pl.col("limits_differ") & (net > pl.col("lowest_limit"))
        )
        return claims.with_columns(
            *counted,
            amount=net.clip(upper_bound=limit),
            unlimited=net,
            is_uncertain=is_uncertain,
            has_own_terms=~(pl.col("deductibles_differ") | pl.col("limits_differ")),
        ).drop("^.*_differ$", "lowest_limit")

    claims, values = paid(history.claims, "count"), history.valuations
    claims = claims.filter((amount != 0) | (not has_deductible))
    if values is not None and "amount" in values:
        values = paid(values, "claims").drop("unlimited", "is_uncertain")
    totals = claims.with_columns(claims=pl.coalesce("^count$", pl.lit(1.0)))
    # The view `panel` has the losses as they were loaded, so a sheet takes them from these two columns.
    rows = with_claim_totals(history.rows, totals).with_columns(
        paid_claims="claims", paid_amount="amount"
    )
    return replace(history, rows=rows, claims=claims, valuations=values)


def _under_terms(rows: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Give each claim the terms of its row, or else of the rows of its period, unit or contract-year.

    If those rows differ, it gets their mean deductible and their highest limit.
    """
    rows = rows.join(claims, on=CONTRACT_YEAR, how="semi", maintain_order="left")
    (deductible, limit), weight = map(pl.col, TERMS), pl.col("exposure").clip(LEAST_WEIGHT)
    differs = deductible.n_unique() > 1
    mean = ((deductible * weight).sum() / weight.sum()).round_sig_figs(9)
    found, unit = [], ["unit_key"] * ("unit_key" in claims)
    levels, asked = [["line"], unit, []], claims
    if has_periods(rows) and "first_day" in claims:
        days = rows["first_day"].drop_nulls().unique().sort()
        period = (
            days[days.search_sorted(claims["first_day"], "right").cast(pl.Int64).clip(1) - 1]
            if len(days)
            else None
        )
        asked = claims.with_columns(
            first_day=pl.when(pl.col("first_day").is_not_null()).then(period)
        )
        levels.insert(1, [*unit, "first_day"])
    for own in levels:
        by = [*CONTRACT_YEAR, *own]
        terms = rows.group_by(by).agg(
            deductible=pl.when(differs).then(mean).otherwise(deductible.first()),
            policy_limit=limit.nan_max(),
            lowest_limit=limit.min(),
            deductibles_differ=differs,
            limits_differ=limit.n_unique() > 1,
        )
        found.append(
            asked.select(by).join(terms, on=by, how="left", maintain_order="left").drop(by)
        )
    return claims.with_columns(
        pl.coalesce(*(own[name] for own in found)) for name in found[0].columns
    )
