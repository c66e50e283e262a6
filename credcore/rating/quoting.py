"""Risks that a fit has not seen, priced from their own rows."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import polars as pl

from credcore.book.covering import CONTRACT, UNIT
from credcore.book.history import History, Rows, build_history
from credcore.book.renewals import renewing_contracts, with_renewals
from credcore.compute.frames import sorted_by
from credcore.compute.partitions import InMemory
from credcore.errors import InputError, listed, naming_cover
from credcore.rating.fit import BookFit
from credcore.rating.forecast import Rates, forecast_rates
from credcore.rating.links import informed
from credcore.rating.plan import Plan
from credcore.rating.premium import AgreedPrices, Premiums, price_contracts

UNEVEN = 1.1  # times another cover's exposure

Fits = Mapping[str | None, BookFit]


@dataclass(frozen=True)
class QuotedCover:
    plan: Plan
    fit: BookFit
    given: Rows  # of all years
    history: History  # of the years before the rating year
    adjusted: History
    rates: Rates


@dataclass(frozen=True)
class Quoted:
    covers: list[QuotedCover]
    premiums: Premiums
    changes: pl.DataFrame | None  # by listed risk and cover: its `exposure`, and that `before`


def quote(
    plan: Plan,
    fits: Fits,
    covers: Mapping[str | None, Rows],
    renewals: pl.DataFrame | None,
    has_losses: bool,
) -> Quoted:
    """A risk that is not among the `renewals` goes on as its rows end.

    Without loss runs, a risk's rows say what is insured, and are no claim-free years.
    """
    pasts = {
        name: _past(fits[name], rows)
        for name, rows in covers.items()
        if rows.policies.height or renewals is not None
    }
    histories = {
        name: with_renewals(replace(fits[name].terms, from_file=False), build_history(rows))
        for name, rows in pasts.items()
    }
    changes = []
    if renewals is not None:
        listed_keys = renewals["contract_key"].unique().implode()
        renewals = _with_covers(renewals, histories) if plan.config.has_covers else renewals
        for name, own in histories.items():
            with naming_cover(name):
                history = _as_listed(
                    fits[name], pasts[name], renewals.filter(pl.col("cover").eq_missing(name))
                )
            others = own.renewals.filter(~pl.col("contract_key").is_in(listed_keys))
            changes.append(_change(name, own, history, listed_keys))
            both = pl.concat([history.renewals, others], how="vertical_relaxed")
            histories[name] = replace(history, renewals=sorted_by(both, CONTRACT))
    if not has_losses:
        histories = {n: replace(h, rows=h.rows.clear(), claims=None) for n, h in histories.items()}
    # A cover that does not renew may still inform those that do.
    books = informed(
        {
            name: (
                fits[name].link,
                fits[name].adjustment,
                InMemory(fits[name].adjustment.apply(own)),
            )
            for name, own in histories.items()
        }
    )
    rated = []
    for name, history in histories.items():
        if history.renewals.height:
            fit, own_plan, (adjusted,) = fits[name], plan.of_cover(name), books[name]
            with naming_cover(name):
                rates = forecast_rates(fit, books[name], own_plan)
            rated.append(QuotedCover(own_plan, fit, covers[name], history, adjusted, rates))
    if not rated:
        raise InputError("No row has any exposure, so there is nothing to quote.")
    premiums = price_contracts([cover.rates for cover in rated], plan, AgreedPrices())
    return Quoted(rated, premiums, pl.concat(changes) if changes else None)


def _change(cover: str | None, own: History, as_listed: History, keys: pl.Series) -> pl.DataFrame:
    before = (
        renewing_contracts(own)
        .filter(pl.col("contract_key").is_in(keys), "in_force")
        .select("contract_key", before="exposure")
    )
    now = renewing_contracts(as_listed)["contract_key", "exposure"]
    return before.join(now, on=CONTRACT, how="left").with_columns(
        pl.col("exposure").fill_null(0), cover=pl.lit(cover, pl.String)
    )


def _past(fit: BookFit, rows: Rows) -> Rows:
    is_past, policies = pl.col("year") < fit.rating_year, rows.policies
    if fit.terms.as_of and "duration" not in policies:  # There are no rows.
        no_day = pl.lit(None, pl.Date)
        policies = policies.clear().with_columns(first_day=no_day, last_day=no_day, duration=1.0)
    claims = None if rows.claims is None else rows.claims.filter(is_past)
    return rows._replace(policies=policies.filter(is_past), claims=claims)


def _as_listed(fit: BookFit, past: Rows, renewals: pl.DataFrame) -> History:
    shared = past.policies.select(pl.col("^(profile|unit_key)$")).columns
    dates = ["first_day", "last_day"] * bool(fit.terms.as_of and not fit.terms.year_to_renew)
    listed_rows = renewals.select(
        "contract_key", "year", "precedence", "line", "exposure", *shared, *dates
    )
    history = build_history(past._replace(renewals=listed_rows))
    return with_renewals(replace(fit.terms, from_file=True), history)


def _with_covers(renewals: pl.DataFrame, histories: Mapping[str | None, History]) -> pl.DataFrame:
    """A row that names no cover renews those that its unit, or else its contract, has."""
    if not renewals["cover"].has_nulls():
        return renewals
    in_force, exposure = pl.col("in_force"), pl.col("exposure")
    unit = pl.coalesce("^unit_key$", pl.lit(0, pl.Int32))
    held = pl.concat(
        h.renewals.select("contract_key", in_force, exposure, unit_key=unit, cover=pl.lit(name))
        for name, h in histories.items()
    ).filter(in_force | ~in_force.any().over(CONTRACT))
    unnamed = renewals.filter(pl.col("cover").is_null()).drop("cover")
    found = [renewals.drop_nulls("cover")]
    for by, covers in ((UNIT, held.filter(pl.col("unit_key") != 0)), (CONTRACT, held)):
        volumes = covers.group_by(*by, "cover").agg(volume=exposure.sum())
        found.append(unnamed.join(volumes, on=by))
        unnamed = unnamed.join(volumes, on=by, how="anti")
    named, volume = pl.concat(found, how="diagonal"), pl.col("volume")
    is_uneven = (volume.max() > (UNEVEN * volume.min()).clip(lower_bound=1.01)).over(
        "load_id", "line"
    )
    lines = pl.concat([unnamed["line"], named.filter(is_uneven, exposure.is_not_null())["line"]])
    if len(lines):
        raise InputError(
            f"The renewals must name the covers in line {listed(lines.unique().sort())}: the risk is "
            "new, or its covers differ in exposure."
        )
    return named.drop("volume")
