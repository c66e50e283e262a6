"""The client's sheet shows the premium, what was paid last year, what is insured, and the client's claims.

This module names each exhibit and column that the client gets, so that a new figure in the
explanation stays internal. Nothing here may show the expected claims, or let them be worked out,
since the premium would then give the margin away. That rules out the tariff rates and the credibility.
"""

from collections.abc import Iterator
from dataclasses import replace

import polars as pl

from credcore.report import contract, record_exhibits
from credcore.report.exhibit import Column, Exhibit, Report, from_columns, with_rows
from credcore.report.steps import steps
from credcore.review.explanation import Explanation, Sheet
from credcore.review.quotes import Quotes


def explain(sheet: Sheet) -> Report:
    """Build the client's sheet. A premium that is only a number of expected claims is left out."""
    found = sheet.explanation
    years = record_exhibits.by_year(found, most_rows=20)
    units = [contract.units(found, attributes={})] if found.is_money else []
    sections = {
        "The premium": [*_change(sheet), *contract.options(sheet)] if found.is_money else [],
        "What is insured": [_covers(found), contract.terms(found), *units],
        "Claims record": [
            years.only(["cover", "year", "exposure", "claims", "incurred"]),
            record_exhibits.all_claims(sheet),
        ],
    }
    return contract.heading(sheet, found.is_money)._replace(sections=with_rows(sections))


def _change(sheet: Sheet) -> Iterator[Exhibit]:
    """Split the change from what was paid into that of the cover and that of its price."""
    found, last = sheet.explanation, contract.last_premium(sheet)
    if last and sheet.account.paid and (same := found.current_premium):
        what = (
            "exposure and terms"
            if sheet.account.is_whole_year
            else "a full year, exposure and terms"
        )
        changes = {what: round(same, 2) - round(last[1], 2), "rate": found.premium - round(same, 2)}
        closing = f"premium for {found.rating_year}", found.premium
        exhibit = steps("From last year's premium", last, changes, closing, "money")
        # The change of rate is a share of the premium at the new exposure and terms. If last year was
        # only a part year, no change is shown as a share of its premium.
        shares = {"rate": found.premium / same - 1}
        rows = [
            [name, amount, shares.get(name, share if sheet.account.is_whole_year else None)]
            for name, amount, share in exhibit.rows
        ]
        yield replace(exhibit, rows=rows)


def _covers(found: Explanation) -> Exhibit:
    covers, is_money = found.renewing, found.is_money
    # When the target is severity, the exposure is a number of expected claims.
    exposures = [None if own.target == "severity" else own.exposure for own in covers]
    return from_columns(
        "",
        "",
        {
            Column("cover", "text"): [own.cover for own in covers],
            Column("exposure", "exact"): exposures,
            Column("bonus-malus class", "whole"): [own.bonus_malus_class for own in covers],
            Column("modifier", "factor"): [
                own.modifier if own.years_used else None for own in covers
            ],
            Column("premium per unit of exposure", "rate"): [
                own.premium / exposure if is_money and exposure else None
                for own, exposure in zip(covers, exposures, strict=True)
            ],
            Column("premium", "money"): [own.premium if is_money else None for own in covers],
        },
    )


def table(quotes: Quotes) -> pl.DataFrame:
    """Return the columns of the quotes that a client may see."""
    exposure = ["exposure"] * (quotes.run.target != "severity")
    labels = "portfolio", "rating_year", "contract", "run_id", "in_force"
    premium = ["premium"] * quotes.run.is_money
    return quotes.table().select(
        *labels,
        *exposure,
        *premium,
        "modifier",
        pl.col("current_premium").round(2),
        "deductible",
        "policy_limit",
    )
