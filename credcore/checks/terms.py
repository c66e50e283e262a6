"""Rules about terms, units and covers, once they are earned."""

from typing import Protocol

from credcore.book.doubts import BASES, Doubts
from credcore.checks import ALL, SHOWN_REJECTS, SOME, Checklist, Finding, Found, Refusal
from credcore.checks.files import rejected
from credcore.checks.loads import Edition
from credcore.config import Config
from credcore.errors import Caution, counted, listed
from credcore.store import earned, editions, loads

CLEAR_SHARE = 0.25  # of the rows for part of a year, that another basis must explain

# By the kind of doubt that earning raises about a row.
_REFUSALS = {
    "runs_on": "The cover of {rows} has no end, or runs on for years after the last one starts. Set "
    "valuation_date in [policies] to the day up to which losses are known.",
    "repeats": "The table has no {missing}, so it may have one row for each {other}, and {rows} "
    "would be a second. Map {missing} in [policies].",
}
WARNINGS = {
    "overlaps": (
        "overlapping_terms",
        "The dates of {rows} overlap those of an earlier row of the contract. They count as "
        "separate things insured. If a later row takes over from the one before, as after an "
        "endorsement, map unit in [policies]: the contract's own column will do.",
    ),
    "shares_start": (
        "same_start",
        "One unit has several rows from one day, {rows} in all. The longest count as one, with "
        "the losses of all. If they are different things insured, unit in [policies] must tell "
        "them apart.",
    ),
    "is_restated": (
        "overlapping_policies",
        "Another file takes over the unit of {rows} before its term ends. The losses of both count.",
    ),
    "ends_sooner": (
        "term_cut_short",
        "The term of {rows} is taken over by a row that ends sooner, so the cover ends with that. "
        "If the change was temporary, add a row for the rest of the term.",
    ),
    "shrinks": (
        "changes_as_movements",
        "Most changes in mid-term, {rows} in all, cut a unit's volume by over half. Each is taken "
        "as the new total. If it is an addition, remove unit from [policies], and rows add up.",
    ),
    "charged_less": (
        "premium_as_change",
        "A change in mid-term more than halves the premium per unit of exposure, in {rows}. Each "
        "row's premium is taken as the whole for its own dates. If it is only the addition, give the "
        "whole: current_premium and the limits rest on it.",
    ),
    "continues": (
        "year_of_changes",
        "The last year is mostly changes to terms of the year before: {rows} that end with those. "
        "It moves the rating year on by one. Set year_starts in [policies] to the day of renewal, "
        "or map the policy year as year.",
    ),
    "falls": (
        "valuations_fall",
        "The losses of {rows} are well below those of the valuation before, which they replace. "
        "If the triangle is incremental, add it up first.",
    ),
    "shares_losses": (
        "long_terms",
        "Losses on terms of several years, in {rows}, are shared among those years by exposure. "
        "That makes the contracts look steadier than they are; dated [claims] avoid it.",
    ),
}
# A few say nothing: each counts only as more than half of these rows.
_MOST_OF = {"shrinks": "takes over", "continues": "in the last year", "falls": "revalued"}
_SEEMS = {
    "earned": 'earned already. If so, set exposure_basis = "earned"',
    "written": 'for the whole term, and not earned. If so, set exposure_basis = "written"',
    "in-force": "the number of things insured, and not earned. If so, set exposure_basis = "
    '"in-force"',
    "earned so far": "earned up to the end of the last year, not of its term. If so, set "
    "valuation_date",
}


class Doubted(Protocol):
    """Rows that were earned: those of an edition, or of a quote."""

    @property
    def config(self) -> Config: ...
    @property
    def doubts(self) -> Doubts: ...
    @property
    def files(self) -> dict[int, str]: ...


TERMS = Checklist[Edition]()
DOUBTS = Checklist[Doubted]()


def impossible_terms(edition: Doubted) -> list[Finding]:
    return [
        Refusal(_about(edition, k, text)) for k, text in _REFUSALS.items() if edition.doubts.rows[k]
    ]


def doubtful_terms(edition: Doubted) -> list[Finding]:
    rows, has_sizes = edition.doubts.rows, edition.config.has_claim_sizes
    return [
        Caution(
            code, _about(edition, kind, message), min(rows[kind] / edition.doubts.all_rows, ALL)
        )
        for kind, (code, message) in WARNINGS.items()
        if rows[kind] > rows[_MOST_OF.get(kind, "")] / 2
        and not (kind == "shares_losses" and has_sizes)
    ] + DOUBTS.findings(edition)


def _about(edition: Doubted, kind: str, message: str) -> str:
    (load_id, line), rows = edition.doubts.first[kind], counted(edition.doubts.rows[kind], "row")
    missing, other = ("year", "contract")[:: 1 if edition.config.policies.contract else -1]
    place = f"{edition.files[load_id]}, line {line}: "
    return place + message.format(rows=rows, missing=missing, other=other)


@DOUBTS
def exposure_basis(edition: Doubted) -> Found:
    """Under another basis, far more of the short rows have the volume of the full years."""
    votes = edition.doubts.rows
    best = max(BASES, key=votes.__getitem__)
    is_better = votes[best] > 2 * votes[edition.config.policies.exposure_basis or "earned"]
    if is_better and votes[best] >= CLEAR_SHARE * votes["part of a year"]:
        message = (
            "In {rows} for part of a year, the dates contradict the exposure, which misprices them. "
            f"It seems to be {_SEEMS[best]} in [policies]."
        )
        yield (
            _about(edition, best, message),
            min(votes[best] / max(votes["in the last year"], 1), ALL),
        )


@TERMS
def respelt_covers(edition: Edition) -> Found:
    covers = list(editions.rows_by_cover(edition.session, edition.number))
    folded = [(name or "").casefold() for name in covers]
    if twins := [name for name, bare in zip(covers, folded, strict=True) if folded.count(bare) > 1]:
        yield f"These covers differ only in case, and are rated apart: {listed(twins)}.", SOME


@TERMS
def rejected_rows(edition: Edition) -> Found:
    limit = edition.config.policies.max_rejected
    for load in earned.rejects_by_load(edition.session, edition.number):
        (shown,) = loads.rejects(edition.session, [load["load_id"]], SHOWN_REJECTS).values()
        share = max(load["rejected"] / load["rows"], load["loss_share"])
        size = f"{load['rejected']:,} of {counted(load['rows'], 'row')} ({share:.2%} of the rows or losses)"
        yield from rejected(load["file"], shown, size, share, limit, "policies")
