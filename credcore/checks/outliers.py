"""Rules about a single contract-year that is out of line, and sways the rates."""

from functools import partial
from operator import itemgetter

import numpy as np
import polars as pl

from credcore.answers import Answer
from credcore.book.history import History
from credcore.checks import ALL, SOME, Checklist, Findings, figure
from credcore.checks.level import LOOKED_AT, own_years
from credcore.compute.threads import by_blocks
from credcore.errors import counted
from credcore.panel import CONTRACT_YEAR, contract_years
from credcore.rating.prices import RatedCover

THIN = 0.05  # of the mean exposure of a contract-year
SWAYS = 0.25  # of the book's sum of squares
ENOUGH = 20  # contract-years
JUMP = 30  # times a contract's exposure in its other years
DIP = 400  # times its exposure in the last year

OUTLIERS = Checklist[RatedCover]()


def concerning(rated: RatedCover, contracts: pl.DataFrame, action: str) -> Answer:
    ids = rated.rates.table.join(contracts, on="contract_key", how="semi")["contract"]
    return Answer(action=action, contracts=ids.to_list())


def without_the_losses(rated: RatedCover, cells: pl.DataFrame) -> pl.DataFrame:
    """Keep those contract-years of far more exposure whose loss is like that of the other years."""
    if cells.is_empty():
        return cells
    own = own_years(rated, cells, loss := rated.data.config.priced_loss)
    mean = (pl.sum(loss).over("contract_key") - pl.col(loss)) / (pl.len().over("contract_key") - 1)
    usual = own.filter(
        pl.col(loss) <= (JUMP / 3) * mean.clip(lower_bound=0), pl.len().over("contract_key") > 2
    )
    return cells.join(
        usual.cast({"year": cells["year"].dtype}),
        on=CONTRACT_YEAR,
        how="semi",
        maintain_order="left",
    )


@OUTLIERS
def thin_exposure(rated: RatedCover) -> Findings:
    """Warn of a loss on very little exposure. Variances rest on loss² / exposure, which it can dominate."""
    survey, leg = rated.data.survey, rated.fit.legs[0].basis.leg
    thin = THIN * float(survey.by_year["exposure"].sum()) / survey.contract_years
    if leg.weight != "exposure" or survey.shortest >= thin or survey.contract_years < ENOUGH:
        return
    squares, largest = zip(
        *rated.adjusted.partitions.map(partial(_squares, leg.loss, thin)), strict=True
    )
    totals = rated.adjusted.totals
    variation = sum(squares) - totals[leg.loss] ** 2 / totals["exposure"]
    for row in pl.concat(largest).top_k(1, by="square").to_dicts():
        if row["square"] > SWAYS * variation > 0:
            lost = (
                figure(row[leg.loss]) if leg.loss == "amount" else counted(row[leg.loss], "claim")
            )
            yield (
                f'"{row["contract"]}" has {lost} on an exposure of '
                f"{figure(row['exposure'])} in {row['year']}. That is "
                f"{min(row['square'] / variation, 1):.0%} of the book's variation, from which most "
                "models estimate every contract's credibility. Check that exposure, or compare the "
                "prices without the row.",
                SOME,
            )


def _squares(loss: str, thin: float, history: History) -> tuple[float, pl.DataFrame]:
    """Return the sum of loss² / exposure, and the thin contract-year in which that is largest."""
    cells = contract_years(history.rows[*CONTRACT_YEAR, "exposure", loss])
    exposure, losses = (cells[name].to_numpy() for name in ("exposure", loss))

    def scan(block: slice) -> tuple[float, float, int]:
        own = exposure[block]
        squares = np.divide(losses[block] ** 2, own, out=np.zeros(len(own)), where=own > 0)
        total = float(squares.sum())
        squares *= own < thin
        return total, float(squares.max()), block.start + int(squares.argmax())

    blocks = by_blocks(scan, cells.height) if cells.height else []
    _, square, at = max(blocks, key=itemgetter(1), default=(0, 0.0, 0))
    found = cells.slice(at, 1).with_columns(square=square)
    found = found.with_columns(contract=history.ids(found["contract_key"]))
    return sum(total for total, *_ in blocks), found


