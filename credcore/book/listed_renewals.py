"""The rows of a renewals file, with what they leave out taken from each contract's own rows."""

from dataclasses import replace

import polars as pl

from credcore import days
from credcore.book.covering import CONTRACT, UNIT
from credcore.book.history import History, main_profiles
from credcore.compute.frames import add_up, group_numbers, sorted_by, sum_over
from credcore.errors import InputError, listed


def listed_renewals(
    history: History, latest: pl.DataFrame, year_to_renew: int | None, of_new_row: float | None
) -> History:
    """Return the history with the listed renewals, filled in from `latest`.

    `latest` has the rows with which each contract would renew without the list.
    `of_new_row` is the exposure of a new contract or unit that states none, if one can be assumed.
    """
    renewals, profiles = history.renewals, history.profiles
    if year_to_renew:
        # A contract that is listed for several years renews as in the rating year, or its latest.
        year = pl.col("year").replace(year_to_renew, 10_000)
        renewals = renewals.filter((year == 0) | (year == year.max().over("contract_key")))
    has_units = pl.col("^unit_key$").max().over(CONTRACT) > 0
    kinds: dict[tuple[str, ...], pl.DataFrame] = {CONTRACT: renewals}
    if "unit_key" in renewals:
        kinds = {CONTRACT: renewals.filter(~has_units), UNIT: renewals.filter(has_units)}
    found = (_beside_own_rows(rows, latest, by, profiles) for by, rows in kinds.items())
    renewals = sorted_by(pl.concat(found, how="diagonal_relaxed"), CONTRACT)

    # A contract that is listed twice without an exposure still renews once.
    usual = pl.col("exposure_own").fill_null(pl.lit(of_new_row)) / pl.col("listings")
    stated = pl.col("exposure") * pl.col("share").fill_null(1)
    renewals = renewals.with_columns(
        exposure=stated.fill_null(usual * pl.col("years")), in_force=True
    )
    if len(new := renewals.filter(pl.col("exposure").is_null())["contract_key"].unique().sort()):
        raise InputError(
            f"The renewals {listed(history.ids(new))} have no exposure to be priced for, because they "
            "are new, or list units that are new or have lapsed. Give the renewals file the exposure "
            "column of [policies]."
        )
    if profiles is not None:
        main = main_profiles(latest, profiles)
        renewals = renewals.join(
            main, on=CONTRACT, how="left", suffix="_main", maintain_order="left"
        )
        own = renewals["profile_own"].fill_null(_of_lapsed_units(history.rows, renewals))
        own = own.fill_null(renewals["profile_main"])
        given = (c.name for c in profiles if c.gather(renewals["profile"]).count())
        history = replace(history, listed_columns=frozenset(given))
        filled = pl.DataFrame(
            column.gather(renewals["profile"])
            .fill_null(column.gather(own))
            .fill_null("" if column.dtype == pl.String else float("nan"))
            for column in profiles
        )
        renewals = renewals.with_columns(
            profile=pl.int_range(pl.len(), dtype=pl.UInt32) + profiles.height
        )
        profiles = pl.concat([profiles, filled])
    return replace(history, renewals=renewals.select(latest.columns), profiles=profiles)


def _of_lapsed_units(rows: pl.DataFrame, renewals: pl.DataFrame) -> pl.Series:
    """Return the profile of each listed unit's last row, if it has one."""
    if "unit_key" not in renewals:
        return renewals["profile"].clear(renewals.height)
    last = rows.filter(pl.col("unit_key") != 0).group_by(UNIT).agg(pl.last("profile"))
    return renewals.select(UNIT).join(last, on=UNIT, how="left", maintain_order="left")["profile"]


def term_in_years(renewals: pl.DataFrame) -> pl.Series:
    """Return the length of each row's term. It is 1 for a row without dates, or with an open end."""
    if "last_day" not in renewals:
        return pl.ones(renewals.height, eager=True)
    first, last = renewals["first_day"], renewals["last_day"]
    term = days.days_from(first, last)
    years = term / days.days_in_year(first, last, days.JANUARY)
    return years.set((term > days.LONGEST_TERM).fill_null(False), None).fill_null(1)


def _beside_own_rows(
    renewals: pl.DataFrame, latest: pl.DataFrame, by: tuple[str, ...], profiles: pl.DataFrame | None
) -> pl.DataFrame:
    """Join each listed row to the latest rows of its contract or unit, each with its `share` of them.

    If a contract is listed in several rows without units, its own units are merged, since nothing
    says which is which.
    """
    renewals = renewals.with_columns(listings=pl.len().over(by))
    if "unit_key" in latest and by == CONTRACT:
        several = renewals.filter(pl.col("listings") > 1)["contract_key"].implode()
        latest = latest.with_columns(pl.col("unit_key") * ~pl.col("contract_key").is_in(several))
        renewals = renewals.drop("unit_key")
    is_complete = profiles is None or not any(
        column.gather(renewals["profile"]).has_nulls() for column in profiles
    )
    if profiles is not None and is_complete:
        latest = latest.with_columns(pl.col("profile") * 0)
    alike = latest.select(
        pl.col("^contract_key$"), pl.col("^unit_key$"), pl.col("^profile$")
    ).columns
    own = add_up(sorted_by(latest.drop("in_force"), alike), alike, ["exposure"])
    own = own.with_columns(
        share=own["exposure"] / sum_over(group_numbers(own, by), own["exposure"])
    )
    joined = renewals.join(own, on=by, how="left", suffix="_own", maintain_order="left_right")
    return joined.with_columns(pl.col("^unit_key$").fill_null(0))
