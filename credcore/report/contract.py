"""This module explains one contract's premium, for both the terminal and the internal sheet."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

from credcore.components import TECHNICAL
from credcore.config import TERMS
from credcore.errors import counted, listed
from credcore.report import rate_exhibits, record_exhibits
from credcore.report.exhibit import (
    Column,
    Exhibit,
    Report,
    Style,
    labelled,
    shown,
    with_rows,
)
from credcore.report.words import STEPS, premium_text
from credcore.review.explanation import Explanation, Sheet

MOST_UNITS = 10
BANNER = (
    "Internal: do not pass this sheet on. It shows expected claims, loadings and the reason for any "
    "override. For a sheet that the client may see, leave out `--internal`."
)


def explain(sheet: Sheet, is_printed: bool = True) -> Report:
    """Build the whole explanation. A printed one is shortened where needed to fit two pages."""
    found = sheet.explanation
    sections = {
        "The premium": [_premium(found), *_change(found)],
        "How the rate is built": [*rate_exhibits.rates(sheet, is_printed)],
        "Claims record": [
            record_exhibits.by_year(found, is_printed),
            record_exhibits.largest_claims(sheet, ranked_by="restated"),
        ],
        "What is insured": [
            units(found, rate_exhibits.unit_attributes(sheet)),
            *terms(sheet, with_premium=True),
        ],
    }
    return heading(sheet, with_premium=True)._replace(
        banner=BANNER, warnings=[sheet.flags] if sheet.flags else [], sections=with_rows(sections)
    )


def heading(sheet: Sheet, with_premium: bool) -> Report:
    """Return a report with the title, headlines and opening sentences. The client sees all of these."""
    found = sheet.explanation
    headlines = _premium_headlines(found) if with_premium else []
    if found.modifier is not None:
        headlines.append(("Experience modifier", shown(found.modifier, "factor")))
    return Report(
        f"{'Quote for' if sheet.is_quote else 'Renewal of'} {found.contract}",
        f"{found.portfolio}, {found.rating_year}. The price is from {found.run_id} ({found.status}).",
        headlines,
        [("", " ".join(_opening_sentences(sheet)))],
        [],
        {},
    )


def _premium_headlines(found: Explanation) -> list[tuple[str, str]]:
    unit = "" if found.is_money else ", in expected claims"
    earlier = {
        f"Against {found.rating_year - 1}": found.last_year and found.last_year.premium,
        "Against what is charged now"
        + ", at these terms" * any(_changes_of_terms(found)): found.is_money
        and found.current_premium,
    }
    return [
        (f"Premium for {found.rating_year}{unit}", premium_text(found.premium, found.is_money)),
        *((name, shown(found.premium / old - 1, "change")) for name, old in earlier.items() if old),
    ]


def _opening_sentences(sheet: Sheet) -> Iterator[str]:
    found = sheet.explanation
    years = sorted({year.year for rating in found.renewing for year in rating.years_used})
    if not years:
        yield "This risk has no claims record that the model can use, so it is rated as a new risk."
    elif found.modifier is not None:
        span = f"{years[0]} to {years[-1]}" if years[1:] else years[0]
        gap = f"{abs(found.modifier - 1):.1%} {'above' if found.modifier > 1 else 'below'}"
        gap = "level with" if gap.startswith("0.0%") else gap
        yield f"On its claims record of {span}, this risk is rated {gap} a similar risk."
    yield from _changes_of_terms(found)
    if dropped := [rating.cover for rating in found.covers if rating not in found.renewing]:
        yield f"These covers do not renew: {listed(dropped)}."
    if not (found.in_force or sheet.is_quote):
        yield "The contract is not in force. It is priced on its last known exposure."


def _changes_of_terms(found: Explanation) -> Iterator[str]:
    for rating, name in product(found.renewing, TERMS):
        pairs = dict.fromkeys(
            (getattr(own, f"expiring_{name}"), getattr(own, name)) for own in rating.terms
        )
        if moves := [f"from {_term(old)} to {_term(new)}" for old, new in pairs if old != new]:
            whose = f" of {rating.cover}" * bool(rating.cover)
            yield f"The {name.replace('_', ' ')}{whose} changes {listed(moves, most=3)}."


def _term(amount: float | None) -> str:
    return shown(amount, "exact") if amount else "none"


def terms(sheet: Sheet, with_premium: bool) -> Iterator[Exhibit]:
    """List the terms that are priced, and those of any other options with their premiums."""
    found = sheet.explanation
    exposures = defaultdict[tuple[str | None, float, float | None], float](float)
    for rating in found.renewing:
        for own in rating.terms:
            exposures[rating.cover, own.deductible, own.policy_limit] += own.exposure
    if any(any(pair) for _, *pair in exposures):
        rows = [[cover, *map(_term, pair), own] for (cover, *pair), own in exposures.items()]
        columns = [
            Column("cover", "text", rows[0][0] is not None),
            Column("deductible"),
            Column("policy limit"),
            Column("exposure", "exact", len(rows) > len(found.renewing)),
        ]
        note = f"There are {len(rows) - MOST_UNITS:,} more." * (len(rows) > MOST_UNITS)
        yield Exhibit("Terms", note, columns, rows[:MOST_UNITS], is_narrow=True)
    if with_premium and sheet.options:
        asked = [name for name in sheet.options[0] if name in TERMS]
        rows = [
            [*(_term(own[name]) for name in asked), premium_text(own["premium"], found.is_money)]
            for own in sheet.options
        ]
        titles = [Column(name.replace("_", " ")) for name in (*asked, "premium")]
        yield Exhibit("Options", "", titles, rows, is_narrow=True)


def _premium(found: Explanation) -> Exhibit:
    steps = {STEPS["pure_premium"]: found.pure_premium}
    if load := sum(rating.large_loss_load for rating in found.covers):
        steps = {
            "expected claims up to the cap": found.pure_premium - load,
            "large-loss load": load,
        }
    for name, value in found.components.items():
        reason = (
            f": {found.override_reason}" if name == "override" and found.override_reason else ""
        )
        if name != "pure_premium":
            steps[STEPS[name] + reason] = value
    return _steps_to_premium(found, "From expected claims to the premium", steps, "premium")


def _change(found: Explanation) -> Iterator[Exhibit]:
    """Explain the change since last year's run or, without one, from the premium charged now."""
    year, last, current = found.rating_year, found.last_year, found.current_premium
    priced_for = "at this exposure" + " and these terms" * any(r.terms for r in found.renewing)
    if last:
        steps = {f"premium for {year - 1}, from {last.run_id}": last.premium}
        steps |= {STEPS[name]: value for name, value in last.changes.items()}
    elif current and found.is_money:
        technical = sum(found.components.get(name, 0) for name in TECHNICAL)
        steps = {f"charged now, {priced_for}": current}
        steps["to the technical premium"] = technical - current
        steps |= {STEPS[n]: v for n, v in found.components.items() if n not in TECHNICAL}
    else:
        return
    exhibit = _steps_to_premium(found, "Why it moved", steps, f"premium for {year}")
    if last and current:
        remark = f"The contract is now charged {current:,.2f}, {priced_for}."
        exhibit = replace(exhibit, remarks=[remark])
    yield exhibit


