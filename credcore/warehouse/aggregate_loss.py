"""What the assessment of a run's risk reads and stores."""

import polars as pl

from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import Row, Session


def losses(session: Session, run: PricedRun, by_claim: bool) -> pl.DataFrame:
    """The year, claims and amount of each claim, or of each contract-year with a loss."""
    edition = f"[{run.edition_id:d}]"
    source = (
        f"select policy_year as year, claims, amount from _store.claim_rows({edition})"
        if by_claim
        else f"select year, claims, amount from _store.cells({edition}) where amount != 0 or claims > 0"
    )
    in_use = f"from ({source}) where list_contains($years, year) order by all"
    return session.frame(in_use, years=run.experience_years)


def cells(session: Session, run: PricedRun) -> pl.DataFrame:
    """The exposure and amount of each contract-year in use, in order."""
    return session.frame(
        f"""select contract_key, year, exposure, amount
        from _store.cells([{run.edition_id:d}]) where list_contains($years, year) order by all""",
        years=run.experience_years,
    )


def rate_errors(session: Session, run: PricedRun) -> pl.Series:
    """Standard error × exposure, for the contracts in force."""
    return session.frame(
        f"""select rate_se * exposure from _store.premiums
        where run_no = {run.run_no:d} and in_force order by contract_key"""
    ).to_series()


def add_risk(session: Session, run: PricedRun, **figures: object) -> None:
    session.add("risks", risk_id=session.next_id("risks", "risk_id"), run_no=run.run_no, **figures)


def add_retention(session: Session, run: PricedRun, covers: list[Row], terms: str) -> None:
    with session.transaction():
        key = {"retention_id": session.next_id("retentions", "retention_id"), "run_no": run.run_no}
        for position, cover in enumerate(covers):
            session.add("retentions", **key, position=position, terms=terms, **cover)
