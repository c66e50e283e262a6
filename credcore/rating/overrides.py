"""Premiums and credits that an underwriter has set by hand."""

import polars as pl

from credcore.book.covering import CONTRACT
from credcore.errors import InputError, listed
from credcore.panel import MAX_YEAR_SPAN, Floats


def in_effect(overrides: pl.DataFrame, year: int) -> pl.DataFrame:
    """Return the overrides that have not expired before this rating year. A contract may have only one."""
    if (far := overrides.filter((pl.col("expires") - year).abs() > MAX_YEAR_SPAN)).height:
        row = far.row(0, named=True)
        raise InputError(
            f'{row["file"]}, line {row["line"]}, column "expires": found {row["expires"]}. Write the last '
            f"rating year in full, as in {year}."
        )
    overrides = overrides.filter(pl.col("expires").fill_null(year) >= year)
    if (twice := overrides.filter(pl.col("contract_key").is_duplicated())).height:
        lines = twice.filter(contract=twice["contract"][0])["line"]
        raise InputError(
            f"{twice['file'][0]}, lines {listed(lines)}: contract {twice['contract'][0]} has "
            f"several overrides for {year}. Keep one."
        )
    return overrides


def as_credits(overrides: pl.DataFrame, premiums: pl.DataFrame) -> pl.DataFrame:
    """Turn each fixed premium into the credit that gives it. `premiums` has the column `before_override`."""
    before = premiums.select(*CONTRACT, "before_override")
    credit = (
        (1 - pl.col("premium") / pl.col("before_override"))
        .replace(-float("inf"), None)
        .fill_nan(None)
    )
    return (
        overrides.join(before, on=CONTRACT, how="left", maintain_order="left")
        .with_columns(
            credit=pl.coalesce(credit, "credit"),
            floor=pl.when(credit.is_not_null()).then(0.0),
            premium=pl.when(credit.is_null()).then("premium"),
        )
        .drop("before_override")
    )


def last_credits(overrides: pl.DataFrame, year: int) -> pl.DataFrame:
    """Return the factor that undoes each credit that ended with the year before this rating year."""
    ended = overrides.filter(pl.col("credit").is_not_null(), expires=year - 1)
    return ended.select(*CONTRACT, undo=1 / (1 - pl.col("credit"))).unique(CONTRACT, keep="last")


def overridden(
    contracts: pl.DataFrame, premium: Floats, overrides: pl.DataFrame, minimum: float
) -> dict[str, Floats]:
    """Return the premiums after each kind of override that is in use. A credit stops at the minimum."""
    stated = contracts.select(CONTRACT).join(
        overrides, on=CONTRACT, how="left", maintain_order="left"
    )
    after = {}
    if overrides["credit"].count():
        credited = premium * (1 - stated["credit"].fill_null(0).to_numpy())
        after["credit"] = premium = credited.clip(min=stated["floor"].fill_null(minimum).to_numpy())
    if overrides["premium"].count():
        after["override"] = stated["premium"].fill_null(pl.Series(premium)).to_numpy()
    return after
