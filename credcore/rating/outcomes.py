"""Comparing a year's rates with its losses by group, and testing whether chance explains a gap."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from credcore.book.segments import Segments
from credcore.rating.chance import by_chance
from credcore.rating.expected import PricedCover, year_rows

# The chance that a sound book is warned of: for its total, and for any of its segments.
FALSE_ALARM = 0.03
MEASURES = ("claims", "capped", "amount")

_CELL = ("cover", "level", "contract_key")


def outcomes(
    covers: Sequence[PricedCover], segments: Sequence[Segments]
) -> tuple[pl.DataFrame, str]:
    """Return a row for the book and each cover, decile, quintile and segment, and their unit.

    The unit is "claims" if all rates are frequencies, and otherwise "amount".
    """
    tables, pasts = zip(*(year_rows(cover, segments) for cover in covers), strict=True)
    measures = [m for m in MEASURES if all(f"expected_{m}" in table for table in tables)]
    measures = [m for m in measures if m != "capped" or any(cover.cap for cover in covers)]
    unit = "claims" if all(cover.target == "frequency" for cover in covers) else measures[-1]
    rows = pl.concat((_with_ranks(table, unit) for table in tables), how="diagonal_relaxed")
    if rows.is_empty():
        return rows, unit
    # A cost forecasts no number of claims, but a drift shows in that long before it does in amounts.
    by_past = (
        "claims" not in measures
        and all("claims" in t for t in tables)
        and all(c.target != "severity" for c in covers)
    )
    past = pl.concat(pasts, how="diagonal_relaxed")
    groupings = [
        ("all", None, pl.lit("all")),
        *[("cover", None, pl.col("cover"))] * (covers[0].name is not None),
        ("decile", None, pl.col("decile")),
        ("modifier", None, pl.col("quintile")),
        *(("attribute", own.attribute, pl.col(f"level {n}")) for n, own in enumerate(segments)),
    ]
    groups = []
    for kind, attribute, level in groupings:
        cells, own = _cells(rows.with_columns(level=level)), measures
        if by_past and kind not in ("decile", "modifier"):  # Those are chosen by that same past.
            cells, own = (
                _at_past_frequency(cells, past.with_columns(level=level)),
                ["claims", *measures],
            )
        groups.append(
            _totals(cells, own, unit).with_columns(
                kind=pl.lit(kind), attribute=pl.lit(attribute, pl.String)
            )
        )
    return _judged(pl.concat(groups, how="diagonal"), unit, by_past), unit


def _with_ranks(rows: pl.DataFrame, unit: str) -> pl.DataFrame:
    """Add each row's decile of the rate and quintile of the modifier. Equal values stay together."""
    modifier = (rows["rate"] / rows["prior_rate"]).fill_nan(1)
    return rows.with_columns(
        decile=_bands(rows["rate"], rows["exposure"], 10),
        quintile=_bands(modifier, rows[f"prior_{unit}"], 5),
    )


def _bands(values: pl.Series, weights: pl.Series, count: int) -> pl.Series:
    _, rank = np.unique(values.cast(pl.Float32).to_numpy(), return_inverse=True)
    weight = np.bincount(rank, weights.to_numpy())
    position = (np.cumsum(weight) - weight / 2) / (weight.sum() or 1)
    return pl.Series(np.minimum(position * count, count - 1).astype(np.int64)[rank] + 1)


def _cells(rows: pl.DataFrame) -> pl.DataFrame:
    sums = pl.col("^(exposure|claims|capped|amount|(expected|prior|squares|divisor)_.*)$").sum()
    constants = pl.col("^(rate_error|credibility|share_of_past|development_.*)$").first()
    return rows.group_by(_CELL, maintain_order=True).agg(sums, constants)


def _at_past_frequency(cells: pl.DataFrame, past: pl.DataFrame) -> pl.DataFrame:
    """Calculate expected claims from the past frequency of each contract, its level or its cover."""
    before = past.group_by(_CELL).agg(
        past_claims=pl.sum("claims"), past_exposure=pl.sum("exposure")
    )
    cells = cells.join(before, on=_CELL, how="left", nulls_equal=True, maintain_order="left")
    claims, exposure = pl.col("past_claims"), pl.col("past_exposure")
    usual = claims.sum() / exposure.sum()
    choices = claims / exposure, usual.over("cover", "level"), usual.over("cover")
    frequency = pl.coalesce(*(choice.fill_nan(None) for choice in choices), 0.0)
    return cells.with_columns(
        expected_claims=frequency * pl.col("exposure"),
        own_share_of_past=(pl.col("exposure") / exposure).fill_null(0).fill_nan(0).clip(0, 100),
    )


