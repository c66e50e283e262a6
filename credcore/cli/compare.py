"""`credcore compare`: what the premiums would be under other settings."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from credcore.cli import terminal
from credcore.cli.context import OPTIONS, By, Options, Whole
from credcore.cli.terminal import Figure, money, number, percent, say, table
from credcore.errors import listed

if TYPE_CHECKING:
    from credcore.review.what_if import Result
    from credcore.store.session import Row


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
        settings: A key and its values, as in experience.cap=none,100000,250000. It may be repeated.
        backtest: Score each scenario on years that it did not see.
        year: The year to price; by default the last observed + 1.
    """
    from credcore.review.scenarios import spelt
    from credcore.review.what_if import what_if

    found = what_if(options.recovered_project(), settings, year, backtest, by)
    scenarios = found.scenarios
    terminal.warn(found.warnings)
    terminal.warn(_once_each(scenarios))
    if options.json:
        terminal.print_json(found)
        return
    say(f"Premiums for {found.rating_year}, over the contracts in force. Nothing was stored.\n")
    header = [*scenarios[0].settings, "pure premium", "technical", "premium", "against 1"]
    rows = [
        [
            *map(spelt, own.settings.values()),
            *map(money, (own.total_pure_premium, own.total_technical_premium, own.total_premium)),
            percent(own.change, signed=True),
            *[percent(own.adequacy)] * (scenarios[0].adequacy is not None),
        ]
        for own in scenarios
    ]
    _numbered([*header, *["adequacy"] * (scenarios[0].adequacy is not None)], rows)
    if scenarios[1:] and scenarios[0].spread:
        say("\nChange of a contract's premium against scenario 1, by percentile of contracts")
        changes = (
            [percent(change, True) for change in own.spread.values()] for own in scenarios[1:]
        )
        _numbered([f"{float(q):.0%}" for q in scenarios[0].spread], changes, first=2)
    for name in dict.fromkeys(by):
        _show_by(name, scenarios)
    for n in range(len(scenarios[0].scores)):
        _show_scores([own.scores[n] for own in scenarios])


def _once_each(scenarios: Sequence[Result]) -> Iterator[dict[str, str]]:
    """Warnings of one kind mostly differ in their figures alone."""
    by_code: dict[str, dict[int, str]] = {}
    for n, own in enumerate(scenarios, 1):
        for warning in own.warnings:
            by_code.setdefault(warning["code"], {}).setdefault(n, warning["message"])
    for code, messages in by_code.items():
        first, *others = messages
        which = f"Scenario {first}" + f" (likewise {listed(others)})" * bool(others)
        yield {"code": code, "message": f"{which}: {messages[first]}"}


def _numbered(header: Sequence[str], rows: Iterable[Sequence[object]], first: int = 1) -> None:
    table(["scenario", *header], ([n, *row] for n, row in enumerate(rows, first)), indent=2)


def _show_by(name: str, scenarios: Sequence[Result]) -> None:
    say(f"\nPremium by {name}, and its change in each other scenario")
    first, *others = (
        {row["level"]: row for row in own.by if row["attribute"] == name} for own in scenarios
    )
    rows = (
        [
            level,
            row["contracts"],
            money(row["premium"]),
            *(
                percent(
                    own[level]["premium"] / row["premium"] - 1 if row["premium"] else None, True
                )
                for own in others
            ),
        ]
        for level, row in first.items()
    )
    table([name, "contracts", *(str(n + 1) for n in range(len(scenarios)))], rows, indent=2)


def _show_scores(scores: Sequence[Row]) -> None:
    cover, years = scores[0]["cover"], listed(scores[0]["years"])
    say(
        f"\nScores{f' of {cover}' * bool(cover)} on {years}, held out. "
        "Less deviance is better; ± is a standard error."
    )

    def gap(score: Row, metric: str) -> Figure:
        value, error = score[f"{metric}_gap"], score[f"{metric}_gap_se"]
        return Figure(f"{number(value)} ± {number(error)}" if value or error else "")

    rows = (
        [
            s["deviance"],
            gap(s, "deviance"),
            money(s["gini"], 3),
            Figure(f"{s['gini_gap']:+.3f} ± {s['gini_gap_se']:.3f}" if s["gini_gap_se"] else ""),
            money(s.get("actual_to_expected"), 3),
        ]
        for s in scores
    )
    _numbered(["deviance", "behind the best", "Gini", "against its Gini", "actual/expected"], rows)
