"""Editions: which load stands for which year, and what is odd about those loads together."""

from __future__ import annotations

from datetime import date
from typing import Any, NamedTuple

from credcore.errors import Notice
from credcore.warehouse.loads import warning_frame
from credcore.warehouse.session import Session, current_user


class Contents(NamedTuple):
    standing: frozenset[tuple[int, int]]  # load_id, year
    counts_from_claims: bool
    amounts_from_claims: bool

    @property
    def load_ids(self) -> set[int]:
        return {load_id for load_id, _ in self.standing}


def current(session: Session, portfolio: str) -> int | None:
    latest = "select edition_id from _store.current_editions where portfolio = $portfolio"
    edition: int | None = session.value(latest, portfolio=portfolio)
    return edition


def contents(session: Session, edition: int) -> Contents:
    where = f"where edition_id = {edition:d}"
    loads = session.rows(f"select load_id, year from _store.edition_loads {where}")
    (sources,) = session.rows(
        f"select counts_from_claims, amounts_from_claims from _store.editions {where}"
    )
    return Contents(frozenset((row["load_id"], row["year"]) for row in loads), **sources)


def add(session: Session, portfolio: str, new: Contents) -> int:
    edition = session.next_id("editions", "edition_id")
    session.add(
        "editions",
        edition_id=edition,
        portfolio=portfolio,
        counts_from_claims=new.counts_from_claims,
        amounts_from_claims=new.amounts_from_claims,
        created_by=current_user(),
    )
    standing = sorted(new.standing)
    session.execute(
        "insert into _store.edition_loads select $edition, unnest($loads::int[]), "
        "unnest($years::int[])",
        edition=edition,
        loads=[load_id for load_id, _ in standing],
        years=[year for _, year in standing],
    )
    return edition


def add_warnings(session: Session, edition: int, notices: list[Notice]) -> None:
    session.add_frame("data_warnings", warning_frame(notices), edition_id=edition)


def warnings(session: Session, edition: int) -> list[Notice]:
    rows = session.rows(
        f"""
        select code, message from _store.data_warnings
        where edition_id = {edition:d}
            or load_id in (select load_id from _store.edition_loads where edition_id = {edition:d})
        order by load_id nulls last, position
        """
    )
    return [Notice(**row) for row in rows]


def rows_by_year(session: Session, edition: int) -> dict[int, int]:
    """Policy rows, from the tallies: a contract-year that two files give counts twice."""
    rows = session.rows(
        f"""
        select year, sum(rows)::bigint as rows
        from _store.standing([{edition:d}], 'policies') join _store.load_tallies using (load_id, year)
        where outcome = 'loaded' group by year order by year
        """
    )
    return {row["year"]: row["rows"] for row in rows}


def exposure_by_year(session: Session, edition: int, is_contested: bool) -> dict[int, float]:
    """From the tallies if they count no contract-year twice, so that old years are not read again."""
    tallies = f"""_store.standing([{edition:d}], 'policies')
        join _store.load_tallies using (load_id, year) where outcome = 'loaded'"""
    source = f"_store.policy_rows([{edition:d}])" if is_contested else tallies
    sums = f"select year, sum(exposure) as exposure from {source}"
    return {
        row["year"]: row["exposure"] for row in session.rows(f"{sums} group by year order by year")
    }


def totals_by_year(session: Session, edition: int) -> list[dict[str, Any]]:
    return session.rows(
        f"""
        select year, count(*) as contracts, sum(exposure) as exposure,
            sum(claims)::bigint as claims, sum(amount) as amount
        from _store.cells([{edition:d}]) group by year order by year
        """
    )


def contested(session: Session, edition: int) -> list[dict[str, Any]]:
    """Contract-years that several policy files give, by the file that stands."""
    return session.rows(
        f"""
        select file, count(*) as cells
        from _store.contested([{edition:d}]) join _store.named_loads using (load_id)
        group by file order by file
        """
    )


def claim_rejects(session: Session, edition: int) -> list[dict[str, Any]]:
    """For each claims load: what it gave, and how much of that was unreadable or has no policy."""
    return session.rows(
        f"""
        with claims as (
            select load_id, amount, policy_year is null as orphan, policy_year is null as rejected
            from _store.claim_rows([{edition:d}])
            union all
            select load_id, amount, false, true from _store.rejects
            where load_id in (select load_id from _store.standing([{edition:d}], 'claims'))
        )
        select load_id, file, count(*) as rows,
            count(*) filter (rejected) as rejected,
            count(*) filter (orphan) as orphans,
            sum(amount) filter (orphan) as orphan_amount,
            coalesce(sum(abs(amount)) filter (rejected) / nullif(sum(abs(amount)), 0), 0) as loss_share
        from claims join _store.named_loads using (load_id)
        group by load_id, file order by load_id
        """
    )


def restated_claims(session: Session, edition: int) -> dict[str, Any]:
    """Claim rows that a later one of the same id replaces; `moved` if that is another contract's."""
    (found,) = session.rows(
        f"""
        with claims as (
            select claim_id, amount, row_number() over latest > 1 as restated,
                contract_key != first(contract_key) over latest as moved
            from _store.rows_of([{edition:d}], 'claims') where claim_id is not null
            window latest as (partition by claim_id order by load_id desc, line desc)
        )
        select count(*) as rows, count(*) filter (restated) as restated,
            sum(amount) filter (restated) as amount,
            count(*) filter (moved) as moved, min(claim_id) filter (moved) as example
        from claims
        """
    )
    return found


def unearned(session: Session, edition: int) -> tuple[date, float]:
    """The day of the latest claim or else today, and the share of exposure for cover after it."""
    (found,) = session.rows(
        f"""
        with known as (
            select least(max(first_day), current_date) as day
            from _store.rows_of([{edition:d}], 'claims')
        )
        select max(day) as day,
            sum(exposure * least((last_day - day) / (last_day - first_day + 1), 1))
                filter (last_day > day + 90) / sum(exposure) as share
        from _store.policy_rows([{edition:d}]) cross join known
        """
    )
    return found["day"], found["share"] or 0


def claims_after(session: Session, edition: int, day: date) -> int:
    claims = f"_store.rows_of([{edition:d}], 'claims')"
    return int(session.value(f"select count(*) from {claims} where first_day > $day", day=day))


def repeated_claims(session: Session, edition: int) -> int:
    """Claims without an id that another file seems to hold too."""
    return int(
        session.value(
            f"""
            select coalesce(sum(repeats), 0) from (
                select count(distinct load_id) - 1 as repeats
                from _store.rows_of([{edition:d}], 'claims') where claim_id is null
                group by contract_key, year, first_day, amount
            )
            """
        )
    )


def claim_differences(session: Session, edition: int) -> list[dict[str, Any]]:
    """Contract-years whose losses in the policy file are not those of the claims files."""
    return session.rows(
        f"""
        with compared as (
            select contract_key, year, claims != policy_claims as in_count,
                abs(amount - policy_amount) > 0.011 + 1e-9 * abs(amount) as in_amount
            from _store.cells([{edition:d}])
        )
        select contract, year, count(*) over () as cells,
            count(*) filter (in_count) over () as counts, count(*) filter (in_amount) over () as amounts
        from compared join _store.contracts using (contract_key)
        where in_count or in_amount order by contract, year limit 3
        """
    )


def years_without_claims(session: Session, edition: int) -> list[int]:
    rows = session.rows(
        f"""
        select year from _store.standing([{edition:d}], 'policies')
        except select policy_year from _store.claim_rows([{edition:d}]) order by year
        """
    )
    return [row["year"] for row in rows]
