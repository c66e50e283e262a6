"""This module explains one contract's premium, for both the terminal and the internal sheet."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date
from itertools import product
from typing import Any

from credcore.components import COMPONENTS
from credcore.config import TERMS
from credcore.errors import counted, listed
from credcore.report import rate_exhibits, record_exhibits, steps
from credcore.report.exhibit import (
    Column,
    Exhibit,
    Figure,
    Report,
    Style,
    premium_style,
    shown,
    with_rows,
)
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
        "The premium": [_premium(found), *_change(found), *options(sheet)],
        "How the rate is built": [*rate_exhibits.rates(sheet, is_printed)],
        "Claims record": [
            record_exhibits.by_year(found, 12 if is_printed else math.inf),
            record_exhibits.largest_claims(sheet),
        ],
        "What is insured": [
            units(found, rate_exhibits.unit_attributes(sheet)),
            terms(found),
        ],
    }
    return heading(sheet, with_premium=True)._replace(
        banner=BANNER, warnings=[sheet.flags] if sheet.flags else [], sections=with_rows(sections)
    )


def heading(sheet: Sheet, with_premium: bool) -> Report:
    """Return a report with the title, headlines and opening sentences. The client sees all of these."""
    found = sheet.explanation
    headlines = [*_premium_headlines(sheet)] if with_premium else []
    has_record = any(rating.years_used for rating in found.renewing)
    if found.modifier is not None and has_record:
        headlines.append(("Experience modifier", Figure(found.modifier, "factor")))
    status = " It is a draft, and not yet approved." * (found.status == "draft")
    status += " That run is no longer the published one." * (
        found.status not in ("draft", "published")
    )
    kind = (
        "Quote for" if sheet.is_quote else "Renewal of" if sheet.account.paid_for else "Premium for"
    )
    of_portfolio = f" of {found.portfolio}" * (found.portfolio != "default")
    return Report(
        f"{kind} {sheet.account.name or found.contract}",
        f"The price is from {found.run_id}{of_portfolio}.{status}",
        headlines,
        [("", " ".join(_opening_sentences(sheet)))],
        [],
        {},
        facts=[*_facts(sheet)],
    )


def _facts(sheet: Sheet) -> Iterator[tuple[str, str]]:
    def written(day: date) -> str:
        return f"{day.day} {day:%B %Y}"

    if sheet.account.name:
        yield "Contract", sheet.explanation.contract
    if period := sheet.account.period:
        yield "Period of cover", " to ".join(map(written, period))
    if days := [own.valued for own in sheet.details.values() if own.valued]:
        yield "Claims valued on", written(max(days))
    if currency := sheet.config.report.currency:
        yield "Currency", currency


def last_premium(sheet: Sheet) -> steps.Amount | None:
    """Return last year's premium as it was paid or, if the files do not say, as it was published."""
    found, account = sheet.explanation, sheet.account
    if account.paid and found.is_money:
        return (
            f"paid for {'' if account.is_whole_year else 'part of '}{account.paid_for}",
            account.paid,
        )
    last = found.last_year
    return (f"premium for {found.rating_year - 1}", last.premium) if last else None


def _premium_headlines(sheet: Sheet) -> Iterator[tuple[str, Figure]]:
    found, style = sheet.explanation, premium_style(sheet.explanation.is_money)
    yield (
        f"Premium for {found.rating_year}" + ", in expected claims" * (not found.is_money),
        Figure(found.premium, style),
    )
    if last := last_premium(sheet):
        yield last[0].capitalize(), Figure(last[1], style)
        if last[1] > 0 and (sheet.account.is_whole_year or not sheet.account.paid):
            yield "Change", Figure(found.premium / last[1] - 1, "change")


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


def terms(found: Explanation) -> Exhibit:
    """List the deductibles and policy limits that are priced."""
    exposures = defaultdict[tuple[str | None, float, float | None], float](float)
    for rating in found.renewing:
        for own in rating.terms:
            exposures[rating.cover, own.deductible, own.policy_limit] += own.exposure
    rows = [[cover, *map(_term, pair), own] for (cover, *pair), own in exposures.items()]
    rows *= any(any(pair) for _, *pair in exposures)
    columns = [
        Column("cover", "text", found.covers[0].cover is not None),
        Column("deductible"),
        Column("policy limit"),
        Column("exposure", "exact", len(rows) > len(found.renewing)),
    ]
    note = f"There are {len(rows) - MOST_UNITS:,} more." * (len(rows) > MOST_UNITS)
    return Exhibit("Terms", note, columns, rows[:MOST_UNITS], is_narrow=True)


def options(sheet: Sheet) -> Iterator[Exhibit]:
    if sheet.options:
        asked = [name for name in sheet.options[0] if name in TERMS]
        rows = [[*(_term(own[name]) for name in asked), own["premium"]] for own in sheet.options]
        titles = [
            *(Column(name.replace("_", " ")) for name in asked),
            Column("premium", premium_style(sheet.explanation.is_money)),
        ]
        yield Exhibit("Options", "", titles, rows, is_narrow=True)


def _premium(found: Explanation) -> Exhibit:
    opening, changes = (
        (COMPONENTS["pure_premium"], found.pure_premium),
        steps.in_words(found.components),
    )
    if load := sum(rating.large_loss_load for rating in found.covers):
        opening = "expected claims up to the cap", found.pure_premium - load
        changes = {"large-loss load": load} | changes
    title, remarks = "From expected claims to the premium", []
    if stated := found.override:
        what = (
            "The override"
            if stated.credit is None
            else f"The credit of {shown(stated.credit, 'percent')}"
        )
        by, until = (
            f" by {stated.by}" * bool(stated.by),
            f", until {stated.expires}" * bool(stated.expires),
        )
        remarks = [
            f"{what} was given{by}{until}: {stated.reason}"
            if by or until
            else f"{what}: {stated.reason}"
        ]
    exhibit = steps.steps(
        title, opening, changes, ("premium", found.premium), premium_style(found.is_money)
    )
    return replace(
        exhibit,
        columns=[*exhibit.columns[:2], exhibit.columns[2]._replace(is_shown=False)],
        remarks=remarks,
    )


def _change(found: Explanation) -> Iterator[Exhibit]:
    """Explain the change since last year's run or, without one, from the premium charged now."""
    year, last, current = found.rating_year, found.last_year, found.current_premium
    priced_for = "at this exposure" + " and these terms" * any(r.terms for r in found.renewing)
    remarks = []
    if last and found.bridge:
        opening = f"premium for {year - 1}, from {last.run_id}", last.premium
        changes = steps.of_bridge(found.bridge)
        remarks = [f"The contract is now charged {current:,.2f}, {priced_for}."] if current else []
        remarks += filter(None, [found.bridge_note])
    elif current and found.is_money:
        opening, changes = (
            (f"charged now, {priced_for}", current),
            steps.from_charged(current, found.components),
        )
    else:
        return
    closing = f"premium for {year}", found.premium
    yield replace(
        steps.steps("Why it moved", opening, changes, closing, premium_style(found.is_money)),
        remarks=remarks,
    )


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
