"""A run summed up for its report. Every answer is of bounded size, whatever the book's."""

from __future__ import annotations

from credcore.warehouse import comparisons
from credcore.warehouse.runs import COMPONENTS, Record
from credcore.warehouse.session import Session

BANDS = 20


def _in_force(run: Record) -> str:
    return f"(from _store.premiums where run_no = {run['run_no']:d} and in_force)"


def _rejects(run: Record) -> str:
    edition = f"{run['edition_id']:d}"
    return f"""(
        select load_id, line, year, reason, amount from _store.rejects
        where load_id in (select load_id from _store.edition_loads where edition_id = {edition})
        union all
        select load_id, line, year, 'The claim has no policy-year.', amount
        from _store.claim_rows([{edition}]) where policy_year is null
    )"""


def rejects_by_year(session: Session, run: Record) -> dict[int | None, int]:
    counts = session.rows(f"select year, count(*) as rows from {_rejects(run)} group by year")
    return {row["year"]: row["rows"] for row in counts}


def rejects_by_reason(session: Session, run: Record) -> list[Record]:
    return session.rows(
        f"""
        select file, reason, count(*) as rows, min(line) as first_line, sum(amount) as amount
        from {_rejects(run)} join _store.named_loads using (load_id)
        group by file, reason order by rows desc, file, reason limit {BANDS}
        """
    )


def component_totals(session: Session, run: Record) -> dict[str, float]:
    sums = ", ".join(f"sum({name}) as {name}" for name in COMPONENTS)
    (totals,) = session.rows(f"select {sums} from {_in_force(run)}")
    return {name: total for name, total in totals.items() if total is not None}


def credibility_by_exposure(session: Session, run: Record) -> list[Record]:
    return session.rows(
        f"""
        with past as (
            select contract_key, sum(exposure) as exposure
            from _store.policy_rows([{run["edition_id"]:d}])
            where list_contains($years, year) group by contract_key
        ),
        banded as (
            select past.exposure, credibility,
                floor(percent_rank() over (order by past.exposure) * {BANDS - 1e-9}) as band
            from past join {_in_force(run)} using (contract_key) where credibility is not null
        )
        select median(exposure) as exposure, count(*) as contracts,
            quantile_cont(credibility, 0.1) as low, median(credibility) as median,
            quantile_cont(credibility, 0.9) as high
        from banded group by band order by band
        """,
        years=run["experience_years"],
    )


def against_prior(run: Record) -> str:
    """Shaped like `comparisons.paired`, for a run with none before it."""
    return f"""
        select contract_key, pure_premium * prior_rate / nullif(rate, 0) as before,
            pure_premium as after, rate / nullif(prior_rate, 0) - 1 as change
        from {_in_force(run)}
    """


def change_bands(session: Session, pairs: str) -> list[Record]:
    """Contracts by their change, in about twenty bands; the two outer ones are open."""
    low, high = session.value(f"select quantile_cont(change, [0.01, 0.99]) from ({pairs})") or (
        0,
        0,
    )
    width = next((w for w in (0.01, 0.02, 0.05, 0.1, 0.2) if high - low <= w * BANDS), 0.25)
    first = round(low / width)
    last = min(round(high / width), first + BANDS)
    return session.rows(
        f"""
        with counts as (
            select least(greatest(round(change / {width}), {first}), {last})::integer as band,
                count(*) as contracts
            from ({pairs}) where change is not null group by band
        )
        select band * {width}::double as change, coalesce(contracts, 0) as contracts
        from range({first}, {last + 1}) as bands (band) left join counts using (band) order by band
        """
    )


def changes(run: Record, before: Record | None) -> str:
    return comparisons.paired(before, run) if before else against_prior(run)


def scored_run(session: Session, run: Record) -> str | None:
    """This run if it has scores, else the latest backtest of the same data and target."""
    found: str | None = session.value(
        f"""
        select run_id from _store.runs
        where run_no in (select run_no from _store.backtests) and (
            run_no = {run["run_no"]:d}
            or (kind = 'backtest' and edition_id = {run["edition_id"]:d} and target = $target)
        )
        order by run_no = {run["run_no"]:d} desc, run_no desc limit 1
        """,
        target=run["target"],
    )
    return found


def of_run(session: Session, view: str, run_id: str) -> list[Record]:
    return session.rows(f"select * exclude (run_id) from {view} where run_id = $run", run=run_id)
