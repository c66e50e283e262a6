"""Control totals: read = loaded + skipped + rejected; and the file's own totals rows."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import polars as pl

from credcore.errors import Notice
from credcore.intake.rows import MEASURES, TOTAL_LABEL, is_subtotal, is_total

TALLY = pl.Schema(
    {"outcome": pl.String, "reason": pl.String, "year": pl.Int32, "rows": pl.Int64}
    | dict.fromkeys(MEASURES, pl.Float64)
)
NO_ROWS = pl.DataFrame([{"outcome": "loaded", "year": 0, "rows": 0}], TALLY)
_MOST_TOTALS_ROWS = 10_000


def tally_years(rows: pl.DataFrame) -> pl.DataFrame:
    years = (
        rows["year"].to_numpy().astype(np.intp)
        if "year" in rows
        else np.zeros(rows.height, np.intp)
    )
    count = np.bincount(years)
    seen = np.flatnonzero(count)
    sums = {m: np.bincount(years, rows[m].to_numpy())[seen] for m in MEASURES if m in rows}
    return _as_tally(
        pl.DataFrame({"year": seen, "rows": count[seen], **sums}).with_columns(
            outcome=pl.lit("loaded")
        )
    )


def tally_set_aside(others: pl.DataFrame) -> pl.DataFrame:
    readable = [pl.col(m).filter(pl.col(m).is_finite()).sum() for m in MEASURES if m in others]
    return _as_tally(others.group_by("outcome", "reason").agg(*readable, rows=pl.len()))


def _as_tally(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.select(
        (pl.col(name) if name in frame else pl.lit(None)).cast(dtype).alias(name)
        for name, dtype in TALLY.items()
    ).head(frame.height)


def merge_tallies(tallies: Iterable[pl.DataFrame]) -> pl.DataFrame:
    sums = (pl.when(pl.col(m).count() > 0).then(pl.col(m).sum()) for m in ("rows", *MEASURES))
    keys = "outcome", "reason", "year"
    return pl.concat([TALLY.to_frame(), *tallies]).group_by(keys).agg(sums).sort(keys)


def settle_totals(
    others: pl.DataFrame, tally: pl.DataFrame, measures: list[str], file: str, wide: bool
) -> tuple[pl.DataFrame, list[Notice]]:
    """Mark the totals rows among those set aside as skipped, and check them against the sums.

    A row is a total if it has no contract, or one called "Total", and its figures are the sums
    of the file or of its year. With such a name and no year, it is one even if they are not.
    """
    contract = pl.col("contract").fill_null("")
    year = pl.col("year") if "year" in others else pl.lit(None, pl.Int32)
    label = pl.when(contract == "").then("value").otherwise(contract)
    others = others.with_columns(
        labelled=is_total(label).fill_null(False),
        of_a_group=(is_subtotal(label) & ~label.str.contains(TOTAL_LABEL)).fill_null(False),
        at_year=year,
    ).with_row_index("position")
    maybe = (pl.col("labelled") | (contract == "")) & (pl.col("reason") != "blank")
    # There may be one of these for each contract; only their sum can be checked.
    is_group = pl.col("of_a_group") & pl.col("at_year").is_null()
    candidates = others.filter(maybe & ~is_group).tail(_MOST_TOTALS_ROWS)
    if (groups := others.filter(maybe & is_group)).height:
        added = groups.head(1).with_columns(groups.select(pl.col(measures).fill_nan(None).sum()))
        candidates = pl.concat([added, candidates])
    in_file = pl.concat(
        [
            tally.select("year", *measures, filtered=False),
            others.filter(~maybe).select(
                year.alias("year"),
                *(pl.col(m).fill_nan(None) for m in measures),
                filtered=pl.col("outcome") == "skipped",
            ),
        ]
    )
    by_year = (
        in_file.group_by("year", "filtered").agg(pl.col(measures).sum())
        if measures
        else in_file.clear()
    )
    totals = []
    notices: list[Notice] = []
    last_line = others["line"].max()
    for row in candidates.iter_rows(named=True):
        scope = by_year if row["at_year"] is None else by_year.filter(year=row["at_year"])
        stated = {m: row[m] for m in measures if row[m] is not None and np.isfinite(row[m])}
        scopes = [scope, scope.filter(~pl.col("filtered"))]
        if row["at_year"] is None and row["labelled"]:
            scopes += by_year.partition_by("year")  # such as "Total 2019"
        agrees = any(all(_agree(v, float(s[m].sum())) for m, v in stated.items()) for s in scopes)
        certain = row["labelled"] and (
            row["at_year"] is None or (wide and row["line"] == last_line)
        )
        if certain or (agrees and any(stated.values())):
            totals.append(row["position"])
            if not agrees and len(notices) < 3:
                differences = "; ".join(
                    f"{m} {v:,.2f} against {scope[m].sum():,.2f}" for m, v in stated.items()
                )
                message = (
                    f"{file}, line {row['line']}: the totals row differs from the sum of the rows "
                    f"({differences}). Check that no row is missing."
                )
                notices.append(Notice("totals_differ", message))
    skipped = pl.col("position").is_in(totals) | (maybe & is_group)
    return others.with_columns(
        outcome=pl.when(skipped).then(pl.lit("skipped")).otherwise("outcome"),
        reason=pl.when(skipped).then(pl.lit("totals")).otherwise("reason"),
    ).drop("position", "labelled", "of_a_group", "at_year"), notices


def _agree(stated: float, summed: float) -> bool:
    """To the rounding of a printed total."""
    digits = next((d for d in range(3) if round(stated, d) == stated), 3)
    rounding = min(0.5 * 10.0**-digits, 0.01 * abs(stated))
    return abs(stated - summed) <= rounding + 1e-9 * abs(summed)
