"""A book by one attribute: each level's experience beside its tariff, with confidence intervals."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.segments import Segments
from credcore.compute.frames import add_up
from credcore.compute.partitions import Partitions
from credcore.panel import Floats
from credcore.rating.chance import by_chance
from credcore.rating.prior import Priors, regressors, terms_of
from credcore.rating.rating import RatingBasis, rows_of_tariff, tariff_of
from credcore.tariff.covariance import Covariance


def covariance_of(
    basis: RatingBasis, adjustment: Adjustment, book: Partitions[History]
) -> Covariance | None:
    if not (basis.prior and basis.prior.tariff):
        return None
    rows = rows_of_tariff(book, adjustment, basis.leg)
    return Priors(rows, basis.prior.settings, basis.leg).covariance(basis.prior.tariff)


def by_level(
    bases: Sequence[RatingBasis],
    covariances: Sequence[Covariance | None],
    book: Partitions[History],
    segments: Segments,
) -> pl.DataFrame:
    """Return each level's `observed` rate with its interval, its `fitted` rate, and any relativity.

    `alone` is what the rate would be if the levels differed only in their relativities.
    """
    parts = book.map(partial(_level_sums, bases, segments))
    cells = pl.concat(part for part, _ in parts)
    weight, loss, fitted = pl.col("weight"), pl.col("loss"), pl.col("fitted")
    scatter = ((loss - fitted * loss.sum() / fitted.sum()) ** 2).sum().fill_nan(0)
    table = cells.group_by("level").agg(
        pl.col("^(weight|loss|fitted|claims)$").sum(),
        scatter=scatter,
        effective=(fitted.sum() ** 2 / (fitted**2).sum()).fill_nan(
            1
        ),  # the equivalent number of equal contracts
        contracts=pl.len(),
    )
    table = table.filter(weight > 0).sort("level")
    # A tariff of the user's own, or none, is brought to the level of the losses.
    is_fitted = all(basis.prior and basis.prior.tariff for basis in bases)
    table = table.with_columns(fitted * (1 if is_fitted else loss.sum() / fitted.sum()))
    least = 1.0 if bases[-1].leg.loss == "claims" else 0.0
    dispersion = max(float(table["scatter"].sum()) / (float(table["fitted"].sum()) or 1), least)
    expected = table["fitted"].to_numpy()
    variance = np.maximum(table["scatter"].to_numpy(), dispersion * expected)
    chance = by_chance(table["loss"].to_numpy(), expected, variance)
    table = table.with_columns(
        observed=loss / weight,
        fitted=fitted / weight,
        low=fitted / weight * chance.low,
        high=fitted / weight * chance.high,
    )
    place = table["level"].to_physical().to_numpy()
    effects, margins = [], []
    for n, (basis, covariance) in enumerate(zip(bases, covariances, strict=True)):
        if (
            basis.prior
            and basis.prior.tariff
            and covariance
            and terms_of(basis.prior.settings, segments.attribute)
        ):
            contrasts = (
                np.sum([designs[n] for _, designs in parts], axis=0)[place]
                / table["weight"].to_numpy()[:, None]
            )
            contrasts = basis.prior.tariff.design.against_bases(contrasts).round(12)
            effects.append(contrasts @ basis.prior.tariff.coefficients)
            is_base = ~contrasts.any(axis=1)  # A level is compared with it, or with the whole book.
            contracts = table["effective"].to_numpy()
            contracts = np.minimum(contracts, contracts[is_base].sum() or contracts.sum())
            margins.append(covariance.margins(contrasts, contracts))
    if effects:
        relativity, error = (
            np.exp(sum(effects)),
            np.exp(np.minimum(np.linalg.norm(margins, axis=0), 20)),
        )
        error[error == 1] = np.nan  # The base level is 1 by definition.
        to_level = (fitted * weight).sum() / (weight * relativity).sum()
        table = table.with_columns(
            relativity=relativity,
            relativity_low=relativity / error,
            relativity_high=relativity * error,
            alone=to_level * relativity,
        )
    return table.cast({"level": pl.String}).fill_nan(None)


def _level_sums(
    bases: Sequence[RatingBasis], segments: Segments, history: History
) -> tuple[pl.DataFrame, list[Floats]]:
    """Return the sums by contract and level, and each leg's sums of regressors by level."""
    from scipy.sparse import csr_array

    profiles, labels, rows = history.profiles, segments.labels(history.profiles), history.rows
    assert profiles is not None and isinstance(labels.dtype, pl.Enum)
    profile, weight = rows["profile"].to_numpy(), rows[bases[0].leg.weight]
    tariff = 1.0 if (rates := tariff_of(bases, history)) is None else rates[profile]
    is_of_sizes = "on_size" in rows and bases[-1].leg.loss == "amount"
    cells = rows.select(
        "contract_key",
        "^claims$",
        level=labels[profile],
        weight=weight,
        loss=bases[-1].leg.loss,
        fitted=weight * tariff * (rows["on_size"] if is_of_sizes else 1),
    )
    cells = add_up(
        cells.sort("contract_key", "level"),
        (*CONTRACT, "level"),
        ["claims", "weight", "loss", "fitted"],
    )
    members = csr_array(
        (
            np.bincount(profile, weight, profiles.height),
            (labels.to_physical(), np.arange(profiles.height)),
        ),
        shape=(len(labels.dtype.categories), profiles.height),
    )
    designs: list[Floats] = []
    for prior in (basis.prior for basis in bases):
        designs.append(
            np.zeros((members.shape[0], prior.tariff.design.width if prior and prior.tariff else 0))
        )
        if prior and prior.tariff:
            design = prior.tariff.design
            own = [
                c
                for term in terms_of(prior.settings, segments.attribute)
                for c in design.columns[term]
            ]
            matrix = design.matrix(*regressors(prior.settings, profiles), profiles.height)
            designs[-1][:, own] = (members @ matrix[:, own]).toarray()
    return cells, designs
