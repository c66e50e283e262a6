"""These exhibits show how one contract's rate is built. Each has a column for each cover."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from credcore.errors import listed
from credcore.report.exhibit import Column, Exhibit, fixed, per_unit, shown
from credcore.report.words import premium_text
from credcore.review.explanation import Explanation, Rating, Sheet

COVERS_ACROSS = 6  # This many columns of covers fit across a printed page.
_COVERS_IN_HALF_A_PAGE = 2


class _Line(NamedTuple):
    """A line is a row of an exhibit. `cell` gives its text for a cover, or None if it does not apply."""

    label: str
    cell: Callable[[Rating], str | None]
    is_total: bool = False


_CREDIBILITY = [
    _Line("bonus-malus class", lambda r: shown(r.bonus_malus_class, "whole")),
    _Line("credibility", lambda r: shown(r.credibility, "percent")),
    _Line("credibility of its claim size", lambda r: shown(r.severity_credibility, "percent")),
]


def rates(sheet: Sheet, is_printed: bool) -> Iterator[Exhibit]:
    """Yield the rate as a product of factors, and then as a sum of the effects of the record."""
    found = sheet.explanation
    for start in range(0, len(found.renewing), COVERS_ACROSS):
        covers = found.renewing[start : start + COVERS_ACROSS]
        factors = [*_tariff(sheet, covers), *_pure_premium(found, covers)]
        title, effects = "From the tariff to expected claims", [*_effects(found), *_CREDIBILITY]
        if is_printed and len(covers) > _COVERS_IN_HALF_A_PAGE:  # The page has room for one table.
            yield _across(title, _unit(found), covers, [*factors, *_CREDIBILITY])
            continue
        yield _across(title, _unit(found), covers, factors)
        note = "Credibility is the weight of the contract's record."
        yield _across("What the record does to the rate", note, covers, effects)


def rate_text(found: Explanation, rating: Rating, rate: float, signed: bool = False) -> str:
    """Format a rate of this cover. All get the same decimals, so that a column adds up by eye."""
    per = _exposure_per_rate(found)
    largest = per * max(rating.rate, rating.prior_rate)
    decimals = next((n for n in range(2, 20) if largest * 10**n >= 1_000), 4)
    return fixed(rate * per, decimals, signed)


def _exposure_per_rate(found: Explanation) -> int:
    return per_unit(max(rating.prior_rate for rating in found.covers))


def _unit(found: Explanation) -> str:
    """Return a sentence that says what the rates measure."""
    of_target = {"frequency": "the number of claims", "severity": "the cost of a claim"}
    kinds = {of_target.get(rating.target, "the cost of claims") for rating in found.renewing}
    if kinds == {of_target["severity"]}:
        return "A rate is the cost of a claim, so its exposure is the number of claims expected."
    per = _exposure_per_rate(found)
    units = f"{per:,} units" if per > 1 else "unit"
    return f"A rate is {' or '.join(sorted(kinds))} per {units} of exposure."


def _across(title: str, note: str, covers: Sequence[Rating], lines: Iterable[_Line]) -> Exhibit:
    """Build an exhibit from the lines that apply to any of these covers."""
    lines = [line for line in lines if any(map(line.cell, covers))]
    return Exhibit(
        title,
        note,
        [Column("", "text"), *(Column(rating.cover or "") for rating in covers)],
        [[line.label, *map(line.cell, covers)] for line in lines],
        totals=[n for n, line in enumerate(lines) if line.is_total],
        is_narrow=len(covers) <= _COVERS_IN_HALF_A_PAGE,
    )


def _times(factor: float | None) -> str | None:
    return None if factor is None else f"× {factor:.3f}"


def _tariff(sheet: Sheet, covers: Sequence[Rating]) -> Iterator[_Line]:
    """Yield the base rate and each rating factor, if the sheet has the contract's rows."""
    built = {r.cover: own for r in covers if (own := sheet.detail(r).build_up)}

    def base(rating: Rating) -> str | None:
        own = built.get(rating.cover)
        rate = own.base if own else rating.prior_rate / rating.terms_factor
        return rate_text(sheet.explanation, rating, rate) if own or rating.terms else None

    def factor(name: str, rating: Rating) -> str | None:
        own = built.get(rating.cover)
        return _times(own.factors.get(name)) if own else None

    def second_tariff(rating: Rating) -> str | None:
        own = built.get(rating.cover)
        rest = (
            rating.prior_rate / (own.base * math.prod(own.factors.values()) * rating.terms_factor)
            if own
            else 1
        )
        return None if math.isclose(rest, 1, rel_tol=5e-4) else _times(rest)

    yield _Line("base rate", base)
    for name in dict.fromkeys(name for own in built.values() for name in own.factors):
        yield _Line(f"{name}: {_values(sheet, covers, name)}", partial(factor, name))
    yield _Line("blend with a second tariff", second_tariff)
    yield _Line("cost of its layer", lambda r: _times(r.terms_factor) if r.terms else None)


