"""Rules about the premiums of the whole book, after loadings and change limits."""

from collections.abc import Sequence, Set
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import polars as pl

from credcore.answers import Answer
from credcore.book.history import History
from credcore.book.tables import Tables
from credcore.checks import ALL, SOME, Checklist, Findings, figure, is_beyond, times
from credcore.components import COMPONENTS, TECHNICAL
from credcore.config import Config
from credcore.errors import counted, listed
from credcore.rating.premium import Premiums
from credcore.rating.prices import RatedCover

FAR = 3
MOVED = 2
ROUNDING = 0.01  # of the total


class EarlierRun(Protocol):
    """What the rules need to know of a run that was published."""

    run_id: str
    rating_year: int
    is_money: bool
    contracts_in_force: int
    total_premium: float

    @property
    def settings(self) -> Config: ...


class RunContext(NamedTuple):
    """The facts from the warehouse that the rules need, such as the earlier published runs."""

    published: EarlierRun | None = None  # of this rating year, or else the latest before it
    last_year: EarlierRun | None = None
    gone: Set[int] = frozenset()  # the loads that count although their files are no longer there


@dataclass(frozen=True)
class Priced:
    """A whole book with its premiums."""

    config: Config
    tables: Tables
    covers: Sequence[RatedCover]
    premiums: Premiums
    context: RunContext

    @cached_property
    def in_force(self) -> pl.DataFrame:
        steps = f"^({'|'.join(COMPONENTS)}|premium|current_premium)$"
        table = self.premiums.table.lazy().filter("in_force")
        return table.select("contract_key", steps).collect()

    def total(self, column: str) -> float:
        return float(self.in_force[column].sum()) if column in self.in_force else 0.0

    def share(self, amount: float) -> float:
        return min(abs(amount) / (self.total("premium") or 1), ALL)

    @cached_property
    def limited(self) -> pl.DataFrame:
        """The premiums `before` and `after` the change limits. It is empty if there are no such limits."""
        if "limits" not in self.in_force:
            return pl.DataFrame(
                schema=dict.fromkeys(["contract_key", "before", "after"], pl.Float64)
            )
        after = pl.col("premium") - pl.sum_horizontal(
            pl.lit(0.0), "^(minimum|credit|override|rounding)$"
        )
        before = after - pl.sum_horizontal("^(limits|rebalancing)$")
        return self.in_force.select("contract_key", before=before, after=after)

    def examples(self, contracts: pl.DataFrame) -> str:
        table = self.premiums.table
        return listed(
            table["contract"][
                table["contract_key"].search_sorted(contracts["contract_key"].head(3))
            ]
        )


PREMIUMS = Checklist[Priced]()


@PREMIUMS
def held_up_by_limits(priced: Priced) -> Findings:
    if (far := priced.limited.filter(pl.col("after") > FAR * pl.col("before"))).height:
        yield (
            f"The change limits keep {counted(far.height, 'contract')} at over {FAR} times the premium that "
            f"the rate calls for, such as {priced.examples(far)}. Check whether last year's premium is "
            "still a fair base for them. If it is not, set their premiums by an override.",
            priced.share(float((far["after"] - far["before"]).sum())),
        )


@PREMIUMS
def most_at_a_limit(priced: Priced) -> Findings:
    keys = {"limits": "max_increase or max_decrease", "minimum": "minimum"}
    for step in (step for step in keys if step in priced.in_force):
        moved = priced.in_force[step].filter(priced.in_force[step] != 0)
        if len(moved) > max(priced.in_force.height / 2, 1):
            base = ", and the current premiums or last year's run that they rest on" * (
                step == "limits"
            )
            yield (
                f"{len(moved):,} of {counted(priced.in_force.height, 'premium')} are set by "
                f"{keys[step]}, and not by their rate. That moves the total by {moved.sum():+,.2f}. "
                f"Check that setting{base}.",
                priced.share(float(moved.abs().sum())),
            )


@PREMIUMS
def cannot_rebalance(priced: Priced) -> Findings:
    if shortfall := priced.premiums.shortfall:
        yield (
            "No rebalancing can keep the book's total within the change limits. The limits are kept, "
            f"and the total is {abs(shortfall):,.2f} {'below' if shortfall > 0 else 'above'} what "
            "the rates call for.",
            priced.share(shortfall),
        )


