"""A partition's source rows in order, with their claims; and whom a run prices."""

from __future__ import annotations

import calendar
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.config import Config
from credcore.errors import InputError, listed
from credcore.panel import Floats, Ints
from credcore.warehouse.extract import Extract, Partition
from credcore.warehouse.keys import by_contract_and_year

FULL_YEAR = 1.01  # no contract-year of exposure in years is longer


@dataclass(frozen=True)
class History:
    """Every frame is sorted by contract_key; `profile` is a row number of `profiles`."""

    contracts: pl.DataFrame  # contract_key, contract
    rows: pl.DataFrame  # contract_key, year, exposure, and any of claims, amount, profile
    claims: pl.DataFrame | None  # contract_key, year, line of its policy row if known, amount
    profiles: pl.DataFrame | None
    renewals: pl.DataFrame  # contract_key, exposure, in_force, and perhaps profile

    def ids(self, keys: Ints) -> pl.Series:
        if len(keys) == self.contracts.height:
            return self.contracts["contract"]
        return self.contracts["contract"].gather(
            np.searchsorted(self.contracts["contract_key"].to_numpy(), keys)
        )


def _opens(*columns: pl.Series) -> pl.Series:
    differs = [column.ne_missing(column.shift()) for column in columns]
    return pl.select(pl.any_horizontal(differs)).to_series()


def starts_of(*columns: pl.Series) -> Ints:
    """The first row of each run of equal values."""
    return np.flatnonzero(_opens(*columns).to_numpy())


def last_rows(frame: pl.DataFrame) -> Ints:
    """Of each contract."""
    return np.asarray(np.append(starts_of(frame["contract_key"]), frame.height)[1:] - 1)


def has_split_years(rows: pl.DataFrame) -> bool:
    return not _opens(rows["contract_key"], rows["year"]).all()


def cell_starts(rows: pl.DataFrame) -> Ints:
    return starts_of(rows["contract_key"], rows["year"])


def add_up(values: pl.Series, starts: Ints) -> Floats:
    """Sums over runs of rows, in row order, so that they repeat bit for bit."""
    column = values.to_numpy()
    return column if len(starts) == len(column) else np.add.reduceat(column, starts)


def build_history(
    has_claims: bool, profiles: pl.DataFrame | Path | None, source: Extract | Partition
) -> History:
    contracts, rows, claims, renewals = source.read() if isinstance(source, Partition) else source
    rows = by_contract_and_year(rows)
    if has_split_years(rows):
        rows = rows.sort("contract_key", "year", pl.col("^first_day$"), "line")
    renewals = renewals.sort("contract_key", "load_id", "line").select(
        "contract_key", "year", "exposure", "profile", in_force=True
    )
    if profiles is None:
        renewals = renewals.drop("profile")
    else:
        if isinstance(profiles, Path):
            used = pl.concat([rows["profile"], renewals["profile"]]).unique().implode()
            profiles = (
                pl.scan_parquet(profiles, glob=False)
                .filter(pl.col("profile").is_in(used))
                .collect()
            )
        profiles = profiles.sort("profile")
        position = pl.lit(profiles["profile"]).search_sorted(pl.col("profile"))
        rows = rows.with_columns(profile=position)
        renewals = renewals.with_columns(
            profile=pl.when(pl.col("profile").is_not_null()).then(position)
        )
        profiles = profiles.drop("profile")
    if not has_claims:
        return History(contracts.sort("contract_key"), rows.drop("line"), None, profiles, renewals)
    claims = claims.sort(claims.columns)
    counts = {"claims": share_out(rows, claims, np.ones(claims.height))}
    if "amount" not in rows and not claims["amount"].has_nulls():
        counts["amount"] = share_out(rows, claims, claims["amount"].to_numpy())
        return History(
            contracts.sort("contract_key"), rows.with_columns(**counts), claims, profiles, renewals
        )
    return History(
        contracts.sort("contract_key"), rows.with_columns(**counts), None, profiles, renewals
    )


def cell_of_claims(rows: pl.DataFrame, claims: pl.DataFrame) -> Ints:
    def packed(frame: pl.DataFrame) -> Ints:
        return (frame["contract_key"].cast(pl.Int64) * 2**16 + frame["year"]).to_numpy()

    return np.searchsorted(packed(rows)[cell_starts(rows)], packed(claims))


