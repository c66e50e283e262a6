"""What a client may see of its price: the premium, the modifier, its own claims and what is insured.

Nothing here may show the expected claims, or let them be worked out, since the premium would then
give the margin away. That rules out the tariff's rates, and the credibility too.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import polars as pl

from credcore.errors import counted, listed
from credcore.report.exhibit import Column, Exhibit, Report, Style, shown
from credcore.report.sheet_record import by_year, largest_claims, years_used
from credcore.review.explanation import Explanation, Rating
from credcore.review.rater import Quotes
from credcore.review.sheets import Sheet

MOST_UNITS = 10
COVERS_ACROSS = 6


def gather(sheet: Sheet) -> Report:
    """Build the client's sheet. A premium that is only a number of expected claims is left out."""
    covers, is_money = renewing_covers(sheet), sheet.explanation.is_money
    sections = {
        "What is insured": [*_covers(sheet), *(units(sheet, {}) if is_money else ())],
        "Its claims record": [
            *by_year(sheet, covers, is_internal=False),
            *largest_claims(sheet, covers, is_internal=False),
        ],
    }
    return heading(sheet, is_money)._replace(
        sections={title: own for title, own in sections.items() if own}
    )


def table(quotes: Quotes) -> pl.DataFrame:
    # The exposure of a severity is a number of expected claims.
    exposure = ["exposure"] * (quotes.run.target != "severity")
    labels = "portfolio", "rating_year", "contract", "run_id", "in_force"
    premium = ["premium"] * quotes.run.is_money
    return quotes.table().select(*labels, *exposure, *premium, "modifier", "current_premium")


def renewing_covers(sheet: Sheet) -> list[Rating]:
    return [r for r in sheet.explanation.covers if r.exposure or r.cover is None]


def amount(found: Explanation, value: float, signed: bool = False) -> str:
    return f"{value:{'+' * signed}z,.{2 if found.is_money else 4}f}".replace("-", "−")


def heading(sheet: Sheet, with_premium: bool) -> Report:
    """Return the top of a sheet, without sections."""
    found = sheet.explanation
    headlines = _prices(found) if with_premium else []
    if found.modifier is not None:
        headlines.append(("Experience modifier", f"{found.modifier:.3f}"))
    state = f" That run is {'a ' * (found.status == 'draft')}{found.status}."
    return Report(
        f"{'Quote for' if sheet.is_quote else 'Renewal of'} {found.contract}",
        f"{found.portfolio}, {found.rating_year}. Rated by {found.run_id}."
        + state * (found.status != "published"),
        headlines,
        [("", " ".join(_in_words(sheet)))],
        [],
        {},
    )


def _prices(found: Explanation) -> list[tuple[str, str]]:
    unit = "" if found.is_money else ", in expected claims"
    earlier = {
        f"Against {found.rating_year - 1}": found.last_year and found.last_year.premium,
        "Against what is charged now": found.is_money and found.current_premium,
    }
    return [
        (f"Premium for {found.rating_year}{unit}", amount(found, found.premium)),
        *((name, shown(found.premium / old - 1, "change")) for name, old in earlier.items() if old),
    ]


def _in_words(sheet: Sheet) -> Iterator[str]:
    found, covers = sheet.explanation, renewing_covers(sheet)
    years = sorted({year.year for rating in covers for year in years_used(rating)})
    if not years:
        yield "It has no claims record that counts, so it is rated as a new risk like it."
    elif found.modifier is not None:
        span = f"{years[0]} to {years[-1]}" if years[1:] else years[0]
        gap = f"{abs(found.modifier - 1):.1%} {'above' if found.modifier > 1 else 'below'}"
        gap = "level with" if gap.startswith("0.0%") else gap
        yield f"With its record of {span}, it is rated {gap} a risk like it: that is the modifier."
    if dropped := [rating.cover for rating in found.covers if rating not in covers]:
        yield f"It does not renew {listed(dropped)}."
    if not (found.in_force or sheet.is_quote):
        yield "It is not in force, and is priced as it last stood."


def _covers(sheet: Sheet) -> Iterator[Exhibit]:
    columns = [Column("cover", "text"), Column("modifier", "factor")]
    columns += [Column("premium", "money")] * sheet.explanation.is_money
    covers = [rating for rating in renewing_covers(sheet) if rating.cover is not None]
    if rows := [[getattr(rating, column.title) for column in columns] for rating in covers]:
        yield Exhibit("", "", columns, rows)


def units(sheet: Sheet, attributes: Mapping[str, Mapping[str | None, str]]) -> Iterator[Exhibit]:
    """Share the premium among the units. `attributes` has further columns, with a text for each unit."""
    covers = renewing_covers(sheet)
    premiums: defaultdict[str | None, dict[str | None, float]] = defaultdict(dict)
    for rating in covers:
        for unit in rating.units:
            premiums[unit.unit][rating.cover] = unit.premium
    if not premiums:
        return
    ordered = sorted(premiums, key=lambda unit: (-sum(premiums[unit].values()), unit or ""))
    several = covers if 1 < len(covers) <= COVERS_ACROSS else []

    def row_of(label: str, some: Sequence[str | None], texts: Sequence[str] = ()) -> list[Any]:
        by_cover = ([premiums[u][r.cover] for u in some if r.cover in premiums[u]] for r in several)
        whole = sum(sum(premiums[unit].values()) for unit in some)
        texts = texts or [""] * len(attributes)
        return [label, *texts, *(sum(own) if own else None for own in by_cover), whole]

    rows = [
        row_of(unit or "(none)", [unit], [values[unit] for values in attributes.values()])
        for unit in ordered[:MOST_UNITS]
    ]
    if others := ordered[MOST_UNITS:]:
        rows.append(row_of(counted(len(others), "other"), others))
    rows.append(row_of(counted(len(ordered), "unit"), ordered))
    columns = [Column(title, "text") for title in ("unit", *attributes)]
    titles = *(rating.cover or "" for rating in several), "premium"
    style: Style = "money" if sheet.explanation.is_money else "number"
    columns += [Column(title, style) for title in titles]
    note = "The premium is shared among the units by their tariff rates."
    yield Exhibit("", note, columns, rows, totals=[len(rows) - 1])