def _steps_to_premium(
    found: Explanation, title: str, steps: Mapping[str, float], last_label: str
) -> Exhibit:
    """List an opening amount, the changes to it, and the premium that they add up to."""
    (label, opening), *changes = steps.items()
    is_money = found.is_money
    least = 0.005 if is_money else 5e-5  # A smaller change would be shown as 0.
    rows = [
        [label, premium_text(opening, is_money)],
        *([name, premium_text(v, is_money, signed=True)] for name, v in changes if abs(v) >= least),
        [last_label, premium_text(found.premium, is_money)],
    ]
    return replace(labelled(title, rows), totals=[len(rows) - 1])


def units(found: Explanation, attributes: Mapping[str, Mapping[str | None, str]]) -> Exhibit:
    """List each unit's share of the premium. `attributes` adds columns, with a text for each unit."""
    covers = found.renewing
    premiums: defaultdict[str | None, dict[str | None, float]] = defaultdict(dict)
    for rating in covers:
        for unit in rating.units:
            premiums[unit.unit][rating.cover] = unit.premium
    ordered = sorted(premiums, key=lambda unit: (-sum(premiums[unit].values()), unit or ""))
    several = covers if 1 < len(covers) <= rate_exhibits.COVERS_ACROSS else []

    def row_of(label: str, some: Sequence[str | None], texts: Sequence[str] = ()) -> list[Any]:
        by_cover = ([premiums[u][r.cover] for u in some if r.cover in premiums[u]] for r in several)
        whole = sum(sum(premiums[unit].values()) for unit in some)
        texts = texts or [""] * len(attributes)
        return [label, *texts, *(sum(own) if own else None for own in by_cover), whole]

    rows = [
        row_of(unit or "(none)", [unit], [values.get(unit, "") for values in attributes.values()])
        for unit in ordered[:MOST_UNITS]
    ]
    if others := ordered[MOST_UNITS:]:
        rows.append(row_of(counted(len(others), "other"), others))
    if ordered:
        rows.append(row_of(counted(len(ordered), "unit"), ordered))
    columns = [Column(title, "text") for title in ("unit", *attributes)]
    titles = *(rating.cover or "" for rating in several), "premium"
    style: Style = "money" if found.is_money else "number"
    columns += [Column(title, style) for title in titles]
    note = "The premium is shared among the units by their tariff rates."
    return Exhibit("", note, columns, rows, totals=[len(rows) - 1])
