"""The pure steps on frames: no file, warehouse or command."""

from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from credcore.book.adjustment import adjust_experience
from credcore.book.book import Years, build_panel
from credcore.book.history import CATEGORY, NUMBER, Rows, build_history
from credcore.book.renewals import with_renewals
from credcore.checks.premiums import Priced as Subject
from credcore.checks.run import check_prices
from credcore.checks.subjects import Book, Rated
from credcore.compute import spill
from credcore.compute.partitions import LOCAL, InMemory, OnDisk
from credcore.config import Config
from credcore.rating.estimate import fit_model
from credcore.rating.fit import BookFit
from credcore.rating.forecast import forecast_rates
from credcore.rating.plan import Plan
from credcore.rating.premium import AgreedPrices, price_contracts
from credcore.rating.rating import fit_prior
from tests.folder import CLAIMS, POLICIES


def plan_of(claims=None, renewals=None, mapping=None, **sections):
    """`mapping` changes [policies]; `claims` and `renewals` are frames."""
    sections["policies"] = {k: v for k, v in (POLICIES | (mapping or {})).items() if v is not None}
    sections |= {} if claims is None else {"claims": CLAIMS}
    sections |= {} if renewals is None else {"renewals": {}}
    return Plan.of(Config.model_validate(sections))


def rows_of(plan, policies, claims=None, renewals=None):
    """What the warehouse would give for these frames."""
    described = pl.concat(
        [f for f in (policies, renewals) if f is not None], how="diagonal_relaxed"
    )
    contracts = described.select(pl.col("contract").unique().sort()).with_row_index("contract_key")
    described = described.with_row_index("line").with_columns(precedence=0)
    attributes = {CATEGORY.format(n): pl.col(n).cast(pl.String) for n in plan.categories}
    attributes |= {NUMBER.format(n): pl.col(n).cast(pl.Float64) for n in plan.numbers}
    profile = ["profile"] * bool(attributes)
    described = described.with_columns(profile=pl.first("line").over([*attributes.values()] or 0))

    def keyed(frame, *columns):
        frame = frame.join(contracts, on="contract", maintain_order="left")
        numbers = pl.col("^(exposure|claims|amount)$").cast(pl.Float64)
        year, line = pl.col("year").fill_null(0).cast(pl.Int32), pl.col("line").cast(pl.Int32)
        return frame.with_columns(numbers, year, line).select(
            "contract_key", "year", "line", *columns
        )

    losses = [name for name, kind in plan.config.loss_sources.items() if kind == "policies"]
    renewing = described[policies.height :]
    return Rows(
        contracts,
        keyed(described[: policies.height], "exposure", *losses, *profile),
        None if claims is None else keyed(claims.with_columns(line=None), "amount"),
        None if renewals is None else keyed(renewing, "precedence", "exposure", *profile),
        described.select("profile", **attributes).unique("profile") if attributes else None,
    )


def split(rows, count, scratch):
    partitions = OnDisk(scratch, count, LOCAL)
    for number, path in enumerate(partitions.paths):
        own = pl.col("contract_key") % count == number
        frames = (None if frame is None else frame.filter(own) for frame in rows[:4])
        spill.save(path, Rows(*frames, rows.profiles))
    return partitions


def history_of(policies, claims=None, renewals=None, year=None, scratch=None, **sections):
    plan = plan_of(claims, renewals, **sections)
    rows, count = rows_of(plan, policies, claims, renewals), plan.config.compute.partitions
    years = Years.of(plan.config, sorted({*policies["year"]}), year)
    years = replace(years, in_one_piece=not count)
    rows = rows._replace(
        policies=rows.policies.filter(pl.col("year") < years.rating),
        claims=None if claims is None else rows.claims.filter(pl.col("year") < years.rating),
    )
    partitions = split(rows, count, scratch) if (count or 1) > 1 else InMemory(rows)
    return plan, build_panel(partitions, plan.config, years)


@dataclass
class Priced:
    table: pl.DataFrame
    fit: BookFit
    scores: pl.DataFrame | None
    warnings: dict[str, str]

    def __getitem__(self, columns):
        return self.table[columns]


def priced(policies, **settings):
    plan, history = history_of(policies, **settings)
    adjusted = adjust_experience(history, plan.config.experience)
    estimate = fit_model(adjusted, fit_prior(adjusted, plan), plan)
    rates = forecast_rates(estimate.fit, adjusted.partitions, plan)
    premiums = price_contracts([rates], plan, AgreedPrices())
    rated = Rated(Book(plan, history), adjusted, estimate.fit, rates)
    found = check_prices(Subject(plan.config, [rated], premiums))
    return Priced(premiums.table, estimate.fit, estimate.scores, {w.code: w.message for w in found})


def priced_by(fit, plan, rows):
    """Price rows by a fit alone. The plan gives only the loadings."""
    history = rows.apply(build_history).apply(partial(with_renewals, fit.terms))
    adjusted = history.apply(fit.adjustment.apply)
    rates = forecast_rates(fit, adjusted, plan)
    return price_contracts([rates], plan, AgreedPrices()).table
