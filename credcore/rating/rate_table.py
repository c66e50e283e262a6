"""A cover's prior rate as a flat table, which a policy system can multiply out."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
import polars as pl

from credcore.book.history import History
from credcore.book.segments import EMPTY
from credcore.book.tables import CATEGORY, NUMBER
from credcore.config import TERMS, Prior
from credcore.panel import Floats
from credcore.rating.prices import RatedCover
from credcore.rating.rating import RatingBasis, blended_prior
from credcore.tariff.cells import BY

COLUMNS = pl.Schema({"factor": str, "level": str, "low": float, "high": float, "relativity": float})
TOLERANCE = 0.009  # All bands together miss the logarithm of a rate by at most this much.
MOST_COMBINATIONS = 20_000  # Beyond this, only the combinations that the book has are listed.
_POINTS = 20_000  # A number is sampled at this many points.


def rate_table(cover: RatedCover) -> pl.DataFrame:
    """Return the base rate, and the relativities of each factor, number, interaction and pair of terms."""
    prior = cover.plan.config.prior
    if not prior.columns:
        rows = [_rows("base", _rates(cover, pl.DataFrame({"any": [0]})))]
    else:
        tariff = _Tariff(
            cover, prior, pl.concat(cover.adjusted.partitions.map(partial(_profiles, prior)))
        )
        rows = [_rows("base", np.array([tariff.base])), *tariff.levels(), *tariff.bands()]
    return pl.concat([COLUMNS.to_frame(), *rows, *_terms(cover)], how="diagonal_relaxed")


def _rows(factor: str, relativity: Floats, **keys: object) -> pl.DataFrame:
    return pl.DataFrame({"relativity": relativity, **keys}).with_columns(factor=pl.lit(factor))


def _profiles(prior: Prior, history: History) -> pl.DataFrame:
    """Return the rated attributes of the profiles that this cover's rows have."""
    assert history.profiles is not None
    used = np.concatenate([rows["profile"].to_numpy() for rows in (history.rows, history.renewals)])
    return history.profiles.select(
        *(pl.col(CATEGORY.format(name)).fill_null("") for name in dict.fromkeys(prior.factors)),
        *(pl.col(NUMBER.format(name)).fill_nan(None) for name in dict.fromkeys(prior.numbers)),
    )[np.flatnonzero(np.bincount(used))]


def _rates(cover: RatedCover, profiles: pl.DataFrame) -> Floats:
    """Return the prior rate of each profile, apart from its terms."""

    def of(basis: RatingBasis, mean: float) -> Floats:
        return basis.prior.rates_of(profiles) if basis.prior else np.full(profiles.height, mean)

    rates = np.ones(profiles.height)
    for leg in cover.fit.legs:
        own = of(leg.basis, max(leg.structure.usual_ratio(cover.fit.rating_year), 0))
        if leg.minor and leg.minor.basis.prior:
            own = blended_prior(own, of(leg.minor.basis, 0), leg.minor.share)
        rates = rates * own
    return rates


