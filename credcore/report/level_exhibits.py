"""These exhibits show how a run developed and trended the losses, and what that rests on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from credcore.answers import as_toml
from credcore.book.adjustment import Adjustment
from credcore.book.chain_ladder import Pattern
from credcore.book.trend import Trend
from credcore.config import Experience
from credcore.report.exhibit import Chart, Column, Exhibit, Style, from_columns
from credcore.store import runs
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

MOST_AGES = 12  # A page has room for so many columns of a triangle.
_METHODS = {
    "gross-up": "Each year's losses are multiplied by its factor.",
    "cape-cod": "By Cape Cod, losses stay as they are, and their exposure counts at the share reported.",
    "benktander": "By Benktander's method, a young year is completed from both its own and the "
    "expected losses.",
}


def level(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    if not (found := runs.adjustment(session, run, cover.cover)):
        return
    settings = run.settings.of_cover(cover.cover).experience
    if found.amounts:
        losses = "capped amounts" if found.uncapped else "amounts"
        yield from _development(found.amounts, losses, _METHODS[found.method], settings)
    if found.uncapped:
        note = "The losses above the cap are the uncapped ultimate less the capped one."
        yield from _development(found.uncapped, "uncapped amounts", note, settings)
    if found.counts:
        note = _METHODS["cape-cod" if found.is_cape_cod else "gross-up"]
        yield from _development(found.counts, "claim counts", note, settings)
    if any(own and own.links for own in (found.amounts, found.counts)):
        yield _as_settings(found)
    if found.trend and found.trend.index:
        yield _index(found, found.trend, settings)


def _development(
    pattern: Pattern, losses: str, method: str, settings: Experience
) -> Iterator[Exhibit]:
    totals = [abs(own) for row in pattern.triangle.values() for own in row if own]
    style: Style = (
        "whole" if losses == "claim counts" or max(totals, default=0) >= 1000 else "money"
    )
    if pattern.links:
        ages = [Column(f"{age:.0f}", style, n < MOST_AGES) for n, age in enumerate(pattern.ages)]
        yield Exhibit(
            f"Triangle of {losses}",
            "Each row is the year from the month shown, and each column its age in months.",
            [Column("year from", "text"), *ages],
            [[start, *row] for start, row in pattern.triangle.items()],
        )
    links = pattern.links or []
    columns: dict[Column, Sequence[float | None]] = {
        Column("age, months", "exact"): pattern.ages,
        Column("losses at this age", style): [link.earlier for link in links],
        Column("the same at the next", style): [link.later for link in links],
        Column("years", "whole"): [link.years for link in links],
        Column("claims", "whole"): [link.claims for link in links],
        Column("link", "factor"): pattern.ratios,
        Column("to ultimate", "factor"): pattern.factors,
        Column("reported", "percent"): [1 / factor for factor in pattern.factors],
    }
    padded = {
        c: [*cells, *[None] * (len(pattern.ages) - len(cells))] for c, cells in columns.items()
    }
    note = f"{_source(pattern, settings)} {method}"
    table = from_columns(f"Development of {losses}", note, padded)
    yield replace(table, chart=Chart("line", [len(table.columns) - 1], "share reported"))


def _as_settings(found: Adjustment) -> Exhibit:
    """Write the patterns as lines of config. Given factors are those of uncapped claims."""
    patterns = {"development": found.uncapped or found.amounts, "count_development": found.counts}
    keys: dict[str, object] = {
        key: {f"{age:g}": round(factor, 4) for age, factor in own.points.items()}
        for key, own in patterns.items()
        if own
    }
    keys["development_method"] = found.method if found.amounts else "cape-cod"
    return Exhibit(
        "To select other factors",
        "Copy these lines into [experience], and edit them. They also have the ages between the years."
        + " Given factors act before the cap, so even unedited they move the prices a little."
        * bool(found.cap),
        [Column("setting", "text")],
        [[f"{key} = {as_toml(value)}"] for key, value in keys.items()],
    )


def _source(pattern: Pattern, settings: Experience) -> str:
    if not pattern.links:
        return "These factors were given."
    tail = f"The tail, {pattern.factors[-1]:.3f}, "
    if pattern.is_tail_fitted:
        tail += "extends the decay of the links."
    elif pattern.factors[-1] != 1:
        tail += "was given." if settings.tail else "is that of the capped amounts."
    else:
        tail = "There is no tail."
    skipped = (
        "The first year is left out, since the book began within it. " * pattern.skips_first_year
    )
    return f"Each link compares the same losses at two valuations, by the chain ladder. {skipped}{tail}"


def _index(found: Adjustment, trend: Trend, settings: Experience) -> Exhibit:
    note = "The index is of the developed, capped and on-levelled losses, for a constant mix of risks. "
    if line := trend.line:
        note += f"Its line changes by {math.expm1(line.slope):+.1%} ± {line.se:.1%} a year. "
    if settings.trend == "auto":
        expected = f"trend_prior, {settings.trend_prior or 0:.1%}"
        share = (
            f"which gives {line.credibility:.0%} to the line and the rest to"
            if line
            else "which is"
        )
        note += f"The run uses {trend.applied:+.1%}, {share} {expected}."
    elif trend.applied:
        note += f"The run uses the given trend, {trend.applied:+.1%}."
    else:
        note += "The run uses the given index." if settings.trend else "The run uses no trend."
    total = sum(trend.weights.values())
    factors = found.on_layer or found.on_amounts
    return Exhibit(
        "Yearly index of the losses",
        note,
        [
            Column("year", "year"),
            Column("index", "factor"),
            Column("line", "factor", bool(line)),
            Column("weight", "percent"),
            Column("trend to the rating year", "factor"),
        ],
        [
            [year, index, line and line.at(year), trend.weights[year] / total, factors.get(year, 1)]
            for year, index in trend.index.items()
        ],
        Chart("line", [1, 2] if line else [1], "index"),
    )
