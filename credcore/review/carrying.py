"""Carrying an earlier run's expected claims forward to what a later run insures."""

from collections.abc import Sequence

import polars as pl

from credcore.book.covering import CONTRACT

_KEYS = "contract_key", "cover"
_AT_OLD_TARIFF = pl.Schema(
    {
        "contract_key": pl.Int32,
        "cover": str,
        "at_prior": float,  # the expected claims, by the earlier tariff alone
        "volume": float,  # the exposure, but only where the tariff is a user's column of rates
        "on_terms": float,  # the factor that the new terms put on the cost
    }
)


def beside(later: pl.DataFrame, other: pl.DataFrame, *columns: str) -> pl.DataFrame:
    """Return these columns of other prices, in the order of the later run's covers."""
    own = other.select(*_KEYS, *columns)
    return later.select(_KEYS).join(
        own, on=_KEYS, how="left", nulls_equal=True, maintain_order="left"
    )


def _differ(one: pl.Expr, other: pl.Expr) -> pl.Expr:
    return (one / other - 1).abs() > 1e-9


def carried_forward(
    earlier: pl.DataFrame,
    later: pl.DataFrame,
    at_old_tariff: Sequence[pl.DataFrame],
    rows_differ: bool,
) -> pl.DataFrame:
    """Bring each earlier price to the later exposure and terms. A new cover has its later price.

    A price moves as the earlier tariff's does, or else with the exposure. It moves only if the two
    runs' `rows_differ`. The result has a row for each later cover, with `pure`, `error`, `on_terms` and:

    - `is_kept`, if the earlier run insured it too;
    - `is_moved`, if what is insured has changed in more than its terms;
    - `has_new_rate`, if a user's column gives it another rate than before.
    """
    now = pl.concat([_AT_OLD_TARIFF.to_frame(), *at_old_tariff], how="vertical_relaxed")
    then = beside(later, earlier, "pure", "error", "exposure", "prior_rate", "rate")
    rows = later.select(*_KEYS, "pure", "error", "exposure").hstack(
        [
            *then.select(pl.exclude(_KEYS).name.prefix("old_")),
            *beside(later, now, "at_prior", "volume", "on_terms").drop(_KEYS),
        ]
    )
    exposure, old_exposure = pl.col("exposure"), pl.col("old_exposure")
    on_terms = pl.col("on_terms").fill_null(1)
    by_tariff = (
        pl.col("at_prior") * pl.col("old_rate") / (pl.col("old_pure") * pl.col("old_prior_rate"))
    )
    by_volume = pl.coalesce("volume", exposure) / old_exposure * on_terms
    # A new rate in a user's column is a change of price and not of exposure, so such rows move by volume.
    is_rated = by_tariff.is_finite() & pl.col("volume").is_null()
    ratio = (
        pl.when(is_rated).then(by_tariff).otherwise(by_volume) * (exposure > 0)
        if rows_differ
        else pl.lit(1.0)
    )
    is_kept = (old_exposure > 0).fill_null(False)
    stays = pl.col("contract_key").is_in(earlier["contract_key"].implode())
    is_moved = pl.when(is_kept).then(_differ(ratio, on_terms)).otherwise(stays & (exposure > 0))
    insured = earlier.filter(exposure > 0).join(later, on=CONTRACT, how="semi")
    drops_a_cover = is_kept.sum() < insured.height
    return rows.select(
        *_KEYS,
        *(
            pl.when(is_kept)
            .then(pl.col(f"old_{name}") * ratio.round_sig_figs(11))
            .otherwise(name)
            .alias(name)
            for name in ("pure", "error")
        ),
        on_terms=pl.when(is_kept).then(on_terms.round_sig_figs(11)).otherwise(1.0),
        is_kept=is_kept,
        is_moved=is_moved | drops_a_cover,
        has_new_rate=is_kept & by_tariff.is_finite() & _differ(ratio, by_tariff),
    )
