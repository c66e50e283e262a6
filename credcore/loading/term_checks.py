"""What is refused or pointed out about terms, units and covers, once they are earned."""

from collections.abc import Iterator

from credcore.config import Config, Policies
from credcore.errors import Notice, counted, listed
from credcore.experience.doubts import BASES
from credcore.loading.checks import rejected, replaced_years
from credcore.loading.earning import Doubts
from credcore.loading.report import SHOWN_REJECTS, Finding, Refusal
from credcore.warehouse import earned, editions, loads
from credcore.warehouse.session import Session

CLEAR_SHARE = 0.25  # of the rows for part of a year, that another basis must explain

_REFUSALS = {
    "runs_on": "The cover of {rows} has no end, or runs on for years after the last one starts. Set "
    "valuation_date in [policies] to the day up to which losses are known.",
    "repeats": "The table has no {missing}, so it may have one row for each {other}, and {rows} "
    "would be a second. Map {missing} in [policies].",
}
_WARNINGS = {
    "overlaps": Notice(
        "overlapping_terms",
        "The dates of {rows} overlap those of an earlier row of the contract. They count as "
        "separate things insured. If a later row takes over from the one before, as after an "
        "endorsement, map unit in [policies]: the contract's own column will do.",
    ),
    "shares_start": Notice(
        "same_start",
        "One unit has several rows from one day, {rows} in all. The longest count as one, with "
        "the losses of all. If they are different things insured, unit in [policies] must tell "
        "them apart.",
    ),
    "is_restated": Notice(
        "overlapping_policies",
        "Another file takes over the unit of {rows} before its term ends. The losses of both count.",
    ),
    "ends_sooner": Notice(
        "term_cut_short",
        "The term of {rows} is taken over by a row that ends sooner, so the cover ends with that. "
        "If the change was temporary, add a row for the rest of the term.",
    ),
    "shrinks": Notice(
        "changes_as_movements",
        "Most changes in mid-term, {rows} in all, cut a unit's volume by over half. Each is taken "
        "as the new total. If it is an addition, remove unit from [policies], and rows add up.",
    ),
    "continues": Notice(
        "year_of_changes",
        "The last year is mostly changes to terms of the year before: {rows} that end with those. "
        "It moves the rating year on by one. Set year_starts in [policies] to the day of renewal, "
        "or map the policy year as year.",
    ),
    "shares_losses": Notice(
        "long_terms",
        "Losses on terms of several years, in {rows}, are shared among those years by exposure. "
        "That makes the contracts look steadier than they are; dated [claims] avoid it.",
    ),
}
_MOST_OF = {"shrinks": "takes over", "continues": "in the last year"}  # A few say nothing.
_SEEMS = {
    "earned": 'earned already. If so, set exposure_basis = "earned"',
    "written": 'for the whole term, and not earned. If so, set exposure_basis = "written"',
    "in-force": "the number of things insured, and not earned. If so, set exposure_basis = "
    '"in-force"',
    "earned so far": "earned up to the end of the last year, not of its term. If so, set "
    "valuation_date",
}


def check_terms(
    session: Session, edition: int, config: Config, doubts: Doubts
) -> Iterator[Finding]:
    policies = config.policies
    files = {load.load_id: load.file for load in loads.ledger(session, config.portfolio)}
    missing, other = ("year", "contract") if policies.contract else ("contract", "year")

    def about(kind: str, message: str) -> str:
        (load_id, line), rows = doubts.first[kind], counted(doubts.rows[kind], "row")
        return f"{files[load_id]}, line {line}: " + message.format(
            rows=rows, missing=missing, other=other
        )

    yield from (Refusal(about(k, message)) for k, message in _REFUSALS.items() if doubts.rows[k])
    for kind, (code, message) in _WARNINGS.items():
        is_general = doubts.rows[kind] > doubts.rows[_MOST_OF.get(kind, "")] / 2
        if is_general and not (kind == "shares_losses" and config.has_claim_sizes):
            yield Notice(code, about(kind, message))
    if basis := _likelier_basis(policies, doubts):
        message = "In {rows} for part of a year, the dates contradict the exposure, which misprices them. "
        message += f"It seems to be {_SEEMS[basis]} in [policies]."
        yield Notice("exposure_basis", about(basis, message))
    yield from (replaced_years(files[n], cells) for n, cells in sorted(doubts.replaced.items()))
    yield from _respelt(list(editions.rows_by_cover(session, edition)))


def _likelier_basis(policies: Policies, doubts: Doubts) -> str | None:
    """A basis under which far more of the short rows have the volume of the full years."""
    votes, best = doubts.rows, max(BASES, key=doubts.rows.__getitem__)
    is_better = votes[best] > 2 * votes[policies.exposure_basis or "earned"]
    return best if is_better and votes[best] >= CLEAR_SHARE * votes["part of a year"] else None


def _respelt(covers: list[str | None]) -> Iterator[Notice]:
    folded = [(name or "").casefold() for name in covers]
    if twins := [name for name, bare in zip(covers, folded, strict=True) if folded.count(bare) > 1]:
        yield Notice(
            "respelt_covers",
            f"These covers differ only in case, and are rated apart: {listed(twins)}.",
        )


def check_netting(session: Session, edition: int, limit: float) -> Iterator[Finding]:
    for load in earned.rejects_by_load(session, edition):
        shown = loads.rejects(session, load["load_id"], SHOWN_REJECTS)
        share = max(load["rejected"] / load["rows"], load["loss_share"])
        size = f"{load['rejected']:,} of {counted(load['rows'], 'row')} ({share:.2%} of the rows or losses)"
        yield from rejected(load["file"], shown, size, share, limit, "policies")


def check_year_start(
    session: Session, edition: int, config: Config, doubts: Doubts
) -> Iterator[Notice]:
    """Dated claims find their policy year by dates of cover, or else by the day on which it starts."""
    if config.policies.start or config.policies.year_starts:
        return
    forms = editions.year_forms(session, editions.load_ids(session, edition))
    if "dates" not in forms.get("claims", ()):
        return
    if "split" in forms.get("policies", ()) or doubts.rows["starts_midyear"]:
        yield Notice(
            "year_start_unknown",
            "The policy years seem not to start in January, and the day on which they do is "
            "unknown. Dated claims go by calendar year, so some land in the wrong one. Set "
            'year_starts in [policies], such as "07-01", or map start and end.',
        )
