"""The command `credcore compare` shows what the premiums would be under other settings."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from credcore.cli import terminal
from credcore.cli.context import OPTIONS, By, Options, Whole
from credcore.errors import listed
from credcore.report.exhibit import Column, Exhibit, from_columns, of_cover

if TYPE_CHECKING:
    from credcore.review.what_if import Result


def compare(
    *,
    settings: Annotated[tuple[str, ...], Parameter(name="--set", consume_multiple=False)],
    backtest: bool = False,
    by: By = (),
    year: Whole | None = None,
    options: Options = OPTIONS,
) -> None:
    """Price the current loads under each combination of settings. Nothing is loaded or stored.

    Args:
        settings: Give a key and its values, as in experience.cap=none,100000,250000. You can repeat it.
        backtest: Score each scenario on years that it did not see.
        year: The year to price. The default is the year after the last one with data.
    """
    from credcore.review.what_if import what_if

    found = what_if(options.recovered_project(), settings, year, backtest, by)
    scenarios = found.scenarios
    terminal.warn(found.warnings)
    terminal.warn(_once_each(scenarios))
    if options.json:
        terminal.print_json(found)
        return
    terminal.say(
        f"These premiums for {found.rating_year} are of the contracts in force. Nothing was stored."
    )
    terminal.draw(_totals(scenarios), *_spread(scenarios))
    terminal.draw(*(_by_attribute(name, scenarios) for name in dict.fromkeys(by)))
    terminal.draw(*_scores(scenarios))


def _once_each(scenarios: Sequence[Result]) -> Iterator[dict[str, str]]:
    """Yield one warning for each code, with the numbers of the other scenarios that have that code."""
    by_code: dict[str, dict[int, str]] = {}
    for n, own in enumerate(scenarios, 1):
        for warning in own.warnings:
            by_code.setdefault(warning["code"], {}).setdefault(n, warning["message"])
    for code, messages in by_code.items():
        first, *others = messages
        which = f"Scenario {first}" + f" (likewise {listed(others)})" * bool(others)
        yield {"code": code, "message": f"{which}: {messages[first]}"}


def _totals(scenarios: Sequence[Result]) -> Exhibit:
    from credcore.review.scenarios import spelt

    settings = {
        Column(key, "text"): [spelt(own.settings[key]) for own in scenarios]
        for key in scenarios[0].settings
    }
    return from_columns(
        "",
        "",
        {
            Column("scenario", "whole"): range(1, len(scenarios) + 1),
            **settings,
            Column("expected claims", "money"): [own.total_pure_premium for own in scenarios],
            Column("technical", "money"): [own.total_technical_premium for own in scenarios],
            Column("premium", "money"): [own.total_premium for own in scenarios],
            Column("against scenario 1", "change"): [own.change for own in scenarios],
            Column("adequacy", "percent"): [own.adequacy for own in scenarios],
        },
    )


def _spread(scenarios: Sequence[Result]) -> Iterator[Exhibit]:
    from credcore.report.run_exhibits import percentile_columns

    if quantiles := scenarios[0].spread:
        yield Exhibit(
            "Change of a contract's premium against scenario 1, by percentile of contracts",
            "",
            [Column("scenario", "whole"), *percentile_columns(quantiles)],
            [[n, *map(own.spread.get, quantiles)] for n, own in enumerate(scenarios[1:], 2)],
        )


def _by_attribute(name: str, scenarios: Sequence[Result]) -> Exhibit:
    first, *others = (
        {row["level"]: row for row in own.by if row["attribute"] == name} for own in scenarios
    )
    rows = []
    for level, row in first.items():
        premium = row["premium"]
        changes = (own[level]["premium"] / premium - 1 if premium else None for own in others)
        rows.append([level, row["contracts"], premium, *changes])
    columns = [Column(name, "text"), Column("contracts", "whole"), Column("1", "money")]
    columns += [Column(str(n), "change") for n in range(2, len(scenarios) + 1)]
    return Exhibit(f"Premium by {name}, and its change in each other scenario", "", columns, rows)


def _scores(scenarios: Sequence[Result]) -> Iterator[Exhibit]:
    from credcore.report.model_exhibits import held_out_scores

    for scores in zip(*(own.scores for own in scenarios), strict=True):
        numbered = [score | {"scenario": n} for n, score in enumerate(scores, 1)]
        years = f"The years held out are {listed(scores[0]['years'])}."
        yield of_cover(scores[0]["cover"], held_out_scores(numbered, years, "scenario"))
