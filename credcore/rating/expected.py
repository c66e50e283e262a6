"""The rows of a year that was priced, with their actual and their expected losses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.layers import Layers
from credcore.book.policy_terms import EXPIRING, row_terms, with_some_terms
from credcore.book.segments import Segments, by_profile
from credcore.compute.frames import LEAST_WEIGHT, add_up, closes_group, group_numbers, sum_over
from credcore.compute.partitions import InMemory, Partitions
from credcore.config import TERMS, Target
from credcore.panel import CONTRACT_YEAR, contract_years
from credcore.rating.prior import FittedPrior


@dataclass(frozen=True)
class PricedCover:
    """One cover of a published run, and its rows as they are now."""

    name: str | None
    target: Target
    rates: pl.DataFrame  # contract_key, rate, prior_rate, rate_se, credibility, severity
    cost_per_claim: float | None
    priors: Sequence[FittedPrior | None]  # by leg; they share a contract's losses among its rows
    past: Adjustment  # of the run's years of experience, with its trend and today's development
    developed: Adjustment  # It only develops the year that was priced. Both have the run's cap.
    spread: float  # what the run multiplied capped losses by
    book: Partitions[History]
    layers: Layers | None = None  # if the run priced terms
    terms: pl.DataFrame | None = None  # as `priced_terms` gives them

    @property
    def cap(self) -> float | None:
        return self.developed.cap

    @property
    def weight(self) -> str:
        return "claims" if self.target == "severity" else "exposure"


class YearRows(NamedTuple):
    """The rows of the priced year and of earlier years, with a column "level N" for each attribute."""

    rows: pl.DataFrame
    past: pl.DataFrame  # the weight of the same contracts, and their claims if these are known


def year_rows(cover: PricedCover, segments: Sequence[Segments]) -> YearRows:
    facts = replace(cover, book=InMemory())  # The workers have the partitions already.
    parts = cover.book.map(partial(_year_rows, facts, segments))
    rows, past = (
        pl.concat(frames).sort("contract_key", maintain_order=True)
        for frames in zip(*parts, strict=True)
    )
    volume, before = (float(frame[cover.weight].sum()) for frame in (rows, past))
    name = pl.lit(cover.name, pl.String).alias("cover")
    return YearRows(
        rows.with_columns(name, share_of_past=volume / before if before else 1.0),
        past.with_columns(name),
    )


def _year_rows(cover: PricedCover, segments: Sequence[Segments], history: History) -> YearRows:
    rows, past = (
        by_profile(_restated(cover, years, history), history, segments)
        for years in (cover.developed, cover.past)
    )
    rows = rows.join(cover.rates, on=CONTRACT, maintain_order="left")
    contracts, weight = group_numbers(rows, CONTRACT), rows[cover.weight]
    total, rate = sum_over(contracts, weight), rows["rate"]
    capped, on_claims, on_amount, on_cost, in_tariff = _of_terms(cover, history, rows)
    shares, tariff = [], weight.clip(lower_bound=LEAST_WEIGHT) / in_tariff
    for prior in cover.priors:
        if prior:  # A column of the user's own may have gaps, now that no run prices with it.
            own = pl.Series(
                prior.rates(replace(history, renewals=history.renewals.clear()))[
                    rows["profile"].to_numpy()
                ]
            )
            tariff *= own.set(sum_over(contracts, ~(own.fill_nan(0) > 0)) > 0, 1.0)
        shares.append(tariff / sum_over(contracts, tariff))
    expected = {"amount": rate * total * shares[-1] * on_amount}
    if cover.target == "frequency":
        expected = {"claims": rate * total * shares[-1] * on_claims} | (
            {}
            if cover.cost_per_claim is None
            else {"amount": expected["amount"] * cover.cost_per_claim * on_cost}
        )
    elif cover.target == "frequency-severity":
        expected["claims"] = (rate / rows["severity"]).fill_nan(0) * total * shares[0] * on_claims
    if "amount" in expected:
        expected["capped"] = expected["amount"] * capped
    at_prior = rows["prior_rate"] * total * shares[-1]
    rows = rows.with_columns(
        prior_claims=at_prior * on_claims,
        prior_amount=at_prior
        * on_amount
        * on_cost
        * ((cover.cost_per_claim or 0.0) if cover.target == "frequency" else 1.0),
        rate_error=(rows["rate_se"] / rate).fill_nan(0).fill_null(0).clip(0, 100),
        **{f"expected_{measure}": values for measure, values in expected.items()},
    )
    development = {
        "claims": pl.coalesce("^count_factor$", pl.lit(1.0)),
        "amount": 1 / pl.coalesce("^share$", pl.lit(1.0)),
    }
    for measure in {*expected, *["claims"] * ("claims" in rows)}:
        rows = rows.join(
            _steadiness(past, cover.weight, measure), on=CONTRACT, how="left", maintain_order="left"
        )
        rows = rows.with_columns(
            pl.col(f"squares_{measure}", f"divisor_{measure}").fill_null(0) * shares[-1],
            development.get(measure, development["amount"]).alias(f"development_{measure}"),
        )
    return YearRows(
        rows.select(sorted(rows.columns)),
        past.select(pl.col("^(contract_key|exposure|claims|level .*)$")),
    )


class _OfTerms(NamedTuple):
    """The factors of the terms that a year's rows have had, against those that were priced."""

    capped: pl.Series | float  # the share of the amount that is under the cap
    on_claims: pl.Series | float = 1.0
    on_amount: pl.Series | float = 1.0
    on_cost: pl.Series | float = 1.0  # on a frequency's cost per claim
    in_tariff: pl.Series | float = 1.0  # the part of a prior `column` that is due to the terms