@dataclass(frozen=True)
class _Tariff:
    """This finds the relativities by changing a few attributes of the base risk at a time."""

    cover: RatedCover
    prior: Prior
    profiles: pl.DataFrame

    @cached_property
    def _base_risk(self) -> pl.DataFrame:
        """The base levels, with each number at its mean. A user's column of rates is 1."""
        fitted = self.cover.fit.legs[0].basis.prior
        if not (fitted and fitted.tariff):
            return pl.DataFrame({name: [1.0] for name in self.profiles.columns})
        design, values = fitted.tariff.design, dict[str, object]()
        for name in self.prior.factors:
            values[CATEGORY.format(name)] = design.base_of(name)
        for name in self.prior.numbers:
            logs = design.centres.get(f"log({name})", (0, 0))[0]
            values[NUMBER.format(name)] = design.centres.get(name, [math.exp(logs)])[0]
        return pl.DataFrame([values])

    @cached_property
    def base(self) -> float:
        return float(_rates(self.cover, self._base_risk)[0])

    def _relativities(self, changes: pl.DataFrame) -> Floats:
        profiles = self._base_risk[np.zeros(changes.height, int)].with_columns(changes)
        return _rates(self.cover, profiles) / self.base

    def levels(self) -> Iterator[pl.DataFrame]:
        """Yield each factor, and then each pair of factors that interact."""
        factors = tuple(dict.fromkeys(self.prior.factors))
        parts = [part for leg in self.cover.fit.legs for part in (leg, leg.minor) if part]
        tariffs = [part.basis.prior.tariff for part in parts if part.basis.prior]
        pairs = [pair for own in tariffs if own for pair in own.design.pairs.values()]
        groups: list[Sequence[str]] = [*zip(factors), *dict.fromkeys(pairs)]
        done: list[pl.DataFrame] = []
        for group in groups:
            levels = self._combinations(group)
            relativity = self._relativities(levels)
            for earlier in (own for own in done if {*own.columns[:-1]} < {*levels.columns}):
                known = levels.join(
                    earlier, on=earlier.columns[:-1], how="left", maintain_order="left"
                )
                relativity = relativity / known["relativity"].to_numpy()
            done.append(levels.with_columns(relativity=relativity))
            names = levels.select(pl.concat_str(pl.all().replace("", EMPTY), separator=BY))
            yield _rows(BY.join(group), relativity, level=names.to_series())

    def _combinations(self, factors: Sequence[str]) -> pl.DataFrame:
        present = self.profiles.select(map(CATEGORY.format, factors)).unique()
        each = [column.unique().to_frame() for column in present]
        if math.prod(own.height for own in each) <= MOST_COMBINATIONS:
            present = reduce(lambda one, other: one.join(other, how="cross"), each)
        return present.sort(pl.all())

    def bands(self) -> Iterator[pl.DataFrame]:
        names = [*dict.fromkeys(self.prior.numbers)]
        for name in names:
            values = self.profiles[NUMBER.format(name)]

            def logs(points: Floats, column: str = values.name) -> Floats:
                return np.log(self._relativities(pl.DataFrame({column: points})))

            if values.count():
                yield _banded(name, values.drop_nulls().to_numpy(), logs, TOLERANCE / len(names))
            if values.has_nulls() and not self.prior.column:
                yield _rows(name, np.exp(logs(np.array([np.nan]))), level=[EMPTY])


def _banded(
    name: str, values: Floats, logs: Callable[[Floats], Floats], tolerance: float
) -> pl.DataFrame:
    """Cut the range of a number into bands, and give each band one relativity.

    `logs` gives the logarithm of the exact relativity, which the band's may miss by the `tolerance`.
    Whole numbers get whole edges. Other edges have as few digits as will do.
    """
    low, high = values.min(), values.max()
    if high - low <= _POINTS and (values == values.round()).all():
        edges, width = np.arange(low, high + 2), 2 * tolerance
    else:
        least = values[values > 0].min(initial=high)
        shares = np.linspace(0, 1, _POINTS)
        spaced = np.geomspace(least, high, _POINTS) if least > 0 else values[:0]
        fine = pl.Series(
            np.concatenate(
                [
                    low + shares * (high - low),
                    spaced,
                    np.sort(values)[:: len(values) // _POINTS + 1],
                ]
            )
        )
        for digits in range(2, 10):
            edges = fine.clip(low).round_sig_figs(digits).clip(low).unique().sort().to_numpy()
            # The largest step may be the jump of a logarithm at 0.
            steps = np.sort(np.abs(np.diff(logs(edges))))[:-1]
            if len(steps) > 10 and steps.max() <= tolerance / 2:
                break
        edges = np.unique(
            [low, *edges[edges <= high], high + abs(high or 1) * 10.0 ** (1 - digits)]
        )
        width = tolerance
    own = logs(edges[:-1])
    travelled = np.append(0, np.cumsum(np.abs(np.diff(own))))
    starts = np.flatnonzero(np.diff(travelled // width, prepend=-1))
    middle = (np.minimum.reduceat(own, starts) + np.maximum.reduceat(own, starts)) / 2
    return _rows(
        name, np.exp(middle), low=edges[starts], high=np.append(edges[starts[1:]], edges[-1])
    )


def _terms(cover: RatedCover) -> Iterator[pl.DataFrame]:
    """Yield the factor of each deductible and policy limit that a renewal has, under their columns' names."""
    layers = cover.rates.layers
    if not layers or (found := cover.rates.gathered("terms")) is None:
        return
    pairs = found.select(TERMS).unique().sort(TERMS)
    columns = {term: name for name, term in cover.plan.config.term_columns.items()}
    shown = [term for term in TERMS if term in columns] or [*TERMS]
    texts = pl.col(shown).cast(pl.String).str.strip_suffix(".0").replace("inf", "none")
    levels = pairs.select(pl.concat_str(texts, separator=BY)).to_series()
    yield _rows(
        BY.join(columns.get(term, term) for term in shown), layers.on_rate(pairs), level=levels
    )
