"""Rules about the prior: what its fit had to work around, and where it has no experience to go by."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.answers import Answer
from credcore.book.history import History
from credcore.book.segments import EMPTY, Segments
from credcore.book.tables import NUMBER
from credcore.checks import ALL, HELD, LITTLE, NONE, SOME, Checklist, Findings, figure, times
from credcore.errors import counted, listed
from credcore.rating.factors import by_level
from credcore.rating.prices import RatedCover
from credcore.rating.prior import FittedPrior, regressors
from credcore.tariff.design import FEW_CLAIMS, MAX_COLUMNS
from credcore.tariff.fitted import Remarks

FAR_BEYOND = 1.5  # times the rate at the end of the range that a number was fitted on
ABSURD = (1, FAR_BEYOND), (5, 1.05)  # so many ranges out, with such an effect on the rate
BELIED = 2  # times the tariff's losses, or that part of them
MANY = 10  # contracts
APART = 3  # times the range of all other values


class Beyond(NamedTuple):
    """The renewal whose number lies furthest outside the range of the experience, at one of its ends."""

    contract_key: int
    name: str
    value: float
    low: float
    high: float
    effect: float  # on the log of its rate, against that end
    is_log: bool

    @property
    def ranges(self) -> float:
        """Return its distance from the range of the experience, as a multiple of that range's width."""
        distance = max(self.low - self.value, self.value - self.high)
        return distance / (self.high - self.low) if self.high > self.low else 0.0

    @property
    def is_doubtful(self) -> bool:
        return abs(self.effect) > math.log(FAR_BEYOND) or (self.ranges > 1 and not self.is_log)

    @property
    def is_absurd(self) -> bool:
        """Return whether the number is so far out that the tariff's rate for it cannot be right."""
        if self.is_log:
            return self.effect > math.log(10)
        return any(self.ranges > far and abs(self.effect) > math.log(by) for far, by in ABSURD)

    def describe(self, rated: RatedCover) -> str:
        numbers = self.value, self.low, self.high
        value, low, high = (figure(math.exp(x) if self.is_log else x) for x in numbers)
        name = self.name.removeprefix("log(")[:-1] if self.is_log else self.name
        return (
            f'The renewal of "{rated.id_of(self.contract_key)}" has {name} = {value}, but past '
            f"values range only from {low} to {high}. Its prior rate is "
            f"{times(math.exp(min(self.effect, 30)))} the rate at the end of that range, and rests "
            "on no data."
        )


@dataclass(frozen=True)
class Gaps:
    """The levels and numbers of a cover that its tariff has no experience of."""

    rated: RatedCover
    unseen: pl.DataFrame  # contract_key, level
    missing: dict[str, int]  # rows of the experience, by number
    ends: dict[str, list[float]]  # its least and largest values, in order
    beyond: list[Beyond]

    @classmethod
    def of(cls, rated: RatedCover) -> "Gaps | None":
        if not (prior := rated.fit.legs[0].basis.prior):
            return None
        unseen, missing, ends, renewing = zip(
            *rated.adjusted.partitions.map(partial(_gaps, prior)), strict=True
        )
        known = {name: sorted({v for part in ends for v in part[name]}) for name in ends[0]}
        beyond = [
            found
            for name, values in known.items()
            for found in _beyond(rated, name, values, pl.concat(part[name] for part in renewing))
        ]
        counts = {name: sum(part[name] for part in missing) for name in known}
        return cls(rated, pl.concat(unseen), counts, known, beyond)


def _gaps(
    prior: FittedPrior, history: History
) -> tuple[pl.DataFrame, dict[str, int], dict[str, list[float]], dict[str, pl.DataFrame]]:
    profiles, renewals = history.profiles, history.renewals.filter("in_force")
    assert profiles is not None
    categories, numbers = regressors(prior.settings, profiles)
    if column := prior.settings.column:
        numbers = profiles.select(pl.col(NUMBER.format(column)).log().alias(f"log({column})"))
    unseen = [pl.DataFrame(schema={"contract_key": pl.Int64, "level": pl.String})]
    for name, is_new in prior.tariff.unseen(categories).items() if prior.tariff else ():
        new = renewals.filter(is_new[renewals["profile"]])
        level = f"{name}=" + categories[name][new["profile"]].replace("", EMPTY)
        unseen.append(new.select(pl.col("contract_key").cast(pl.Int64), level=level))
    missing, ends, renewing = {}, {}, {}
    past = history.rows["profile"] if numbers.width else history.rows["profile"].clear()
    rows = np.bincount(past, minlength=profiles.height)
    for values in numbers:
        is_known = values.is_finite().fill_null(False).to_numpy()
        missing[values.name] = int(np.sum(rows, where=~is_known))
        seen = np.unique(values.to_numpy()[is_known & (rows > 0)])
        ends[values.name] = [*seen[:10].tolist(), *seen[-10:].tolist()]
        own = renewals.select("contract_key", value=values[renewals["profile"]]).drop_nans()
        renewing[values.name] = pl.concat([own.bottom_k(1, by="value"), own.top_k(1, by="value")])
    return pl.concat(unseen), missing, ends, renewing


def _beyond(
    rated: RatedCover, name: str, seen: list[float], renewing: pl.DataFrame
) -> Iterator[Beyond]:
    tariffs = [leg.basis.prior.tariff for leg in rated.fit.legs if leg.basis.prior]
    ordered = renewing.sort("value", "contract_key")
    is_log = name not in rated.data.config.prior.numeric
    for key, value in {*ordered.head(1).rows(), *ordered.tail(1).rows()} if seen else ():
        edge = min(max(value, seen[0]), seen[-1])
        effect = sum(own.change(name, edge, value) if own else value - edge for own in tariffs)
        if (found := Beyond(key, name, value, seen[0], seen[-1], effect, is_log)).is_doubtful:
            yield found


