"""The bridge, which splits the change of each premium between two runs into a manager's steps.

Each step swaps one kind of input for the later run's, and prices the book again. So a step has all the
consequences of its input, and one whose input is the same is 0.
"""

import logging
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple
from uuid import uuid4

import numpy as np
import polars as pl

from credcore import __version__
from credcore.book.covering import CONTRACT
from credcore.components import BRIDGE
from credcore.compute.frames import add_up
from credcore.compute.scratch import temporary_folder
from credcore.config import Config
from credcore.errors import InputError
from credcore.jobs.inputs import read_agreed_prices
from credcore.panel import Floats
from credcore.rating.book_fit import Fit
from credcore.rating.covers import before_loadings
from credcore.rating.overrides import as_credits, in_effect
from credcore.rating.premium import ChangeLimits, with_agreements, with_loadings
from credcore.records import Step
from credcore.review.fits import fit_of
from credcore.review.stages import Stage, Stages
from credcore.store import prices, runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun

log = logging.getLogger(__name__)
_OF_THE_COVER = "lapses", "exposure", "terms"  # These steps lead to what renews, at the old rates.


class Bridge(NamedTuple):
    before: PricedRun
    after: PricedRun
    # Each contract in force in either run has a row, with its contract_key and a column for each step.
    contracts: pl.DataFrame
    note: str = ""  # It says why a step could not be priced, if one could not.

    def steps(self, key: int | None = None) -> list[Step]:
        """Return the steps of one contract, or of the whole book."""
        rows = self.contracts if key is None else self.contracts.filter(contract_key=key)
        sums, digits = rows.select(*BRIDGE).sum().row(0), 2 if self.after.is_money else 10
        return [
            Step(step=n, amount=round(own, digits) + 0.0)
            for n, own in zip(BRIDGE, sums, strict=True)
        ]

    @property
    def rate_change(self) -> float | None:
        """The change of the renewed contracts' premiums, at the same exposure and terms."""
        steps = {own.step: own.amount for own in self.steps()}
        same = self.before.total_premium + sum(steps[name] for name in _OF_THE_COVER)
        if same < 0.005 or self.before.is_money != self.after.is_money:
            return None
        return (self.after.total_premium - steps["new business"]) / same - 1


def since_last_year(warehouse: Warehouse, run: PricedRun) -> Bridge | None:
    """Return the bridge from the year before, if comparable prices were published for it."""
    with warehouse.read() as session:
        before = runs.year_before(session, run)
    return bridge(warehouse, before, run) if before and before.is_money == run.is_money else None


def bridge(warehouse: Warehouse, before: PricedRun, after: PricedRun) -> Bridge:
    """Return the bridge. The latest one is kept beside the warehouse, since each `explain` needs it."""
    of_runs = (
        f"{run.run_no}-{run.input_hash[:12]}-{run.result_hash[:12]}" for run in (before, after)
    )
    file = warehouse.work / f"bridge-{'-'.join(of_runs)}-{__version__}.parquet"
    with suppress(OSError, pl.exceptions.PolarsError):
        return Bridge(before, after, pl.read_parquet(file.read_bytes()))
    log.info("Pricing each step from %s to %s", before.run_id, after.run_id)
    with temporary_folder() as scratch:
        stages = Stages(warehouse, before, after, scratch)
        found = Bridge(before, after, _Walk(stages).moves(), " ".join(stages.notes))
    with suppress(OSError, pl.exceptions.PolarsError):  # A reader may not be able to write there.
        for old in warehouse.work.glob("bridge-*"):
            old.unlink()
        if not found.note:
            (unfinished := file.with_name(f"bridge-{uuid4().hex}")).touch()
            found.contracts.write_parquet(unfinished)
            unfinished.replace(file)
    return found


