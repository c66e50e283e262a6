"""Sharing a contract's renewal among its rows: by their terms, their units, or the segments they lie in."""

from collections.abc import Iterable, Sequence

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT, UNIT
from credcore.book.history import History
from credcore.book.layers import Layers
from credcore.book.policy_terms import EXPIRING, row_terms
from credcore.book.renewals import current_premiums
from credcore.book.segments import Segments
from credcore.compute.frames import LEAST_WEIGHT, add_up, group_numbers, sorted_by, sum_over
from credcore.config import TERMS
from credcore.plan import FREQUENCY, SEVERITY
from credcore.rating.rating import RatingBasis, tariff_of

_WEIGHT = pl.col("exposure").clip(lower_bound=LEAST_WEIGHT)


def is_layered(history: History) -> bool:
    """Return whether the adjustment has given the profiles the factors of their terms."""
    return history.profiles is not None and "on_size" in history.profiles


def _parts(bases: Sequence[RatingBasis], history: History) -> pl.DataFrame:
    """Return each renewing row with what the tariff expects of it, without and with its terms.

    These are `usual_claims` and `claims`, or the first leg of a cost, and `usual` and `expected`.
    """
    rows = history.renewals

    def expected(some: Iterable[RatingBasis]) -> pl.Expr:
        rates = tariff_of(some, history)
        return _WEIGHT * (1.0 if rates is None else rates[rows["profile"].to_numpy()])

    first = [basis for basis in bases[:1] if basis.leg != SEVERITY]
    rows = rows.with_columns(usual_claims=expected(first), usual=expected(bases))
    if not is_layered(history):
        return rows.with_columns(claims="usual_claims", expected="usual")
    on_exposure, on_size = row_terms(history, rows, "on_exposure", "on_size")
    return rows.with_columns(
        claims=pl.col("usual_claims") * on_exposure,
        expected=pl.col("usual") * on_exposure * on_size,
    )


def priced_terms(bases: Sequence[RatingBasis], history: History) -> pl.DataFrame | None:
    """Return the terms that each contract and unit renews with, and those that it has had so far.

    `weight` is a row's share of its contract, apart from its terms. The last three columns are the
    contract's: the factors of its terms, and the share of its expected losses that is above the cap.
    """
    if not is_layered(history):
        return None
    rows, terms = _parts(bases, history), (*TERMS, *EXPIRING)
    rows = rows.hstack(row_terms(history, rows, *terms, "cost", "excess"))
    rows = rows.with_columns(
        unit_key=pl.coalesce("^unit_key$", pl.lit(0, pl.Int32)),
        weight=pl.col("expected") / pl.col("cost"),
        excess=pl.col("expected") * pl.col("excess"),
    ).sort(*UNIT, *terms, maintain_order=True)
    contracts = group_numbers(rows, CONTRACT)

    def ratio(part: str, whole: str) -> pl.Series:
        return sum_over(contracts, rows[part]) / sum_over(contracts, rows[whole])

    rows = rows.select(
        *UNIT,
        *terms,
        "exposure",
        weight=rows["weight"] / sum_over(contracts, rows["weight"]),
        on_exposure=ratio("claims", "usual_claims"),
        on_size=ratio("expected", "usual") / ratio("claims", "usual_claims"),
        excess=ratio("excess", "expected"),
    )
    return add_up(rows, (*UNIT, *terms), ["exposure", "weight"])


def units_of(
    bases: Sequence[RatingBasis], history: History, frequency: float | None
) -> pl.DataFrame | None:
    """Return each unit's exposure, its rate's `relativity` to its contract's, and any factor `on_cost`.

    The units are sorted by id, so that an odd cent goes to the same unit however the rows came.
    """
    if history.units is None:
        return None
    rows = _parts(bases, history).with_columns(weight=_WEIGHT)
    if frequency is not None:  # A severity's exposure is a number of claims.
        claims = pl.col("claims") / pl.col("usual_claims") * frequency
        rows = rows.with_columns(pl.col("exposure") * claims, weight="claims")
    sums = ["exposure", "weight", "claims", "expected"]
    units = add_up(sorted_by(rows.select(*UNIT, *sums), UNIT), UNIT, sums)
    rated = units["claims" if bases[-1].leg == FREQUENCY else "expected"]
    contracts = group_numbers(units, CONTRACT)
    usual = sum_over(contracts, rated) / sum_over(contracts, units["weight"])
    units = units.select(
        *UNIT,
        "exposure",
        relativity=rated / pl.col("weight") / usual,
        on_cost=pl.col("expected") / rated,
    )
    return (
        units.join(history.units, on="unit_key", how="left")
        .sort("contract_key", "unit")
        .drop("unit")
    )


def charged_now(bases: Sequence[RatingBasis], history: History) -> pl.Series:
    """Return what each renewing row is charged now, at its expiring terms. NaN is unknown."""
    if history.charged is None:
        return pl.Series(np.full(history.renewals.height, np.nan))
    tariff = None if history.units is None else tariff_of(bases, history)
    if history.units is not None and is_layered(history):
        assert history.profiles is not None
        of_terms = (history.profiles["on_exposure"] * history.profiles["on_size"]).to_numpy()
        tariff = of_terms * (1 if tariff is None else tariff)
    return current_premiums(history, tariff)


def renewal_shares(
    bases: Sequence[RatingBasis], layers: Layers | None, segments: Segments | None, history: History
) -> pl.DataFrame:
    """Return, for each contract and level, its `share` of the expected losses and its `current_premium`."""
    rows = _parts(bases, history).with_columns(current_premium=charged_now(bases, history))
    if layers and (terms := priced_terms(bases, history)) is not None:
        rows = rows.join(
            layers.change(None, terms, CONTRACT), on=CONTRACT, how="left", maintain_order="left"
        )
        rows = rows.with_columns(
            pl.col("current_premium") * pl.col("on_exposure") * pl.col("on_size")
        )
    cells = rows.select(
        "contract_key",
        "current_premium",
        level=segments.labels(history.profiles)[rows["profile"]] if segments else pl.lit(""),
        share="expected",
    )
    cells = cells.group_by("contract_key", "level", maintain_order=True).sum()
    share = pl.col("share") / pl.sum("share").over("contract_key")
    return cells.with_columns(share, pl.col("current_premium").fill_nan(None))


def totals_by_level(
    cells: Iterable[pl.DataFrame], shared: Sequence[str], *own: str
) -> pl.DataFrame:
    """Add up the cells by level. The `shared` columns are multiplied by each cell's `share`."""
    totals = (
        pl.concat(cells)
        .group_by("level")
        .agg(
            (pl.col(shared) * pl.col("share")).sum(),
            *map(pl.sum, own),
            contracts=pl.n_unique("contract_key"),
        )
    )
    return totals.sort("level")