def _of_terms(cover: PricedCover, history: History, rows: pl.DataFrame) -> _OfTerms:
    if not cover.layers or cover.terms is None:
        return _OfTerms(1 / cover.spread)
    history = with_some_terms(history)
    rows = rows.select(*CONTRACT, profile=pl.coalesce("^profile$", pl.lit(0)))
    own = row_terms(history, rows).with_columns(row=pl.int_range(pl.len()), weight=1.0)
    priced = rows.select(*CONTRACT, own["row"]).join(
        cover.terms, on=CONTRACT, maintain_order="left_right"
    )
    _, on_claims, on_size = cover.layers.change(priced, own, ["row"])
    whole, working = (cover.layers.cost_of(own[TERMS], is_working) for is_working in (False, True))
    on_cost = priced.filter(closes_group(priced, ["row"]))["on_size"]
    if cover.layers.included_in == "exposure":  # The premium has moved with the terms already.
        _, more, larger = cover.layers.change(
            priced.drop(TERMS).rename(dict(zip(EXPIRING, TERMS, strict=True))), own, ["row"]
        )
        on_claims /= more * larger
    return _OfTerms(
        pl.Series(working.whole / whole.whole) if cover.layers.cap else 1 / cover.spread,
        on_claims,
        on_size if cover.target == "severity" else on_claims * on_size,
        on_cost if cover.target == "frequency" else 1.0,
        pl.Series(cover.layers.included(own[TERMS]))
        if cover.layers.included_in == "column"
        else 1.0,
    )


def _restated(cover: PricedCover, years: Adjustment, history: History) -> pl.DataFrame:
    rows = years.restate(history).rows
    if "amount" not in rows:  # Counts become money by their cost per claim, if there is one.
        rows = rows.with_columns(amount=pl.col("claims") * pl.lit(cover.cost_per_claim, pl.Float64))
    capped = years.apply(history).rows if cover.cap else rows
    return rows.with_columns(capped=capped["amount"])


def _steadiness(past: pl.DataFrame, weight: str, loss: str) -> pl.DataFrame:
    """Measure how much each contract's past losses varied, as a sum of `squares` and its `divisor`."""
    cells = contract_years(past.select(*CONTRACT_YEAR, exposure=weight, loss=loss))
    cells = cells.filter(pl.col("exposure") > 0)
    contracts = group_numbers(cells, CONTRACT)
    share = cells["exposure"] / sum_over(contracts, cells["exposure"])
    usual = sum_over(contracts, cells["loss"]) * share
    terms = {
        f"squares_{loss}": (cells["loss"] - usual) ** 2,
        f"divisor_{loss}": usual.abs() * (1 - share),
    }
    return add_up(cells.select("contract_key", **terms), CONTRACT, list(terms))
