"""This module gathers the figures for the sheet of a renewal or a quote, with its factors and claims."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.book.history import History
from credcore.book.segments import texts_of
from credcore.components import COMPONENTS
from credcore.panel import contract_years
from credcore.rating.build_up import build_up, claims_as_counted
from credcore.rating.prices import RatedCover
from credcore.rating.rating import RatingBasis
from credcore.records import Row
from credcore.review.explanation import Detail, Explanation, Rating, Sheet, rating_of
from credcore.review.rater import MODIFIER, Quotes
from credcore.review.revisit import revisited_contract
from credcore.store import contracts
from credcore.store.contracts import StoredPrice, Unit
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun, RunCover


def renewal_sheet(warehouse: Warehouse, run: PricedRun, explanation: Explanation) -> Sheet:
    with warehouse.read() as session:
        key = contracts.key_of(session, run.portfolio, explanation.contract.strip())
    with revisited_contract(warehouse, run, key) as covers:
        details = {
            cover.plan.cover: _detail(cover.bases, cover.adjustment, own)
            for cover in covers
            for history in cover.history
            if (own := _of_contract(history, key)).renewals.height
        }
    return Sheet(explanation, details)


def _detail(bases: Sequence[RatingBasis], adjustment: Adjustment, history: History) -> Detail:
    def named(rows: pl.DataFrame) -> pl.DataFrame:
        if history.units is None:
            return rows.with_columns(unit=None)
        return rows.join(history.units, on="unit_key", how="left", maintain_order="left")

    rows, prior = named(history.renewals).select("unit", "exposure"), bases[0].prior
    values: list[Row] = [{}] * rows.height
    if prior and history.profiles is not None:
        profiles = history.profiles[history.renewals["profile"]]
        values = pl.DataFrame(
            {name: texts_of(name, profiles) for name in prior.settings.columns}
        ).to_dicts()
    claims = claims_as_counted(adjustment, history)
    return Detail(
        build_up(bases, history),
        [row | {"attributes": own} for row, own in zip(rows.to_dicts(), values, strict=True)],
        None if claims is None else named(claims).to_dicts(),
    )


def quote_sheets(quotes: Quotes, rated: Sequence[RunCover]) -> Iterator[Sheet]:
    premiums, by_name = quotes.prices.premiums, {cover.cover: cover for cover in rated}
    units = quotes.units if quotes.run.settings.policies.unit else None
    options = (
        quotes.table().select("contract", *quotes.option, "premium", "flags")
        if quotes.others
        else None
    )
    for row, shown in zip(
        premiums.table.to_dicts(), replace(quotes, others=()).table().to_dicts(), strict=True
    ):
        key, ratings, details = row["contract_key"], [], {}
        prices = premiums.covers.filter(contract_key=key).with_columns(modifier=MODIFIER)
        for price in prices.to_dicts():
            cover = next(c for c in quotes.prices.covers if c.plan.cover == price.get("cover"))
            (history,) = cover.adjusted.source.partitions
            own = _of_contract(history, key)
            own_units = (
                []
                if units is None
                else units.filter(
                    pl.col("cover").eq_missing(cover.plan.cover), contract_key=key
                ).to_dicts()
            )
            ratings.append(_quoted_rating(cover, by_name[cover.plan.cover], price, own, own_units))
            details[cover.plan.cover] = _detail(
                [leg.basis for leg in cover.fit.legs], cover.fit.adjustment, own
            )
        components = {name: row[name] for name in COMPONENTS if name in row}
        explanation = Explanation(
            **vars(quotes.run) | shown,
            components=components,
            covers=ratings,
            override_reason=None,
            last_year=None,
        )
        own_options = [] if options is None else options.filter(contract=row["contract"]).to_dicts()
        flags = " ".join(
            dict.fromkeys(filter(None, (own["flags"] for own in (shown, *own_options))))
        )
        yield Sheet(explanation, details, is_quote=True, flags=flags or None, options=own_options)


def _of_contract(history: History, key: int) -> History:
    rows, renewals = (frame.filter(contract_key=key) for frame in (history.rows, history.renewals))
    claims = None if history.claims is None else history.claims.filter(contract_key=key)
    return replace(history, rows=rows, renewals=renewals, claims=claims)


def _quoted_rating(
    cover: RatedCover, rated: RunCover, price: Row, history: History, units: list[Row]
) -> Rating:
    """Explain the rate of a quoted cover, from the figures that a run would have stored for it."""
    ((_, seen, _, terms, *_),), fit = cover.rates.partitions, cover.fit
    years = contract_years(history.rows)
    if seen is not None:
        years = years.join(seen, on=["contract_key", "year"], how="left", maintain_order="left")
    blank = dict.fromkeys(
        ["claims", "amount", "loss", "weight", "contribution", "exposure_factor", "reported"]
    )
    stored = (
        dict.fromkeys(StoredPrice.model_fields) | price | {"cost_per_claim": fit.cost_per_claim}
    )
    return rating_of(
        rated,
        StoredPrice.of(
            stored,
            [] if terms is None else terms.filter(contract_key=price["contract_key"]).to_dicts(),
        ),
        [blank | year for year in years.to_dicts()],
        sorted((Unit(**unit) for unit in units), key=lambda unit: -unit.pure_premium),
        cover.plan.config,
        fit.parameters,
    )
