"""Rules about terms, units and covers. They turn the marks of `book/marks.py` into warnings."""

from credcore.book.marks import BASES
from credcore.checks import ALL, SOME, Checklist, Findings, Refusal
from credcore.checks.loaded import Loaded
from credcore.errors import Finding, counted, listed

CLEAR_SHARE = 0.25  # of the rows for part of a year, that another basis must explain

# These two tables are keyed by the kind of mark.
_REFUSALS = {
    "runs_on": "The cover of {rows} has no end, or runs on for years after the last one starts. Set "
    "valuation_date in [policies] to the day up to which losses are known.",
    "repeats": (
        "No {missing} is mapped, so each {other} can have only one row, but {rows} would "
        "repeat one. Map {missing} in [policies]."
    ),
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
        (
            "In {rows}, the unit and the start date are those of another row. Each such group "
            "became one term, with the latest end date and all their losses. If they are different "
            "things insured, map a unit in [policies] that tells them apart."
        ),
    ),
    "is_restated": (
        "overlapping_policies",
        "For {rows}, another file has a row of the same unit that starts before the term ends. The later "
        "row takes over from then on, and the losses of both count.",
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
        "whole: current_premium and the change limits rest on it.",
    ),
    "continues": (
        "year_of_changes",
        "Most of the last year, {rows} in all, only changes terms that began in the year before. "
        "That makes the rating year one too late. Set year_starts in [policies] to the day of renewal, "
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
# A few rows with these marks mean nothing. Each is reported only if it is over half of the other kind.
_MOST_OF = {"shrinks": "takes over", "continues": "in the last year", "falls": "revalued"}
_SEEMS = {
    "earned": 'earned already. If so, set exposure_basis = "earned"',
    "written": 'for the whole term, and not earned. If so, set exposure_basis = "written"',
    "in-force": "the number of things insured, and not earned. If so, set exposure_basis = "
    '"in-force"',
    "earned so far": "earned up to the end of the last year, not of its term. If so, set "
    "valuation_date",
}


TERMS = Checklist[Loaded]()


def impossible_terms(loaded: Loaded) -> list[Refusal]:
    marked = loaded.marks.rows
    return [Refusal(_about(loaded, kind, text)) for kind, text in _REFUSALS.items() if marked[kind]]


def doubtful_terms(loaded: Loaded) -> list[Finding]:
    rows, has_sizes = loaded.marks.rows, loaded.config.has_claim_sizes
    all_rows = loaded.tables.earned.row_count
    return [
        Finding(code, _about(loaded, kind, message), min(rows[kind] / all_rows, ALL))
        for kind, (code, message) in WARNINGS.items()
        if rows[kind] > rows[_MOST_OF.get(kind, "")] / 2
        and not (kind == "shares_losses" and has_sizes)
    ]


def _about(loaded: Loaded, kind: str, message: str) -> str:
    (load_id, line), rows = loaded.marks.first[kind], counted(loaded.marks.rows[kind], "row")
    missing, other = ("year", "contract")[:: 1 if loaded.config.policies.contract else -1]
    place = f"{loaded.tables.files[load_id]}, line {line}: "
    return place + message.format(rows=rows, missing=missing, other=other)


@TERMS
def exposure_basis(loaded: Loaded) -> Findings:
    """Warn if the rows for part of a year suggest another exposure_basis than the one in use."""
    votes = loaded.marks.rows
    best = max(BASES, key=votes.__getitem__)
    is_better = votes[best] > 2 * votes[loaded.config.policies.exposure_basis or "earned"]
    if is_better and votes[best] >= CLEAR_SHARE * votes["part of a year"]:
        message = (
            "In {rows} for part of a year, the dates contradict the exposure, which misprices them. "
            f"It seems to be {_SEEMS[best]} in [policies]."
        )
        yield (
            _about(loaded, best, message),
            min(votes[best] / max(votes["in the last year"], 1), ALL),
        )


@TERMS
def respelt_covers(loaded: Loaded) -> Findings:
    covers = list(loaded.tables.earned.rows)
    folded = [(name or "").casefold() for name in covers]
    if twins := [name for name, bare in zip(covers, folded, strict=True) if folded.count(bare) > 1]:
        yield f"These covers differ only in case, and are rated apart: {listed(twins)}.", SOME
