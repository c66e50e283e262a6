"""Which claim rows of an edition count, and what is odd about them."""

from datetime import date

import polars as pl

from credcore.store import editions
from credcore.store.session import Row, Session, script


def versioned(session: Session, edition: int) -> pl.DataFrame:
    return session.frame(script("queries/versioned_claims"), edition=edition)


def add_versions(session: Session, edition: int, versions: pl.DataFrame) -> None:
    session.add_frame("claim_versions", versions, edition_id=edition)


def rejects(session: Session, edition: int) -> list[Row]:
    return session.rows(script("queries/claim_rejects"), edition=edition)


def restated(session: Session, edition: int) -> Row:
    return session.rows(script("queries/restated_claims"), edition=edition)[0]


def after(session: Session, edition: int, day: date) -> int:
    claims = f"_store.latest_claims([{edition:d}])"
    return int(session.value(f"select count(*) from {claims} where first_day > $day", day=day))


def repeated(session: Session, edition: int) -> list[Row]:
    loads = f"select count(distinct load_id) from _store.current_loads([{edition:d}], 'claims')"
    return (
        session.rows(script("queries/repeated_claims"), edition=edition)
        if session.value(loads) > 1
        else []
    )


def doubled(session: Session, edition: int, share: float, least: int) -> list[Row]:
    return session.rows(script("queries/doubled_claims"), edition=edition, share=share, least=least)


def days(session: Session, edition: int) -> Row:
    return session.rows(script("queries/claim_days"), edition=edition)[0]


def count_by_year(session: Session, edition: int) -> dict[int, float]:
    counts = f"select policy_year, sum(claims) as claims from _store.claim_rows([{edition:d}]) group by 1"
    return {row["policy_year"]: row["claims"] for row in session.rows(counts)}


def contracts_after_the_last(session: Session, edition: int) -> Row:
    """Their `share` is that of the rows or of the exposure, whichever is less."""
    (later,) = session.rows(script("queries/contracts_after_claims"), edition=edition)
    source = editions.counted_rows(session, edition)
    (book,) = session.rows(f"select sum(rows) as rows, sum(exposure) as exposure from {source}")
    return later | {"share": min(later[name] / float(book[name] or 1) for name in book)}


def differences(session: Session, edition: int) -> list[Row]:
    return session.rows(script("queries/claim_differences"), edition=edition)


def years_without(session: Session, edition: int) -> list[int]:
    return session.column(
        f"""select year from {editions.counted_rows(session, edition)}
        except select policy_year from _store.claim_rows([{edition:d}]) order by year"""
    )
