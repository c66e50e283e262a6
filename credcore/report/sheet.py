"""The sheet for a broker: one contract's price and its reasons, on one or two printed pages."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from credcore.components import TECHNICAL
from credcore.errors import counted, listed
from credcore.report.exhibit import Column, Exhibit, Report, Style, per_unit, shown
from credcore.report.sheet_record import by_year, largest_claims, years_used
from credcore.report.words import STEPS, rate_decimals
from credcore.review.explanation import Explanation, Rating
from credcore.review.sheets import Sheet

MOST_UNITS = 10
COVERS_ACROSS = 6


def gather(sheet: Sheet) -> Report:
    found = sheet.explanation
    covers = [rating for rating in found.covers if rating.exposure or rating.cover is None]
    across = (covers[n : n + COVERS_ACROSS] for n in range(0, len(covers), COVERS_ACROSS))
    sections = {
        "The premium": [_premium(found), *_move(found)],
        "How the rate is built": [_build_up(sheet, some) for some in across],
        "Its claims record": [*by_year(sheet, covers), *largest_claims(sheet, covers)],
        "What is insured": [*_units(sheet, covers)],
    }
    unit = "" if found.is_money else ", in expected claims"
    headlines = [(f"Premium for {found.rating_year}{unit}", _amount(found, found.premium))]
    if found.last_year and found.last_year.premium:
        headlines.append(
            (
                f"Against {found.rating_year - 1}",
                shown(found.premium / found.last_year.premium - 1, "change"),
            )
        )
    if found.current_premium and found.is_money:
        headlines.append(
            (
                "Against what is charged now",
                shown(found.premium / found.current_premium - 1, "change"),
            )
        )
    if found.modifier is not None:
        headlines.append(("Experience modifier", f"{found.modifier:.3f}"))
    state = (
        ""
        if found.status == "published"
        else f" That run is {'a ' * (found.status == 'draft')}{found.status}."
    )
    return Report(
        f"{'Quote for' if sheet.is_quote else 'Renewal of'} {found.contract}",
        f"{found.portfolio}, {found.rating_year}. Rated by {found.run_id}.{state}",
        headlines,
        [("", " ".join(_in_words(sheet, covers)))],
        [sheet.flags] if sheet.flags else [],
        {title: exhibits for title, exhibits in sections.items() if exhibits},
    )


def _amount(found: Explanation, value: float, signed: bool = False) -> str:
    return f"{value:{'+' * signed}z,.{2 if found.is_money else 4}f}".replace("-", "−")


def _in_words(sheet: Sheet, covers: Sequence[Rating]) -> Iterator[str]:
    found = sheet.explanation
    years = sorted({year.year for rating in covers for year in years_used(rating)})
    if not years:
        yield "It has no claims record that counts, so it gets the rate of a new risk like it."
    elif found.modifier is not None:
        span = f"{years[0]} to {years[-1]}" if years[1:] else years[0]
        gap = f"{abs(found.modifier - 1):.1%} {'above' if found.modifier > 1 else 'below'}"
        gap = "level with" if gap.startswith("0.0%") else gap
        yield f"With its record of {span}, its expected claims are {gap} the tariff's for a risk like it."
    if dropped := [rating.cover for rating in found.covers if rating not in covers]:
        yield f"It does not renew {listed(dropped)}."
    if not (found.in_force or sheet.is_quote):
        yield "It is not in force, and is priced as it last stood."


def _premium(found: Explanation) -> Exhibit:
    rows = [
        [
            STEPS[name]
            + f": {found.override_reason}" * (name == "override" and bool(found.override_reason)),
            _amount(found, value, name != "pure_premium"),
        ]
        for name, value in found.components.items()
        if name == "pure_premium" or abs(value) >= 0.005
    ]
    if load := sum(rating.large_loss_load for rating in found.covers):
        rows[:1] = [
            ["expected claims up to the cap", _amount(found, found.pure_premium - load)],
            ["large-loss load", _amount(found, load, True)],
        ]
    rows.append(["premium", _amount(found, found.premium)])
    return _steps("From expected claims to the premium", rows)


def _steps(title: str, rows: list[list[str]]) -> Exhibit:
    """The last row is what the others add up to."""
    columns = [Column("", "text"), Column("")]
    return Exhibit(title, "", columns, rows, totals=[len(rows) - 1], is_narrow=True)


def _move(found: Explanation) -> Iterator[Exhibit]:
    year, last, current = found.rating_year, found.last_year, found.current_premium
    if last:
        opening, changes = (
            [f"premium for {year - 1}", _amount(found, last.premium)],
            {STEPS[n]: v for n, v in last.changes.items()},
        )
    elif current and found.is_money:
        technical = sum(found.components.get(name, 0) for name in TECHNICAL)
        opening = ["charged now, at this exposure", _amount(found, current)]
        changes = {"to what the risk calls for": technical - current}
        changes |= {STEPS[n]: v for n, v in found.components.items() if n not in TECHNICAL}
    else:
        return
    least = 0.005 if found.is_money else 5e-5
    steps = [
        [name, _amount(found, value, True)]
        for name, value in changes.items()
        if abs(value) >= least
    ]
    rows = [opening, *steps, [f"premium for {year}", _amount(found, found.premium)]]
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
    add("expected claims", lambda r: _amount(found, r.pure_premium), is_total=True)
    if covers[0].cover is not None:
        add("share of the premium", lambda r: _amount(found, r.premium))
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


def _units(sheet: Sheet, covers: Sequence[Rating]) -> Iterator[Exhibit]:
    premiums: defaultdict[str | None, dict[str | None, float]] = defaultdict(dict)
    for rating in covers:
        for unit in rating.units:
            premiums[unit.unit][rating.cover] = unit.premium
    if not premiums:
        return
    rows = [row for rating in reversed(covers) for row in sheet.details[rating.cover].rows]
    described = {row["unit"]: row for row in rows}
    # What all units share is said where the rate is built.
    names = [
        n
        for n in rows[-1]["attributes"]
        if len({row["attributes"].get(n) for row in rows} - {None}) > 1
    ][:4]
    ordered = sorted(premiums, key=lambda unit: (-sum(premiums[unit].values()), unit or ""))
    several = covers if 1 < len(covers) <= COVERS_ACROSS else []

    def row_of(label: str, units: Sequence[str | None], values: dict[str, str]) -> list[Any]:
        by_cover = (
            [premiums[u][r.cover] for u in units if r.cover in premiums[u]] for r in several
        )
        whole = sum(sum(premiums[unit].values()) for unit in units)
        texts = (_value(values.get(name, "")) for name in names)
        return [label, *texts, *(sum(own) if own else None for own in by_cover), whole]

    table = [
        row_of(unit or "(none)", [unit], described[unit]["attributes"])
        for unit in ordered[:MOST_UNITS]
    ]
    if others := ordered[MOST_UNITS:]:
        table.append(row_of(counted(len(others), "other"), others, {}))
    table.append(row_of(counted(len(ordered), "unit"), ordered, {}))
    style: Style = "money" if sheet.explanation.is_money else "number"
    columns = [Column(title, "text") for title in ("unit", *names)]
    columns += [Column(title or "", style) for title in (*(r.cover for r in several), "premium")]
    yield Exhibit(
        "",
        "The premium is shared among the units by their tariff rates.",
        columns,
        table,
        totals=[len(table) - 1],
    )
