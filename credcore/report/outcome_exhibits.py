"""These exhibits compare a published year's rates with the losses that followed."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from credcore.errors import counted, listed
from credcore.rating.outcome import Group, Outcome
from credcore.report.exhibit import Chart, Column, Exhibit, Figure, from_columns

MOST_LEVELS = 40


def in_words(found: Outcome) -> str:
    """Say how the losses compared with those expected, and whether chance explains the gap."""
    return " ".join([*_figures_in_words(found), *_verdict(found)])


def _figures_in_words(found: Outcome) -> Iterator[str]:
    total = found.total
    claims = None if total.claims is None else counted(total.claims, "claim")
    had = claims if found.unit == "claims" else f"losses of {total.actual:,.0f}"
    yield f"In {found.rating_year}, {counted(total.contracts, 'contract')} had {had},"
    yield f"against {total.expected:,.0f} expected."
    if total.low is not None:
        interval = f"{total.low:.0%} to {total.high:.0%}"
        yield f"The ratio is {total.ratio:.0%}, with a 95% interval of {interval}."
    if found.unit == "amount" and claims:
        usual = total.expected_claims
        against = "" if usual is None else f", against {usual:,.0f} expected"
        yield f"The losses came from {claims}{against}."
    if found.unit == "claims" and total.expected_amount is not None:
        yield f"The claims cost {total.amount:,.0f}, against {total.expected_amount:,.0f} expected."
    if total.largest > 0.1 * total.actual > 0:
        yield f"One contract had {total.largest / total.actual:.0%} of the total."
    if total.capped_low is not None:
        interval = f"{total.capped_low:.0%} to {total.capped_high:.0%}"
        yield f"With the run's cap on each claim, the ratio is {total.capped_ratio:.0%} ({interval})."


def _verdict(found: Outcome) -> Iterator[str]:
    if missed := found.total.missed:
        what = {"claims": "number of claims", "capped": "capped amount"}.get(missed, "amount")
        yield f"The {what} is off by more than chance."
        return
    _, low, high = found.sharpest(found.total)
    if low is not None and high is not None and not low <= 1 <= high:
        yield "That is unusual, but could be chance. credcore warns only if that chance is under 3%."
    else:
        yield "That is within chance."
    if groups := listed((group.name for group in found.groups[1:] if group.missed), most=4):
        yield f"These groups are off by more than chance: {groups}."


def overall(found: Outcome) -> Iterator[Exhibit]:
    """Yield the outcome of the book and its covers, by decile of the rate, and by modifier."""
    note = f"Expected losses are the rates of {found.run_id} times the exposure earned since. "
    note += "Actual losses are developed. "
    note += "The ratio is of capped losses, which one large claim cannot sway. " * found.is_capped
    note += "Its 95% interval allows for chance in this year, and for the error of the rates."
    groups = [found.total, *found.of_kind("cover")]
    yield _table(found, f"{found.rating_year} as a whole", note, "", groups)

    note = "Each decile is a tenth of the exposure, from the lowest rates to the highest."
    yield _charted(_table(found, "By decile of the rate", note, "decile", found.of_kind("decile")))

    note = (
        "The quintiles run from the best records to the worst. If experience rating works, the ratio "
        "rises before the modifier is applied, and is level after it."
    )
    groups = found.of_kind("modifier")
    yield _charted(_table(found, "By quintile of the modifier", note, "quintile", groups))


def by_attribute(found: Outcome, name: str, is_brief: bool = False) -> Exhibit:
    """List the outcome of each level of an attribute.

    With `is_brief`, an attribute such as the insured's name lists only the levels beyond chance.
    """
    levels, note = [group for group in found.of_kind("attribute") if group.attribute == name], ""
    is_like_an_id = 2 * sum(group.contracts == 1 for group in levels) > len(levels)
    if is_brief and (is_like_an_id or len(levels) > MOST_LEVELS):
        missed = [group for group in levels if group.missed]
        note = f"Levels that are off by more than chance: {len(missed):,} of {len(levels):,}. "
        levels, note = missed, f"{note}To list every level, add `--by {name}`."
    return _table(found, f"{found.rating_year} by {name}", note, name, levels)


def _table(found: Outcome, title: str, note: str, heading: str, groups: Sequence[Group]) -> Exhibit:
    ratios = [found.sharpest(group) for group in groups]
    ratio_title = "capped ratio" if found.is_capped else "actual / expected"
    uncapped = [g.ratio if found.is_capped and g.kind != "modifier" else None for g in groups]
    before_modifier = [
        group.before_modifier(ratio) if group.kind == "modifier" else None
        for group, (ratio, _, _) in zip(groups, ratios, strict=True)
    ]
    return from_columns(
        title,
        note,
        {
            Column(heading, "text"): [
                Figure(int(g.level), "plain")
                if g.kind in ("decile", "modifier") and g.level.isdigit()
                else g.level
                for g in groups
            ],
            Column("contracts", "whole"): [g.contracts for g in groups],
            Column("claims", "whole"): [g.claims for g in groups],
            Column("expected claims", "tenths"): [g.expected_claims for g in groups],
            Column("amount", "whole"): [g.amount for g in groups],
            Column("expected amount", "whole"): [g.expected_amount for g in groups],
            Column("largest contract", "whole"): [g.largest for g in groups],
            Column("uncapped ratio", "percent"): uncapped,
            Column("before the modifier", "percent"): before_modifier,
            Column(ratio_title, "percent"): [ratio for ratio, _, _ in ratios],
            Column("from", "percent"): [low for _, low, _ in ratios],
            Column("to", "percent"): [high for _, _, high in ratios],
            Column("beyond chance", "text"): ["yes" if g.missed else None for g in groups],
        },
    )


def _charted(exhibit: Exhibit) -> Exhibit:
    titles = [column.title for column in exhibit.columns]
    if "from" not in titles or len(exhibit.rows) < 2:
        return exhibit
    low = titles.index("from")  # The ratio is in the column before its interval.
    series = [low - 1, low - 2] if "before the modifier" in titles else [low - 1]
    chart = Chart("points", series, "actual / expected", interval=(low, low + 1), level=1)
    return replace(exhibit, chart=chart)
