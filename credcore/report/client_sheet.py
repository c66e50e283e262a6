"""The client's sheet shows the premium, the modifier, the client's own claims and what is insured.

This module names each exhibit and column that the client gets, so that a new figure in the
explanation stays internal. Nothing here may show the expected claims, or let them be worked out,
since the premium would then give the margin away. That rules out the tariff rates and the credibility.
"""

import polars as pl

from credcore.report import contract, record_exhibits
from credcore.report.exhibit import Column, Exhibit, Report, from_columns, with_rows
from credcore.review.explanation import Explanation, Sheet
from credcore.review.rater import Quotes


def explain(sheet: Sheet) -> Report:
    """Build the client's sheet. A premium that is only a number of expected claims is left out."""
    found = sheet.explanation
    years = record_exhibits.by_year(found, is_printed=True)
    claims = record_exhibits.largest_claims(sheet, ranked_by="amount")
    units = [contract.units(found, attributes={})] if found.is_money else []
    sections = {
        "What is insured": [_covers(found), *units, *contract.terms(sheet, found.is_money)],
        "Claims record": [
            years.only(["cover", "year", "exposure", "claims", "incurred"]),
            claims.only(["date", "cover", "unit", "incurred"]),
        ],
    }
    return contract.heading(sheet, found.is_money)._replace(sections=with_rows(sections))


def _covers(found: Explanation) -> Exhibit:
    covers = [rating for rating in found.renewing if rating.cover is not None]
    return from_columns(
        "",
        "",
        {
            Column("cover", "text"): [rating.cover for rating in covers],
            Column("modifier", "factor"): [rating.modifier for rating in covers],
            Column("premium", "money"): [r.premium if found.is_money else None for r in covers],
        },
    )


def table(quotes: Quotes) -> pl.DataFrame:
    """Return the columns of the quotes that a client may see."""
    # When the target is severity, the exposure is a number of expected claims.
    exposure = ["exposure"] * (quotes.run.target != "severity")
    labels = "portfolio", "rating_year", "contract", "run_id", "in_force"
    premium = ["premium"] * quotes.run.is_money
    return quotes.table().select(
        *labels, *exposure, *premium, "modifier", "current_premium", "deductible", "policy_limit"
    )
