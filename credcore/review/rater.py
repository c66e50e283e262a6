"""Quoting risks by a run's stored fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from credcore.book.assembly import Book, BookTerms, assemble
from credcore.book.outline import Calendar
from credcore.book.prospects import assemble_prospects, earn_prospects
from credcore.checks import Refusal, refusals_of, warnings_of
from credcore.checks.check import check, check_rows
from credcore.checks.loaded import Loaded
from credcore.checks.quotes import unquotable
from credcore.checks.usable import bad_numbers, unplaced_rows
from credcore.components import Grain
from credcore.config import DEFAULT_FILE, Config, Source
from credcore.errors import Finding, InputError
from credcore.jobs.inputs import agreed_prices
from credcore.loading.project import Project
from credcore.loading.prospects import Conventions, prospect_mappings, read_prospects
from credcore.plan import Plan
from credcore.rating.book_fit import Fit
from credcore.rating.overrides import as_credits
from credcore.rating.premium import NOTHING_AGREED, AgreedPrices
from credcore.read.layout import Kind
from credcore.review.fits import fit_of
from credcore.review.options import Amounts, Option, at_option, options_of
from credcore.review.quotes import Quotes
from credcore.review.revisit import contract_tables
from credcore.store import contracts, editions, runs
from credcore.store.files import Warehouse, kept_open
from credcore.store.prices import premiums_in_force
from credcore.store.runs import PricedRun

_HOW_WRITTEN = {*Source.model_fields, "empty_as_zero"} - {"path", "url", "query", "where"}


class Asked(NamedTuple):
    """What is to be quoted: some files or frames, or else a contract of the run."""

    policies: Any = None
    claims: Any = None
    renewals: Any = None
    valued: date | None = None
    contract: str | None = None
    options: Sequence[Option] = ({},)
    cover: str | None = None  # the only one that the options are for

    @property
    def sources(self) -> dict[Kind, Any]:
        given: dict[Kind, Any] = {
            "policies": self.policies,
            "claims": self.claims,
            "renewals": self.renewals,
        }
        return {kind: source for kind, source in given.items() if source is not None}


class Rater:
    """This prices new risks from their own rows, or a contract of the run at other terms. It stores nothing.

    A new risk has no change limits. Once open, a rater never changes, so threads may share it. It needs the
    warehouse only to quote a `contract`.
    """

    def __init__(
        self,
        run: PricedRun,
        fit: Fit,
        calendar: Calendar,
        conventions: Conventions,
        warehouse: Warehouse | None = None,
    ) -> None:
        """Use `open`. The `calendar` and `conventions` say how the run's own files were read."""
        plan = Plan.of(_without_agreements(fit.plan.config))
        self._run, self._fit, self._conventions = run, Fit(plan, fit.covers), conventions
        self._warehouse, self._agreed_plan = warehouse, fit.plan
        terms = {name: cover.fit.terms for name, cover in fit.covers.items()}
        self._terms = BookTerms(
            calendar, run.rating_year, terms, {n: c.fit.levels for n, c in fit.covers.items()}
        )
        self._mappings = prospect_mappings(plan, run.rating_year)

    @classmethod
    def _of_run(cls, project: Project, run: PricedRun) -> Rater:
        fit, calendar = fit_of(project.warehouse, run)
        with project.warehouse.read() as session:
            conventions = editions.conventions(session, run.edition_id)
        config = fit.plan.config.model_copy(update={"report": project.settings_of(run).report})
        plan = replace(fit.plan, config=_written_as(project.config, config))
        return cls(run, replace(fit, plan=plan), calendar, conventions, project.warehouse)

    @classmethod
    def open(cls, config: str | Path = DEFAULT_FILE, run: int | str | None = None) -> Rater:
        """Open a run by its number or id. By default it is the published run of the latest year."""
        project = Project.for_reading(Path(config))
        with kept_open():
            with project.warehouse.read() as session:
                portfolio = project.config.portfolio
                found = (
                    runs.latest(session, portfolio) if run is None else runs.find(session, str(run))
                )
            return cls._of_run(project, found)

    @property
    def run_id(self) -> str:
        return self._run.run_id

    def quote(
        self,
        policies: Any = None,
        claims: Any = None,
        renewals: Any = None,
        *,
        by: Grain = "contract",
        valued: date | None = None,
        contract: str | None = None,
        deductible: Amounts = None,
        policy_limit: Amounts = None,
        cover: str | None = None,
    ) -> pl.DataFrame:
        """Price polars or pandas frames, or files, that have the project's columns.

        The rows are as in the view premiums, or `by` that of covers or of units. `flags` says what
        is doubtful about a risk, and `warnings` what is about the input as a whole. `valued` is the day
        on which the losses were valued, if it is not the book's and their rows do not give it.

        A `contract` of the run takes the place of files. With one or several amounts as `deductible` or
        `policy_limit`, each risk has a row for each combination. `cover` names the one that they are for.
        """
        options = options_of(deductible, policy_limit)
        quotes = self._price(Asked(policies, claims, renewals, valued, contract, options, cover))
        said = " ".join(warning.text for warning in quotes.warnings) or None
        return quotes.table(by).with_columns(warnings=pl.lit(said, pl.String))

    def _price(self, asked: Asked) -> Quotes:
        try:
            if asked.contract is None:
                book, fit, agreed = (
                    self._assemble(asked.sources, asked.valued),
                    self._fit,
                    NOTHING_AGREED,
                )
            else:
                book, fit, agreed = self._stored(asked)
        except Refusal as refusal:
            raise InputError(f"{refusal.causes} Nothing was quoted.") from None
        first, *others = (
            self._at(at_option(option, book, fit, asked.cover), fit, agreed, option)
            for option in asked.options
        )
        return replace(first, others=others)

    def _at(self, book: Book, fit: Fit, agreed: AgreedPrices, option: Option) -> Quotes:
        prices = fit.price(book, agreed)
        for cause in (cause for cover in prices.covers for cause in unquotable(cover)):
            raise InputError(f"{cause} Nothing was quoted.")
        warnings, *_, flags = check(book, fit, prices)
        assert flags is not None
        return Quotes(
            self._run, self._fit.plan.config, book.tables, prices, flags, warnings, option
        )

    def _stored(self, asked: Asked) -> tuple[Book, Fit, AgreedPrices]:
        """Assemble a contract of the run. If the run's renewals lack it, it renews as its rows end.

        It keeps its change limits and credit. A premium that was set by hand moves with its price.
        """
        if asked.sources or asked.valued:
            raise InputError(
                "A contract is quoted from the run's own rows. Give it, or files, but not both."
            )
        assert self._warehouse
        run, plan = self._run, self._agreed_plan
        with kept_open():
            with self._warehouse.read() as session:
                key = contracts.key_of(session, run.portfolio, str(asked.contract).strip())
                last = runs.find(session, run.last_year_run) if run.last_year_run else None
                agreed = agreed_prices(
                    session, plan, self._fit.covers, run.edition_id, run.rating_year, last
                )
                assert agreed.overrides is not None
                agreed = replace(
                    agreed,
                    overrides=as_credits(
                        agreed.overrides.filter(contract_key=key),
                        premiums_in_force(session, run.run_no, key),
                    ),
                    rebalancing_factor=runs.parameters(session, run).get("rebalancing_factor"),
                )
            tables = contract_tables(self._warehouse, run, plan, key)
        terms = {
            name: replace(own, keeps_unlisted=True) for name, own in self._terms.covers.items()
        }
        book = assemble(tables, plan.config, like=self._terms._replace(covers=terms))
        return replace(book, is_stored=True), Fit(plan, self._fit.covers), agreed

    def _assemble(self, sources: dict[Kind, Any], valued: date | None) -> Book:
        """Read the files, and refuse or warn of what an ingest would."""
        plan, like = self._fit.plan, self._terms
        if valued and valued > date.today():
            raise InputError(
                f"The loss runs cannot have been valued on {valued}, which is still to come."
            )
        given = read_prospects(sources, self._mappings, plan, self._conventions)
        tables = earn_prospects(given.tables, plan.config, like, given.has_past)
        found: list[Finding | Refusal] = []
        if covers := [name for name in like.covers if name]:
            found += unplaced_rows(tables, plan.config, like.years, covers)
        for name in like.covers:
            found += bad_numbers(tables, plan.of_cover(name), tables.loads, tables.files.keys())
        found += check_rows(
            Loaded(tables, plan.config, given.unreadable, date.today(), is_quote=True)
        )
        refusals_of(found, is_check=False)
        tables = replace(tables, findings=[*tables.findings, *warnings_of(found)])
        return assemble_prospects(tables, plan.config, like, given.has_losses, valued)


