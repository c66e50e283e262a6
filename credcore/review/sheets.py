"""This module gathers the figures for the sheet of a renewal or a quote, with its factors and claims."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

import polars as pl

from credcore.book.adjustment import Adjustment
from credcore.book.history import History
from credcore.book.segments import texts_of
from credcore.components import COMPONENTS
from credcore.config import Config
from credcore.jobs.inputs import require_stored
from credcore.panel import contract_years
from credcore.rating.build_up import build_up, claims_as_counted
from credcore.rating.prices import RatedCover
from credcore.rating.rating import RatingBasis
from credcore.records import Row
from credcore.review.accounts import accounts, valuation_dates
from credcore.review.bridge import since_last_year
from credcore.review.explanation import Detail, Explanation, Rating, Sheet, explain, rating_of
from credcore.review.quotes import MODIFIER, Quotes
from credcore.review.revisit import between, revisited_contracts
from credcore.store import runs
from credcore.store.contracts import StoredPrice, Unit, by_key
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun, RunCover

AT_ONCE = 1_000  # contracts


def renewal_sheets(
    warehouse: Warehouse, run: PricedRun, config: Config, key: int | None, is_internal: bool
) -> Iterator[Sheet]:
    """Yield the sheet of one contract or, without a `key`, of each in force."""
    with warehouse.read() as session:
        in_years = runs.row_of(session, run.run_id)["exposure_unit"] == "years"
    moves = since_last_year(warehouse, run) if is_internal else None
    with revisited_contracts(warehouse, run, key) as (tables, covers):
        require_stored([*filter(None, [config.report.name])], tables.loads, "reprice")
        for rows, *histories in zip(
            tables.partitions, *(cover.history for cover in covers), strict=True
        ):
            keys = rows.contracts["contract_key"].sort().to_list() if key is None else [key]
            for some in (keys[n : n + AT_ONCE] for n in range(0, len(keys), AT_ONCE)):
                with warehouse.read() as session:
                    found = explain(session, run, some[0], some[-1], moves)
                facts = accounts(
                    between(rows, some[0], some[-1]),
                    config,
                    run.rating_year,
                    in_years,
                    tables.earned.calendar,
                )
                details = {
                    cover.plan.cover: _details(
                        cover.bases if is_internal else (),
                        cover.adjustment,
                        between(history, some[0], some[-1]),
                        [config.policies.valuation_date],
                    )
                    for cover, history in zip(covers, histories, strict=True)
                }
                for own, explanation in found.items():
                    if explanation.in_force or key is not None:
                        of_covers = {
                            name: each[own] for name, each in details.items() if own in each
                        }
                        yield Sheet(explanation, of_covers, facts[own], config)


def _details(
    bases: Sequence[RatingBasis], adjustment: Adjustment, history: History, days: list[date | None]
) -> dict[int, Detail]:
    """Return the details of each contract that renews. Without `bases`, they lack the tariff."""

    def named(rows: pl.DataFrame) -> pl.DataFrame:
        if history.units is None:
            return rows.with_columns(unit=None)
        return rows.join(history.units, on="unit_key", how="left", maintain_order="left")

    rows, prior = (
        named(history.renewals).select("contract_key", "unit", "exposure"),
        bases and bases[0].prior,
    )
    values: list[Row] = [{}] * rows.height
    if prior and history.profiles is not None:
        profiles = history.profiles[history.renewals["profile"]]
        values = pl.DataFrame(
            {name: texts_of(name, profiles) for name in prior.settings.columns}
        ).to_dicts()
    renewing = by_key(
        row | {"attributes": own} for row, own in zip(rows.to_dicts(), values, strict=True)
    )
    claims = claims_as_counted(adjustment, history)
    listed = by_key([] if claims is None else named(claims).to_dicts())
    valued = valuation_dates(history, days)
    return {
        key: Detail(
            build_up(bases, history.profiles, history.renewals.filter(contract_key=key))
            if prior
            else None,
            own,
            None if claims is None else listed[key],
            valued.get(key),
        )
        for key, own in renewing.items()
    }


def quote_sheets(quotes: Quotes, rated: Sequence[RunCover], valued: date | None) -> Iterator[Sheet]:
    premiums, by_name = quotes.prices.premiums, {cover.cover: cover for cover in rated}
    config, covers = quotes.config, {cover.plan.cover: cover for cover in quotes.prices.covers}
    units = by_key(quotes.units.to_dicts() if config.policies.unit else [])
    options = quotes.table().select("contract", *quotes.option, "premium", "flags")
    histories = {
        name: next(iter(cover.adjusted.source.partitions)) for name, cover in covers.items()
    }
    days = [valued, config.policies.valuation_date]
    details = {
        name: _details(
            [leg.basis for leg in cover.fit.legs], cover.fit.adjustment, histories[name], days
        )
        for name, cover in covers.items()
    }
    in_years = all(cover.fit.terms.in_years for cover in covers.values())
    facts = accounts(
        next(iter(quotes.tables.partitions)),
        config,
        quotes.run.rating_year,
        in_years,
        quotes.tables.earned.calendar,
    )
    prices = by_key(premiums.covers.with_columns(modifier=MODIFIER).to_dicts())
    for row, shown in zip(
        premiums.table.to_dicts(), replace(quotes, others=()).table().to_dicts(), strict=True
    ):
        key, ratings = row["contract_key"], []
        for price in prices[key]:
            name = price.get("cover")
            own_units = [unit for unit in units[key] if unit["cover"] == name]
            past = histories[name].rows.filter(contract_key=key)
            ratings.append(_quoted_rating(covers[name], by_name[name], price, past, own_units))
        components = {name: row[name] for name in COMPONENTS if name in row}
        explanation = Explanation(**vars(quotes.run) | shown, components=components, covers=ratings)
        own = options.filter(contract=row["contract"]).to_dicts()
        flags = " ".join(dict.fromkeys(filter(None, (option["flags"] for option in own))))
        of_covers = {name: each[key] for name, each in details.items() if key in each}
        yield Sheet(
            explanation,
            of_covers,
            facts[key],
            config,
            True,
            flags or None,
            own * bool(quotes.others),
        )


def _quoted_rating(
    cover: RatedCover, rated: RunCover, price: Row, past: pl.DataFrame, units: list[Row]
) -> Rating:
    """Explain the rate of a quoted cover, from the figures that a run would have stored for it."""
    ((_, seen, _, terms, *_),), fit = cover.rates.partitions, cover.fit
    years = contract_years(past)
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
