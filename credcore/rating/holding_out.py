"""Holding out one year or some contracts of a book. That part is then priced as its renewals."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjusted, Adjustment, years_in_use
from credcore.book.assembly import CoverHistory
from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.policy_terms import row_terms
from credcore.book.renewals import renewing_contracts
from credcore.book.schedule import ABOUT_A_YEAR, Schedule
from credcore.book.times import YEAR, new_year
from credcore.book.valuations import as_known
from credcore.compute.frames import LEAST_WEIGHT, add_up
from credcore.compute.partitions import InMemory
from credcore.config import Config, Experience
from credcore.errors import InputError
from credcore.panel import MEASURES, Floats, Ints
from credcore.plan import Plan
from credcore.rating.adjusting import adjust_experience, of_one_year
from credcore.rating.scores import Fold

GROUPS = 5  # of contracts, in a cross-validation
LATE = 14  # A yearly valuation may be so many days later in one year than in another.


class Trial(NamedTuple):
    """The history that a backtest fits to, and the held-out losses that it is scored on."""

    adjusted: Adjusted
    scored: Ints
    fold: Fold
    on_rates: Floats | float = 1.0  # the factors of the held-out rows' own terms

    @classmethod
    def of(cls, adjusted: Adjusted, plan: Plan) -> "Trial | None":
        actual = pl.concat(adjusted.partitions.map(renewing_contracts))
        weight, loss = plan.legs[0].weight, plan.legs[-1].loss
        scored = np.flatnonzero(actual[weight] > 0)
        if not len(scored) or adjusted.totals[loss] <= 0:
            return None
        keys, weights, losses = (c.to_numpy() for c in actual["contract_key", weight, loss][scored])
        year = adjusted.source.years.rating
        on_rates: Floats | float = 1.0
        if adjusted.adjustment.has_terms:
            on_rates = np.concatenate(
                adjusted.partitions.map(partial(_factors_of_terms, weight, loss))
            )[scored]
        return cls(
            adjusted, scored, Fold(year, keys, weights, losses, {}, loss == "amount"), on_rates
        )

    def with_rates(self, rates: dict[str, Floats]) -> Fold:
        return replace(
            self.fold, rates={name: own[self.scored] * self.on_rates for name, own in rates.items()}
        )


def _factors_of_terms(weight: str, loss: str, history: History) -> Floats:
    """Return the factor of each held-out contract's terms. An adjusted exposure has its part already."""
    rows = history.renewals
    if "on_size" in rows:
        on_exposure, on_size = pl.ones(rows.height, eager=True), rows["on_size"]
    else:
        on_exposure, on_size = row_terms(history, rows, "on_exposure", "on_size")
    own = rows[weight].clip(lower_bound=LEAST_WEIGHT)
    factor = (on_exposure if weight == "exposure" else 1) * (on_size if loss == "amount" else 1)
    sums = add_up(rows.select(*CONTRACT, own=own, factor=own * factor), CONTRACT, ["own", "factor"])
    return (sums["factor"] / sums["own"]).to_numpy()


def _indexed_years(history: CoverHistory, settings: Experience) -> list[int]:
    """Return the observed years that the indices of trend and exposure reach."""
    indices = [own for own in (settings.trend, settings.exposure_index) if isinstance(own, dict)]
    return [year for year in history.years.observed if all(year in index for index in indices)]


def usable_years(history: CoverHistory, settings: Experience) -> list[int]:
    return [y for y in _indexed_years(history, settings) if y not in settings.exclude_years]


def held_out_years(history: CoverHistory, config: Config) -> list[int]:
    """Return the latest years that can be held out, each with two years before it if possible."""
    earlier = usable_years(history, config.experience)
    in_use = years_in_use(config.experience, history.years)
    years = [year for year in in_use if year in earlier[2:]] or in_use[-1:]
    cut_offs = {year: _cut_off(history, config, year) for year in years if year in earlier[1:]}
    known = {year: own for year, own in cut_offs.items() if own}
    # One valuation gives no links, so its forecast is too low for losses that are developed.
    is_given = config.experience.development not in (None, "auto")
    linked = [
        y
        for y, own in known.items()
        if is_given or (own.latest or 0) - own.first >= ABOUT_A_YEAR[0]
    ]
    return (linked or [*known])[-config.backtest.years :]


def _cut_off(history: CoverHistory, config: Config, year: int) -> Schedule | None:
    """Return the valuations that a run for this year would have had, or None if there were none yet.

    Such a run is as many years earlier as its rating year is, and never later than that year's first day.
    """
    years, schedule = history.years, history.years.schedule
    if not (schedule.source and schedule.latest):
        return schedule
    opening = new_year(config.policies.first_day_of_year) + year * YEAR
    return schedule.up_to(
        min(schedule.latest - (years.newest + 1 - year) * YEAR + LATE, opening + 1)
    )


