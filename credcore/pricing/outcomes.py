"""A year's rates against what then happened: actual and expected losses, and their variance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from credcore.compute.frames import LEAST_WEIGHT, add_up, group_numbers, sum_over
from credcore.compute.partitions import Partitions
from credcore.config import Target
from credcore.experience.adjustment import Adjustment
from credcore.experience.covering import CONTRACT
from credcore.experience.history import History
from credcore.experience.segments import Segments, by_profile
from credcore.panel import CONTRACT_YEAR, contract_years
from credcore.pricing.chance import by_chance
from credcore.pricing.prior import FittedPrior

# The chance that a sound book is warned of: for its total, and for any of its segments.
FALSE_ALARM = 0.02
MEASURES = ("claims", "capped", "amount")


@dataclass(frozen=True)
class PricedCover:
    """One cover of a published run, and its rows as they are now."""

    name: str | None
    target: Target
    rates: pl.DataFrame  # contract_key, rate, prior_rate, rate_se, credibility, severity
    cost_per_claim: float | None
    priors: Sequence[FittedPrior | None]  # by leg; they share a contract's losses among its rows
    past: Adjustment  # as the run restated its experience, without the cap
    developed: Adjustment  # for the year priced alone
    cap: float | None
    spread: float  # what the run multiplied capped losses by
    book: Partitions[History]

    @property
    def weight(self) -> str:
        return "claims" if self.target == "severity" else "exposure"


def outcomes(
    covers: Sequence[PricedCover], segments: Sequence[Segments]
) -> tuple[pl.DataFrame, str]:
    """A row for the book, and for each cover, decile, modifier quintile and segment; and their unit.

    The unit is "claims" if all rates are frequencies, and else "amount".
    """
    tables = [_cover_rows(cover, segments) for cover in covers]
    measures = [m for m in MEASURES if all(f"expected_{m}" in table for table in tables)]
    measures = [m for m in measures if m != "capped" or any(cover.cap for cover in covers)]
    unit = "claims" if all(cover.target == "frequency" for cover in covers) else measures[-1]
    ranked = (_with_ranks(table, unit) for table in tables)
    rows = pl.concat(ranked, how="diagonal_relaxed")
    if rows.is_empty():
        return rows, unit
    groupings = [
        ("all", None, pl.lit("all")),
        *[("cover", None, pl.col("cover"))] * (covers[0].name is not None),
        ("decile", None, pl.col("decile")),
        ("modifier", None, pl.col("quintile")),
        *(("attribute", own.attribute, pl.col(f"level {n}")) for n, own in enumerate(segments)),
    ]
    table = pl.concat(
        _totals(rows.with_columns(level=level), measures, unit).select(
            pl.lit(kind).alias("kind"), pl.lit(attribute, pl.String).alias("attribute"), pl.all()
        )
        for kind, attribute, level in groupings
    )
    return _judged(table, measures, unit), unit


def _cover_rows(cover: PricedCover, segments: Sequence[Segments]) -> pl.DataFrame:
    """The year's rows of the contracts priced, with what it takes to know their variance."""
    parts, weights = zip(*cover.book.map(partial(_year_rows, cover, segments)), strict=True)
    rows: pl.DataFrame = pl.concat(parts).sort("contract_key", maintain_order=True)
    # The book's level was estimated too, from so many times this year's volume.
    against_past = float(rows[cover.weight].sum()) / sum(weights) if sum(weights) else 1.0
    return rows.with_columns(cover=pl.lit(cover.name, pl.String), against_past=against_past)


def _year_rows(
    cover: PricedCover, segments: Sequence[Segments], history: History
) -> tuple[pl.DataFrame, float]:
    rows, past = (_restated(cover, years, history) for years in (cover.developed, cover.past))
    rows = by_profile(rows, history, segments).join(cover.rates, on=CONTRACT, maintain_order="left")
    contracts, weight = group_numbers(rows, CONTRACT), rows[cover.weight]
    total, rate = sum_over(contracts, weight), rows["rate"]
    shares, tariff = [], weight.clip(lower_bound=LEAST_WEIGHT)
    for prior in cover.priors:
        tariff = tariff * prior.rates(history)[rows["profile"].to_numpy()] if prior else tariff
        shares.append(tariff / sum_over(contracts, tariff))
    expected = {"amount": rate * total * shares[-1]}
    if cover.target == "frequency":
        expected = {"claims": expected["amount"]}
        if cover.cost_per_claim is not None:
            expected["amount"] = expected["claims"] * cover.cost_per_claim
    elif cover.target == "frequency-severity":
        expected["claims"] = (rate / rows["severity"]).fill_nan(0) * total * shares[0]
    if "amount" in expected:
        expected["capped"] = expected["amount"] / cover.spread
    cost = cover.cost_per_claim or 0.0
    at_prior = rows["prior_rate"] * total * shares[-1]
    rows = rows.with_columns(
        share=shares[-1],
        prior_claims=at_prior,
        prior_amount=at_prior * (cost if cover.target == "frequency" else 1.0),
        error=(rows["rate_se"] / rate).fill_nan(0).fill_null(0).clip(0, 100),
        **{f"expected_{measure}": values for measure, values in expected.items()},
    )
    (year,) = cover.developed.years
    for measure in expected:
        factors = cover.developed.on_counts if measure == "claims" else cover.developed.on_amounts
        rows = rows.join(
            _steadiness(past, cover.weight, measure), on=CONTRACT, how="left", maintain_order="left"
        )
        rows = rows.with_columns(
            pl.col(f"squares_{measure}", f"freedom_{measure}").fill_null(0) * pl.col("share"),
            pl.lit(factors[year]).alias(f"factor_{measure}"),
        )
    return rows, float(past[cover.weight].sum())


