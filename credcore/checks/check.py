"""`check`: all the rules about a priced book, and about the rows that it was assembled from."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import polars as pl

from credcore.answers import Answer, setting
from credcore.book.assembly import Book
from credcore.book.tables import Tables
from credcore.checks import ALL, Refusal, gate, ranked, terms
from credcore.checks.claims import CLAIM_ROWS, CLAIMS_AND_POLICIES
from credcore.checks.development import LEVEL
from credcore.checks.filed_plan import FILED_PLAN
from credcore.checks.gaps import GAPS
from credcore.checks.ids import IDS
from credcore.checks.included_terms import INCLUDED_TERMS
from credcore.checks.large_claims import LARGE_CLAIMS
from credcore.checks.layers import LAYERS
from credcore.checks.loaded import Loaded
from credcore.checks.loads import ALL_POLICY_ROWS, POLICY_ROWS
from credcore.checks.outliers import OUTLIERS
from credcore.checks.overrides import OVERRIDES
from credcore.checks.policy_terms import POLICY_TERMS, Termed
from credcore.checks.premiums import PREMIUMS, Priced, RunContext
from credcore.checks.questions import REFERRALS, Doubts, Readings
from credcore.checks.quotes import flags_of
from credcore.checks.rates import RATES, of_model
from credcore.checks.repeats import repeated_claims, repeated_rows
from credcore.checks.rows import ROWS
from credcore.checks.settings import SETTINGS
from credcore.checks.sources import SOURCES, with_rejected_rows
from credcore.checks.tariff import TARIFF, Gaps
from credcore.checks.years import YEARS, unlike_the_others
from credcore.config import Config
from credcore.errors import Finding, InputError, of_cover
from credcore.plan import Plan
from credcore.rating.book_fit import Fit
from credcore.rating.prices import CoverData, Prices, RatedCover
from credcore.records import Question


class Checked(NamedTuple):
    warnings: list[Finding]  # Those that concern the most premium come first.
    questions: Sequence[Question] = ()  # the warnings that hold the run back
    referrals: pl.DataFrame = REFERRALS.to_frame()  # the contracts for an underwriter
    # Only a quote has flags: a row with the contract_key and `flags` of each doubtful risk.
    flags: pl.DataFrame | None = None


def check(
    book: Book,
    fit: Fit,
    prices: Prices,
    context: RunContext | None = None,
    readings: Readings | None = None,
) -> Checked:
    """Return what is doubtful about the prices, with what was found in their files.

    Doubts become questions only if other `readings` can be priced. If the fit was estimated on another
    book, this is a quote. The rules about a whole book do not apply to it, and each risk is flagged.
    """
    config = fit.plan.config
    of_files = [in_view_of(config, book.tables, finding) for finding in book.tables.findings]
    if book is not fit.book:
        return Checked(ranked(of_files), flags=flags_of(book, prices))
    priced = Priced(config, book.tables, *prices, context or RunContext())
    by_cover = {rated.plan.cover: _check_cover(rated) for rated in prices.covers}
    total = sum(rated.total for rated in prices.covers)
    shares = {rated.plan.cover: rated.total / total for rated in prices.covers if total}
    of_book = (
        found
        for rules in (PREMIUMS, OVERRIDES, gate.OF_BOOK, SOURCES)
        for found in rules.warnings(priced)
    )
    warnings = ranked([*of_files, *named(by_cover, shares), *of_book])
    if readings is None:
        return Checked(warnings)
    doubts = Doubts(prices, config, readings)
    doubts.settle(warnings)
    rejected = with_rejected_rows(book.tables)
    if rejected.height:
        rejected = rejected.join(
            prices.premiums.table.filter("in_force"), on="contract", how="semi"
        )
    return Checked(warnings, doubts.questions, pl.concat([rejected, *doubts.referrals]))


def in_view_of(config: Config, tables: Tables, finding: Finding) -> Finding:
    """Apply the pricing settings to a doubt about the files, which was raised without them."""
    experience, settings = config.experience, finding.answers[0].settings if finding.answers else {}
    years = settings.get("experience", {}).get("exclude_years", [])
    calendar = tables.earned.calendar
    is_shown = calendar.has_triangle if years else calendar.shows_growth
    is_developed = experience.given("development") or (
        is_shown and experience.development in (None, "auto")
    )
    if years and not is_developed:
        excluded = sorted({*years, *experience.exclude_years})
        return finding._replace(answers=(setting("experience", exclude_years=excluded),))
    # Development makes up for claims that are not yet reported, or not yet paid.
    is_settled = is_developed and (years or finding.code == "reserves_left_out")
    return finding._replace(answers=()) if is_settled else finding


def check_rows(loaded: Loaded) -> list[Finding | Refusal]:
    """Apply the rules about earned rows. They run once for each set of loads, before it is priced."""
    checklists = [terms.TERMS, POLICY_ROWS, IDS, *[ALL_POLICY_ROWS, GAPS] * (not loaded.is_quote)]
    found = [*terms.impossible_terms(loaded)] + [
        f for rules in checklists for f in rules.findings(loaded)
    ]
    if loaded.config.claims and (loaded.tables.of_kind("claims") or not loaded.is_quote):
        found += loaded.with_all_claims(_of_claims) + CLAIMS_AND_POLICIES.findings(loaded)
    return [*found, *repeated_rows(loaded)]


def _of_claims(loaded: Loaded) -> list[Finding | Refusal]:
    return [*CLAIM_ROWS.findings(loaded), *repeated_claims(loaded)]


def check_data(data: CoverData) -> list[Finding]:
    """Apply the rules about one cover that need no fit."""
    found = (
        finding for rules in (ROWS, SETTINGS, YEARS, LEVEL) for finding in rules.warnings(data)
    )
    return [*found, *unlike_the_others(data)]


def _check_cover(rated: RatedCover) -> list[Finding]:
    gaps, termed = Gaps.of(rated), Termed(rated)
    of_terms = (POLICY_TERMS, INCLUDED_TERMS) if rated.data.history.policy_terms.are_mapped else ()
    checklists = RATES, LARGE_CLAIMS, LAYERS, FILED_PLAN, OUTLIERS, gate.OF_COVER
    return [
        *check_data(rated.data),
        *(TARIFF.warnings(gaps) if gaps else ()),
        *(finding for rules in of_terms for finding in rules.warnings(termed)),
        *map(of_model, rated.fit.warnings),
        *(finding for rules in checklists for finding in rules.warnings(rated)),
    ]


def named(
    by_cover: Mapping[str | None, Iterable[Finding]], shares: Mapping[str | None, float]
) -> Iterator[Finding]:
    """Put its cover's name before each warning, and scale its share to the whole book.

    A warning that every cover has is given once, without a name.
    """
    said = [{warning.message for warning in warnings} for warnings in by_cover.values()]
    for cover, warnings in by_cover.items():
        for found in warnings:
            if all(found.message in messages for messages in said):
                yield found
            else:
                share = found.share * (ALL if found.answers else shares.get(cover, ALL))
                answers = tuple(_of_cover(cover, answer) for answer in found.answers)
                yield Finding(found.code, of_cover(cover, found.message), share, answers)


def _of_cover(cover: str | None, answer: Answer) -> Answer:
    is_own = answer.settings.keys() == {"experience"}
    return answer._replace(settings={"covers": {cover: answer.settings}}) if is_own else answer


@contextmanager
def naming_causes(book: Book, plan: Plan) -> Iterator[None]:
    """If a cover cannot be fitted, add the worst finding about its data to the error."""
    try:
        yield
    except InputError as refusal:
        causes = [warning.text for warning in book.tables.findings if warning.answers]
        for name in (name for name in book.covers if str(refusal).startswith(of_cover(name, ""))):
            with suppress(InputError):  # The settings may be what is refused.
                found = check_data(CoverData(plan.of_cover(name), book.covers[name]))
                causes += [warning.text for warning in found if warning.answers]
        if not causes:
            raise
        raise InputError(f"{refusal} This may be why: {causes[0]}") from None