def _variance(measure: str, is_by_past: bool) -> pl.Expr:
    """Return the variance of a group's actual less expected, which is the larger of these two.

        implied = dispersion × Σ expected × (development + r × (1 − credibility)) + Σ (expected × rate_error)²
        scatter = (1 + r) × Σ (actual − expected × the group's ratio)²

    r is the year's volume over that of the years that the rates rest on. The dispersion, or variance
    per unit of loss, is the larger of the cover's and the group's own, since any one estimate may
    have missed the large claims.
    """
    actual, expected, r = pl.col(measure), pl.col(f"expected_{measure}"), pl.col("share_of_past")
    of_group = (pl.sum(f"squares_{measure}") / pl.sum(f"divisor_{measure}")).fill_nan(0)
    dispersion = pl.max_horizontal(pl.first(f"dispersion_{measure}"), of_group)
    of_the_level, of_the_rates = (
        r * (1 - pl.col("credibility").fill_null(0).clip(0, 1)),
        pl.col("rate_error"),
    )
    if is_by_past:
        of_the_level, of_the_rates = pl.col("own_share_of_past"), pl.lit(0.0)
    volume = (expected * (pl.col(f"development_{measure}").clip(1) + of_the_level)).sum()
    scatter = ((actual - expected * actual.sum() / expected.sum()) ** 2).sum().fill_nan(0)
    return pl.max_horizontal(
        dispersion * volume + ((expected * of_the_rates) ** 2).sum(),
        scatter * (1 if is_by_past else 1 + r.first()),
    )


def _dispersion(measure: str) -> pl.Expr:
    """Return a cover's variance per unit of loss, from its past or, if it has none, from this year."""
    actual, squares, divisor = (pl.col(f"{kind}{measure}") for kind in ("", "squares_", "divisor_"))
    of_the_past = pl.when(divisor.sum() > 0).then(squares.sum() / divisor.sum())
    found = of_the_past.otherwise((actual**2).sum() / actual.abs().sum()).over("cover")
    return found.fill_nan(0).clip(1.0 if measure == "claims" else 0.0)


def _totals(cells: pl.DataFrame, measures: list[str], unit: str) -> pl.DataFrame:
    cells = cells.with_columns(**{f"dispersion_{m}": _dispersion(m) for m in measures})
    figures = dict.fromkeys(
        [
            "exposure",
            *["claims"] * ("claims" in cells),
            *measures,
            *(f"expected_{m}" for m in measures),
        ]
    )
    by_cover = cells.group_by("cover", "level", maintain_order=True).agg(
        pl.col(list(figures)).sum(),
        expected_at_prior=pl.sum(f"prior_{unit}"),
        **{
            f"variance_{m}": _variance(m, m == "claims" and "own_share_of_past" in cells)
            for m in measures
        },
    )
    by_contract = cells.group_by("level", "contract_key").agg(pl.sum(unit))
    counts = by_contract.group_by("level").agg(contracts=pl.len(), largest=pl.max(unit))
    totals = by_cover.drop("cover").group_by("level").sum()
    return totals.join(counts, on="level").sort("level").cast({"level": pl.String})


def _judged(table: pl.DataFrame, unit: str, by_past: bool) -> pl.DataFrame:
    """Mark the groups that missed. The chance of a false alarm is shared among the tests (Bonferroni)."""
    measures = [m for m in MEASURES if f"variance_{m}" in table]
    is_total, is_segment = table["kind"] == "all", table["kind"].is_in(["cover", "attribute"])
    tests = np.where(is_total, 1, max(int(is_segment.sum()), 1)) * len(measures)
    chances = {
        m: by_chance(*(table[f"{kind}{m}"].to_numpy() for kind in ("", "expected_", "variance_")))
        for m in measures
    }
    ratios = {
        m: (table[m] / table[f"expected_{m}"]).set(table[f"expected_{m}"].fill_null(0) <= 0, None)
        for m in measures
    }
    is_beyond = {
        m: pl.Series(chances[m].p_value < FALSE_ALARM / tests) & (is_total | is_segment)
        for m in measures
    }
    if by_past:  # The rates may have allowed for the change, so the money must move with the count.
        in_money = ratios.get("capped", ratios[unit])
        is_beyond["claims"] &= ((in_money - 1) / (ratios["claims"] - 1) > 1 / 3).fill_null(False)
    in_order = dict.fromkeys([unit, *reversed(measures)])
    figures = [f"{kind}{measure}" for measure in MEASURES for kind in ("", "expected_")]
    nothing = pl.lit(None, pl.Float64)
    return table.select(
        *("kind", "attribute", "level", "contracts", "exposure"),
        *(pl.coalesce(f"^{name}$", nothing).alias(name) for name in figures),
        "largest",
        "expected_at_prior",
        actual=unit,
        expected=f"expected_{unit}",
        se=pl.col(f"variance_{unit}").sqrt(),
        ratio=ratios[unit],
        low=chances[unit].low,
        high=chances[unit].high,
        capped_low=chances["capped"].low if "capped" in chances else nothing,
        capped_high=chances["capped"].high if "capped" in chances else nothing,
        missed=pl.coalesce(pl.when(is_beyond[m]).then(pl.lit(m)) for m in in_order),
    ).fill_nan(None)
