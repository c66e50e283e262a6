"""`credcore monitor`: a published year's rates against what happened."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from credcore.cli import terminal
from credcore.cli.context import OF_WAREHOUSE, By, WarehouseOptions, Whole
from credcore.cli.terminal import Figure, money, paragraph, percent, say, table
from credcore.report.words import outcome_in_words

if TYPE_CHECKING:
    from credcore.store.monitoring import Group, Outcome


def monitor(
    *, year: Whole | None = None, by: By = (), options: WarehouseOptions = OF_WAREHOUSE
) -> None:
    """Set a published year's rates against the losses loaded since. Nothing is loaded or stored.

    Args:
        year: By default the latest published year that has data.
    """
    from credcore.review.monitoring import outcome_of

    found, warnings = outcome_of(options.recovered_project(), year, by)
    terminal.warn(warning.shown for warning in warnings)
    if options.json:
        kinds = {"covers": "cover", "deciles": "decile", "modifiers": "modifier", "by": "attribute"}
        terminal.print_json(
            found.model_dump(exclude={"groups"})
            | found.total.model_dump(exclude={"kind", "attribute", "level"})
            | {key: found.of_kind(kind) for key, kind in kinds.items()}
            | {"warnings": [warning.shown for warning in warnings]}
        )
        return
    say(f"{found.rating_year}, as {found.run_id} priced it\n")
    paragraph(outcome_in_words(found), "  ")
    _show(found, "By cover", "cover", found.of_kind("cover"))
    _show(found, "By decile of the rate", "decile", found.of_kind("decile"))
    title = "By quintile of the modifier: the ratio should rise before it, and be level after it"
    _show(found, title, "quintile", found.of_kind("modifier"))
    segments = found.of_kind("attribute")
    for name in dict.fromkeys(group.attribute or "" for group in segments):
        _show(found, f"By {name}", name, [group for group in segments if group.attribute == name])


def _show(found: Outcome, title: str, heading: str, groups: Sequence[Group]) -> None:
    if not groups:
        return
    ratios, lows, highs = zip(*map(found.sharpest, groups), strict=True)
    before = (
        g.before_modifier(r) if g.kind == "modifier" else None
        for g, r in zip(groups, ratios, strict=True)
    )
    ratio = "capped ratio" if found.is_capped else "ratio"
    columns: dict[str, Sequence[str]] = {
        "contracts": [money(g.contracts, 0) for g in groups],
        "claims": [money(g.claims, 0) for g in groups],
        "expected claims": [money(g.expected_claims, 1) for g in groups],
        "amount": [money(g.amount, 0) for g in groups],
        "expected amount": [money(g.expected_amount, 0) for g in groups],
        "largest contract": [money(g.largest, 0) for g in groups],
        "uncapped ratio": [percent(g.ratio if found.is_capped else None) for g in groups],
        "before the modifier": [*map(percent, before)],
        ratio: [*map(percent, ratios)],
        "95% interval": [
            Figure("" if a is None else f"{a:.0%} to {b:.0%}")
            for a, b in zip(lows, highs, strict=True)
        ],
        "": ["beyond chance" if g.missed else "" for g in groups],
    }
    columns = {name: cells for name, cells in columns.items() if any(cells)}
    say(f"\n{title}")
    table(
        [heading, *columns],
        zip((g.level for g in groups), *columns.values(), strict=True),
        indent=2,
    )
