"""A cover's rows in order of contract and year, each with its share of the claims."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.covering import packed_years
from credcore.book.times import Clock
from credcore.compute.frames import (
    LEAST_WEIGHT,
    add_up,
    closes_group,
    group_numbers,
    max_over,
    opens_group,
    sorted_by,
    sum_over,
)
from credcore.panel import CONTRACT_YEAR, MEASURES, contract_years
from credcore.shortcuts import with_series


class CoverRows(NamedTuple):
    """One partition of one cover's earned rows, in any order, with only the columns that it uses.

    `read_rows` chooses those columns. Their meaning is as in `SourceRows`, except that `line` is a
    policy row's position, and a claim has the `line` and `year` of the row that covers it.
    """

    contracts: pl.DataFrame
    policies: pl.DataFrame
    claims: pl.DataFrame | None = None
    renewals: pl.DataFrame | None = None
    profiles: pl.DataFrame | None = None
    units: pl.DataFrame | None = None
    listed: pl.Series | None = None  # the keys of the contracts that renew any cover
    unreadable: pl.DataFrame | None = None  # rejected rows that keep a cover in force
    valuations: pl.DataFrame | None = None  # as book/valuations.py makes them
    is_alone: bool = True  # whether the partition has at most one contract, under any cover


@dataclass(frozen=True)
class History:
    """One partition of one cover: its past rows with their losses, and the rows that it renews with.

    Every frame is sorted by contract_key, and `profile` is a row number of `profiles`.
    """

    contracts: pl.DataFrame
    rows: pl.DataFrame
    claims: pl.DataFrame | None  # None unless their amounts are known; a row may have a `count`
    profiles: pl.DataFrame | None
    renewals: pl.DataFrame  # contract_key, exposure, in_force, and perhaps profile and unit_key
    units: pl.DataFrame | None = None
    listed: pl.Series | None = None
    spread_claims: int = 0  # how many claims were shared among rows of different profiles
    charged: pl.DataFrame | None = None  # the latest rows, with their premium per unit of exposure
    signals: pl.DataFrame | None = None  # what other covers say: contract_key, shift, variance
    overruled: pl.DataFrame | None = None  # how listed contracts would have renewed, in a quote
    unreadable: pl.DataFrame | None = None  # It is used up once the renewals are known.
    valuations: pl.DataFrame | None = None  # the earlier values of the losses, if they are known
    clock: Clock = Clock()  # noqa: RUF009
    listed_columns: frozenset[str] = frozenset()  # of the profiles, from the renewals
    last_years: pl.DataFrame | None = None  # of each contract, if its rows say what it is charged

    def ids(self, keys: pl.Series) -> pl.Series:
        """Return the ids of these keys, which must be distinct and sorted."""
        if len(keys) == self.contracts.height:
            return self.contracts["contract"]
        return self.contracts["contract"].gather(self.contracts["contract_key"].search_sorted(keys))


def build_history(clock: Clock, source: CoverRows) -> History:
    """Sort the rows, net the cancellations, and give each row its claims."""
    contracts, rows, claims, renewals, profiles, units, listed, unreadable, valuations, _ = source
    # Contract and year fit in one word and sort quickly. After that, the lines are seldom out of order.
    rows = sorted_by(sorted_by(rows, CONTRACT_YEAR), (*CONTRACT_YEAR, "line"))
    renewals = (
        rows.clear() if renewals is None else renewals.sort("contract_key", "precedence", "line")
    )
    if profiles is not None:
        profiles = profiles.sort("profile")
        position = pl.lit(profiles.drop_in_place("profile")).search_sorted(pl.col("profile"))
        rows = rows.with_columns(profile=position)
        unreadable = None if unreadable is None else unreadable.with_columns(profile=position)
        renewals = renewals.with_columns(
            profile=pl.when(pl.col("profile").is_not_null()).then(position)
        )
    if "duration" in rows:
        rows = rows.with_columns(volume=pl.col("exposure") / pl.col("duration"))
    if "charged" in rows:
        rows = rows.with_columns(charged_for="volume" if "volume" in rows else "exposure")
    rows, spread = netted(rows, CONTRACT_YEAR), 0
    if claims is None:
        rows = rows.drop("line")
    else:
        claims = claims.sort(*CONTRACT_YEAR, "line", pl.col("^(unit_key|amount|claims)$"))
        rows = with_claim_totals(
            rows, claims if "claims" in claims else claims.with_columns(claims=1.0)
        )
        spread = _spread_claims(rows, claims)
    sizes = None
    if claims is not None and "amount" in claims:
        sizes = claims.rename({"claims": "count"}, strict=False)
    return History(
        contracts.sort("contract_key"),
        rows,
        sizes,
        profiles,
        renewals,
        units,
        listed,
        spread,
        unreadable=unreadable,
        valuations=valuations,
        clock=clock,
    )


def with_signals(signals: pl.DataFrame, history: History) -> History:
    own = signals.join(history.contracts, on="contract_key", how="semi", maintain_order="left")
    return replace(history, signals=own)


def netted(rows: pl.DataFrame, by: tuple[str, ...]) -> pl.DataFrame:
    """Take negative exposure off the rows of its unit: first those of its own profile, then all."""
    if not (rows["exposure"] < 0).any():
        return rows
    unit = [*by, *rows.select(pl.col("^unit_key$")).columns]
    alike = [*unit, *rows.select(pl.col("^profile$")).columns]
    ordered = sorted_by(rows.select(*alike, "exposure").with_row_index(), alike)
    exposure = ordered["exposure"]
    for groups in (group_numbers(ordered, alike), group_numbers(ordered, unit)):
        net = sum_over(groups, exposure)
        exposure *= exposure * net > 0
        exposure *= (net / sum_over(groups, exposure)).fill_nan(0)
    return rows.with_columns(exposure.clone().scatter(ordered["index"], exposure))


def with_claim_totals(rows: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Add each claim to the row that covers it.

    If several rows do, it is shared by exposure among the rows of its unit or contract in that year.
    """
    losses = [name for name in MEASURES if name in claims]
    cells = contract_years(rows[*CONTRACT_YEAR, "exposure"])
    on_row, of_unit, loose = _by_what_they_name(claims)
    if loose.is_empty():
        found = pl.DataFrame(dict.fromkeys(losses, np.zeros(rows.height)))
    else:
        found = _shared_in_years(rows, cells, add_up(loose, CONTRACT_YEAR, losses), losses)
    for column, named in (("line", on_row), ("unit_key", of_unit)):
        if named.height:
            found += _shared(rows, cells, named.select(*CONTRACT_YEAR, column, *losses), column)
    return with_series(rows, **found.to_dict())


