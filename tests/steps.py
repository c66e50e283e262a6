"""The four pure functions on frames: no file, warehouse or command."""

from dataclasses import dataclass

import polars as pl

from credcore.book import tables
from credcore.book.assembly import BookTerms, assemble
from credcore.book.outline import Calendar
from credcore.checks.check import check
from credcore.checks.questions import Readings
from credcore.compute.partitions import InMemory, Kept
from credcore.compute.workers import Workers
from credcore.config import Config
from credcore.plan import Plan
from credcore.rating.book_fit import Fit, estimate
from credcore.rating.estimate import CoverEstimate
from credcore.rating.fit import CoverFit
from tests.folder import CLAIMS, POLICIES


def plan_of(claims=None, renewals=None, mapping=None, **sections):
    """`mapping` changes [policies]; `claims` and `renewals` are frames."""
    sections["policies"] = {k: v for k, v in (POLICIES | (mapping or {})).items() if v is not None}
    sections |= {} if claims is None else {"claims": CLAIMS}
    sections |= {} if renewals is None else {"renewals": {}}
    return Plan.of(Config.model_validate(sections))


def tables_of(plan, policies, claims=None, renewals=None, scratch=None):
    """Key frames that are typed already. Each is one load, and [compute] says how to split them."""
    given = {"policies": policies, "renewals": renewals}
    described = pl.concat([f for f in given.values() if f is not None], how="diagonal_relaxed")
    contracts = described.select(pl.col("contract").unique().sort()).with_row_index("contract_key")
    contracts = contracts.cast({"contract_key": pl.Int32})
    attributes = {}
    for name in plan.rated_attributes:
        attributes[tables.CATEGORY.format(name)] = pl.col(name).cast(pl.String)
        attributes[tables.NUMBER.format(name)] = pl.col(name).cast(pl.Float64, strict=False)
    described = described.with_row_index("line")
    described = described.with_columns(profile=pl.first("line").over([*attributes.values()] or 0))
    frames = {
        "policies": described[: policies.height],
        "claims": pl.DataFrame()
        if claims is None
        else claims.with_row_index("line").with_columns(claims=1),
        "renewals": described[policies.height :],
    }
    loads = []
    for number, (kind, frame) in enumerate(frames.items(), start=1):
        if frame.height:
            frame = frame.join(contracts, on="contract", maintain_order="left")
            frames[kind] = frame = frame.with_columns(pl.col("year").fill_null(0), load_id=number)
            contents = {
                "attributes": plan.rated_attributes,
                "years": frame["year"].unique().sort().to_list(),
            }
            unknown = dict.fromkeys(["year_form", "claims", "amount"])
            own = {
                "load_id": number,
                "source_id": number,
                "kind": kind,
                "file": kind,
                "rows": frame.height,
            }
            loads.append(tables.Load(**own, **contents, **unknown))
    rows = tables.SourceRows(
        contracts,
        pl.DataFrame(schema={"unit_key": pl.Int32, "unit": pl.String}),
        described.select(pl.col("profile").cast(pl.Int32), **attributes).unique("profile"),
        tables.sparse(frames["policies"], tables.POLICIES),
        tables.typed(frames["claims"], tables.CLAIMS),
        tables.typed(frames["renewals"], tables.RENEWALS),
    )
    count = plan.config.compute.partitions or 1
    return tables.Tables(
        loads=loads, partitions=split(rows, count, scratch) if count > 1 else InMemory(rows)
    )


def split(rows, count, scratch):
    workers, parts = Workers(0, scratch), []
    for number in range(count):
        own = pl.col("contract_key") % count == number
        names = "contracts", "policies", "claims", "renewals"
        parts.append(rows._replace(**{name: getattr(rows, name).filter(own) for name in names}))
    return Kept(workers, map(workers.hold, parts))


def book_of(policies, claims=None, renewals=None, year=None, scratch=None, **sections):
    plan = plan_of(claims, renewals, **sections)
    return plan, assemble(tables_of(plan, policies, claims, renewals, scratch), plan.config, year)


def history_of(policies, **settings):
    plan, book = book_of(policies, **settings)
    return plan, book.covers[None]


@dataclass
class Priced:
    table: pl.DataFrame
    fit: CoverFit
    scores: pl.DataFrame | None
    warnings: dict[str, str]

    def __getitem__(self, columns):
        return self.table[columns]


def priced(policies, **settings):
    plan, book = book_of(policies, **settings)
    fit = estimate(book, plan.config)
    prices, found = fit.price(book), fit.covers[None]
    warnings = {warning.code: warning.text for warning in check(book, fit, prices).warnings}
    return Priced(prices.premiums.table, found.fit, found.scores, warnings)


def asked(policies, **settings):
    """The text of each question, by its code."""
    plan, book = book_of(policies, **settings)
    fit, others = estimate(book, plan.config), (settings.get("claims"), settings.get("renewals"))
    readings = Readings(lambda config: tables_of(Plan.of(config), policies, *others))
    return {q.code: q.text for q in check(book, fit, fit.price(book), None, readings).questions}


def priced_by(fit, plan, tables):
    """Price rows by a cover's fit alone. The plan gives only the loadings."""
    like = BookTerms(Calendar(fit.terms.last_year), fit.rating_year, {None: fit.terms})
    book = assemble(tables, plan.config, like=like)
    return Fit(plan, {None: CoverEstimate(fit)}).price(book).premiums.table
