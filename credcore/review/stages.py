"""The expected claims of the later run's contracts, as the inputs of two runs are swapped one at a time."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from credcore.book.adjustment import trend_factors
from credcore.book.assembly import Book, assemble
from credcore.book.covering import CONTRACT
from credcore.book.prospects import without_experience
from credcore.book.renewals import on_levels
from credcore.config import TERMS, Config
from credcore.errors import InputError
from credcore.jobs.inputs import Inputs, read_inputs
from credcore.plan import Plan
from credcore.rating.book_fit import Fit, estimate
from credcore.rating.forecast import ON_COST, forecast_rates
from credcore.review.carrying import beside, carried_forward
from credcore.review.fits import fit_of
from credcore.review.restating import restatement, valued_like
from credcore.review.settings_between import FITTED, Settings
from credcore.store import editions, prices, runs
from credcore.store.editions import Edition
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun

_AMOUNTS = pl.col("pure", "error")
# These keys of a file's section say nothing about what its rows hold.
_ASIDE = {"path", "url", "query", "max_rejected", "attributes", "basis", *TERMS}


class Stage(NamedTuple):
    step: str
    # It has a row for each of the later run's covers in force, with the `pure` premium and its `error`.
    covers: pl.DataFrame
    fit: Fit | None = None  # None if it is the later run's
    has_old_terms: bool = False


def _expected(covers: pl.DataFrame) -> pl.DataFrame:
    error = pl.col("pure_premium") * pl.col("rate_se") / pl.col("rate")
    cover = pl.coalesce("^cover$", pl.lit(None, pl.String)).alias("cover")
    return covers.with_columns(cover, pure="pure_premium", error=error.fill_nan(0).fill_null(0))


@dataclass
class Stages:
    """Iterating gives a stage for each input that differs, from the exposure to the model.

    If a stage cannot be priced, its move falls to the next one, and `notes` says why.
    """

    warehouse: Warehouse
    before: PricedRun
    after: PricedRun
    scratch: Path
    notes: list[str] = field(default_factory=list)
    _latest: tuple[Inputs, Book] | None = None

    def __post_init__(self) -> None:
        with self.warehouse.read() as session:
            both = self.before, self.after
            self._then, self.last = (
                _expected(prices.cover_prices(session, r.run_no)) for r in both
            )
            self._editions = [editions.find(session, run.edition_id) for run in both]
            then, now = ({own.cover for own in runs.covers(session, run)} for run in both)
        self.old, self.new = self.before.settings, self.after.settings
        self.settings = Settings(self.old, self.new, then & now, now - then, self.after.rating_year)
        self._steps = [step for step in FITTED if self.settings.differ(step)]

    @cached_property
    def _old_plan(self) -> Plan:
        """The plan that reads the later run's files, and fits as the earlier run did."""
        return Plan.of(self.settings.with_old(*FITTED))

    @cached_property
    def old_fit(self) -> Fit | None:
        """The earlier run's fit, under its settings for the later run's files."""
        with suppress(InputError):
            return replace(fit_of(self.warehouse, self.before).fit, plan=self._old_plan)
        return None

    def book(self, config: Config) -> tuple[Inputs, Book]:
        """Assemble the later run's rows under this config."""
        plan = Plan.of(config)
        if not (self._latest and self._latest[0].plan.config == plan.config):
            self._latest = None  # Its memory is freed first.
            inputs = read_inputs(self.warehouse, plan, self.scratch, self.after)
            self._latest = inputs, assemble(inputs, plan.config, self.after.rating_year)
        return self._latest

    def data_differ(self, *kinds: str) -> bool:
        """Return whether the files of these kinds, the way they are read, or the rating years differ."""

        def described(edition: Edition, config: Config) -> list[object]:
            sections = (getattr(config, kind) for kind in kinds)
            return [
                [
                    (load.kind, load.sha256, load.years)
                    for load in edition.loads
                    if load.kind in kinds
                ],
                [own and own.model_dump(exclude=_ASIDE) for own in sections],
                config.side_by_side,
            ]

        old, new = map(described, self._editions, (self.old, self.new))
        return old != new or self.before.rating_year != self.after.rating_year

    @property
    def are_comparable(self) -> bool:
        return (
            self.old.has_covers == self.new.has_covers
            and self.before.is_money == self.after.is_money
        )

    def __iter__(self) -> Iterator[Stage]:
        if not self.are_comparable:
            self.notes.append(
                "Only one of the runs has covers, or amounts, so the change is shown under model."
            )
            yield Stage("model", self.last)
            return
        covers = self.renewals
        if covers["is_moved"].any():
            at_old_terms = covers.with_columns(_AMOUNTS / pl.col("on_terms"))
            yield Stage("exposure", at_old_terms, self.old_fit, has_old_terms=True)
        if (covers["on_terms"] != 1).any():
            yield Stage("terms", covers, self.old_fit)
        if self.data_differ("policies", "claims"):
            yield from self._attempt("restated claims", self._restated)
            yield from self._attempt("new experience", self._new_experience)
        elif covers["has_new_rate"].any():
            yield from self._attempt("model", lambda: [Stage("model", *self._priced(0))])
        for step in self._steps:
            yield from self._attempt(step, partial(self._with_settings, step))

    def _with_settings(self, step: str) -> list[Stage]:
        return [Stage(step, *self._priced(self._steps.index(step) + 1))]

    def _attempt(self, step: str, work: Callable[[], list[Stage]]) -> list[Stage]:
        try:
            return work()
        except InputError as refusal:
            # Only the first sentence is kept, since the advice after it is meant for a run.
            cause = str(refusal).partition(". ")[0].rstrip(".")
            self.notes.append(
                f'The step "{step}" cannot be priced alone, and is part of a later one. {cause}.'
            )
            return []

    @cached_property
    def renewals(self) -> pl.DataFrame:
        """The earlier prices, brought to what the later run insures."""
        at_old_tariff = []
        if rows_differ := self.data_differ("policies", "renewals"):
            # If the old tariff cannot rate the new rows, their exposure is used.
            with suppress(InputError):
                at_old_tariff = [*self._at_old_tariff()]
        return carried_forward(self._then, self.last, at_old_tariff, rows_differ)

    def _at_old_tariff(self) -> Iterator[pl.DataFrame]:
        """Price each later renewal by the earlier tariff and curve alone, and say what its new terms add."""
        inputs, book = self.book(self.settings.with_old(*FITTED))
        for name, own in self.old_fit.covers.items() if self.old_fit else ():
            if name not in book.covers:
                continue
            rows = (
                book.covers[name]
                .partitions.apply(without_experience)
                .apply(own.fit.adjustment.apply)
            )
            rates = forecast_rates(own.fit, rows, inputs.plan.of_cover(name))
            at_prior = pl.col("prior_rate") * pl.col("exposure") * rates.cost_per_unit * ON_COST
            volume = "exposure" if inputs.plan.of_cover(name).config.prior.column else None
            found = rates.table.select(
                *CONTRACT,
                cover=pl.lit(name, pl.String),
                at_prior=at_prior,
                volume=volume,
                on_terms=1.0,
            )
            if rates.layers and (terms := rates.gathered("terms")) is not None:
                with self.warehouse.read() as session:
                    old = prices.priced_terms(session, self.before.run_no, name)
                change = rates.layers.change(old, terms, CONTRACT)
                change = change.select(
                    *CONTRACT, on_terms=pl.col("on_exposure") * pl.col("on_size")
                )
                found = found.update(change, on=CONTRACT, maintain_order="left")
            yield found

    def _restated(self) -> list[Stage]:
        """Scale each price by what the restated losses would have done to it in the earlier run."""
        with self.warehouse.read() as session:
            if not (found := restatement(session, self.before, self.after, self.scratch)):
                return []
        # The tables may lack a cover that was dropped.
        config = self.old.model_copy(
            update={"covers": {n: c for n, c in self.old.covers.items() if n in self.settings.kept}}
        )
        year, then = self.before.rating_year, self._then
        if found.unrestated:
            book = assemble(found.unrestated, config, year)
            then = _expected(estimate(book, config).price(book).premiums.covers)
        _, later = self.book(self.new)
        book = valued_like(
            later, assemble(found.restated, config, year), config, self._editions[0], self.new
        )
        fit = estimate(book, config)
        now, then = (
            beside(self.last, own, "pure", "error")
            for own in (_expected(fit.price(book).premiums.covers), then)
        )
        factors = (now[name] / then[name] for name in ("pure", "error"))
        covers = self.renewals.with_columns(
            pl.col(own.name) * pl.when(pl.col("is_kept") & own.is_finite()).then(own).otherwise(1)
            for own in factors
        )
        return [Stage("restated claims", covers, replace(fit, plan=self._old_plan))]

    def _new_experience(self) -> list[Stage]:
        """Price all later data at the earlier rating year's level, and then trend it to the later one's."""
        covers, fit = self._priced(0)
        config = self.settings.with_old(*self._steps)
        trends = {
            name or "": self._trend(config.of_cover(name), name, fit) for name in self.settings.kept
        }
        if {*trends.values()} <= {1}:
            return [Stage("new experience", covers, fit)]
        trend = pl.col("cover").fill_null("").replace_strict(trends, default=1.0)
        untrended = covers.with_columns(
            _AMOUNTS / pl.when(self.renewals["is_kept"]).then(trend).otherwise(1.0)
        )
        return [Stage("new experience", untrended, fit), Stage("trend", covers, fit)]

    def _trend(self, config: Config, cover: str | None, fit: Fit | None) -> float:
        """Return the factor that the move from one rating year to the other puts on a cover's rates."""
        then, now, settings = self.before.rating_year, self.after.rating_year, config.experience
        trend: Any = settings.trend if config.priced_loss == "amount" else None
        if trend == "auto":
            trend = self._parameters(cover, fit).get("trend")
        is_known = trend and not (isinstance(trend, dict) and then not in trend)
        factor = trend_factors(trend, [then], now)[then] if is_known else 1.0
        if (index := settings.exposure_index) and min(index) <= min(then, now):
            factor *= on_levels(index, then)[min(index)] / on_levels(index, now)[min(index)]
        return round(factor, 12)

    def _parameters(self, cover: str | None, fit: Fit | None) -> Mapping[str, Any]:
        """Return a cover's parameters in this fit or, without one, in the later run."""
        if fit:
            return fit.covers[cover].fit.parameters
        with self.warehouse.read() as session:
            return runs.parameters(session, self.after, cover)

    def _priced(self, taken: int) -> tuple[pl.DataFrame, Fit | None]:
        """Price the later data with the new settings of the first `taken` steps, and the old of the rest."""
        if taken == len(self._steps):
            return self.last, None
        inputs, book = self.book(self.settings.with_old(*self._steps[taken:]))
        fit = estimate(book, inputs.plan.config)
        found = beside(self.last, _expected(fit.price(book).premiums.covers), "pure", "error")
        return found.with_columns(
            found[name].fill_null(self.last[name]) for name in ("pure", "error")
        ), fit
