"""What the assessment of a run's risk reads and stores."""

import polars as pl

from credcore.records import Row
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

_OF_COVER = "cover is not distinct from $cover"


def losses(session: Session, run: PricedRun, cover: RunCover, by_claim: bool) -> pl.DataFrame:
    """Return the year, claims and amount of each claim, or of each contract-year with a loss."""
    edition = f"[{run.edition_id:d}]"
    source = (
        f"select * replace (policy_year as year) from _store.claim_rows({edition})"
        if by_claim
        else f"from _store.cells({edition}) where amount != 0 or claims > 0"
    )
    return _in_use(session, cover, f"select year, claims, amount from ({source})")


def cells(session: Session, run: PricedRun, cover: RunCover) -> pl.DataFrame:
    """Return the exposure and amount of each contract-year in use, in order."""
    source = f"_store.cells([{run.edition_id:d}])"
    return _in_use(session, cover, f"select contract_key, year, exposure, amount from {source}")


def _in_use(session: Session, cover: RunCover, query: str) -> pl.DataFrame:
    own = f"where list_contains($years, year) and {_OF_COVER} order by all"
    return session.frame(f"{query} {own}", years=cover.experience_years, cover=cover.cover)


def in_force(session: Session, run: PricedRun, cover: RunCover) -> pl.DataFrame:
    """Return the pure premium of each contract in force, and its rate's standard error × exposure."""
    return session.frame(
        f"""select contract_key, pure_premium, rate_se * exposure as error from _store.cover_prices
        where run_no = {run.run_no:d} and {_OF_COVER} and in_force order by contract_key""",
        cover=cover.cover,
    )


def add_risk(session: Session, run: PricedRun, **figures: object) -> None:
    session.add("risks", risk_id=session.next_id("risks", "risk_id"), run_no=run.run_no, **figures)


def add_retention(session: Session, run: PricedRun, covers: list[Row], terms: str) -> None:
    with session.transaction():
        key = {"retention_id": session.next_id("retentions", "retention_id"), "run_no": run.run_no}
        for position, cover in enumerate(covers):
            session.add("retentions", **key, position=position, terms=terms, **cover)
