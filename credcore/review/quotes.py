"""The prices of quoted risks, as tables by contract, cover or unit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import polars as pl

from credcore.book.tables import Tables
from credcore.components import Grain
from credcore.config import TERMS, Config
from credcore.errors import Finding, InputError
from credcore.rating.prices import Prices
from credcore.rating.shares import unit_premiums
from credcore.review.options import Option
from credcore.store.runs import PricedRun

_FIGURES = ("exposure", "observed_rate", "prior_rate", "credibility", "rate", "rate_se")
MODIFIER = pl.when(pl.col("prior_rate") > 0).then(pl.col("rate") / pl.col("prior_rate"))


@dataclass(frozen=True)
class Quotes:
    run: PricedRun
    config: Config
    tables: Tables
    prices: Prices
    flags: pl.DataFrame
    warnings: list[Finding]
    option: Option = field(default_factory=dict)  # the terms that were asked for
    others: Sequence[Quotes] = ()  # the same risks at the other options

    def table(self, by: Grain = "contract") -> pl.DataFrame:
        first, *others = (own._table(by) for own in (self, *self.others))
        return (
            pl.concat([first, *others]).sort("contract", maintain_order=True) if others else first
        )

    def _terms(self, rows: pl.DataFrame, by: Grain) -> pl.DataFrame:
        """Add each row's terms, if any are mapped. A term is null if the row's parts differ in it."""
        found = [
            part.terms.with_columns(cover=pl.lit(cover.plan.cover, pl.String))
            for cover in self.prices.covers
            for part in cover.rates.partitions
            if part.terms is not None
        ]
        if not found:
            return rows
        keys = ["contract_key", *["cover"] * ("cover" in rows), *["unit_key"] * (by == "unit")]
        single = (pl.when(pl.n_unique(name) == 1).then(pl.first(name)) for name in TERMS)
        terms = pl.concat(found).group_by(keys).agg(single)
        if by == "contract":  # An option is shown, even if some cover does not take it.
            terms = terms.with_columns(**self.option)
        terms = terms.with_columns(pl.col("policy_limit").replace(float("inf"), None))
        return rows.join(terms, on=keys, how="left", nulls_equal=True, maintain_order="left")

    def _table(self, by: Grain) -> pl.DataFrame:
        run, premiums = self.run, self.prices.premiums
        run_id = pl.lit(run.run_id).alias("run_id")
        prices = "pure_premium", "premium"
        columns: list[str | pl.Expr]
        if by == "contract":
            rows = premiums.table
            columns = [
                pl.lit(run.portfolio).alias("portfolio"),
                pl.lit(run.rating_year).alias("rating_year"),
                "contract",
                run_id,
                pl.lit(run.model).alias("model"),
                "in_force",
                *(_if_there(rows, name) for name in _FIGURES),
                *prices,
                "modifier" if "modifier" in rows else MODIFIER.alias("modifier"),
                _if_there(rows, "current_premium"),
            ]
        elif by == "cover":
            rows = premiums.covers
            cover = _if_there(rows, "cover", pl.String)
            columns = [
                run_id,
                "contract",
                cover,
                "in_force",
                *_FIGURES,
                *prices,
                MODIFIER.alias("modifier"),
            ]
        elif by == "unit" and run.settings.policies.unit:
            rows = self.units
            columns = [
                run_id,
                "contract",
                "cover",
                "unit",
                "exposure",
                "prior_rate",
                "rate",
                *prices,
                "in_force",
            ]
        else:
            known = '"contract", "cover" or, if the run has units, "unit"'
            raise InputError(f'by is "{by}": it should be {known}.')
        if self.flags.height:
            rows = rows.join(self.flags, on="contract_key", how="left", maintain_order="left")
        rows = self._terms(rows, by)
        terms = (_if_there(rows, name) for name in TERMS)
        return rows.select(*columns, *terms, _if_there(rows, "flags", pl.String))

    @property
    def units(self) -> pl.DataFrame:
        tables, priced = [], self.prices.premiums.covers
        for cover in self.prices.covers:
            (rates,) = cover.rates.partitions
            (history,) = cover.adjusted.partitions
            name = cover.plan.cover
            assert rates.units is not None and history.units is not None
            own = priced if name is None else priced.filter(cover=name)
            table = unit_premiums(rates.units, own, cover.rates.cost_per_unit, self.run.is_money)
            table = table.join(history.units, on="unit_key", how="left").join(
                history.contracts, on="contract_key"
            )
            tables.append(table.with_columns(cover=pl.lit(name, pl.String)))
        return pl.concat(tables, how="vertical_relaxed").sort("contract", "cover", "unit")


def _if_there(rows: pl.DataFrame, name: str, dtype: type[pl.DataType] = pl.Float64) -> pl.Expr:
    return pl.col(name) if name in rows else pl.lit(None, dtype).alias(name)