class _Walk:
    """This takes each stage's expected claims to premiums, and finds the moves between them."""

    def __init__(self, stages: Stages) -> None:
        self.stages, both = stages, (stages.before, stages.after)
        with stages.warehouse.read() as session:
            self.old, self.new = (prices.premiums_in_force(session, run.run_no) for run in both)
            self.overrides = [
                in_effect(prices.overrides(session, r.edition_id), r.rating_year) for r in both
            ]
        # A fixed premium that the later run lacks is turned into a credit. So its contract moves with
        # each step, and the step "overrides" has only the end of the agreement.
        ends = self.overrides[0].join(self.overrides[1], on=["contract_key", "premium"], how="anti")
        self.old_overrides = self.overrides[0].update(
            as_credits(ends, self.old), on=CONTRACT, include_nulls=True
        )
        self.then = self.new.select(CONTRACT).join(
            self.old, on=CONTRACT, how="left", maintain_order="left"
        )
        self.limits = self._same_limits()

    def moves(self) -> pl.DataFrame:
        lapsed = self.old.join(self.new, on=CONTRACT, how="anti").select(
            *CONTRACT, lapses=-pl.col("premium")
        )
        last, stays = self.new["premium"].to_numpy(), self.then["premium"].is_not_null().to_numpy()
        steps = {name: np.zeros(len(last)) for name in BRIDGE} | {"new business": last * ~stays}
        # What remains goes to the last step that was taken. If none was, it comes from the contracts that
        # came or went, which can move the others by rebalancing.
        step = "lapses" if lapsed.height else "model" if stays.all() else "new business"
        reached = self.then["premium"].fill_null(0).to_numpy()
        for step, premium in self._premiums():
            steps[step] += (premium - reached) * stays
            reached = premium
        steps[step] += (last - reached) * stays
        moves = pl.concat([self.new.select(CONTRACT).with_columns(**steps), lapsed], how="diagonal")
        return moves.fill_null(0)

    def _premiums(self) -> Iterator[tuple[str, Floats]]:
        old, new, last = (
            self.stages.settings.with_old("loadings"),
            self.stages.new,
            self.stages.last,
        )
        for stage in self.stages:
            yield stage.step, self._priced(stage, old, self.then)
        if self.stages.settings.differ("loadings"):
            yield "loadings", self._priced(Stage("loadings", last), new, self.then)
        if not self.limits and any((own["limited"] != 0).any() for own in (self.old, self.new)):
            yield "change limits", self._priced(Stage("change limits", last), new, self.new)
        then, now = (
            own["contract_key", "premium", "credit"].sort(CONTRACT) for own in self.overrides
        )
        if not then.equals(now):
            yield "overrides", self.new["premium"].to_numpy()

    def _priced(self, stage: Stage, config: Config, limited_as: pl.DataFrame) -> Floats:
        """Add this config's loadings, the change limits, and the earlier overrides.

        If the runs' limits differ, each premium moves by the share by which they moved it in `limited_as`.
        """
        parts = [
            rows.select(
                *CONTRACT,
                **before_loadings(
                    pl.col("pure"), pl.col("error"), config.of_cover(name).premium, name
                ),
            )
            for (name,), rows in stage.covers.partition_by("cover", as_dict=True).items()
        ]
        rates = pl.concat(parts, how="diagonal").fill_null(0).sort(CONTRACT, maintain_order=True)
        rates = add_up(rates, CONTRACT, rates.columns[1:]).with_columns(in_force=True)
        _, technical = with_loadings(rates, config.premium)
        settings, limits = (
            config.premium,
            self.limits and (self._limits_by(stage.fit) or self.limits),
        )
        if limits is None:
            share = (limited_as["limited"] / limited_as["technical"]).fill_nan(0).fill_null(0)
            technical = technical * (1 + share.to_numpy())
        elif stage.has_old_terms:
            sums = stage.covers.select(*CONTRACT, "pure", new=pl.col("pure") * pl.col("on_terms"))
            sums = add_up(sums, CONTRACT, ["pure", "new"])
            undo = (sums["pure"] / sums["new"]).fill_nan(1).to_numpy()
            limits = limits._replace(low=limits.low * undo, high=limits.high * undo)
        is_money = self.stages.after.is_money
        return with_agreements(
            rates, technical, settings, limits, self.old_overrides, is_money
        ).premium

    def _same_limits(self) -> ChangeLimits | None:
        """Return the later run's change limits, if the earlier one had the same settings and base."""
        stages, after = self.stages, self.stages.after
        bases = {(run.rating_year, run.last_year_run) for run in (stages.before, after)}
        is_alike = (
            stages.are_comparable
            and len(bases) == 1
            and not stages.settings.differ("change limits")
        )
        if not (is_alike and stages.new.premium.has_limits):
            return None
        if stages.data_differ("policies", "renewals") and not self._has_same_base():
            return None
        with suppress(InputError):
            return self._limits_by(fit_of(stages.warehouse, after).fit)
        return None

    def _limits_by(self, fit: Fit | None) -> ChangeLimits | None:
        """Return the change limits of the later contracts. The fit's curve takes their base to new terms."""
        if fit is None:
            return None
        try:
            inputs, book = self.stages.book(fit.plan.config)
            if not book.covers.keys() <= fit.covers.keys():
                return None
            premiums = fit.price(book, read_agreed_prices(inputs)).premiums
        except InputError:
            return None
        keys, in_force = premiums.table["contract_key", "in_force"]
        if not (premiums.limits and keys.filter(in_force).equals(self.new["contract_key"])):
            return None
        limits, kept = premiums.limits, in_force.to_numpy()
        return ChangeLimits(limits.low[kept], limits.high[kept], limits.is_limited[kept])

    def _has_same_base(self) -> bool:
        """Test whether the later files would have limited the earlier premiums as they were limited."""
        if not (limits := self._limits_by(self.stages.old_fit)):
            return False
        moved = self.stages.renewals.filter(pl.col("is_moved") | (pl.col("on_terms") != 1))
        technical, low, high = self.then["technical"], pl.Series(limits.low), pl.Series(limits.high)
        is_off = (
            technical.clip(low, high) - technical - self.then["limits"]
        ).abs() > 1e-9 * technical
        return not (
            is_off & ~self.then["contract_key"].is_in(moved["contract_key"].implode())
        ).any()