def _pure_premium(found: Explanation, covers: Sequence[Rating]) -> list[_Line]:
    """Return the lines that lead from the tariff rate to the expected claims."""
    rate, per = partial(rate_text, found), _exposure_per_rate(found)
    amount = partial(premium_text, is_money=found.is_money)
    modifier = "modifier" + ", from all covers" * any(rating.borrows for rating in covers)
    exposure = "exposure" + f", in {per:,}s" * (per > 1)
    return [
        _Line("tariff rate", lambda r: rate(r, r.prior_rate), is_total=True),
        _Line(modifier, lambda r: _times(r.modifier)),
        _Line("rate", lambda r: rate(r, r.rate), is_total=True),
        _Line(exposure, lambda r: f"× {shown(r.exposure / per, 'exact')}"),
        _Line(
            "cost of a claim", lambda r: f"× {r.cost_per_claim:,.2f}" if r.cost_per_claim else None
        ),
        _Line("expected claims", lambda r: amount(r.pure_premium), is_total=True),
        _Line("share of the premium", lambda r: amount(r.premium) if r.cover else None),
    ]


def _effects(found: Explanation) -> Iterator[_Line]:
    """Yield the effects that add up to the rate, and then its error and its claim size."""
    rate = partial(rate_text, found)

    def effect(rating: Rating, value: float) -> str | None:
        return rate(rating, value, signed=True) if value else None

    def other_effect(cause: str, rating: Rating) -> str | None:
        return effect(rating, rating.other_effect) if cause == _other_cause(rating) else None

    yield _Line("starting rate for a similar risk", lambda r: rate(r, r.starting_rate))
    yield _Line("its own years", lambda r: effect(r, sum(y.effect or 0 for y in r.history)))
    yield _Line("the size of its own claims", lambda r: effect(r, r.severity_effect))
    for cause in dict.fromkeys(map(_other_cause, found.covers)):
        yield _Line(cause, partial(other_effect, cause))
    yield _Line("rate", lambda r: rate(r, r.rate), is_total=True)
    yield _Line("standard error", lambda r: rate(r, r.rate_se) if r.rate_se else None)
    yield _Line("size of a claim", lambda r: shown(r.severity, "money"))
    yield _Line("size for a similar risk", lambda r: shown(r.base_severity, "money"))


def _other_cause(rating: Rating) -> str:
    """Name the cause of the part of the rate that no single year accounts for."""
    if rating.rate == 0:
        return "a rate cannot be below 0"
    if rating.is_bounded:
        return "bounds on the modifier" + ", and its other covers" * rating.borrows
    if rating.other_effect > 0 and any((year.loss or 0) < 0 for year in rating.years_used):
        return "a rate is at least that of a record without claims"
    return "its other covers" if rating.borrows else "its years taken together"


def _values(sheet: Sheet, covers: Sequence[Rating], name: str) -> str:
    """List the contract's values of an attribute, with their shares of the exposure if there are several."""
    by_cover = (sheet.detail(rating).rows for rating in covers)
    rows = next((own for own in by_cover if own and name in own[0]["attributes"]), None)
    if rows is None:
        return "their interaction"
    exposure: defaultdict[str, float] = defaultdict(float)
    for row in rows:
        exposure[row["attributes"][name]] += row["exposure"]
    if len(exposure) == 1:
        return _rounded(*exposure)
    total = sum(exposure.values()) or 1
    shares = (f"{_rounded(v)} {own / total:.0%}" for v, own in Counter(exposure).most_common())
    return listed(shares, most=3)


def _rounded(text: str) -> str:
    """Round an attribute's value if it is a long number. A short code stays as it is."""
    is_long = re.fullmatch(r"-?(\d+\.\d{4,}|[1-9]\d{5,}(\.\d+)?|[\d.]+[eE][+-]\d+)", text)
    return shown(float(text), "number") if is_long else text


def unit_attributes(sheet: Sheet) -> dict[str, dict[str | None, str]]:
    """Return each unit's value of up to four attributes in which the contract's units differ."""
    rows = [row for r in reversed(sheet.explanation.renewing) for row in sheet.detail(r).rows]
    names = [
        name
        for name in (rows[-1]["attributes"] if rows else ())
        if len({row["attributes"].get(name) for row in rows} - {None}) > 1
    ]
    return {
        name: {row["unit"]: _rounded(row["attributes"].get(name, "")) for row in rows}
        for name in names[:4]
    }
