"""Queries that sum up a run for its report. Their answers stay small, however large the book is."""

from collections.abc import Sequence

from credcore.components import COMPONENTS
from credcore.records import Record, Row
from credcore.store import comparisons
from credcore.store.runs import PricedRun, Run, RunCover
from credcore.store.session import Session, script

BANDS = 20


class Adequacy(Record):
    """Totals over the contracts in force whose current premium is known."""

    contracts: int
    current_premium: float
    technical_premium: float
    premium: float
    adequacy: float
    contracts_below: int  # how many are charged less than their technical premium
    shortfall: float  # how much less, in all


def adequacy(session: Session, run: PricedRun) -> Adequacy | None:
    if not (run.is_money and run.settings.has_premiums):
        return None
    for row in session.rows(script("queries/adequacy"), run=run.run_no):
        return Adequacy(**row, adequacy=row["current_premium"] / row["technical_premium"])
    return None


def adequacy_bands(session: Session, run: PricedRun, edges: Sequence[float]) -> list[Row]:
    return session.rows(script("queries/adequacy_bands"), run=run.run_no, edges=list(edges))


def largest_gaps(session: Session, run: PricedRun) -> list[Row]:
    return session.rows(script("queries/largest_gaps"), run=run.run_id)


def rejects_by_year(session: Session, run: PricedRun) -> dict[int | None, int]:
    counts = f"select year, count(*) as rows from _store.edition_rejects({run.edition_id:d})"
    return {row["year"]: row["rows"] for row in session.rows(f"{counts} group by year")}


def rejects_by_reason(session: Session, run: PricedRun) -> list[Row]:
    return session.rows(
        f"""select file, reason, count(*) as rows, min(line) as first_line, sum(amount) as amount
        from _store.edition_rejects({run.edition_id:d}) join _store.named_loads using (load_id)
        group by file, reason order by rows desc, file, reason limit {BANDS}"""
    )


def component_totals(session: Session, run: PricedRun) -> dict[str, float]:
    sums = ", ".join(f"sum({name}) as {name}" for name in COMPONENTS)
    in_force = f"_store.premiums where run_no = {run.run_no:d} and in_force"
    (totals,) = session.rows(f"select {sums} from {in_force}")
    return {name: total for name, total in totals.items() if total is not None}


def cover_totals(session: Session, run: Run, cover: str | None) -> Row:
    return session.rows(script("queries/cover_totals"), run=run.run_no, cover=cover)[0]


def credibility_by_exposure(session: Session, run: PricedRun, cover: RunCover) -> list[Row]:
    banded = script("queries/credibility_by_exposure", bands=BANDS)
    return session.rows(
        banded,
        run=run.run_no,
        edition=run.edition_id,
        cover=cover.cover,
        years=cover.experience_years,
    )


def change_bands(session: Session, before: PricedRun | None, run: PricedRun) -> list[Row]:
    """Count the contracts by their change, in about twenty bands. The two outer bands are open-ended."""
    changes = comparisons.changes(before, run)
    quantiles = session.value(f"select quantile_cont(change, [0.01, 0.99]) from {changes}")
    low, high = quantiles or (0, 0)
    width = next((w for w in (0.01, 0.02, 0.05, 0.1, 0.2) if high - low <= w * BANDS), 0.25)
    first = round(low / width)
    ends = {"first": first, "last": min(round(high / width), first + BANDS)}
    return session.rows(script("queries/change_bands", changes=changes), width=width, **ends)


def scored_run(session: Session, run: PricedRun) -> str | None:
    values = {"run": run.run_no, "edition": run.edition_id, "target": run.target}
    found: str | None = session.value(script("queries/scored_run"), **values)
    return found


def pooled_scores(session: Session, run_id: str, cover: str | None = None) -> list[Row]:
    return session.rows(script("queries/pooled_scores"), run=run_id, cover=cover)


def of_run(session: Session, view: str, run_id: str) -> list[Row]:
    return session.rows(f"select * exclude (run_id) from {view} where run_id = $run", run=run_id)
