"""Which covers a listed renewal is for, if it names none."""

import polars as pl

from credcore.book.covering import CONTRACT, UNIT
from credcore.book.renewals import at_their_renewal, is_not_cancelled, last_day_on_cover
from credcore.book.tables import POLICIES, SourceRows, typed
from credcore.book.years import Years
from credcore.compute.frames import group_numbers, max_over, sum_over

UNEVEN = (
    1.1  # One exposure will not do for two covers if one has over this multiple of the other's.
)


def with_covers(rows: SourceRows, years: Years, is_exact: bool) -> pl.DataFrame:
    """Return the renewals with a row for each cover, and with the `volume` that the cover has now.

    A row that names no cover renews the covers that its unit, or else its contract, has as its data
    ends. If it has no past at all, its cover stays null. `is_exact` is as in `is_not_cancelled`.
    """
    renewals = rows.renewals.with_columns(volume=pl.lit(None, pl.Float64))
    unnamed = rows.renewals.filter(pl.col("cover").is_null())
    if unnamed.is_empty():
        return renewals
    is_listed = pl.col("contract_key").is_in(unnamed["contract_key"].implode())
    past = typed(rows.policies.filter(is_listed, pl.col("year") < years.rating), POLICIES)
    found = [renewals.drop_nulls("cover")]
    for by, own in ((UNIT, past.filter(pl.col("unit_key") != 0)), (CONTRACT, past)):
        if own.height and unnamed.height:
            held = _held(own, by, years, is_exact)
            named = unnamed.drop("cover").join(held, on=by, maintain_order="left_right")
            is_known = (pl.col("unit_key") == 0) | (by == UNIT)  # A new unit has no volume yet.
            found.append(named.with_columns(volume=pl.when(is_known).then("volume")))
            unnamed = unnamed.join(held, on=by, how="anti")
    return pl.concat([*found, unnamed], how="diagonal")


def lacking_covers(renewals: pl.DataFrame) -> pl.DataFrame:
    """Return those rows of `with_covers` that should have named their cover.

    Such a row is for a new contract, or states one exposure for covers that differ in theirs.
    """
    volume = pl.col("volume")
    is_uneven = (volume.max() > (UNEVEN * volume.min()).clip(lower_bound=1.01)).over(
        "load_id", "line"
    )
    return renewals.filter(
        pl.col("cover").is_null() | (is_uneven & pl.col("exposure").is_not_null())
    )


def _held(rows: pl.DataFrame, by: tuple[str, ...], years: Years, is_exact: bool) -> pl.DataFrame:
    """Return the covers that each contract or unit has on its last day, or else in its last year."""
    rows = at_their_renewal(rows, years.as_of, years.runs_to) if years.as_of else rows
    rows = rows.filter(pl.col("exposure") != 0).sort(*by, "cover", "unit_key", maintain_order=True)
    groups = group_numbers(rows, by)
    if years.as_of:
        day = last_day_on_cover(rows, groups, years.as_of)
        rows = rows.filter(pl.col("first_day") <= day, pl.col("last_day") >= day)
        rows = rows.with_columns(pl.col("exposure") / pl.col("duration"))
        is_left = is_not_cancelled(rows, group_numbers(rows, (*by, "cover", "unit_key")), is_exact)
    else:
        rows = rows.filter(rows["year"] == max_over(groups, rows["year"]))
        is_left = rows["exposure"].is_not_null()
    # Where everything is cancelled, the covers count as they were before.
    has_lapsed = sum_over(group_numbers(rows, by), is_left) == 0
    volume = rows["exposure"].clip(lower_bound=0).zip_with(has_lapsed, rows["exposure"] * is_left)
    covers = rows.with_columns(volume=volume).group_by(*by, "cover", maintain_order=True)
    return covers.agg(pl.sum("volume")).filter(pl.col("volume") > 0)
