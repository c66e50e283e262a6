"""Estimating a cover's `Adjustment`: its development, cap and trend, and the spread of its excess."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from credcore.book.adjustment import (
    Adjusted,
    Adjustment,
    ByYear,
    scaled,
    trend_factors,
    years_in_use,
)
from credcore.book.assembly import CoverHistory
from credcore.book.cap import claim_sizes
from credcore.book.chain_ladder import Pattern, chain_ladder
from credcore.book.history import History, with_signals
from credcore.book.renewals import on_levels
from credcore.book.trend import Line
from credcore.book.triangle import Selection, totals, triangle_of
from credcore.compute.frames import add_up, sorted_by
from credcore.compute.partitions import Partitions
from credcore.config import Experience
from credcore.errors import InputError, listed
from credcore.rating.completion import own_weight
from credcore.rating.layering import LEAST_ELASTICITY, excess_load, with_grown_claims, with_layers
from credcore.rating.trending import with_trend


def adjust_experience(history: CoverHistory, settings: Experience) -> Adjusted:
    """Develop, trend and cap the losses, and spread the excess."""
    adjustment = with_layers(developed(history, settings), history, settings)
    is_needed = adjustment.changes_losses or adjustment.years != history.years.observed
    partitions = history.partitions
    if is_needed or history.years.schedule.moved:
        partitions = partitions.apply(adjustment.develop)
    # A backtest does not report the trend, so it measures it only to use it.
    is_used = settings.trend == "auto" or history.trend_basis.is_followed
    if "amount" in history.losses and (is_used or not history.is_past):
        adjustment = with_trend(adjustment, history, settings, partitions)
    if adjustment.on_layer and adjustment.layers:
        adjustment = with_grown_claims(adjustment, history, settings)
        partitions = (
            history.partitions.apply(adjustment.develop) if adjustment.has_terms else partitions
        )
    has_means = adjustment.amounts or adjustment.counts or adjustment.rate_levels
    if has_means or adjustment.has_terms or adjustment.cap:
        sums = _sums_of(partitions, _year_sums)
        adjustment = replace(adjustment, means=_means(adjustment, sums))
        if adjustment.cap:
            adjustment = _with_spread(adjustment, history, settings, sums)
    if adjustment.cap or adjustment.on_layer:
        partitions = partitions.apply(adjustment.to_next_year)
    if (signals := history.signals.get(history.years.rating)) is not None:
        partitions = partitions.apply(partial(with_signals, signals))
    return Adjusted(partitions, adjustment, history)


def developed(history: CoverHistory, settings: Experience) -> Adjustment:
    """Return the adjustment with its years, patterns and cap, and the factors that are given."""
    years, index = history.years, settings.exposure_index
    in_use = years_in_use(settings, years)
    if index and (missing := [year for year in in_use if year not in index]):
        raise InputError(
            f"[experience] exposure_index has no level for {listed(missing)}. Give one for each "
            "year in use, or leave such years out with years or exclude_years."
        )
    trend = 0.0 if isinstance(settings.trend, str) else settings.trend or 0.0
    adjustment = Adjustment(
        in_use,
        on_amounts=trend_factors(trend, in_use, years.rating),
        on_exposure=on_levels(index or {}, years.rating),
        rate_levels=history.terms.rate_levels,
    )
    adjustment = with_patterns(adjustment, history, settings)
    cap = adjustment.chosen_cap(history.partitions).cap if settings.cap == "auto" else settings.cap
    return with_cap(adjustment, history, settings, cap)


def of_one_year(history: CoverHistory, settings: Experience, year: int) -> Adjustment:
    """Return an adjustment that only develops one year, so that a forecast can be compared with it."""
    return with_patterns(
        Adjustment([year], rate_levels=history.terms.rate_levels), history, settings
    )


def with_patterns(
    adjustment: Adjustment, history: CoverHistory, settings: Experience
) -> Adjustment:
    """Add the development of uncapped amounts and of counts, as it is given or as the triangle shows it."""
    wanted = {
        "amount": ("development", settings.development),
        "claims": ("count_development", settings.of_counts),
    }
    is_estimated = any(own in (None, "auto") for _, own in wanted.values())
    cells = _triangle(history, settings) if is_estimated else None
    found: dict[str, Pattern | None] = dict.fromkeys(wanted)
    for loss in wanted.keys() & history.losses:
        key, own = wanted[loss]
        tail = settings.tail if loss == "amount" or "amount" not in history.losses else None
        if own and not isinstance(own, str):
            found[loss] = Pattern.given(own, history.years.newest, tail)
        elif own in (None, "auto") and cells is not None and loss in cells:
            found[loss] = chain_ladder(cells, loss, history.years.schedule.are_dated, tail)
        if own == "auto" and not (found[loss] or history.is_past):
            raise InputError(
                f'{key} = "auto" needs a triangle: losses at valuations about a year apart, from the '
                "youngest age on. Map valued, paid_on or reported, give the factors, or remove the key."
            )
    amounts, counts = found.values()
    method = settings.development_method or (
        "benktander" if amounts and amounts.links else "gross-up"
    )
    is_cape_cod = method != "gross-up" or bool(
        counts and counts.links and not settings.development_method
    )
    return replace(
        adjustment, amounts=amounts, counts=counts, method=method, is_cape_cod=is_cape_cod
    )


def with_cap(
    adjustment: Adjustment, history: CoverHistory, settings: Experience, cap: float | None
) -> Adjustment:
    """Add the cap. An estimated pattern is then estimated again, from claims capped at each valuation."""
    adjustment, uncapped = replace(adjustment, cap=cap), adjustment.amounts
    if not (cap and uncapped and uncapped.links):
        return adjustment
    trend, oldest = adjustment.on_amounts, adjustment.on_amounts.get(adjustment.years[0], 1)
    cells = _triangle(
        history, settings, {y: cap / trend.get(y, oldest) for y in history.years.observed}
    )
    assert cells is not None
    are_dated = history.years.schedule.are_dated
    capped = chain_ladder(cells, "capped", are_dated, settings.tail) or uncapped
    # Large claims develop for at least as long as capped ones.
    if capped.is_tail_fitted and not uncapped.is_tail_fitted:
        uncapped = chain_ladder(cells, "amount", are_dated, capped.factors[-1])
    return replace(adjustment, amounts=capped, uncapped=uncapped)


def _triangle(
    history: CoverHistory, settings: Experience, caps: ByYear | None = None
) -> pl.DataFrame | None:
    """Add up all years that are not excluded. Those before the window `years` show the late links."""
    years = history.years
    if not years.schedule.source:
        return None
    own = [y for y in years.observed if y < years.rating and y not in settings.exclude_years]
    parts = history.partitions.map(partial(triangle_of, years.schedule, Selection(own, caps or {})))
    found = [part for part in parts if part is not None]
    return totals(pl.concat(found)) if found else None


def _year_sums(history: History) -> pl.DataFrame:
    """Add up a developed history by year. The `own` sums are grossed up, and weighted as Benktander does."""
    rows, year = history.rows, history.rows["year"].to_numpy()
    share, exposure = pl.coalesce("^share$", pl.lit(1.0)), pl.col("exposure")
    figures = rows.select(
        pl.col("^(exposure|claims|amount|earned)$"),
        (pl.col("^amount$") * own_weight(share) / share).name.prefix("own "),
        reported=exposure * share,
        grossed_up=exposure / share,
        expected=exposure * (1 - own_weight(share)) / share,
        counted=exposure / pl.coalesce("^count_factor$", pl.lit(1.0)),
    )
    years, place = np.unique(year, return_inverse=True)
    return pl.DataFrame(
        {"year": years} | {c.name: np.bincount(place, c.to_numpy()) for c in figures}
    )


def _sums_of(
    partitions: Partitions[History], work: Callable[[History], pl.DataFrame]
) -> pl.DataFrame:
    sums = pl.concat(partitions.map(work), how="vertical_relaxed")
    return add_up(sorted_by(sums, ["year"]), ["year"], sums.columns[1:])


def _means(adjustment: Adjustment, sums: pl.DataFrame) -> dict[str, ByYear]:
    """Return each year's mean factors. Benktander's are shown as if the year were grossed up."""
    exposure, whole = pl.col("exposure"), pl.col("exposure")
    amount = exposure / pl.col("reported")
    if adjustment.method == "cape-cod":
        amount = pl.lit(1.0)
    elif adjustment.method == "benktander":
        whole = pl.col("grossed_up")
        amount = whole / exposure
    index = pl.col("year").replace_strict(
        adjustment.on_exposure, default=1.0, return_dtype=pl.Float64
    )
    means = sums.select(
        amount=amount, claims=whole / pl.col("counted"), exposure=whole / pl.col("earned") / index
    )
    means = means.select(pl.all().round_sig_figs(12))
    return {column.name: dict(zip(sums["year"], column, strict=True)) for column in means}


def _with_spread(
    adjustment: Adjustment, history: CoverHistory, settings: Experience, capped: pl.DataFrame
) -> Adjustment:
    """Find the factor that brings the capped ultimate losses to the uncapped ones, unless it is known."""
    full = _sums_of(history.partitions, partial(_uncapped_sums, adjustment.without_cap))
    growth = _leverage(adjustment, history, capped)
    ground_up = {
        year: adjustment.on_layer.get(year, 1) * growth ** (history.years.rating - year)
        for year in adjustment.years
    }
    (rate, exposure), (full_rate, _) = (
        _ultimate(adjustment, sums, trend)
        for sums, trend in ((capped, adjustment.on_layer), (full, ground_up))
    )
    if rate <= 0 < full_rate - rate:
        raise InputError(
            "Capped losses add up to 0 or less, so the excess cannot be spread over them. Raise cap."
        )
    spread = max(full_rate / rate, 1.0) if rate > 0 else 1.0
    adjustment = replace(adjustment, excess=(spread - 1) * rate * exposure)
    if adjustment.layers and adjustment.layers.cap:
        return adjustment
    load = excess_load(history, settings)
    return replace(adjustment, spread=spread if load is None else 1 + load)


def _uncapped_sums(adjustment: Adjustment, history: History) -> pl.DataFrame:
    return _year_sums(adjustment.develop(history))


def _ultimate(adjustment: Adjustment, sums: pl.DataFrame, trend: ByYear) -> tuple[float, float]:
    """Return the book's losses per unit of exposure, as the method develops them, and that exposure."""
    total = scaled(scaled(sums, "amount", trend), "own amount", trend).sum().row(0, named=True)
    rate = total["amount"] / (total["exposure"] or 1)
    if adjustment.method != "benktander":
        return rate, total["exposure"]
    return (total["own amount"] + rate * total["expected"]) / total["grossed_up"], total[
        "grossed_up"
    ]


