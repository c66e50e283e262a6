"""The internal sheet: one contract's price and all its reasons, on one or two printed pages."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from credcore.components import TECHNICAL
from credcore.errors import listed
from credcore.report.client_sheet import COVERS_ACROSS, amount, heading, renewing_covers, units
from credcore.report.exhibit import Column, Exhibit, Report, per_unit, shown
from credcore.report.sheet_record import by_year, largest_claims
from credcore.report.words import STEPS, rate_decimals
from credcore.review.explanation import Explanation, Rating
from credcore.review.sheets import Sheet

WARNING = (
    "Internal: do not pass this sheet on. It shows expected claims, loadings and any override's "
    "reason. For a sheet that the client may see, leave out `--internal`."
)


def gather(sheet: Sheet) -> Report:
    found, covers = sheet.explanation, renewing_covers(sheet)
    across = (covers[n : n + COVERS_ACROSS] for n in range(0, len(covers), COVERS_ACROSS))
    sections = {
        "The premium": [_premium(found), *_move(found)],
        "How the rate is built": [_build_up(sheet, some) for some in across],
        "Its claims record": [
            *by_year(sheet, covers, is_internal=True),
            *largest_claims(sheet, covers, is_internal=True),
        ],
        "What is insured": [*units(sheet, _unit_attributes(sheet, covers))],
    }
    return heading(sheet, with_premium=True)._replace(
        banner=WARNING,
        warnings=[sheet.flags] if sheet.flags else [],
        sections={title: exhibits for title, exhibits in sections.items() if exhibits},
    )


def _premium(found: Explanation) -> Exhibit:
    rows = [
        [
            STEPS[name]
            + f": {found.override_reason}" * (name == "override" and bool(found.override_reason)),
            amount(found, value, name != "pure_premium"),
        ]
        for name, value in found.components.items()
        if name == "pure_premium" or abs(value) >= 0.005
    ]
    if load := sum(rating.large_loss_load for rating in found.covers):
        rows[:1] = [
            ["expected claims up to the cap", amount(found, found.pure_premium - load)],
            ["large-loss load", amount(found, load, True)],
        ]
    rows.append(["premium", amount(found, found.premium)])
    return _steps("From expected claims to the premium", rows)


def _steps(title: str, rows: list[list[str]]) -> Exhibit:
    """The last row is what the others add up to."""
    columns = [Column("", "text"), Column("")]
    return Exhibit(title, "", columns, rows, totals=[len(rows) - 1], is_narrow=True)


def _move(found: Explanation) -> Iterator[Exhibit]:
    year, last, current = found.rating_year, found.last_year, found.current_premium
    if last:
        opening, changes = (
            [f"premium for {year - 1}", amount(found, last.premium)],
            {STEPS[n]: v for n, v in last.changes.items()},
        )
    elif current and found.is_money:
        technical = sum(found.components.get(name, 0) for name in TECHNICAL)
        opening = ["charged now, at this exposure", amount(found, current)]
        changes = {"to what the risk calls for": technical - current}
        changes |= {STEPS[n]: v for n, v in found.components.items() if n not in TECHNICAL}
    else:
        return
    least = 0.005 if found.is_money else 5e-5
    steps = [
        [name, amount(found, value, True)] for name, value in changes.items() if abs(value) >= least
    ]
    rows = [opening, *steps, [f"premium for {year}", amount(found, found.premium)]]
    yield _steps("Why it moved", rows)


def _build_up(sheet: Sheet, covers: Sequence[Rating]) -> Exhibit:
    found, built = sheet.explanation, {r.cover: sheet.details[r.cover].build_up for r in covers}
    per = per_unit(max(rating.prior_rate for rating in covers))
    rows: list[list[Any]] = []
    totals = []

    def add(
        name: str, figure: Callable[[Rating], str | None], note: str = "", is_total: bool = False
    ) -> None:
        if any(cells := [figure(rating) for rating in covers]):
            totals.extend([len(rows)] * is_total)
            rows.append([name, note, *cells])

    def rate(rating: Rating, value: float) -> str:
        return f"{value * per:,.{rate_decimals(rating.prior_rate * per)}f}"

    def factor(name: str, rating: Rating) -> str | None:
        own = built[rating.cover]
        return f"× {own.factors[name]:.3f}" if own and name in own.factors else None

    def second_tariff(rating: Rating) -> str | None:
        own = built[rating.cover]
        rest = rating.prior_rate / (own.base * math.prod(own.factors.values())) if own else 1
        return None if math.isclose(rest, 1, rel_tol=5e-4) else f"× {rest:.3f}"

    add("base rate", lambda r: rate(r, own.base) if (own := built[r.cover]) else None)
    for name in dict.fromkeys(name for own in built.values() if own for name in own.factors):
        add(name, partial(factor, name), _values(sheet, covers, name))
    add("blend with a second tariff", second_tariff)
    add("tariff rate", lambda r: rate(r, r.prior_rate), "for a risk like it", is_total=True)
    add(
        "modifier",
        lambda r: None if r.modifier is None else f"× {r.modifier:.3f}",
        "for its own record" + ", in all covers" * any(rating.borrows for rating in covers),
    )
    add("rate", lambda r: rate(r, r.rate), is_total=True)
    add(
        "exposure" + f", in {per:,}s" * (per > 1), lambda r: f"× {shown(r.exposure / per, 'exact')}"
    )
    add("cost of a claim", lambda r: f"× {r.cost_per_claim:,.2f}" if r.cost_per_claim else None)
    add("expected claims", lambda r: amount(found, r.pure_premium), is_total=True)
    if covers[0].cover is not None:
        add("share of the premium", lambda r: amount(found, r.premium))
    of = {"frequency": "claims", "severity": "the cost of a claim"}
    kinds = {of.get(rating.target, "the cost of claims") for rating in covers}
    note = f"A rate is {' or '.join(sorted(kinds))}"
    note += (
        "; its exposure is then the claims expected."
        if kinds == {of["severity"]}
        else f" for each {f'{per:,} units' if per > 1 else 'unit'} of exposure."
    )
    columns = [
        Column("", "text"),
        Column("", "text"),
        *(Column(rating.cover or "") for rating in covers),
    ]
    return Exhibit("", note, columns, rows, totals=totals)


def _values(sheet: Sheet, covers: Sequence[Rating], name: str) -> str:
    """An attribute's values, with their shares of the exposure if there are several."""
    exposure: defaultdict[str, float] = defaultdict(float)
    found = (own for r in covers if name in (own := sheet.details[r.cover].rows)[0]["attributes"])
    if not (rows := next(found, None)):
        return "the two together"
    for row in rows:
        exposure[row["attributes"][name]] += row["exposure"]
    if len(exposure) == 1:
        return _value(*exposure)
    total = sum(exposure.values()) or 1
    return listed(
        (
            f"{_value(value)} {share / total:.0%}"
            for value, share in Counter(exposure).most_common()
        ),
        most=3,
    )


def _value(text: str) -> str:
    """A long number is rounded, and a code stays as it is."""
    is_long = re.fullmatch(r"-?(\d+\.\d{4,}|[1-9]\d{5,}(\.\d+)?|[\d.]+[eE][+-]\d+)", text)
    return shown(float(text), "number") if is_long else text


def _unit_attributes(sheet: Sheet, covers: Sequence[Rating]) -> dict[str, dict[str | None, str]]:
    """Return each unit's value of up to four attributes. What all units share is said elsewhere."""
    rows = [row for rating in reversed(covers) for row in sheet.details[rating.cover].rows]
    names = [
        name
        for name in (rows[-1]["attributes"] if rows else ())
        if len({row["attributes"].get(name) for row in rows} - {None}) > 1
    ]
    return {
        name: {row["unit"]: _value(row["attributes"].get(name, "")) for row in rows}
        for name in names[:4]
    }
