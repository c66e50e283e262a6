"""The part of a sheet that shows the claims record. A client sees it only as it was incurred."""

from collections.abc import Iterator, Sequence
from typing import Any

from credcore.errors import counted, listed
from credcore.report.exhibit import Column, Exhibit
from credcore.review.explanation import Rating, Year
from credcore.review.sheets import Sheet

MOST_CLAIMS, MOST_YEARS = 8, 12
_FOR_CLIENTS = ("cover", "year", "exposure", "claims", "incurred")


def years_used(rating: Rating) -> list[Year]:
    return [year for year in rating.history if year.expected is not None]


def by_year(sheet: Sheet, covers: Sequence[Rating], is_internal: bool) -> Iterator[Exhibit]:
    """By year or, if that would take too many rows, by cover."""
    groups = [(rating, [year]) for rating in covers for year in years_used(rating)]
    if len(groups) > MOST_YEARS:
        groups = [(rating, years_used(rating)) for rating in covers if years_used(rating)]
    if not groups:
        return

    def total(years: list[Year], name: str) -> float | None:
        values = [getattr(year, name) for year in years]
        return None if None in values else sum(values)

    records = []
    for rating, years in groups:
        of_counts, span = rating.target.startswith("frequency"), {years[0].year, years[-1].year}
        is_restated = not (of_counts or rating.cap) and total(years, "loss") != total(
            years, "amount"
        )
        records.append(
            {
                Column("cover", "text"): rating.cover,
                Column("year", "text"): " to ".join(map(str, sorted(span))),
                Column("exposure"): total(years, "exposure"),
                Column("counts as"): total(years, "counted_exposure"),
                Column("claims", "whole"): total(years, "claims"),
                Column("usual claims", "tenths"): total(years, "expected") if of_counts else None,
                Column("incurred", "whole"): total(years, "amount"),
                Column("at next year's cost", "whole"): total(years, "loss")
                if is_restated
                else None,
                Column("as capped", "whole"): total(years, "capped"),
                Column("large-loss load", "whole"): total(years, "large_loss_load"),
                Column("usual losses", "whole"): None if of_counts else total(years, "expected"),
            }
        )
    if not is_internal:
        shown = [{c: cell for c, cell in r.items() if c.title in _FOR_CLIENTS} for r in records]
        yield _of_records("", "", shown)
        return
    notes = [f'"Usual" is what a risk like it would have had. {_credibility(covers)}']
    if any(rating.cap for rating in covers):
        year = sheet.explanation.rating_year
        notes.append(
            f"Losses are brought to the cost of {year}, and capped, so that one large claim "
            "does not set the price."
        )
    if any(rating.large_loss_load for rating in covers):
        notes.append("The large-loss load is its share of all customers' losses above the cap.")
    yield _of_records("", " ".join(notes), records)


def _credibility(covers: Sequence[Rating]) -> str:
    shares = [
        f"{r.credibility:.0%}{f' in {r.cover}' * bool(r.cover)}"
        + (
            f" (the size of its claims: {r.severity_credibility:.0%})"
            if r.severity_credibility
            else ""
        )
        for r in covers
        if r.credibility is not None
    ]
    return f"Chance plays a part in any record, so its own counts for {listed(shares)}." * bool(
        shares
    )


def _of_records(title: str, note: str, records: Sequence[dict[Column, Any]]) -> Exhibit:
    columns = [column for column in records[0] if any(r[column] is not None for r in records)]
    return Exhibit(
        title, note, columns, [[record[column] for column in columns] for record in records]
    )


def largest_claims(sheet: Sheet, covers: Sequence[Rating], is_internal: bool) -> Iterator[Exhibit]:
    claims = [
        (r, claim)
        for r in covers
        if r.target != "frequency"
        for claim in sheet.details[r.cover].claims or ()
    ]
    if not claims:
        return
    claims.sort(key=lambda pair: -pair[1]["restated" if is_internal else "amount"])
    amounts, capped = {"amount": "incurred"}, [r for r in covers if r.cap and is_internal]
    if is_internal and any(claim["restated"] != claim["amount"] for _, claim in claims):
        amounts["restated"] = "at next year's cost"
    if capped:
        amounts["capped"] = "as capped"
    records: list[dict[Column, Any]] = [
        {
            Column("date", "text"): claim.get("first_day") or claim["year"],
            Column("cover", "text"): rating.cover,
            Column("unit", "text"): claim["unit"],
            **{Column(title, "whole"): claim[name] for name, title in amounts.items()},
        }
        for rating, claim in claims[:MOST_CLAIMS]
    ]
    if others := [claim for _, claim in claims[MOST_CLAIMS:]]:
        sums = {
            Column(title, "whole"): sum(claim[name] for claim in others)
            for name, title in amounts.items()
        }
        count = sum(claim.get("count", 1) for claim in others)
        records.append(
            dict.fromkeys(records[0]) | {Column("date", "text"): counted(count, "other")} | sums
        )
    caps = listed(f"{r.cap:,.0f}{f' in {r.cover}' * bool(r.cover)}" for r in capped)
    yield _of_records(
        "Its largest claims" if others else "Its claims",
        f"The cap is {caps}." * bool(caps),
        records,
    )
