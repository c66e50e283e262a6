"""Source rows in order of contract and year, each with its share of the claims."""

from dataclasses import dataclass
from typing import NamedTuple

import polars as pl

from credcore.compute.frames import add_up, by_contract_and_year, opens_group
from credcore.panel import CONTRACT_YEAR, MEASURES, contract_years

CATEGORY, NUMBER = "category {}", "number {}"  # the columns of an attribute in `profiles`


class Rows(NamedTuple):
    """One partition's source rows, in any order. Rows with equal attributes share a profile."""

    contracts: pl.DataFrame  # contract_key, contract
    policies: pl.DataFrame  # contract_key, year, line, exposure; claims, amount, first_day, profile
    claims: pl.DataFrame | None = None  # contract_key, year, its policy row's line if known, amount
    renewals: pl.DataFrame | None = None  # contract_key, year, precedence, line, exposure, profile
    profiles: pl.DataFrame | None = None  # empty is "" or NaN; null if a file lacks the column


@dataclass(frozen=True)
class History:
    """Every frame is sorted by contract_key, and `profile` is a row number of `profiles`."""

    contracts: pl.DataFrame
    rows: pl.DataFrame
    claims: pl.DataFrame | None  # only where their amounts are known
    profiles: pl.DataFrame | None
    renewals: pl.DataFrame  # contract_key, exposure, in_force, and perhaps profile

    def ids(self, keys: pl.Series) -> pl.Series:
        """The ids of these distinct, sorted keys."""
        if len(keys) == self.contracts.height:
            return self.contracts["contract"]
        return self.contracts["contract"].gather(self.contracts["contract_key"].search_sorted(keys))


def build_history(source: Rows) -> History:
    contracts, rows, claims, renewals, profiles = source
    rows = by_contract_and_year(rows)
    if not opens_group(rows, CONTRACT_YEAR).all():
        rows = rows.sort(*CONTRACT_YEAR, pl.col("^first_day$"), "line")
    order = "contract_key", "precedence", "line"
    renewals = rows.clear() if renewals is None else renewals.sort(order)
    renewals = renewals.select(*CONTRACT_YEAR, "exposure", pl.col("^profile$"), in_force=True)
    if profiles is not None:
        profiles = profiles.sort("profile")
        position = pl.lit(profiles.drop_in_place("profile")).search_sorted(pl.col("profile"))
        rows = rows.with_columns(profile=position)
        renewals = renewals.with_columns(
            profile=pl.when(pl.col("profile").is_not_null()).then(position)
        )
    if claims is None:
        rows = rows.drop("line")
    else:
        claims = claims.sort(*CONTRACT_YEAR, "line", pl.col("^amount$"))
        rows = with_claim_totals(rows, claims.with_columns(claims=1.0))
    sizes = claims if claims is not None and "amount" in claims else None
    return History(contracts.sort("contract_key"), rows, sizes, profiles, renewals)


def with_claim_totals(rows: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Give each claim to the row that covers it, or else to its year's rows by their exposure."""
    place, losses = [*CONTRACT_YEAR, "line"], [name for name in MEASURES if name in claims]
    totals, cells = add_up(claims, place, losses), contract_years(rows)
    dated, undated = totals.drop_nulls("line"), totals.filter(pl.col("line").is_null())
    at, nothing = year_positions(cells, undated), pl.zeros(cells.height, eager=True)
    found = pl.DataFrame({name: nothing.clone().scatter(at, undated[name]) for name in losses})
    if cells.height < rows.height:
        cell = year_positions(cells, rows)
        found = found[cell] * (rows["exposure"] / cells["exposure"][cell])
    if dated.height:
        own = rows.select(place).join(dated, place, how="left", maintain_order="left")
        found += own.select(losses).fill_null(0)
    return rows.with_columns(found)


def year_positions(cells: pl.DataFrame, rows: pl.DataFrame) -> pl.Series:
    """For each row, the position of its contract-year among the sorted `cells`."""
    known, wanted = (f["contract_key"].cast(pl.Int64) * 2**16 + f["year"] for f in (cells, rows))
    return known.search_sorted(wanted)


def total_of_year(rows: pl.DataFrame, column: str) -> pl.Series:
    """For each row, the sum of this column over its contract-year."""
    cells = contract_years(rows)
    return rows[column] if cells is rows else cells[column][year_positions(cells, rows)]


def last_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Each contract's last row."""
    return rows.filter(opens_group(rows, ["contract_key"]).shift(-1, fill_value=True))
