"""These exhibits show one contract's claims by year, and its largest single claims."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from credcore.errors import counted, listed
from credcore.records import Row
from credcore.report.exhibit import Column, Exhibit, Style, from_columns
from credcore.report.rate_exhibits import rate_text
from credcore.review.explanation import Explanation, Rating, Sheet, Year

MOST_CLAIMS = 8
MOST_LISTED = 50  # A client's sheet lists this many claims, and adds up the smaller ones.


def by_year(found: Explanation, most_rows: float = math.inf) -> Exhibit:
    """List each cover's years. If that would make too many rows, add up each cover's years."""
    groups = [(rating, [year]) for rating in found.renewing for year in rating.years_used]
    if len(groups) > most_rows:
        groups = [(rating, rating.years_used) for rating in found.renewing if rating.years_used]
    records = [_added_up(found, rating, years) for rating, years in groups]
    amount = _style_of_amounts(record["amount"] or 0 for record in records)
    columns = {
        "cover": Column("cover", "text"),
        "year": Column("year", "text"),
        "exposure": Column("exposure"),
        "counted_exposure": Column("adjusted exposure"),
        "claims": Column("claims", "whole"),
        "usual_claims": Column("usual claims", "money"),
        "amount": Column("incurred", amount),
        "reported": Column("reported", "percent"),
        "restated": Column("at next year's cost", amount),
        "capped": Column("as capped", amount),
        "large_loss_load": Column("large-loss load", amount),
        "usual_losses": Column("usual losses", amount),
        "effect": Column("effect on the rate"),
    }
    cells = {column: [record.get(key) for record in records] for key, column in columns.items()}
    return from_columns("", " ".join(_notes(found)), cells)


def _added_up(found: Explanation, rating: Rating, years: list[Year]) -> dict[str, Any]:
    """Return the totals of these years of one cover, as a row of `by_year`."""
    row: dict[str, Any] = {}
    for name in Year.model_fields:
        values = [getattr(year, name) for year in years]
        row[name] = None if None in values else sum(values)
    row["cover"], row["reported"] = rating.cover, None if years[1:] else row["reported"]
    row["year"] = " to ".join(map(str, sorted({years[0].year, years[-1].year})))
    row["effect"] = rate_text(found, rating, row["effect"], signed=True)
    row["usual_claims" if rating.models_counts else "usual_losses"] = row["expected"]
    if not (rating.models_counts or rating.cap or math.isclose(row["loss"], row["amount"] or 0)):
        row["restated"] = row["loss"]
    return row


def _style_of_amounts(amounts: Iterable[float]) -> Style:
    """Show cents only if all amounts are small, as in a book that counts in thousands."""
    return "whole" if any(abs(amount) >= 1_000 for amount in amounts) else "money"


def _notes(found: Explanation) -> Iterator[str]:
    covers = found.renewing
    yield '"Usual" is what a similar risk would have had.'
    if any(y.counted_exposure not in (None, y.exposure) for r in covers for y in r.history):
        yield "Adjusted exposure is on-levelled, or reduced for a year that is still developing."
    if any(rating.terms for rating in covers):
        yield "Each year counts at the cost of its own terms, and a claim at what is paid under them."
    if any(y.reported for rating in covers for y in rating.history):
        yield '"Reported" is the share of the losses that is known so far. The rate allows for the rest.'
    if any(y.capped is not None for rating in covers for y in rating.history):
        yield f"Losses are capped, and are developed and trended to {found.rating_year}."
    if any(y.large_loss_load for rating in covers for y in rating.history):
        yield "The large-loss load is the contract's share of the book's losses above the cap."
    if unused := sorted({y.year for r in covers for y in r.history if y.expected is None}):
        yield f"Years that the model does not use are left out: {listed(unused)}."
    models = (rating.model + f" for {rating.cover}" * bool(rating.cover) for rating in covers)
    is_one_model = len({rating.model for rating in covers}) == 1
    yield f"The model is {covers[0].model if is_one_model else listed(models)}."


def largest_claims(sheet: Sheet) -> Exhibit:
    """List the single claims that weigh most in the rate, as the run counted them."""
    covers = [rating for rating in sheet.explanation.renewing if rating.target != "frequency"]
    claims = sorted(_claims(sheet, covers), key=lambda claim: -claim["restated"])
    amounts = {"amount": "incurred"}
    if any(claim["restated"] != claim["amount"] for claim in claims):
        amounts["restated"] = "at next year's cost"
    if caps := listed(f"{r.cap:,.0f}" + f" in {r.cover}" * bool(r.cover) for r in covers if r.cap):
        amounts["capped"] = "as capped"
    exhibit = _listing(claims[:MOST_CLAIMS], claims[MOST_CLAIMS:], amounts)
    return replace(exhibit, note=f"The cap is {caps}." * bool(caps))


def all_claims(sheet: Sheet) -> Exhibit:
    """List the claims as they were incurred, the latest first."""
    claims = sorted(_claims(sheet, sheet.explanation.renewing), key=lambda claim: -claim["amount"])
    shown = sorted(claims[:MOST_LISTED], key=lambda claim: str(claim["date"]), reverse=True)
    return _listing(shown, claims[MOST_LISTED:], {"amount": "incurred"})


def _claims(sheet: Sheet, covers: Iterable[Rating]) -> list[Row]:
    return [
        claim | {"cover": rating.cover, "date": claim.get("first_day") or claim["year"]}
        for rating in covers
        for claim in sheet.detail(rating).claims or ()
    ]


def _listing(claims: list[Row], others: list[Row], amounts: dict[str, str]) -> Exhibit:
    """List some claims, and add up the others in one row."""
    count = sum(claim.get("count", 1) for claim in others)
    rest = {"date": counted(count, "other")} | {
        n: sum(claim[n] for claim in others) for n in amounts
    }
    records, style = (
        claims + [rest] * bool(others),
        _style_of_amounts(claim["amount"] for claim in claims),
    )
    columns = {"claim_id": Column("claim", "text")} | {
        n: Column(n, "text") for n in ("date", "cover", "unit")
    }
    columns |= {name: Column(title, style) for name, title in amounts.items()}
    return from_columns(
        ("Largest claims" if others else "Claims")
        + ", as paid under the terms" * any("deductible" in claim for claim in claims),
        "",
        {column: [record.get(key) for record in records] for key, column in columns.items()},
    )