def _shared_in_years(
    rows: pl.DataFrame, cells: pl.DataFrame, totals: pl.DataFrame, losses: list[str]
) -> pl.DataFrame:
    """Share each contract-year's `totals` among all its rows."""
    at, nothing = year_positions(cells, totals), pl.zeros(cells.height, eager=True)
    found = pl.DataFrame({name: nothing.clone().scatter(at, totals[name]) for name in losses})
    if cells.height == rows.height:
        return found
    cell = group_numbers(rows, CONTRACT_YEAR)
    return found[cell] * (rows["exposure"] / cells["exposure"][cell])


def _by_what_they_name(claims: pl.DataFrame) -> tuple[pl.DataFrame, ...]:
    """Split the claims into those matched to one policy row, to one unit, or only to a contract."""
    if not claims["line"].count() and "unit_key" not in claims:
        return claims.clear(), claims.clear(), claims
    has_row = pl.col("line").is_not_null()
    has_unit = pl.col("unit_key") != 0 if "unit_key" in claims else pl.lit(False)
    return tuple(map(claims.filter, (has_row, ~has_row & has_unit, ~has_row & ~has_unit)))


def _shared(
    rows: pl.DataFrame, cells: pl.DataFrame, claims: pl.DataFrame, column: str
) -> pl.DataFrame:
    """Share each claim among the rows of its year that have the same value in `column`."""
    own = (group_numbers(rows, CONTRACT_YEAR) << 32) + rows[column].to_numpy()
    cell = year_positions(cells, claims).to_numpy().astype(np.int64)
    wanted, losses = (cell << 32) + claims[column].to_numpy(), claims.drop(*CONTRACT_YEAR, column)
    if (own[1:] > own[:-1]).all() and (
        own.take(at := own.searchsorted(wanted), mode="clip") == wanted
    ).all():
        # Each claim has just one row, so there is nothing to share.
        return pl.DataFrame({c.name: np.bincount(at, c.to_numpy(), rows.height) for c in losses})
    places, of_claim = np.unique(wanted, return_inverse=True)
    place = np.minimum(np.searchsorted(places, own), len(places) - 1)
    weight = rows["exposure"].clip(lower_bound=LEAST_WEIGHT) * pl.Series(places[place] == own)
    share = (weight / sum_over(place, weight)).to_numpy()
    return pl.DataFrame(
        {c.name: np.bincount(of_claim, c.to_numpy())[place] * share for c in losses}
    )


def _spread_claims(rows: pl.DataFrame, claims: pl.DataFrame) -> int:
    if "profile" not in rows:
        return 0
    is_mixed = opens_group(rows, ["profile"]) & ~opens_group(rows, CONTRACT_YEAR)
    if not is_mixed.any():
        return 0
    mixed = rows.select(CONTRACT_YEAR).filter(is_mixed)
    return _by_what_they_name(claims)[-1].join(mixed, on=CONTRACT_YEAR, how="semi").height


def year_positions(cells: pl.DataFrame, rows: pl.DataFrame) -> pl.Series:
    """Return the position of each row's contract-year among the sorted `cells`."""
    return pl.Series(np.searchsorted(packed_years(cells), packed_years(rows)).astype(np.uint32))


def total_of_year(rows: pl.DataFrame, column: str) -> pl.Series:
    """Return, for each row, the sum of this column over its contract-year."""
    own = rows[*CONTRACT_YEAR, column]
    cells = contract_years(own)
    return rows[column] if cells is own else cells[column][year_positions(cells, rows)]


def last_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Return each contract's last row."""
    return rows.filter(closes_group(rows, ["contract_key"]))


def last_year_rows(rows: pl.DataFrame) -> pl.DataFrame:
    """Return all rows of each contract's last year."""
    if opens_group(rows, CONTRACT_YEAR).all():
        return last_rows(rows)
    return rows.filter(
        rows["year"] == max_over(group_numbers(rows, ["contract_key"]), rows["year"])
    )


def main_profiles(rows: pl.DataFrame, labels: pl.DataFrame) -> pl.DataFrame:
    """Return each contract's profile with the most exposure. Equal profiles count as one."""
    rows = rows.select("contract_key", "profile", "exposure")
    if opens_group(rows, ["contract_key"]).all():
        return rows.drop("exposure")
    rank = labels.select(pl.struct(pl.all()).rank("dense")).to_series()
    alike = "contract_key", "rank"
    sums = add_up(
        sorted_by(rows.with_columns(rank=rank[rows["profile"]]), alike), alike, ["exposure"]
    )
    ordered = sums.sort("contract_key", pl.col("exposure").round_sig_figs(9), "rank")
    return last_rows(ordered).select("contract_key", "profile")
