"""Quotes by a run's stored fit, from memory."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from credcore.book.earning import Calendar
from credcore.checks import Refusal, ranked
from credcore.checks.quotes import flags_of, repeated_rows
from credcore.components import Grain
from credcore.config import DEFAULT_FILE, Config, Source
from credcore.errors import Caution, InputError
from credcore.loading.project import Project
from credcore.loading.prospect_renewals import YearToQuote
from credcore.loading.prospects import ProspectReader
from credcore.rating.plan import Plan
from credcore.rating.quoting import Quoted, quote
from credcore.rating.shares import unit_premiums
from credcore.read.layout import Kind
from credcore.review.fits import fits_of
from credcore.store import earned, editions, runs
from credcore.store.runs import PricedRun

_FIGURES = ("exposure", "observed_rate", "prior_rate", "credibility", "rate", "rate_se")
_HOW_WRITTEN = {*Source.model_fields, "empty_as_zero"} - {"path", "url", "query", "where"}
_MODIFIER = pl.when(pl.col("prior_rate") > 0).then(pl.col("rate") / pl.col("prior_rate"))


class Rater:
    """Prices risks from their own rows, as a run would have before limits. It stores nothing.

    Once open, it needs no warehouse and never changes, so threads may share it.
    """

    def __init__(self, project: Project, run: PricedRun) -> None:
        warehouse = project.warehouse
        self._run, self._fits = run, fits_of(warehouse, run)
        with warehouse.read() as session:
            last_year = earned.last_year(session, run.edition_id) or 0
            calendar = Calendar(last_year, None)._replace(
                **earned.calendar(session, run.edition_id)
            )
            conventions = editions.conventions(session, run.edition_id)
        self._plan = Plan.of(_for_quotes(run.settings, project.config))
        year = YearToQuote(
            self._plan.config, calendar, run.rating_year, last_year >= run.rating_year
        )
        self._reader = ProspectReader(self._plan, tuple(self._fits), year, conventions)

    @classmethod
    def open(cls, config: str | Path = DEFAULT_FILE, run: int | str | None = None) -> Rater:
        """Take a run by its number or id; by default the published one of the latest year."""
        project = Project.for_reading(Path(config))
        with project.warehouse.read() as session:
            portfolio = project.config.portfolio
            found = runs.latest(session, portfolio) if run is None else runs.find(session, str(run))
        return cls(project, found)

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
    ) -> pl.DataFrame:
        """Price polars or pandas frames, or files, that have the project's columns.

        The rows are as in the view premiums, or `by` that of covers or of units. `flags` says what
        is doubtful about a risk, and `warnings` what is about the input as a whole.
        """
        quotes = self._price(policies, claims, renewals)
        said = " ".join(warning.message for warning in quotes.warnings) or None
        return quotes.table(by).with_columns(warnings=pl.lit(said, pl.String))

    def _price(self, policies: Any, claims: Any, renewals: Any) -> Quotes:
        sources: dict[Kind, Any] = {"policies": policies, "claims": claims, "renewals": renewals}
        try:
            given = self._reader.read({kind: s for kind, s in sources.items() if s is not None})
        except Refusal as refusal:
            raise InputError(f"{refusal.causes} Nothing was quoted.") from None
        quoted = quote(self._plan, self._fits, given.covers, given.renewals, given.has_losses)
        flags = flags_of(quoted, given.has_losses, given.by_year)
        return Quotes(self._run, quoted, flags, ranked([*given.warnings, *repeated_rows(quoted)]))


@dataclass(frozen=True)
class Quotes:
    run: PricedRun
    quoted: Quoted
    flags: pl.DataFrame
    warnings: list[Caution]

    def table(self, by: Grain = "contract") -> pl.DataFrame:
        run, premiums = self.run, self.quoted.premiums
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
                "modifier" if "modifier" in rows else _MODIFIER.alias("modifier"),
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
                _MODIFIER.alias("modifier"),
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
        rows = rows.join(self.flags, on="contract_key", how="left", maintain_order="left")
        return rows.select(*columns, "flags")

    @property
    def units(self) -> pl.DataFrame:
        tables, priced = [], self.quoted.premiums.covers
        for cover in self.quoted.covers:
            ((_, _, units, _),), name, names = (
                cover.rates.partitions,
                cover.plan.cover,
                cover.history.units,
            )
            assert units is not None and names is not None
            own = priced if name is None else priced.filter(cover=name)
            table = unit_premiums(units, own, cover.rates.cost_per_unit, self.run.is_money)
            table = table.join(names, on="unit_key", how="left").join(
                cover.history.contracts, on="contract_key"
            )
            tables.append(table.with_columns(cover=pl.lit(name, pl.String)))
        return pl.concat(tables, how="vertical_relaxed").sort("contract", "cover", "unit")


def quote_files(project: Project, run: PricedRun, *files: Path | None) -> Quotes:
    """All that there is to say of them, where `Rater.quote` gives one table."""
    return Rater(project, run)._price(*files)


def _if_there(rows: pl.DataFrame, name: str, dtype: type[pl.DataType] = pl.Float64) -> pl.Expr:
    return pl.col(name) if name in rows else pl.lit(None, dtype).alias(name)


def _for_quotes(config: Config, today: Config) -> Config:
    """Without what rests on an agreement with a customer, and the columns that no price needs.

    How files are written is taken from today's config, so that an error's advice can be followed.
    """
    for kind in ("policies", "claims", "renewals") if today.portfolio == config.portfolio else ():
        if (then := getattr(config, kind)) and (now := getattr(today, kind)):
            how = now.model_dump(include=_HOW_WRITTEN, exclude_defaults=True)
            config = config.model_copy(update={kind: then.model_copy(update=how)})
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
