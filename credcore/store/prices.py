"""Reading the prices that earlier runs gave, and the overrides that an edition has."""

import polars as pl

from credcore.rating.expiring import Published
from credcore.store.runs import PricedRun
from credcore.store.session import Session, quoted, script


def _of_cover(cover: str | None) -> str:
    return "true" if cover is None else f"cover = {quoted(cover)}"


def overrides(session: Session, edition: int, last_year: PricedRun | None = None) -> pl.DataFrame:
    before = last_year and last_year.edition_id
    return session.frame(script("queries/overrides"), edition=edition, before=before)


def credits(session: Session, run_no: int) -> pl.DataFrame:
    """Return the factor that undoes each credit of a run."""
    own = f"from _store.premiums where run_no = {run_no:d} and credit != 0 and premium > 0"
    undo = "1 - credit / (premium - coalesce(rounding, 0))"
    return session.frame(f"select contract_key, {undo} as undo {own}")


def last_rates(session: Session, run_no: int, cover: str | None) -> Published:
    def rows(columns: str, table: str) -> pl.DataFrame:
        own = f"where run_no = {run_no:d} and {_of_cover(cover)}"
        return session.frame(f"select {columns} from _store.{table} {own} order by all")

    rate = "premium / nullif(exposure, 0) as last_rate"
    units, terms = (
        rows(f"contract_key, unit_key, {rate}", "unit_premiums"),
        priced_terms(session, run_no, cover),
    )
    return Published(
        rows(f"contract_key, {rate}", "cover_prices"), units if units.height else None, terms
    )


def priced_terms(session: Session, run_no: int, cover: str | None) -> pl.DataFrame | None:
    own = f"from _store.priced_terms where run_no = {run_no:d} and {_of_cover(cover)}"
    terms = session.frame(f"select * exclude (run_no, cover) {own} order by all")
    return terms if terms.height else None


def cover_prices(session: Session, run_no: int) -> pl.DataFrame:
    """Return the prices of each cover of the contracts in force."""
    own = f"where run_no = {run_no:d}"
    return session.frame(
        f"""select contract_key, cover, exposure, prior_rate, rate, rate_se, pure_premium
        from (from _store.cover_prices {own})
        semi join (from _store.premiums {own} and in_force) using (contract_key) order by all"""
    )


def premiums_in_force(session: Session, run_no: int, key: int | None = None) -> pl.DataFrame:
    return session.frame(script("queries/premiums_in_force"), run=run_no, key=key)


def rates(session: Session, run_no: int, cover: str | None) -> pl.DataFrame:
    own = f"where run_no = {run_no:d} and {_of_cover(cover)}"
    return session.frame(
        f"""select contract_key, rate, prior_rate, rate_se, credibility, severity
        from (from _store.cover_prices {own})
        left join (select contract_key, severity from _store.severities {own}) using (contract_key)"""
    )