def before(history: CoverHistory, config: Config, year: int) -> Adjusted:
    """Return the years before this one as they were known then, adjusted as if it were the rating year."""
    settings, schedule = config.experience, _cut_off(history, config, year)
    if schedule is None:
        raise InputError(f"No losses were valued before {year}.")
    developed = of_one_year(history, settings, year)
    if settings.development_method != "cape-cod":  # The score must not rest on expected losses.
        developed = replace(developed, method="gross-up", is_cape_cod=False)
    is_reported = developed.is_cape_cod and config.model.target == "frequency"
    years = replace(history.years, observed=_indexed_years(history, settings), rating=year)
    earlier = replace(
        history,
        partitions=history.partitions.apply(
            partial(_hold_out_year, developed, is_reported, schedule)
        ),
        years=replace(years, schedule=schedule),
        is_past=True,
    )
    return adjust_experience(earlier, settings)


def _hold_out_year(
    developed: Adjustment, is_reported: bool, schedule: Schedule, history: History
) -> History:
    """Make the year's rows the renewals, for the contracts that have rows before it."""
    earlier = history.rows.filter(pl.col("year") < developed.years[0])
    own = developed.restate(history)
    actual = (developed.with_reported_counts(own) if is_reported else own).rows.join(
        earlier.select("contract_key"), on="contract_key", how="semi", maintain_order="left"
    )
    return replace(as_known(schedule, history), renewals=actual)


def without_each_group(adjusted: Adjusted) -> Iterator[Adjusted]:
    for keys in np.array_split(_shuffled_keys(adjusted.source), GROUPS):
        rest = adjusted.partitions.apply(partial(_hold_out_contracts, pl.Series(keys)))
        yield Adjusted(rest, adjusted.adjustment, adjusted.source)


def _hold_out_contracts(keys: pl.Series, history: History) -> History:
    is_held = pl.col("contract_key").is_in(keys.implode())
    return replace(_only(~is_held, history), renewals=history.rows.filter(is_held))


def sampled(history: CoverHistory, most_rows: int) -> CoverHistory:
    """Draw whole contracts at random, with about `most_rows` rows in all, and bring them into memory."""
    if history.survey.rows <= most_rows:
        return replace(history, partitions=InMemory(*history.partitions))
    keys = _shuffled_keys(history)
    drawn = pl.Series(keys[: len(keys) * most_rows // history.survey.rows + 1])
    own = history.partitions.map(partial(_of_contracts, drawn))
    return replace(history, partitions=InMemory(*own))


def _of_contracts(keys: pl.Series, history: History) -> History:
    is_drawn = pl.col("contract_key").is_in(keys.implode())
    contracts, renewals = history.contracts.filter(is_drawn), history.renewals.filter(is_drawn)
    return replace(_only(is_drawn, history), contracts=contracts, renewals=renewals, charged=None)


def _only(is_kept: pl.Expr, history: History) -> History:
    frames = {name: getattr(history, name) for name in ("rows", "claims", "valuations")}
    return replace(
        history, **{n: own.filter(is_kept) for n, own in frames.items() if own is not None}
    )


def _shuffled_keys(history: CoverHistory) -> Ints:
    """Return the contracts' keys in a random order that depends on their data, and not their ids."""
    prints = pl.concat(history.partitions.map(_fingerprints))
    keys = prints.sort(pl.exclude("contract_key").round_sig_figs(10))["contract_key"].to_numpy()
    # The legacy generator, because numpy promises that its numbers never change.
    return keys[np.random.RandomState(0).permutation(len(keys))]


def _fingerprints(history: History) -> pl.DataFrame:
    """Return a few sums for each contract, which differ between contracts whose data differ."""
    rows = history.rows
    factor = 1 + np.random.RandomState(0).random_sample(10_000)[rows["year"].to_numpy()]
    if history.profiles is not None:
        factor *= 1 + _profile_hashes(history.profiles)[rows["profile"].to_numpy()]
    measures = [name for name in MEASURES if name in rows]
    weighted = rows.select("contract_key", pl.col(measures) * pl.Series(factor))
    sums = add_up(weighted, ["contract_key"], measures)
    if history.signals is None:
        return sums
    return sums.join(history.signals, on="contract_key", how="left")


def _profile_hashes(profiles: pl.DataFrame) -> Floats:
    """Hash each profile's attributes to a number below 1. Polars' own hash changes with its version."""
    hashes = np.zeros(profiles.height, np.uint64)
    for column in profiles:
        if column.dtype.is_numeric():
            bits = column.fill_nan(None).fill_null(0).cast(pl.Float64).to_numpy().view(np.uint64)
        else:
            labels = column.cast(pl.String).fill_null("")
            codes = {label: zlib.crc32(label.encode()) for label in labels.unique()}
            bits = labels.replace_strict(codes, return_dtype=pl.UInt64).to_numpy()
        hashes = (hashes ^ bits ^ (hashes >> 32)) * np.uint64(0x9E3779B97F4A7C15)
    return hashes / 2.0**64
