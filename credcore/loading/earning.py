"""An edition's policy rows, earned and netted once, and its claims placed among them."""

import json
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import polars as pl

from credcore.book.covering import place_claims
from credcore.book.doubts import Doubts, doubtful_rows
from credcore.book.earning import Calendar, Earned, earn, period_of
from credcore.book.terms import LONG_TERM
from credcore.compute.threads import in_parallel
from credcore.config import Config
from credcore.errors import InputError
from credcore.read import limits
from credcore.store import earned, editions
from credcore.store.session import Session

ROWS_AT_ONCE = 500_000
_BYTES_PER_ROW = 200
_TERMS = {
    "start",
    "unit",
    "valued",
    "exposure_basis",
    "premium_basis",
    "valuation_date",
    "year_starts",
}


class EarnedCover(NamedTuple):
    name: str | None
    earned: Earned
    places: pl.DataFrame
    doubts: dict[str, pl.DataFrame]


def terms_of(session: Session, config: Config, load_ids: list[int]) -> str | None:
    """The settings by which these loads are earned, or None if their rows count as they came."""
    policies = config.policies
    terms = policies.model_dump(mode="json", include=_TERMS, exclude_none=True)
    shape = {
        "exposure_unit": policies.exposure_unit in ("days", "months") and policies.exposure_unit,
        "covers": config.has_covers,
        "one_period": not policies.has_years,
        "one_risk": not policies.contract,
        "periods": "dates" in editions.year_forms(session, load_ids).get("policies", ()),
        "cancellations": earned.has_cancellations(session, load_ids),
    }
    terms |= {name: value for name, value in shape.items() if value}
    is_plain = not (policies.start or policies.unit or policies.valued or any(shape.values()))
    return None if is_plain else json.dumps(terms, sort_keys=True)


def earn_edition(session: Session, edition: int, config: Config, budget: float) -> Doubts:
    """Work through the book a piece at a time. `budget` is the bytes that a piece may take."""
    policies, doubts, has_units = config.policies, Doubts(), bool(config.policies.unit)
    if (last_year := earned.last_year(session, edition)) is None:
        return doubts
    if policies.start:
        calendar = Calendar(last_year, None, earned.has_yearly_rows(session, edition, LONG_TERM))
    else:
        # A book has one as-of day or none, so all its covers must renew in the same way.
        has_volumes = config.maps("exposure") or config.maps("ratio")
        counts_things = policies.exposure_basis == "in-force" or not has_volumes
        period = period_of(earned.gaps(session, edition))
        calendar = Calendar(last_year, period, counts_things=counts_things)
    earned.add_calendar(session, edition, calendar._asdict())
    pieces = earned.policies(
        session,
        edition,
        has_units,
        ["valued"] * bool(policies.valued) + ["charged"] * config.has_premiums,
        int(min(ROWS_AT_ONCE, budget / _BYTES_PER_ROW + 1)),
    )
    work = partial(earn_covers, config, calendar, earned.claims(session, edition, has_units))
    for covers in in_parallel(lambda rows: list(work(rows)), pieces):
        for name, (rows, rejects, _), places, _ in covers:
            earned.add_rows(session, edition, name, rows, rejects, places)
        add_doubts(doubts, covers)
        replaced = pl.concat(cover.earned.replaced for cover in covers).unique()
        doubts.replaced.update(dict(replaced["load_id"].value_counts().rows()))
    return doubts


def add_doubts(doubts: Doubts, covers: list[EarnedCover]) -> None:
    for kind in {kind for cover in covers for kind in cover.doubts}:
        lines = [cover.doubts[kind] for cover in covers if kind in cover.doubts]
        doubts.add(kind, pl.concat(lines).unique() if lines[1:] else lines[0])
    doubts.all_rows += sum(cover.earned.rows.height for cover in covers)


def earn_covers(
    config: Config, calendar: Calendar, claims: pl.DataFrame, piece: pl.DataFrame
) -> Iterator[EarnedCover]:
    """`piece` has the rows of whole contracts, and `claims` are in order of theirs."""
    policies, keys, names = config.policies, piece["contract_key"], piece["cover"].unique().sort()
    if config.shares_premium:
        held = pl.col("exposure").ne_missing(0).sum().over("load_id", "line", "year")
        piece = piece.with_columns(pl.col("charged") / held.clip(lower_bound=1))
    if len(names) > limits.COVERS:
        raise InputError(
            f'[policies] cover is "{policies.cover}", which has over {limits.COVERS} values. Each '
            "cover is fitted as a book of its own: map a column that names few."
        )
    first, last = claims["contract_key"].search_sorted(pl.Series([keys.min(), (keys + 1).max()]))
    claims = claims[first:last]
    for name in names:
        is_own = pl.col("cover").eq_missing(name)
        rows = (piece.filter(is_own) if len(names) > 1 else piece).drop("cover")
        rows = rows.drop(c for c in ("claims", "amount", "profile") if not rows[c].count())
        found = earn(rows, policies, calendar)
        found = found._replace(rows=found.rows.with_row_index("position"))
        places = place_claims(found.rows, claims.filter(is_own), bool(policies.start))
        yield EarnedCover(name, found, places, doubtful_rows(found.rows, policies, calendar))