TARIFF = Checklist[Gaps]()


@TARIFF
def unseen_levels(gaps: Gaps) -> Findings:
    if levels := sorted(gaps.unseen["level"].unique()):
        priced = gaps.rated.in_force.filter(
            pl.col("contract_key").is_in(gaps.unseen["contract_key"].implode())
        )
        are_most = priced.height > max(gaps.rated.in_force.height / 2, MANY)  # New risks are not.
        yield (
            f"The experience has no row with {listed(levels)}, so each gets its factor's average relativity.",
            gaps.rated.share_of(priced),
            *[Answer(action="spell the levels of the renewals as the policies do")] * are_most,
        )


@TARIFF
def missing_numbers(gaps: Gaps) -> Findings:
    for name, rows in gaps.missing.items():
        if rows:
            message = f"{name} is empty or undefined in {counted(rows, 'row')}"
            yield (
                f"{message}, which get a relativity of their own.",
                min(rows / gaps.rated.data.survey.rows, ALL),
            )


@TARIFF
def outlying_number(gaps: Gaps) -> Findings:
    for name in gaps.rated.data.config.prior.numeric:
        values = gaps.ends[name]
        for odd, *rest in (values, values[::-1]) if len(values) >= 5 else ():
            if abs(odd - rest[0]) > APART * abs(rest[-1] - rest[0]):
                yield (
                    f"The experience has {name} = {figure(odd)}, and otherwise only "
                    f"{figure(min(rest))} to {figure(max(rest))}. That sways its coefficient. Correct "
                    "the cell, or empty it if it means unknown. If it is a size, list it under log.",
                    SOME,
                )


@TARIFF
def prior_extrapolated(gaps: Gaps) -> Findings:
    for found in (found for found in gaps.beyond if not found.is_absurd):
        priced = gaps.rated.in_force.filter(contract_key=found.contract_key)
        yield found.describe(gaps.rated), max(gaps.rated.share_of(priced), LITTLE)


def _remarks(gaps: Gaps) -> Iterator[tuple[str, Remarks]]:
    """Yield the remarks of each leg's tariff, with the words that open a message about that leg."""
    for opening, leg in zip(("", "Severity: "), gaps.rated.fit.legs, strict=False):
        if leg.basis.prior and leg.basis.prior.tariff:
            yield opening, leg.basis.prior.tariff.remarks


@TARIFF
def rare_levels(gaps: Gaps) -> Findings:
    few, no_counts = f"fewer than {FEW_CLAIMS} claims", ""
    if not gaps.rated.data.config.has_counts:
        few = f"a loss in fewer than {FEW_CLAIMS} rows"
        no_counts = " There are no claim counts, so rows with a loss were counted instead."
    for opening, remarks in _remarks(gaps):
        if remarks.rare:
            yield (
                f"{opening}These levels of the prior have {few}, or no net loss, so their "
                f"relativities are drawn towards 1: {listed(remarks.rare)}. Consider merging them "
                f"with others.{no_counts}",
                min(sum(remarks.rare.values()), ALL),
            )


@TARIFF
def collinear(gaps: Gaps) -> Findings:
    for opening, remarks in _remarks(gaps):
        if names := listed(remarks.collinear):
            yield (
                f"{opening}The prior leaves out {names}, because its other columns say the same.",
                NONE,
            )


@TARIFF
def one_contract(gaps: Gaps) -> Findings:
    for found in [found for found in gaps.beyond if found.is_absurd][:1]:
        yield found.describe(gaps.rated), HELD, Answer(action="correct that value")


@TARIFF
def no_spline(gaps: Gaps) -> Findings:
    prior = gaps.rated.fit.legs[0].basis.prior
    if gaps.rated.data.config.prior.smooth and prior and prior.tariff:
        design = prior.tariff.design
        if straight := listed(name for name in design.centres if name not in design.knots):
            yield (
                f"Despite smooth, {straight} stays a straight line. It has too few values, "
                "or claims, for a spline.",
                NONE,
            )


@TARIFF
def prior_not_converged(gaps: Gaps) -> Findings:
    for opening, remarks in _remarks(gaps):
        if not remarks.converged:
            yield (
                f"{opening}The prior did not converge. A numeric column may separate the contracts with "
                "losses from the others. Remove that column from [prior].",
                ALL,
            )


@TARIFF
def doubtful_fixed(gaps: Gaps) -> Findings:
    rated = gaps.rated
    bases = [leg.basis for leg in rated.fit.legs]
    for factor, fixed in rated.data.config.prior.fixed.items():
        segments = Segments.of(factor, [rated.adjusted.partitions], False, MAX_COLUMNS, True)
        table = by_level(bases, [None] * len(bases), rated.adjusted.partitions, segments)
        fitted = pl.col("fitted")
        is_far = (pl.col("low") > BELIED * fitted) | (pl.col("high") < fitted / BELIED)
        for row in table.filter(is_far, pl.col("level").is_in([*fixed])).head(1).to_dicts():
            yield (
                f"{factor} = {row['level']} has {times(row['observed'] / row['fitted'])} the losses that "
                f"the tariff gives it. Check the fixed relativities of {factor}: 1.2 is 20% above 1.",
                ALL,
            )
