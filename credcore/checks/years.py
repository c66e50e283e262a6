"""The rule that a year's figures are unlike the other years'. The other reading leaves that year out."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from credcore.answers import Answer, Rows, as_it_is, setting
from credcore.checks import ALL, Checklist, Findings, times
from credcore.errors import Finding, listed
from credcore.rating.prices import CoverData

RESCALED = 8  # times the other years, which takes in months for years
BEYOND_CHANCE = 4  # standard errors
UNLIKELY = 7  # Chance does something less than once in e to this power.
LOW, HEAVY = 0.45, 3  # times the other years' loss rate
SEVERAL = 6  # losses, which are then more than a few large ones

YEARS = Checklist[CoverData]()
_LOSSES, _RATE = pl.col("losses"), pl.col("loss") / pl.col("exposure")


class OddYears(NamedTuple):
    code: str
    years: list[int]
    message: str
    is_doubt: bool = True  # If not, it may well be real, as a year with a storm is.


def unlike_the_others(data: CoverData) -> Iterator[Finding]:
    found = [*rescaled(data), *_negative(data)]
    explained = [own.years for own in found if own.code == "uneven_volume"]
    found += [own for own in _lacking(data) if own.years not in explained]
    for code, years, message, is_doubt in found:
        excluded = sorted({*data.config.experience.exclude_years, *years})
        answers, terms = [setting("experience", exclude_years=excluded)], data.history.terms
        if years == [terms.last_year] and not terms.from_file:
            # The contracts renew with that year's rows, even if its experience is left out.
            if code == "uneven_volume":
                answers = [Answer(action="correct its unit")]
            elif not data.years.filter(year=terms.last_year)["losses"].sum():
                action = "remove its policy rows, if they are next year's renewals"
                answers.append(Answer(action=action, without=Rows("policies", years=years)))
        if is_doubt and years == [data.history.years.newest] and is_newest_year_lacking(data):
            key = "development" if data.config.priced_loss == "amount" else "count_development"
            is_doubt = getattr(data.config.experience, key) != "none"
            answers += [as_it_is("experience", **{key: "none"})] * (not data.adjustment.amounts)
        yield Finding(code, message, len(years) / data.years.height, (*answers,) * is_doubt)


def is_newest_year_lacking(data: CoverData) -> bool:
    """Return whether the newest year has some losses, but so few that this is a doubt."""
    newest = data.history.years.newest
    has_losses = data.years.filter(year=newest)["losses"].sum()
    return bool(has_losses) and any(
        own.years == [newest] and own.is_doubt for own in _lacking(data)
    )


def _against_the_others(years: pl.DataFrame, figure: pl.Expr) -> pl.Series:
    """Divide each year's figure by the median of the others. Of two middle ones, the nearer is taken."""
    ratios, numbers = [], years.select(figure.fill_nan(0)).to_series().to_list()
    for n, value in enumerate(numbers):
        others = sorted(other for other in numbers[:n] + numbers[n + 1 :] if other > 0)
        middle = others[(len(others) - 1) // 2 : len(others) // 2 + 1] if value > 0 else []
        found = [value / usual for usual in middle]
        ratios.append(min(found, key=lambda ratio: abs(math.log(ratio)), default=1.0))
    return pl.Series(ratios, dtype=pl.Float64)


def _is_beyond(ratio: pl.Expr, factor: float) -> pl.Expr:
    return ~ratio.is_between(1 / factor, factor)


def rescaled(data: CoverData) -> Iterator[OddYears]:
    """Yield the years whose exposure or losses seem to be in another unit, or whose losses are heavy."""
    years, mean = data.years.filter(_LOSSES > 0), pl.col("logs") / _LOSSES
    figures = {
        "size": mean.exp(),
        "adjusted": mean.exp() * pl.col("factor"),
        "rate": _RATE.abs(),
        "volume": pl.col("exposure") / pl.col("contracts"),
        "share": _LOSSES / pl.col("sampled"),
    }
    years = years.with_columns(**{n: _against_the_others(years, f) for n, f in figures.items()})
    size, adjusted, rate, volume, share = map(pl.col, figures)
    freedom = _LOSSES.sum() - pl.len()  # With little of it, the spread may be much too low.
    spread = (pl.col("log_squares") - _LOSSES * mean**2).sum().abs() / freedom
    error = (spread * (1 / _LOSSES + 1 / (_LOSSES.sum() - _LOSSES))).sqrt()
    is_resized = pl.all_horizontal(
        *(_is_beyond(own, RESCALED) for own in (size, size / volume, adjusted)),
        _is_beyond(rate, HEAVY),
    )
    # A year that is only thin has few losses as well. One in another unit has as many as ever.
    is_usual = (_LOSSES >= 3) & ~_is_beyond(share, 2.5) & ~_is_beyond(rate * volume, 4)
    is_heavy = (own > HEAVY * own.top_k(2).min() for own in (_RATE, _RATE * pl.col("factor")))
    worth = pl.col("gross") ** 2 / pl.col("squares")  # the equivalent number of equal losses
    found = years.with_columns(
        is_resized=is_resized & (size.log().abs() > BEYOND_CHANCE * error * (1 + 5 / freedom)),
        in_other_unit=_is_beyond(volume, RESCALED) & is_usual,
        is_heavy=pl.all_horizontal(*is_heavy, worth >= SEVERAL, pl.len() > 2),
    )
    losses = "amounts" if data.config.priced_loss == "amount" else "claim counts"
    for row in found.to_dicts():
        year = row["year"]
        if row["in_other_unit"]:
            message = (
                f"Is {year} in another unit? A contract has {times(row['volume'])} the exposure of "
                "the other years, and about as many losses."
            )
            yield OddYears("uneven_volume", [year], message)
        elif row["is_resized"]:
            message = (
                f"Is {year} in another unit? Its {losses} are typically {times(row['size'])} "
                "those of the other years."
            )
            yield OddYears("uneven_losses", [year], message)
        elif row["is_heavy"]:
            message = (
                f"For its exposure, {year} has {times(row['rate'])} the losses of the other years, "
                "and not from just a few contracts."
            )
            yield OddYears("uneven_losses", [year], message, is_doubt=False)


def _lacking(data: CoverData) -> Iterator[OddYears]:
    """Yield the years with no losses, or with too few, where chance does not explain it."""
    years, sampled = data.years.filter(pl.col("sampled") > 0), pl.col("sampled")
    # Without a count, the share of the contracts that have no loss shows how many there were.
    implied = -sampled * (1 - _LOSSES / (sampled + 1 / pl.len())).log()
    weight = pl.col("exposure") * sampled / pl.col("contracts") / pl.col("factor")
    years = years.with_columns(count=pl.max_horizontal(implied, "claims"), weight=weight)
    frequency = pl.col("count") / pl.col("weight")
    seen, empty = (years.filter(_LOSSES > 0), years.filter(losses=0, loss=0))
    if seen.is_empty():
        return
    usual = seen.select(frequency.quantile(0.5, "lower") * pl.sum("weight")).item()
    expected = usual * math.log1p(float(empty["weight"].sum()) / float(seen["weight"].sum()))
    if expected > UNLIKELY + math.log(math.comb(years.height, empty.height)):
        code = "years_without_claims" if data.config.claims else "years_without_losses"
        message = (
            f"Are the losses of {listed(empty['year'])} missing? No contract has one, and "
            "that counts as claim-free."
        )
        yield OddYears(code, empty["year"].to_list(), message)
    ratios = {"ratio": frequency, "rate": _RATE * pl.col("factor")}
    seen = seen.with_columns(**{n: _against_the_others(seen, f) for n, f in ratios.items()})
    ratio, count = pl.col("ratio"), pl.col("count")
    is_low = (ratio < LOW) & (pl.col("rate") < LOW) & (0.9 * sampled > _LOSSES)
    is_low |= (ratio < LOW) & (pl.col("rate") < LOW) & (pl.col("claims") > _LOSSES)
    is_low &= (count / ratio).sqrt() - count.sqrt() > BEYOND_CHANCE * 0.75
    swings = ratio.log().abs().filter(~is_low).max()  # how much the other years vary
    for year, share, is_doubt in (
        seen.select("year", ratio, is_doubt=ratio.log() < -4 * swings)
        .filter(seen.select(is_low).to_series())
        .rows()
    ):
        message = (
            f"For its exposure, {year} has {share:.0%} of the usual number of losses. Some may be "
            "missing, or still to be reported, which development allows for."
        )
        yield OddYears("years_without_losses", [year], message, is_doubt)


def _negative(data: CoverData) -> Iterator[OddYears]:
    own, others = pl.col("negative"), pl.sum("negative") - pl.col("negative")
    usual = ((others + 1) / (_LOSSES.sum() - _LOSSES)).clip(lower_bound=0.03)
    turned = data.years.filter(
        own >= SEVERAL / 2, own > 5 * usual * _LOSSES, (own >= SEVERAL) | (own == _LOSSES)
    )
    if turned.height:
        message = (
            f"Do the amounts of {listed(turned['year'])} have the wrong sign? They are negative for "
            f"{turned['negative'].sum():,.0f} of {turned['losses'].sum():,.0f} contracts with a loss, "
            "and seldom in other years."
        )
        yield OddYears("negative_losses", turned["year"].to_list(), message)
    elif len(below := data.years.filter(pl.col("loss") < 0)["year"]) and not _is_negated(data):
        message = (
            f"Negative amounts outweigh the losses of {listed(below)}. They count as recoveries."
        )
        yield OddYears("negative_losses", below.to_list(), message, is_doubt=False)


def _is_negated(data: CoverData) -> bool:
    loss, negative, losses = data.years["loss", "negative", "losses"].sum().row(0)
    return bool(loss < 0 and negative > losses / 2)


@YEARS
def negative_losses(data: CoverData) -> Findings:
    if _is_negated(data):
        section = data.config.loss_sources["amount"]
        turned = setting(section, negate=not getattr(data.config, section).negate)
        yield (
            "Are these a ledger's signs? Most amounts count as negative, and so does their total.",
            ALL,
            turned,
        )
