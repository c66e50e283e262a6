"""Measuring the yearly index of a cover's developed losses, and applying its trend."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from credcore.book.adjustment import (
    Adjustment,
    scaled,
    trend_factors,
)
from credcore.book.assembly import CoverHistory
from credcore.book.history import History
from credcore.book.layers import with_sizes_as_weights
from credcore.book.tables import CATEGORY
from credcore.book.trend import Cells, yearly_index
from credcore.compute.partitions import Partitions
from credcore.config import Experience
from credcore.errors import InputError
from credcore.rating.prior import FittedPrior, Priors

_YEAR = "the year of the losses"


def with_trend(
    adjustment: Adjustment, history: CoverHistory, settings: Experience, book: Partitions[History]
) -> Adjustment:
    """Measure the yearly index, and apply its trend if that is asked for.

    Each row counts at its tariff, so that growth which the tariff prices is not taken for a trend.
    """
    (leg, form, _), prior = history.trend_basis, None
    if adjustment.has_terms:
        book = book.apply(partial(with_sizes_as_weights, weight=leg.weight))
    if form and form.column:
        prior = FittedPrior(form)
    elif form:
        # With the year as a factor, an attribute that moves with time does not take up the trend.
        form = form.model_copy(update={"factors": (*form.factors, _YEAR)})
        with suppress(InputError):  # The tariff's own step says why it cannot be fitted.
            prior = Priors(book.apply(_with_year_as_attribute), form, leg).fit()
    cells = book.apply(partial(_index_cells, adjustment, leg.weight, prior))
    trend = yearly_index(adjustment.years, cells)
    if settings.trend != "auto":
        applied = None if isinstance(settings.trend, dict) else settings.trend or 0.0
        return replace(adjustment, trend=replace(trend, applied=applied))
    expected = settings.trend_prior or 0.0
    rate = line.drawn_towards(expected) if (line := trend.line) else expected
    on_layer = trend_factors(rate, adjustment.years, history.years.rating)
    return replace(adjustment, trend=replace(trend, applied=rate), on_layer=on_layer)


def _with_year_as_attribute(history: History) -> History:
    assert history.profiles is not None
    year, size = history.rows["year"].to_numpy(), history.profiles.height
    first = year.min(initial=9999)
    place = (year - first).astype(np.int64) * size + history.rows["profile"].to_numpy()
    is_used = np.bincount(place) > 0
    years, profile = np.divmod(np.flatnonzero(is_used), size)
    profiles = history.profiles[profile].with_columns(
        pl.Series(CATEGORY.format(_YEAR), years + first).cast(pl.String)
    )
    rows = history.rows.with_columns(profile=(np.cumsum(is_used, dtype=np.int32) - 1)[place])
    return replace(history, rows=rows, profiles=profiles)


def _index_cells(
    adjustment: Adjustment, weight: str, prior: FittedPrior | None, history: History
) -> Cells:
    """Lay out each row's losses without a given trend, and at the share of its weight that is reported."""
    rows = history.rows
    share = (
        pl.col("share") if adjustment.amounts and adjustment.method == "gross-up" else pl.lit(1.0)
    )
    tariff = 1.0
    if prior and history.profiles is not None:
        # Every year gets the tariff of the first.
        first = pl.lit(str(adjustment.years[0])).alias(CATEGORY.format(_YEAR))
        profiles = history.profiles.with_columns(first)
        rates = prior.rates(replace(history, profiles=profiles, renewals=history.renewals.clear()))
        tariff = np.nan_to_num(rates)[rows["profile"].to_numpy()]
    rows = rows.select(
        "contract_key",
        "year",
        weight=pl.col(weight) * share * tariff,
        loss=pl.col("amount") * share,
    )
    undone = {year: 1 / factor for year, factor in adjustment.on_amounts.items()}
    return Cells.of(adjustment.years, scaled(rows, "loss", undone))
