"""The expected claims of the later run's contracts, as the inputs of two runs are swapped one at a time."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.assembly import Book, assemble
from credcore.book.covering import CONTRACT
from credcore.book.prospects import without_experience
from credcore.config import TERMS, Config
from credcore.errors import InputError
from credcore.jobs.inputs import Inputs, read_inputs
from credcore.plan import Plan
from credcore.rating.book_fit import Fit, estimate
from credcore.rating.forecast import ON_COST, forecast_rates
from credcore.review.fits import fit_of
from credcore.review.restating import contents, restated_tables
from credcore.review.settings_between import FITTED, differ, with_old
from credcore.store import editions, runs, tables
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun

_KEYS = "contract_key", "cover"
_AMOUNTS = pl.col("pure", "error")
_NO_RENEWALS = pl.DataFrame(
    schema={"contract_key": pl.Int32, "cover": str, "at_prior": float, "on_terms": float}
)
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
        self.old, self.new = self.before.settings, self.after.settings
        with self.warehouse.read() as session:
            both = self.before, self.after
            self._then, self.last = (
                _expected(tables.cover_prices(session, r.run_no)) for r in both
            )
            self._loads = [[*editions.find(session, run.edition_id).loads] for run in both]
        self._settings = [step for step in FITTED if differ(self.old, self.new, step)]

    @cached_property
    def old_fit(self) -> Fit | None:
        """The earlier run's fit, under its settings for the later run's files."""
        with suppress(InputError):
            return replace(
                fit_of(self.warehouse, self.before).fit, plan=Plan.of(self.config(*FITTED))
            )
        return None

    def config(self, *old_steps: str) -> Config:
        return with_old(self.old, self.new, old_steps, self.after.rating_year)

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
        old, new = (
            [contents(loads, *kinds), config.side_by_side]
            + [
                own and own.model_dump(exclude=_ASIDE)
                for own in map(config.__getattribute__, kinds)
            ]
            for loads, config in zip(self._loads, (self.old, self.new), strict=True)
        )
        return old != new or self.before.rating_year != self.after.rating_year

    def __iter__(self) -> Iterator[Stage]:
        if (self.old.has_covers, self.before.is_money) != (
            self.new.has_covers,
            self.after.is_money,
        ):
            self.notes.append(
                "The runs price different things, so the whole change of rate is under model."
            )
            yield Stage("model", self.last)
            return
        covers = self.renewals
        if covers["is_moved"].any():
            yield Stage(
                "exposure", covers.with_columns(_AMOUNTS / pl.col("on_terms")), self.old_fit, True
            )
        if (covers["on_terms"] != 1).any():
            yield Stage("terms", covers, self.old_fit)
        if self.data_differ("policies", "claims"):
            yield from self._attempt("restated claims", self._restated)
            yield from self._attempt("new experience", self._new_experience)
        for step in self._settings:
            yield from self._attempt(step, partial(self._with_settings, step))

    def _with_settings(self, step: str) -> list[Stage]:
        return [Stage(step, *self._priced(self._settings.index(step) + 1))]

    def _attempt(self, step: str, work: Callable[[], list[Stage]]) -> list[Stage]:
        try:
            return work()
        except InputError as refusal:
            self.notes.append(
                f'The step "{step}" cannot be priced alone, and is part of a later one. {refusal}'
            )
            return []

    def _beside(self, covers: pl.DataFrame, *columns: str) -> pl.DataFrame:
        """Return these columns of other prices, in the order of the later run's covers."""
        own = covers.select(*_KEYS, *columns)
        return self.last.select(_KEYS).join(
            own, on=_KEYS, how="left", nulls_equal=True, maintain_order="left"
        )

    @cached_property
    def renewals(self) -> pl.DataFrame:
        """The earlier prices, brought to what the later run insures. What is new has its later price."""
        then = self._beside(self._then, "pure", "error", "exposure", "prior_rate", "rate")
        ratio = on_terms = pl.ones(then.height, eager=True)
        if self.data_differ("policies", "renewals"):
            try:
                now = self._beside(
                    pl.concat([_NO_RENEWALS, *self._at_old_tariff()], how="vertical_relaxed"),
                    "at_prior",
                    "on_terms",
                )
            except InputError:  # The exposure alone will do.
                now = self._beside(_NO_RENEWALS, "at_prior", "on_terms")
            ratio = now["at_prior"] / (then["pure"] * then["prior_rate"] / then["rate"])
            ratio = ratio.fill_nan(None).fill_null(self.last["exposure"] / then["exposure"])
            ratio, on_terms = ratio * (self.last["exposure"] > 0), now["on_terms"].fill_null(1)
        is_kept = (then["exposure"] > 0).fill_null(False) & ratio.is_finite()
        ratio, on_terms = (
            own.round_sig_figs(11) for own in (ratio, on_terms.zip_with(is_kept, on_terms * 0 + 1))
        )
        stays = self.last["contract_key"].is_in(self._then["contract_key"].implode())
        kept = self._then.filter(pl.col("exposure") > 0).join(self.last, on=CONTRACT, how="semi")
        is_moved = ((ratio / on_terms - 1).abs() > 1e-9).zip_with(
            is_kept, stays & (self.last["exposure"] > 0)
        )
        return self.last.select(
            *_KEYS,
            *(
                (then[name] * ratio).zip_with(is_kept, self.last[name])
                for name in ("pure", "error")
            ),
            on_terms=on_terms,
            is_kept=is_kept,
            is_moved=is_moved,
            drops=kept.height > is_kept.sum(),
        ).with_columns(is_moved=pl.col("is_moved") | pl.col("drops"))

    def _at_old_tariff(self) -> Iterator[pl.DataFrame]:
        """Price each later renewal by the earlier tariff and curve alone, and say what its new terms add."""
        inputs, book = self.book(self.config(*FITTED))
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
            found = rates.table.select(
                *CONTRACT, cover=pl.lit(name, pl.String), at_prior=at_prior, on_terms=1.0
            )
            if rates.layers and (terms := rates.gathered("terms")) is not None:
                with self.warehouse.read() as session:
                    old = tables.priced_terms(session, self.before.run_no, name)
                change = rates.layers.change(old, terms, CONTRACT)
                change = change.select(
                    *CONTRACT, on_terms=pl.col("on_exposure") * pl.col("on_size")
                )
                found = found.update(change, on=CONTRACT, maintain_order="left")
            yield found

    def _restated(self) -> list[Stage]:
        with self.warehouse.read() as session:
            rows = restated_tables(session, self.before, self.after, self.scratch)
        if rows is None:
            return []
        book = assemble(rows, self.old, self.before.rating_year)
        fit = estimate(book, self.old)
        restated = _expected(fit.price(book).premiums.covers)
        now, then = (self._beside(own, "pure", "error") for own in (restated, self._then))
        factors = ((now[name] / then[name]).fill_nan(1).fill_null(1) for name in ("pure", "error"))
        scaled = (
            pl.when(pl.col("is_kept") & f.is_finite()).then(f).otherwise(1) * pl.col(f.name)
            for f in factors
        )
        covers = self.renewals.with_columns(scaled)
        if np.allclose(covers["pure"], self.renewals["pure"], rtol=1e-10, atol=0):
            return []
        return [Stage("restated claims", covers, replace(fit, plan=Plan.of(self.config(*FITTED))))]

    def _new_experience(self) -> list[Stage]:
        """Price all later data at the earlier rating year's level, and then trend it to the later one's."""
        covers, fit = self._priced(0)
        config, years, factors = (
            self.config(*self._settings),
            self.after.rating_year - self.before.rating_year,
            {},
        )
        for name in covers["cover"].unique():
            own = config.of_cover(name)
            rate: object = own.experience.trend
            if rate == "auto":
                with self.warehouse.read() as session:
                    stored = runs.parameters(session, self.after, name)
                rate = (fit.covers[name].fit.parameters if fit else stored).get("trend")
            if isinstance(rate, float) and rate and years and own.priced_loss == "amount":
                factors[name or ""] = (1 + rate) ** years
        if not factors:
            return [Stage("new experience", covers, fit)]
        factor = pl.col("cover").fill_null("").replace_strict(factors, default=1.0)
        return [
            Stage("new experience", covers.with_columns(_AMOUNTS / factor), fit),
            Stage("trend", covers, fit),
        ]

    def _priced(self, taken: int) -> tuple[pl.DataFrame, Fit | None]:
        """Price the later data, with the later settings of this many steps. With all, it is the later run."""
        if taken == len(self._settings):
            return self.last, None
        inputs, book = self.book(self.config(*self._settings[taken:]))
        fit = estimate(book, inputs.plan.config)
        found = self._beside(_expected(fit.price(book).premiums.covers), "pure", "error")
        return found.with_columns(
            found[name].fill_null(self.last[name]) for name in ("pure", "error")
        ), fit
