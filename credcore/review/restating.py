"""An earlier run's rows, with the values that a later run gives their losses."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import polars as pl

from credcore.book.assembly import Book, clock_of
from credcore.book.history import History
from credcore.book.tables import Load, SourceRows, Tables, stack
from credcore.book.times import Clock
from credcore.compute.workers import LOCAL
from credcore.config import Config
from credcore.days import OPEN_END, Day
from credcore.plan import Plan
from credcore.store import editions, tables
from credcore.store.runs import PricedRun
from credcore.store.session import Session, script

_CELL = pl.struct("contract_key", pl.col("cover").cast(pl.String).fill_null(""), "year")
_VALUES = "contract_key", "year", "first_day", "claims", "amount", "valued", "reserve", "recoveries"


class Restatement(NamedTuple):
    """Both tables hold only the contract-years that the later run still has."""

    restated: Tables
    unrestated: Tables | None  # None if these are just the earlier run's rows


class _Swap(NamedTuple):
    old: pl.DataFrame  # the load_id and year of the earlier run's rows
    new: pl.DataFrame
    cells: pl.DataFrame  # as queries/cells_since.sql gives them
    of_policies: pl.Expr  # It chooses the cells whose policy rows are swapped.
    valued: Day  # The earlier run's experience ends on this day.

    def _is_in(self, which: pl.Expr) -> pl.Expr:
        return _CELL.is_in(self.cells.filter(which).select(_CELL).to_series().implode())

    def rows(self, is_restated: bool, both: SourceRows) -> SourceRows:
        """Return the earlier run's rows. If `is_restated`, their losses have the later run's values.

        A later claim with a date belongs to the earlier experience if it occurred by the end of that. Any
        other row belongs to it if its contract-year has the same exposure in both runs.
        """

        def mixed(frame: pl.DataFrame, is_later: pl.Expr) -> pl.DataFrame:
            old, new = (
                frame.join(side, on=side.columns, how="semi", maintain_order="left")
                for side in (self.old, self.new)
            )
            return stack(
                [old.filter(~(is_later & is_restated)), new.filter(is_later & is_restated)]
            )

        is_same = pl.col("has_same_exposure")
        policies = mixed(both.policies, self._is_in(is_same & self.of_policies))
        return both._replace(
            policies=policies.filter(~self._is_in(pl.col("is_gone"))),
            claims=mixed(
                both.claims, (pl.col("first_day") <= self.valued).fill_null(self._is_in(is_same))
            ),
            unreadable=both.unreadable.filter(
                pl.col("load_id").is_in(self.old["load_id"].implode())
            ),
        )

    def changes_claims(self, both: SourceRows) -> bool:
        """Return whether any claim differs, of the contracts and years that remain."""
        old, new = (self.rows(is_restated, both) for is_restated in (False, True))
        years = old.policies.select("contract_key", "year").unique()
        # A policy's term can run into the next year, and have claims there.
        years = pl.concat([years, years.with_columns(pl.col("year") + 1)])
        then, now = (
            own.claims.join(years, on=years.columns, how="semi").select(_VALUES).hash_rows().sort()
            for own in (old, new)
        )
        return not then.equals(now)


def restatement(
    session: Session, before: PricedRun, after: PricedRun, scratch: Path
) -> Restatement | None:
    """Read the rows of both runs as they were loaded, and mix them. Return None if no loss is restated."""
    config, kinds = before.settings, {*before.settings.loss_sources.values()}
    old, new = ([*editions.find(session, run.edition_id).loads] for run in (before, after))
    new = [load for load in new if load.kind in kinds]
    is_unchanged = _years_of(new).equals(_years_of([load for load in old if load.kind in kinds]))
    if is_unchanged or config.loss_sources != after.settings.loss_sources:
        return None
    cells = session.frame(
        script("queries/cells_since"), before=before.edition_id, after=after.edition_id
    )
    # A triangle's row is also swapped for its later valuation.
    differs = (pl.col("has_other_losses") | bool(config.policies.valued)) & ("policies" in kinds)
    swap = _Swap(
        _years_of(old), _years_of(new), cells, differs, config.policies.valuation_date or OPEN_END
    )
    changes_policies = cells.filter(differs, "has_same_exposure").height > 0
    if not (changes_policies or config.claims):
        return None
    # A later load in the list replaces an earlier one. The claims take the later run's order.
    loads = {
        load.load_id: load for load in [*(own for own in old if own.kind != "claims"), *new, *old]
    }
    for load in new:
        years = sorted({*load.years, *loads[load.load_id].years})
        loads[load.load_id] = load.model_copy(update={"years": years})
    attributes = Plan.of(config).rated_attributes
    both = tables.as_loaded(
        session,
        before.portfolio,
        [*loads.values()],
        attributes,
        before.partitions,
        LOCAL.on_disk(scratch),
    )
    if not (changes_policies or any(both.partitions.map(swap.changes_claims))):
        return None

    def mixed(is_restated: bool) -> Tables:
        return replace(both, partitions=both.partitions.apply(partial(swap.rows, is_restated)))

    return Restatement(mixed(True), mixed(False) if cells["is_gone"].any() else None)


def _years_of(loads: list[Load]) -> pl.DataFrame:
    pairs = [(load.load_id, year) for load in loads for year in load.years]
    return pl.DataFrame(pairs, {"load_id": pl.Int32, "year": pl.Int32}, orient="row")


def valued_like(
    later: Book, book: Book, config: Config, earlier: editions.Edition, of_later: Config
) -> Book:
    """Age a book of restated losses to the valuation of the `later` one, so that given factors fit them."""
    covers = dict(book.covers)
    for name in book.covers.keys() & later.covers.keys():
        own, theirs = book.covers[name], later.covers[name]
        clock, now = (
            clock_of(config, own.years, own.terms),
            clock_of(of_later, theirs.years, theirs.terms).valued,
        )
        then = earlier.calendar.schedule_of(name).latest or clock.valued
        aged = partial(_with_clock, clock._replace(valued=now, moved=now - then))
        covers[name] = replace(own, partitions=own.partitions.apply(aged))
    return replace(book, covers=covers)


def _with_clock(clock: Clock, history: History) -> History:
    return replace(history, clock=clock)