@PREMIUMS
def heavy_loading(priced: Priced) -> Findings:
    pure, settings = priced.total("pure_premium"), priced.config.premium
    added = {key: priced.total(key) for key in ("fixed", "risk")} | {
        "overrides": priced.total("override")
    }
    added["expenses and profit"] = pure / (1 - settings.expenses - settings.profit) - pure
    for key, amount in added.items():
        if amount > (FAR if key.startswith("expenses") else 1) * pure > 0:
            yield (
                f"In [premium], {key} adds {figure(amount)} to the premiums, which is "
                f"{times(amount / pure)} the pure premium. Check the unit.",
                priced.share(amount),
            )


@PREMIUMS
def coarse_rounding(priced: Priced) -> Findings:
    moved = float(priced.in_force["rounding"].abs().sum()) if "rounding" in priced.in_force else 0
    if (share := moved / (priced.total("premium") - priced.total("rounding") or 1)) > ROUNDING:
        yield (
            f"Rounding to cents moves the premiums by {share:.0%}, since they are so small. The "
            "column rate is not rounded. Map the exposure, or give amounts in a smaller unit.",
            min(share, ALL),
        )


@PREMIUMS
def no_limits(priced: Priced) -> Findings:
    if priced.config.premium.has_limits and "limits" not in priced.in_force:
        yield (
            f"No comparable run is published for {priced.covers[0].fit.rating_year - 1}, so no change "
            "is limited. To limit the change from what is charged now, map premium in [policies].",
            SOME,
        )


@PREMIUMS
def premiums_unknown(priced: Priced) -> Findings:
    if "current_premium" not in priced.in_force:
        return
    # A contract or cover that is new has none either, and that is no fault.
    parts = (cover.data.history.partitions.map(_uncharged) for cover in priced.covers)
    unknown = pl.concat(keys for part in parts for keys in part).implode()
    if (lacking := priced.in_force.filter(pl.col("contract_key").is_in(unknown))).height:
        yield (
            f"The premium is empty in a latest row of {counted(lacking.height, 'contract')}, such as "
            f"{priced.examples(lacking)}. They are left out of the adequacy, and no change limit rests on "
            "it. Fill it in, with 0 where another row holds it.",
            priced.share(float(lacking["premium"].sum())) * SOME,
        )


def _uncharged(history: History) -> pl.Series:
    assert history.charged is not None
    return history.charged.filter(pl.col("charged").is_nan())["contract_key"]


@PREMIUMS
def doubtful_premiums(priced: Priced) -> Findings:
    if not {"current_premium", "rounding"} <= {*priced.in_force.columns}:
        return
    known = priced.in_force.drop_nulls("current_premium")
    technical = sum(float(known[step].sum()) for step in TECHNICAL if step in known)
    current = float(known["current_premium"].sum())
    is_recent = (
        cover.rates.table.get_column("is_recent", default=pl.Series([False])).any()
        for cover in priced.covers
    )
    is_base = "limits" in priced.in_force and (any(is_recent) or not priced.context.last_year)
    if technical and is_beyond(current / technical, FAR):
        yield (
            f"The premiums charged come to {figure(current)}, against a technical premium of "
            f"{figure(technical)}. Check their unit and sign, premium_basis in [policies], and that "
            "no row repeats the premium of its whole contract.",
            ALL if is_base else SOME,
            *[Answer(action="correct them, since the change limits rest on them")] * is_base,
        )


@PREMIUMS
def total_moved(priced: Priced) -> Findings:
    before, total = priced.context.published, priced.total("premium")
    if not (before and before.total_premium and total and priced.in_force.height):
        return
    ratio, growth = total / before.total_premium, priced.in_force.height / before.contracts_in_force
    is_money = "rounding" in priced.in_force
    if before.is_money == is_money and is_beyond(ratio, MOVED) and is_beyond(ratio / growth, MOVED):
        changed = listed(priced.config.changes_since(before.settings))
        yield (
            f"The total premium is {times(ratio)} that of {before.run_id}. "
            + (f"These settings changed: {changed}." if changed else "No setting changed.")
            + " `credcore diff` shows why.",
            ALL - min(ratio, 1 / ratio),
        )