def _restated(cover: PricedCover, years: Adjustment, history: History) -> pl.DataFrame:
    rows = years.restate(history).rows
    if "amount" not in rows:  # It is money by its cost per claim, if at all.
        rows = rows.with_columns(amount=pl.col("claims") * pl.lit(cover.cost_per_claim, pl.Float64))
    capped = replace(years, cap=cover.cap).apply(history).rows if cover.cap else rows
    return rows.with_columns(capped=capped["amount"])


def _steadiness(past: pl.DataFrame, weight: str, loss: str) -> pl.DataFrame:
    """Each contract's past squares about its own rate, over which `freedom` is its variance per loss."""
    cells = contract_years(past.select(*CONTRACT_YEAR, exposure=weight, loss=loss)).filter(
        pl.col("exposure") > 0
    )
    contracts = group_numbers(cells, CONTRACT)
    share = cells["exposure"] / sum_over(contracts, cells["exposure"])
    usual = sum_over(contracts, cells["loss"]) * share
    terms = {
        f"squares_{loss}": (cells["loss"] - usual) ** 2,
        f"freedom_{loss}": usual.abs() * (1 - share),
    }
    return add_up(cells.select("contract_key", **terms), CONTRACT, list(terms))


def _with_ranks(rows: pl.DataFrame, unit: str) -> pl.DataFrame:
    """Rates are ranked within their cover. Equal ones stay together."""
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


def _totals(rows: pl.DataFrame, measures: list[str], unit: str) -> pl.DataFrame:
    """A group's variance is the largest of three, since any one may have missed its large claims.

    They come from the past of its cover, from its own past, and from this year's own scatter.
    """
    sums = pl.col("^(exposure|claims|capped|amount|(expected|prior|squares|freedom)_.*)$").sum()
    constants = pl.col("^(error|credibility|against_past|factor_.*)$").first()
    cells = rows.group_by("cover", "level", "contract_key", maintain_order=True).agg(
        sums, constants
    )
    unknown = pl.col("against_past") * (1 - pl.col("credibility").fill_null(0).clip(0, 1))
    variances = {}
    for measure in measures:
        actual, expected = pl.col(measure), pl.col(f"expected_{measure}")
        squares, freedom = pl.col(f"squares_{measure}"), pl.col(f"freedom_{measure}")
        of_cover = f"dispersion_{measure}"
        # A book without a past has only this year to show how large its losses are.
        least = 1.0 if measure == "claims" else 0.0
        of_the_past = pl.when(freedom.sum() > 0).then(squares.sum() / freedom.sum())
        pooled = of_the_past.otherwise((actual**2).sum() / actual.abs().sum())
        cells = cells.with_columns(pooled.over("cover").fill_nan(0).clip(least).alias(of_cover))
        dispersion = pl.max_horizontal(
            pl.first(of_cover), (squares.sum() / freedom.sum()).fill_nan(0)
        )
        process = dispersion * (expected * (pl.col(f"factor_{measure}").clip(1) + unknown)).sum()
        scatter = ((actual - expected * actual.sum() / expected.sum()) ** 2).sum().fill_nan(0)
        variances[f"variance_{measure}"] = pl.max_horizontal(
            process + ((expected * pl.col("error")) ** 2).sum(),
            scatter * (1 + pl.first("against_past")),
        )
    by_cover = cells.group_by("cover", "level", maintain_order=True).agg(sums, **variances)
    by_contract = cells.group_by("level", "contract_key").agg(pl.sum(unit))
    counts = by_contract.group_by("level").agg(contracts=pl.len(), largest=pl.max(unit))
    shown = [f"{kind}{measure}" for measure in measures for kind in ("expected_", "variance_")]
    totals = by_cover.group_by("level").agg(
        pl.col("^(exposure|claims)$").sum(),
        pl.col([m for m in measures if m != "claims"]).sum(),
        pl.col(shown).sum(),
        expected_at_prior=pl.sum(f"prior_{unit}"),
    )
    return totals.join(counts, on="level").sort("level").cast({"level": pl.String})


def _judged(table: pl.DataFrame, measures: list[str], unit: str) -> pl.DataFrame:
    """The chance of a false alarm is shared among the tests (Bonferroni)."""
    is_total, is_segment = table["kind"] == "all", table["kind"].is_in(["cover", "attribute"])
    tests = np.where(is_total, 1, max(int(is_segment.sum()), 1)) * len(measures)
    missed = pl.Series([None] * table.height, dtype=pl.String)
    chances = {}
    for measure in sorted(measures, key=unit.__eq__):  # The unit's own come last, and stay.
        columns = measure, f"expected_{measure}", f"variance_{measure}"
        actual, expected, variance = (table[name].to_numpy() for name in columns)
        chance = chances[measure] = by_chance(actual, expected, variance)
        is_beyond = pl.Series(chance.p_value < FALSE_ALARM / tests) & (is_total | is_segment)
        missed = missed.set(is_beyond, measure)
    figures = [f"{kind}{measure}" for measure in MEASURES for kind in ("", "expected_")]
    return table.select(
        *("kind", "attribute", "level", "contracts", "exposure"),
        *(pl.coalesce(f"^{name}$", pl.lit(None, pl.Float64)).alias(name) for name in figures),
        "largest",
        "expected_at_prior",
        actual=actual,
        expected=expected,
        se=np.sqrt(variance),
        ratio=pl.when(pl.col(f"expected_{unit}") > 0).then(
            pl.col(unit) / pl.col(f"expected_{unit}")
        ),
        low=chance.low,
        high=chance.high,
        capped_low=chances["capped"].low if "capped" in chances else pl.lit(None, pl.Float64),
        capped_high=chances["capped"].high if "capped" in chances else pl.lit(None, pl.Float64),
        missed=missed,
    ).fill_nan(None)
