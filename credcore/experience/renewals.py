"""Which contracts a run prices, and at what exposure and attributes."""

from __future__ import annotations

import calendar
from dataclasses import dataclass, replace

import polars as pl

from credcore.compute.frames import add_up
from credcore.config import Config
from credcore.errors import InputError, listed
from credcore.experience.history import History, last_rows
from credcore.panel import MEASURES, contract_years

FULL_YEAR = 1.01  # No contract-year of exposure in years is longer.


@dataclass(frozen=True)
class RenewalTerms:
    """How a renewal's exposure follows from the past."""

    in_years: bool
    last_year: int
    annualiser: float  # of the last year's volume
    from_file: bool
    year_to_renew: int | None  # None where terms of cover may straddle years

    @classmethod
    def of(cls, config: Config, longest: float, last_year: int, rating_year: int) -> RenewalTerms:
        policies = config.policies
        is_time = longest <= FULL_YEAR or not policies.exposure
        in_years = policies.exposure_unit == "years" if policies.exposure_unit else is_time
        day, annualiser = policies.valuation_date, 1.0
        if day and day.year == last_year:
            annualiser = (365 + calendar.isleap(day.year)) / day.timetuple().tm_yday
        year_to_renew = None if policies.start else rating_year
        return cls(in_years, last_year, annualiser, bool(config.renewals), year_to_renew)


def with_renewals(terms: RenewalTerms, history: History) -> History:
    """Renew every contract seen, or those of the renewals file with its blanks filled from the past."""
    is_current = pl.col("year") == terms.last_year
    volume = pl.col("exposure") * pl.when(is_current).then(terms.annualiser).otherwise(1.0)
    latest = last_rows(history.rows if terms.in_years else contract_years(history.rows)).select(
        "contract_key",
        pl.col("^profile$"),
        exposure=1.0 if terms.in_years else volume,
        in_force=is_current,
    )
    if not terms.from_file:
        return replace(history, renewals=latest)

    renewals = history.renewals
    if terms.year_to_renew:
        # A contract that is listed for several years renews as in the rating year, or its latest.
        year = pl.col("year").replace(terms.year_to_renew, 10_000)
        renewals = renewals.filter((year == 0) | (year == year.max().over("contract_key")))
    renewals = renewals.join(
        latest, on="contract_key", how="left", suffix="_latest", maintain_order="left"
    )
    # A contract that is listed twice without an exposure still renews once.
    share = 1 / pl.len().over("contract_key")
    usual = pl.lit(1.0) if terms.in_years else pl.col("exposure_latest")
    renewals = renewals.with_columns(pl.col("exposure").fill_null(usual * share))
    if len(new := renewals.filter(pl.col("exposure").is_null())["contract_key"].unique().sort()):
        raise InputError(
            f"The renewals {listed(history.ids(new))} are new, and have no volume to be priced at. "
            "Give the renewals file the exposure column of [policies]."
        )
    profiles = history.profiles
    if profiles is not None:
        filled = pl.DataFrame(
            column.gather(renewals["profile"])
            .fill_null(column.gather(renewals["profile_latest"]))
            .fill_null("" if column.dtype == pl.String else float("nan"))
            for column in profiles
        )
        renewals = renewals.with_columns(
            profile=pl.int_range(pl.len(), dtype=pl.UInt32) + profiles.height
        )
        profiles = pl.concat([profiles, filled])
    return replace(history, renewals=renewals.select(latest.columns), profiles=profiles)


def renewing_contracts(history: History) -> pl.DataFrame:
    """The renewals, added up by contract."""
    return add_up(history.renewals, ["contract_key"], MEASURES)