@OUTLIERS
def exposure_spike(rated: RatedCover) -> Findings:
    survey, terms = rated.data.survey, rated.fit.terms
    least = 1 if terms.in_years or terms.as_of else survey.shortest  # A term may be short.
    if survey.longest <= JUMP * least:
        return
    peaks = pl.concat(rated.adjusted.partitions.map(partial(_with_a_peak, JUMP * least)))
    priced = rated.in_force.filter(pl.col("contract_key").is_in(peaks["contract_key"].implode()))
    exposure = pl.col("exposure")
    own = own_years(rated, priced.top_k(LOOKED_AT, by="exposure"), "exposure")
    spikes = (
        own.filter(pl.len().over("contract_key") > 2)
        .with_columns(usual=exposure.top_k(2).min().over("contract_key"))
        .filter(exposure > JUMP * pl.col("usual").clip(least), pl.col("year") < terms.last_year)
        .sort("exposure", "contract_key", descending=True)
    )
    spikes = without_the_losses(rated, spikes)
    for row in spikes.head(1).to_dicts():
        yield (
            f"For {counted(spikes.height, 'contract')}, one year's exposure is far above the others', "
            f'which lowers the rate: "{rated.id_of(row["contract_key"])}" has '
            f"{figure(row['exposure'])} in {row['year']}, against at most {figure(row['usual'])}.",
            rated.share_of(priced.join(spikes, on="contract_key", how="semi")),
            concerning(rated, spikes, "correct that exposure"),
        )


@OUTLIERS
def exposure_jump(rated: RatedCover) -> Findings:
    """Ask about a last exposure of less than a day's worth of the year before. It may be in thousands."""
    survey, terms = rated.data.survey, rated.fit.terms
    if terms.in_years or terms.as_of or terms.from_file or survey.longest <= DIP * survey.shortest:
        return
    suspects = pl.concat(rated.adjusted.partitions.map(partial(_with_a_dip, terms.last_year)))
    own, exposure = (
        own_years(rated, suspects.unique().sort("contract_key").head(LOOKED_AT), "exposure"),
        pl.col("exposure"),
    )
    ends = (
        own.sort("year")
        .group_by("contract_key")
        .agg(now=exposure.last(), before=exposure.head(pl.len() - 1).min())
    )
    dips = ends.filter(pl.col("now") * DIP < pl.col("before")).join(
        rated.in_force, on="contract_key"
    )
    for row in dips.sort("before", "contract_key").tail(1).to_dicts():
        yield (
            f'Is the exposure of "{rated.id_of(row["contract_key"])}" in another unit? It '
            f"renews with {figure(row['now'])}, "
            f"after {figure(row['before'])} or more. So far off: {counted(dips.height, 'contract')}.",
            min(float(dips["before"].sum()) / float(rated.in_force["volume"].sum()), ALL),
            concerning(rated, dips, "correct that exposure"),
        )


def _with_a_dip(year: int, history: History) -> pl.DataFrame:
    keys, years, exposure = (history.rows[name].to_numpy() for name in (*CONTRACT_YEAR, "exposure"))
    at = np.flatnonzero(exposure[1:] * DIP < exposure[:-1]) + 1
    return history.rows[at[(keys[at] == keys[at - 1]) & (years[at] == year)], ["contract_key"]]


def _with_a_peak(least: float, history: History) -> pl.DataFrame:
    """Return the contracts in which a row has far more exposure than the rows beside it."""
    keys, exposure = (history.rows[name].to_numpy() for name in ("contract_key", "exposure"))

    def scan(block: slice) -> np.ndarray:
        at = np.flatnonzero(exposure[:-1][block] > JUMP * exposure[1:][block]) + block.start
        rose = (keys[at] != keys[at - 1]) | (exposure[at] > JUMP * exposure[at - 1])
        return np.asarray(at[rose & (keys[at] == keys[at + 1]) & (exposure[at] > least)])

    places = by_blocks(scan, len(keys))
    return history.rows[np.concatenate(list(places)), ["contract_key"]]
