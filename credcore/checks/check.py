"""`check`: all the rules about a priced book, and about the rows that it was assembled from."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import polars as pl

from credcore.book.assembly import Book
from credcore.checks import ALL, HELD, Refusal, gate, ranked, terms
from credcore.checks.claims import ALL_CLAIM_ROWS, CLAIM_ROWS
from credcore.checks.large_claims import LARGE_CLAIMS
from credcore.checks.loaded import Loaded
from credcore.checks.loads import ALL_POLICY_ROWS, POLICY_ROWS
from credcore.checks.losses import LOSSES
from credcore.checks.outliers import OUTLIERS
from credcore.checks.premiums import PREMIUMS, Priced, RunContext
from credcore.checks.quotes import flags_of
from credcore.checks.rates import RATES, of_model
from credcore.checks.rows import REPEATED_ROWS, ROWS
from credcore.checks.settings import SETTINGS
from credcore.checks.sources import SOURCES
from credcore.checks.tariff import TARIFF, Gaps
from credcore.errors import Finding, InputError, of_cover
from credcore.plan import Plan
from credcore.rating.book_fit import Fit
from credcore.rating.prices import CoverData, Prices, RatedCover


class Checked(NamedTuple):
    warnings: list[Finding]  # Those that concern the most premium come first.
    # Only a quote has flags: a row with the contract_key and `flags` of each doubtful risk.
    flags: pl.DataFrame | None = None


def check(book: Book, fit: Fit, prices: Prices, context: RunContext | None = None) -> Checked:
    """Return what is doubtful about the prices, with what was found in their files.

    If the fit was estimated on another book, this is a quote. The rules about a whole book and its
    fit do not apply to it, and each risk is flagged by itself.
    """
    of_files = book.tables.findings
    if book is not fit.book:
        repeats = (found for cover in prices.covers for found in REPEATED_ROWS.warnings(cover.data))
        return Checked(ranked([*of_files, *repeats]), flags_of(book, prices))
    priced = Priced(fit.plan.config, book.tables, *prices, context or RunContext())
    by_cover = {rated.plan.cover: _check_cover(rated, of_files) for rated in prices.covers}
    total = sum(rated.total for rated in prices.covers)
    shares = {rated.plan.cover: rated.total / total for rated in prices.covers if total}
    of_book = (
        found for rules in (PREMIUMS, gate.OF_BOOK, SOURCES) for found in rules.warnings(priced)
    )
    return Checked(ranked([*of_files, *named(by_cover, shares), *of_book]))


def check_rows(loaded: Loaded) -> list[Finding | Refusal]:
    """Apply the rules about earned rows. They run once for each set of loads, before it is priced."""
    checklists = [terms.TERMS, POLICY_ROWS, *[ALL_POLICY_ROWS] * (not loaded.is_quote)]
    if loaded.config.claims and (loaded.tables.of_kind("claims") or not loaded.is_quote):
        checklists += [CLAIM_ROWS, *[ALL_CLAIM_ROWS] * (not loaded.is_quote)]
    found = (finding for rules in checklists for finding in rules.findings(loaded))
    return [*terms.impossible_terms(loaded), *terms.doubtful_terms(loaded), *found]


def check_data(data: CoverData) -> list[Finding]:
    """Apply the rules about one cover that need no fit."""
    return [
        found for rules in (REPEATED_ROWS, ROWS, SETTINGS, LOSSES) for found in rules.warnings(data)
    ]


def _check_cover(rated: RatedCover, of_files: Sequence[Finding]) -> list[Finding]:
    gaps = Gaps.of(rated)
    found = [
        *check_data(rated.data),
        *(TARIFF.warnings(gaps) if gaps else ()),
        *map(of_model, rated.fit.warnings),
        *RATES.warnings(rated),
        *LARGE_CLAIMS.warnings(rated),
        *OUTLIERS.warnings(rated),
    ]
    return found + gate.OF_COVER.warnings(gate.CheckedCover(rated, gaps, [*found, *of_files]))


def named(
    by_cover: Mapping[str | None, Iterable[Finding]], shares: Mapping[str | None, float]
) -> Iterator[Finding]:
    """Put its cover's name before each warning, and scale its share to the whole book.

    A warning that every cover has is given once, without a name.
    """
    said = [{warning.message for warning in warnings} for warnings in by_cover.values()]
    for cover, warnings in by_cover.items():
        for code, message, share in warnings:
            if all(message in messages for messages in said):
                yield Finding(code, message, share)
            else:
                weight = ALL if share == HELD else shares.get(cover, ALL)
                yield Finding(code, of_cover(cover, message), share * weight)


@contextmanager
def naming_causes(book: Book, plan: Plan) -> Iterator[None]:
    """If a cover cannot be fitted, add the worst finding about its data to the error."""
    try:
        yield
    except InputError as refusal:
        causes = []
        for name in (name for name in book.covers if str(refusal).startswith(of_cover(name, ""))):
            with suppress(InputError):  # The settings may be what is refused.
                found = check_data(CoverData(plan.of_cover(name), book.covers[name]))
                causes = [warning.message for warning in found if warning.share >= ALL]
        raise InputError(" This may be why: ".join([str(refusal), *causes[:1]])) from None
