"""The command `credcore quote` prices risks that are not in the book, or a contract at other terms."""

from __future__ import annotations

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING

from credcore.cli import terminal
from credcore.cli.context import OF_RUN, Internal, RunOptions, Text
from credcore.cli.terminal import paragraph, say
from credcore.cli.writing import audience, require_output
from credcore.components import COMPONENTS
from credcore.errors import InputError, counted
from credcore.report.exhibit import Column, Style, from_columns
from credcore.report.words import PAGES, TABLES

if TYPE_CHECKING:
    from credcore.review.quotes import Quotes
    from credcore.store.runs import RunCover

SHOWN = 20
MOST_SHEETS = 100


def quote(
    *,
    policies: Path | None = None,
    claims: Path | None = None,
    renewals: Path | None = None,
    valued: date | None = None,
    contract: Text | None = None,
    deductible: Text | None = None,
    policy_limit: Text | None = None,
    cover: Text | None = None,
    out: Path | None = None,
    internal: Internal = False,
    options: RunOptions = OF_RUN,
) -> None:
    """Price risks from their own files, or a contract at other terms, by a run's fit. Nothing is stored.

    Args:
        policies: A file of the risks' rows, with the project's columns. A risk whose rows have no
            losses gets the rate of a new risk.
        claims: A file of the risks' claims. A file with only a header means that they had none.
        renewals: A file of what is to be insured, if that differs from the risks' latest rows.
        valued: The day on which the losses were valued, as YYYY-MM-DD. By default it is the latest
            valuation in their rows, or else the book's.
        contract: A contract of the run, to quote in place of files.
        deductible: Price these deductibles side by side, as in 1000,10000.
        policy_limit: Price these policy limits side by side, as in 1000000,5000000.
        cover: Give those terms to this cover alone.
        out: Write a client's sheet for each risk to .html, or a table to .csv, .parquet or .xlsx.
    """
    from credcore.review.options import options_of
    from credcore.review.rater import Asked, quote_risks
    from credcore.store import runs

    with options.reading_run() as (project, session, run):
        covers = runs.covers(session, run)
        if out:
            require_output(project, session, out, (*PAGES, *TABLES))
    if out and out.resolve() in [file.resolve() for file in (policies, claims, renewals) if file]:
        raise InputError(f"{out} is an input file of this quote. Choose another name.")
    asked = Asked(
        policies, claims, renewals, valued, contract, options_of(deductible, policy_limit), cover
    )
    quotes = quote_risks(project, run, asked)
    warnings = [warning.shown for warning in quotes.warnings]
    terminal.warn(warnings)
    if out:
        _write(quotes, covers, out, internal, valued)
    if options.json:
        settings = run.settings
        terminal.print_json(
            {
                **run.model_dump(include={"run_id", "status", "rating_year"}),
                "quotes": quotes.table().to_dicts(),
                "covers": quotes.table("cover").to_dicts() if settings.has_covers else [],
                "units": quotes.table("unit").to_dicts() if settings.policies.unit else [],
                "warnings": warnings,
            }
        )
        return
    _show(quotes)
    if out:
        say(f"\nWrote {out}. {audience(internal, run.is_money)}")


def _write(
    quotes: Quotes, covers: list[RunCover], out: Path, is_internal: bool, valued: date | None
) -> None:
    from credcore.report import client_sheet, files
    from credcore.review.sheets import quote_sheets

    if out.suffix.lower() in TABLES:
        rows = quotes.table() if is_internal else client_sheet.table(quotes)
        files.write_table(rows, out, quotes.run.is_money)
    elif (risks := quotes.prices.premiums.table.height) > MOST_SHEETS:
        raise InputError(
            f"{out} would have {risks:,} pages, one for each risk, and the limit is {MOST_SHEETS}. "
            "For one table, name a .csv, .parquet or .xlsx file. Or quote fewer risks."
        )
    else:
        files.write_sheets(quote_sheets(quotes, covers, valued), out, is_internal)


def _show(quotes: Quotes) -> None:
    run, rows = quotes.run, quotes.table()
    unit = "" if run.is_money else ", in expected claims"
    say(
        f"{counted(rows.height, 'quote')} for {run.rating_year}{unit}, from "
        f"{run.run_id} ({run.status}) of {run.portfolio}"
    )
    records = rows.head(SHOWN).to_dicts()
    if run.settings.has_covers and rows.height == 1:
        covers = quotes.table("cover").to_dicts()
        records += [row | {"contract": f"  {row['cover']}"} for row in covers]
    amount: Style = "money" if run.is_money else "number"
    exact: Style = "exact"
    styles: dict[str, Style] = {
        "contract": "text",
        **dict.fromkeys(["deductible", "policy_limit", "exposure"], exact),
        "prior_rate": "number",
        "credibility": "percent",
        "modifier": "factor",
        **dict.fromkeys(["pure_premium", "premium", "current_premium"], amount),
    }
    columns = {
        Column(COMPONENTS.get(name, name.replace("_", " ")), style): [
            row.get(name) for row in records
        ]
        for name, style in styles.items()
    }
    if "policy_limit" in quotes.option:
        columns[Column("policy limit", exact)] = [row["policy_limit"] or "none" for row in records]
    terminal.draw(from_columns("", "", columns))
    if rows.height > SHOWN:
        say(f"  There are {rows.height - SHOWN:,} more quotes. --out and --json give them all.")
    flagged = rows.drop_nulls("flags").unique(["contract", "flags"], maintain_order=True)
    for contract, flags in flagged["contract", "flags"].head(SHOWN).rows():
        say()
        paragraph(f"{contract}: {flags}", "  ")
    if flagged.height > SHOWN:
        say(f"\n  Another {flagged.height - SHOWN:,} quotes have flags. --json gives them all.")
