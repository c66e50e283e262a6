"""The exhibits on how an earlier year's prices met its losses."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from credcore.report.exhibit import Chart, Column, Exhibit
from credcore.store.monitoring import Group, Outcome


def outcome(found: Outcome, by: Sequence[str]) -> Iterator[Exhibit]:
    note = f"The rates of {found.run_id}, at the exposure since earned, against developed losses. "
    note += "The ratio is of capped losses, which one large claim cannot sway. " * found.is_capped
    note += "Its interval allows for chance in the year, and in the years that the rates rest on."
    whole = _exhibit(
        found, f"{found.rating_year} as a whole", "", [found.total, *found.of_kind("cover")]
    )
    yield replace(whole, note=note)
    deciles = _exhibit(found, "By decile of the rate", "decile", found.of_kind("decile"))
    yield _charted(
        replace(deciles, note="Tenths of the exposure, from the lowest rates to the highest.")
    )
    quintiles = _exhibit(
        found, "By quintile of the modifier", "quintile", found.of_kind("modifier")
    )
    note = (
        "From the best records to the worst. Where experience rating works, the ratio rises before "
        "the modifier is applied, and is level after it."
    )
    yield _charted(replace(quintiles, note=note))
    for name in by:
        levels = [group for group in found.of_kind("attribute") if group.attribute == name]
        yield _exhibit(found, f"{found.rating_year} by {name}", name, levels)


def _exhibit(found: Outcome, title: str, heading: str, groups: Sequence[Group]) -> Exhibit:
    ratios = [found.sharpest(group) for group in groups]
    columns: dict[Column, list[Any]] = {
        Column(heading, "text"): [g.level for g in groups],
        Column("contracts", "whole"): [g.contracts for g in groups],
        Column("claims", "whole"): [g.claims for g in groups],
        Column("expected claims", "whole"): [g.expected_claims for g in groups],
        Column("amount", "whole"): [g.amount for g in groups],
        Column("expected amount", "whole"): [g.expected_amount for g in groups],
        Column("largest contract", "whole"): [
            g.largest if found.unit == "amount" else None for g in groups
        ],
        Column("before the modifier", "percent"): [
            g.before_modifier(ratio) if g.kind == "modifier" else None
            for g, (ratio, *_) in zip(groups, ratios, strict=True)
        ],
        **{
            Column(name, "percent"): [own[n] for own in ratios]
            for n, name in enumerate(
                ["capped " * found.is_capped + "actual / expected", "from", "to"]
            )
        },
        Column("beyond chance", "text"): ["yes" if g.missed else None for g in groups],
    }
    kept = {c: cells for c, cells in columns.items() if any(cell is not None for cell in cells)}
    return Exhibit(title, "", list(kept), list(zip(*kept.values(), strict=True)))


def _charted(exhibit: Exhibit) -> Exhibit:
    titles = [column.title for column in exhibit.columns]
    if "from" not in titles or len(exhibit.rows) < 2:
        return exhibit
    low = titles.index("from")
    series = [low - 1, *[low - 2] * ("before the modifier" in titles)]
    return replace(
        exhibit,
        chart=Chart("points", series, "actual / expected", interval=(low, low + 1), level=1),
    )