def quote_risks(project: Project, run: PricedRun, asked: Asked) -> Quotes:
    """Return the prices with all that explains them."""
    return Rater._of_run(project, run)._price(asked)


def _written_as(today: Config, config: Config) -> Config:
    """Return the run's config with today's settings for reading files, such as the decimal mark."""
    for kind in ("policies", "claims", "renewals") if today.portfolio == config.portfolio else ():
        if (then := getattr(config, kind)) and (now := getattr(today, kind)):
            how = now.model_dump(include=_HOW_WRITTEN, exclude_defaults=True)
            config = config.model_copy(update={kind: then.model_copy(update=how)})
    return config


def _without_agreements(config: Config) -> Config:
    """Drop the change limits and overrides, and the attributes that no price needs."""
    agreed = dict.fromkeys(["max_increase", "max_decrease", "current_rate", "overrides"])
    covers = {
        name: cover.model_copy(
            update={"premium": cover.premium.model_copy(update={"current_rate": None})}
        )
        for name, cover in config.covers.items()
        if cover.premium and cover.premium.current_rate
    }
    return config.model_copy(
        update={
            "policies": config.policies.model_copy(update={"attributes": ()}),
            "premium": config.premium.model_copy(update=agreed),
            "covers": config.covers | covers,
        }
    )