def _leverage(adjustment: Adjustment, history: CoverHistory, sums: pl.DataFrame) -> float:
    """Return the yearly factor by which uncapped losses outgrow an estimated trend of the capped ones.

    When all claims grow by 1%, their capped total grows by the share of it that is in claims below the
    cap. So the growth of the mean capped claim is divided by that share.
    """
    line = adjustment.trend.line if adjustment.trend and adjustment.on_layer else None
    if not line or "claims" not in sums:
        return 1.0
    sums = sums.filter(pl.col("amount") > 0, pl.col("claims") > 0)
    below, capped = np.sum(history.partitions.map(partial(_below_cap, adjustment)), axis=0)
    if sums.height < line.freedom + 2 or not capped:
        return 1.0
    year, amount, claims = (column.to_numpy() for column in sums["year", "amount", "claims"])
    sizes = Line.of(year, amount / claims, claims)
    return float(
        np.exp(sizes.credibility * sizes.slope * (1 / max(below / capped, LEAST_ELASTICITY) - 1))
    )


def _below_cap(adjustment: Adjustment, history: History) -> tuple[float, float]:
    """Return the total of the claims below the cap, and that of all claims as capped."""
    size, count = (c.to_numpy() for c in claim_sizes(adjustment.before_cap(history)))
    cap = adjustment.cap or np.inf
    return float(count @ (size * (size < cap))), float(count @ np.minimum(size, cap))
