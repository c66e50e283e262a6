"""Settling doubts. Each other reading is priced, and a doubt whose prices differ becomes a question."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import polars as pl
from pydantic import ValidationError

from credcore.answers import Answer, Rows, as_it_is
from credcore.book.assembly import assemble
from credcore.book.tables import SourceRows, Tables
from credcore.checks import HELD
from credcore.config import Config
from credcore.errors import CredcoreError, Finding
from credcore.rating.book_fit import estimate
from credcore.rating.premium import NOTHING_AGREED, AgreedPrices
from credcore.rating.prices import Prices
from credcore.records import PricedAnswer, Question

log = logging.getLogger(__name__)

# Prices differ if the total, or one premium in force, moves by more than these shares.
OF_TOTAL, OF_PREMIUM = 0.01, 0.1
# Contracts with less than this share of the premium are referred, and hold no run back.
FEW = 0.001
REFERRALS = pl.Schema(dict.fromkeys(["contract", "code", "message"], pl.String))


class Readings(NamedTuple):
    """What it takes to price the same sources under another config."""

    tables: Callable[[Config], Tables]  # It returns the rows before they are earned.
    agreed: Callable[[], AgreedPrices] = lambda: NOTHING_AGREED


class _Outcome(NamedTuple):
    rating_year: int
    in_force: pl.DataFrame  # contract, premium

    @classmethod
    def of(cls, prices: Prices) -> "_Outcome":
        table = prices.premiums.table.select("contract", "premium", "in_force")
        return cls(prices.covers[0].fit.rating_year, table.filter("in_force").drop("in_force"))

    @property
    def total(self) -> float:
        return float(self.in_force["premium"].sum())

    def moved(self, other: "_Outcome") -> pl.DataFrame:
        """Return the contracts whose price differs, each with its higher premium, largest move first."""
        own, theirs = pl.col("premium"), pl.col("premium_right")
        gap = (own.fill_null(0) - theirs.fill_null(0)).abs()
        return (
            self.in_force.join(other.in_force, on="contract", how="full", coalesce=True)
            .filter(own.is_null() | theirs.is_null() | (gap > OF_PREMIUM * own))
            .sort(gap, "contract", descending=[True, False])
            .select("contract", premium=pl.max_horizontal(own, theirs))
        )


@dataclass
class Doubts:
    """This settles the doubts about one run's prices, and collects its `questions` and `referrals`."""

    prices: Prices
    config: Config
    readings: Readings
    questions: list[Question] = field(default_factory=list)
    referrals: list[pl.DataFrame] = field(default_factory=list)
    _referred: float = 0  # the premium of those contracts
    _priced: dict[str, _Outcome | None] = field(default_factory=dict)

    def settle(self, findings: Iterable[Finding]) -> None:
        for doubt in findings:
            if doubt.answers and doubt.code not in self.config.publish.accept:
                self._settle(doubt)

    @cached_property
    def _own(self) -> _Outcome:
        return _Outcome.of(self.prices)

    def _settle(self, doubt: Finding) -> None:
        others = [answer for answer in doubt.answers if not answer.is_current]
        is_open, moved = doubt.share == HELD, [self._own.in_force.clear()]
        for answer in others:
            if other := self._outcome(answer):
                is_open |= other.rating_year != self._own.rating_year
                is_open |= abs(other.total - self._own.total) > OF_TOTAL * self._own.total
                moved.append(self._own.moved(other))
                is_open |= bool(answer.settings) and moved[-1].height > 0
            else:
                is_open |= bool(answer.settings or answer.without) or doubt.share > OF_TOTAL
                is_named = pl.col("contract").is_in(list(answer.contracts))
                named = self.prices.premiums.table.filter(
                    is_named, pl.col("in_force") | answer.renews
                )
                moved.append(named["contract", "premium"])
        concerned = pl.concat(moved).unique("contract", maintain_order=True)
        premium = float(concerned["premium"].sum())
        # The doubt may be what makes their premium small.
        if any(answer.contracts for answer in others):
            premium = max(premium, doubt.share * self._own.total)
        if is_open or (premium and self._referred + premium >= FEW * self._own.total):
            contract = next(iter(concerned["contract"]), None)
            self.questions.append(self._question(doubt, others, contract))
        else:
            self._referred += premium
            said = {"code": pl.lit(doubt.code), "message": pl.lit(doubt.text)}
            self.referrals.append(concerned.select("contract").with_columns(**said))

    def _question(self, doubt: Finding, others: list[Answer], contract: str | None) -> Question:
        accepting = as_it_is("publish", accept=[*self.config.publish.accept, doubt.code])
        current = next((answer for answer in doubt.answers if answer.is_current), accepting)
        outcomes = [*((answer, self._outcome(answer)) for answer in others), (current, self._own)]
        answers = [_priced_answer(answer, outcome, contract) for answer, outcome in outcomes]
        about = {"code": doubt.code, "message": doubt.message, "text": doubt.text}
        return Question(**about, contract=contract, answers=answers)

    def _outcome(self, answer: Answer) -> _Outcome | None:
        """Price the book as this answer would leave it, or return None if that cannot be done."""
        if not (answer.settings or answer.without):
            return None
        if (key := repr((answer.settings, answer.without))) not in self._priced:
            log.info("Pricing another reading: %s", answer.advice)
            try:
                self._priced[key] = _Outcome.of(self._price(answer))
            except (CredcoreError, ValidationError):
                self._priced[key] = None
        return self._priced[key]

    def _price(self, answer: Answer) -> Prices:
        config = self.config.updated(answer.settings)
        tables = self.readings.tables(config)
        if answer.without:
            partitions = tables.partitions.apply(partial(_without, answer.without))
            tables = replace(tables, partitions=partitions)
        book = assemble(tables, config, self.prices.covers[0].data.history.years.asked)
        return estimate(book, config).price(book, self.readings.agreed())


def _priced_answer(answer: Answer, outcome: _Outcome | None, contract: str | None) -> PricedAnswer:
    said = PricedAnswer(advice=answer.advice, settings=dict(answer.settings))
    if outcome is None:
        return said
    own = outcome.in_force.filter(pl.col("contract").eq_missing(contract))["premium"]
    figures = {
        "rating_year": outcome.rating_year,
        "contracts_in_force": outcome.in_force.height,
        "total_premium": outcome.total,
        "premium": next(iter(own), None),
    }
    return said.model_copy(update=figures)


def _without(dropped: Rows, rows: SourceRows) -> SourceRows:
    table: pl.DataFrame = getattr(rows, dropped.kind)
    is_meant = pl.col("load_id") == (dropped.load_id or pl.col("load_id"))
    if dropped.years:
        is_meant &= pl.col("year").is_in(list(dropped.years))
    if dropped.days:
        is_meant &= (
            pl.col("first_day")
            .to_physical()
            .is_between(min(dropped.days), max(dropped.days))
            .fill_null(False)
        )
    if alike_in := [name for name in dropped.alike_in if table[name].count()]:
        is_meant &= pl.col("line").rank("ordinal", descending=True).over(alike_in) % 2 == 0
    return rows._replace(**{dropped.kind: table.filter(~is_meant)})  # type: ignore[arg-type]