def share_out(rows: pl.DataFrame, claims: pl.DataFrame, values: Floats) -> Floats:
    """Each claim's value goes to the row that covers it, or else to its year's rows by exposure."""
    starts, cell = cell_starts(rows), cell_of_claims(rows, claims)
    if len(starts) == rows.height:
        return np.bincount(cell, values, rows.height).astype(float)
    key = ["contract_key", "year", "line"]
    numbered = rows.select(key).with_row_index("row").unique(key, keep="first")
    row = claims.join(numbered, on=key, how="left", maintain_order="left")["row"]
    dated = row.is_not_null().to_numpy()
    size = np.diff(starts, append=rows.height)
    per_exposure = np.bincount(cell[~dated], values[~dated], len(starts)) / add_up(
        rows["exposure"], starts
    )
    own = np.bincount(row.drop_nulls().to_numpy(), values[dated], rows.height)
    return np.asarray(own + np.repeat(per_exposure, size) * rows["exposure"].to_numpy())


class Survey(NamedTuple):
    """Of the exposure of contract-years."""

    longest: float
    shortest: float
    contract_years: int
    over_a_year: int
    identical_rows: int
    identical_renewals: int

    @classmethod
    def merge(cls, parts: list[Survey]) -> Survey:
        longest, shortest, *counts = zip(*parts, strict=True)
        return cls(max(longest), min(shortest), *map(sum, counts))


def survey(history: History) -> Survey:
    rows = history.rows
    exposure, identical = rows["exposure"].to_numpy(), 0
    if has_split_years(rows):
        exposure = add_up(rows["exposure"], cell_starts(rows))
        identical = rows.height - rows.drop("line", strict=False).n_unique()
    ends = exposure.max(initial=0), exposure.min(initial=np.inf)
    over_a_year = int(np.count_nonzero(exposure > FULL_YEAR))
    renewals = history.renewals.drop_nulls("exposure")
    return Survey(
        *ends, len(exposure), over_a_year, identical, renewals.height - renewals.n_unique()
    )


class Terms(NamedTuple):
    """How the renewal's exposure follows from the past."""

    in_years: bool
    last_year: int
    annualiser: float  # of the last year's volume
    from_file: bool
    year_to_renew: int | None  # None where terms of cover may straddle years

    @classmethod
    def of(cls, config: Config, longest: float, last_year: int, rating_year: int) -> Terms:
        policies = config.policies
        is_time = longest <= FULL_YEAR or not policies.exposure
        in_years = policies.exposure_unit == "years" if policies.exposure_unit else is_time
        day, annualiser = policies.valuation_date, 1.0
        if day and day.year == last_year:
            annualiser = (365 + calendar.isleap(day.year)) / day.timetuple().tm_yday
        year_to_renew = None if policies.start else rating_year
        return cls(in_years, last_year, annualiser, bool(config.renewals), year_to_renew)


def with_renewals(terms: Terms, history: History) -> History:
    """Every contract seen, or those of the renewals file with its blanks filled from the past."""
    rows = history.rows
    last = last_rows(rows)
    is_current = pl.col("year") == terms.last_year
    exposure = pl.lit(1.0)
    if not terms.in_years:
        starts = cell_starts(rows)
        volume = add_up(rows["exposure"], starts)[np.searchsorted(starts, last, side="right") - 1]
        exposure = pl.lit(volume) * pl.when(is_current).then(terms.annualiser).otherwise(1.0)
    latest = rows[last].select(
        "contract_key", exposure.alias("exposure"), pl.col("^profile$"), in_force=is_current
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
    # Listed twice without an exposure, a contract still renews once.
    share = 1 / pl.len().over("contract_key")
    usual = pl.lit(1.0) if terms.in_years else pl.col("exposure_latest")
    renewals = renewals.with_columns(pl.col("exposure").fill_null(usual * share))
    if renewals["exposure"].has_nulls():
        new = history.ids(
            renewals.filter(pl.col("exposure").is_null())["contract_key"].unique().sort().to_numpy()
        )
        raise InputError(
            f"The renewals {listed(new)} are new, and have no volume to be priced at. Give the "
            "renewals file the exposure column of [policies]."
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
