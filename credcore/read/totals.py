"""Control totals: read = loaded + skipped + rejected; and the file's own totals rows."""

from collections.abc import Iterable, Iterator

import numpy as np
import polars as pl

from credcore.errors import Caution, listed
from credcore.panel import MEASURES
from credcore.read.rules import BARE_TOTAL, TOTAL_LABEL, is_subtotal, is_total

TALLY = pl.Schema(
    {"outcome": pl.String, "reason": pl.String, "year": pl.Int32, "rows": pl.Int64}
    | dict.fromkeys(MEASURES, pl.Float64)
)
NO_ROWS = pl.DataFrame([{"outcome": "loaded", "year": 0, "rows": 0}], TALLY)
_NOTHING = TALLY.to_frame()
_MOST_TOTALS_ROWS = 10_000


def tally_years(rows: pl.DataFrame) -> pl.DataFrame:
    if rows.is_empty():
        return _NOTHING
    years = (
        rows["year"].fill_null(0).to_numpy().astype(np.intp)
        if "year" in rows
        else np.zeros(rows.height, np.intp)
    )
    count = np.bincount(years)
    seen = np.flatnonzero(count)
    sums = {m: np.bincount(years, rows[m].to_numpy())[seen] for m in MEASURES if m in rows}
    found = {"outcome": ["loaded"] * len(seen), "year": seen, "rows": count[seen], **sums}
    return pl.DataFrame({name: found.get(name, [None] * len(seen)) for name in TALLY}, TALLY)


def tally_set_aside(others: pl.DataFrame) -> pl.DataFrame:
    if others.is_empty():
        return _NOTHING
    readable = [pl.col(m).filter(pl.col(m).is_finite()).sum() for m in MEASURES if m in others]
    sums = others.group_by("outcome", "reason").agg(*readable, rows=pl.len())
    return pl.concat([_NOTHING, sums], how="diagonal_relaxed").cast(TALLY)


def merge_tallies(tallies: Iterable[pl.DataFrame]) -> pl.DataFrame:
    tallies = [tally for tally in tallies if tally.height]
    if len(tallies) == 1 and not tallies[0]["reason"].count():  # Its years are in order.
        return tallies[0]
    sums = (pl.when(pl.col(m).count() > 0).then(pl.col(m).sum()) for m in ("rows", *MEASURES))
    keys = "outcome", "reason", "year"
    return pl.concat([_NOTHING, *tallies]).group_by(keys).agg(sums).sort(keys)


def classify_totals(
    others: pl.DataFrame, tally: pl.DataFrame, measures: list[str], file: str, wide: bool
) -> tuple[pl.DataFrame, list[Caution]]:
    """Mark the totals rows among those set aside as skipped, and check them against the sums.

    A row is a total if it has no contract, a name like "Total" or a fault, and its figures are the
    sums of the file or of its year. With such a name and no year it is one even if they are not, unless it
    could be a valid row of a contract called "Total Security".
    """
    if others.is_empty():
        return others, []
    contract = pl.col("contract").fill_null("")
    label = pl.when(contract == "").then("value").otherwise(contract).fill_null("")
    year = pl.col("year") if "year" in others else pl.lit(None, pl.Int32)
    is_last = pl.col("line") == pl.col("line").max()
    is_no_contract = (pl.col("outcome") != "loaded") | label.str.contains(BARE_TOTAL)
    is_large = _is_large_reject(tally.filter(pl.col("rows") > 2), measures)
    marked = others.with_row_index("position").with_columns(
        at_year=year,
        labelled=is_total(label),
        maybe=(is_total(label) | (contract == "") | is_large) & (pl.col("reason") != "blank"),
        certain=is_total(label) & is_no_contract & (year.is_null() | (is_last & wide)),
        of_a_group=is_subtotal(label) & ~label.str.contains(TOTAL_LABEL) & year.is_null(),
    )
    sums = _sums_by_year(tally, marked.filter(~pl.col("maybe")), measures)
    candidates = marked.filter("maybe", ~pl.col("of_a_group")).tail(_MOST_TOTALS_ROWS)
    # There may be a subtotal for each contract, and only their sum can be checked.
    if (groups := marked.filter("maybe", "of_a_group")).height:
        added = groups.select(pl.col(measures).fill_nan(None).sum())
        candidates = pl.concat([groups.head(1).with_columns(added), candidates])
    totals: list[int] = []
    notices: list[Caution] = []
    for row in candidates.iter_rows(named=True):
        stated = {m: row[m] for m in measures if row[m] is not None and np.isfinite(row[m])}
        scope = sums if row["at_year"] is None else sums.filter(year=row["at_year"])
        scopes = [scope, scope.filter(~pl.col("filtered"))]
        if row["at_year"] is None and row["labelled"]:
            scopes += sums.partition_by("year")  # such as "Total 2019"
        agrees = any(all(_agree(v, float(s[m].sum())) for m, v in stated.items()) for s in scopes)
        if row["certain"] or (agrees and any(stated.values())):
            totals += groups["position"].to_list() if row["of_a_group"] else [row["position"]]
            if not agrees and len(notices) < 3:
                notices.append(_differing(file, row["line"], stated, scope))
    skipped = pl.int_range(pl.len()).is_in(totals)
    return others.with_columns(
        outcome=pl.when(skipped).then(pl.lit("skipped")).otherwise("outcome"),
        reason=pl.when(skipped).then(pl.lit("totals")).otherwise("reason"),
    ), notices


def _is_large_reject(tally: pl.DataFrame, measures: list[str]) -> pl.Expr:
    """Whether a rejected row has as much as some year, so that it may be a total under any label."""
    sums = {m: tally[m].abs().filter(tally[m] != 0).to_list() for m in measures}
    large = (pl.col(m).fill_nan(0).abs() >= 0.99 * min(sums[m]) for m in measures if sums[m])
    return (pl.any_horizontal(pl.lit(False), *large) & (pl.col("outcome") == "rejected")).fill_null(
        False
    )


def _sums_by_year(
    tally: pl.DataFrame, set_aside: pl.DataFrame, measures: list[str]
) -> pl.DataFrame:
    """Of all rows that are no totals. A file's own total may or may not count the filtered ones."""
    figures = (pl.col(m).fill_nan(None) for m in measures)
    rows = pl.concat(
        [
            tally.select("year", *measures, filtered=False),
            set_aside.select(
                pl.col("at_year").alias("year"), *figures, filtered=pl.col("outcome") == "skipped"
            ),
        ]
    )
    return (
        rows.group_by("year", "filtered").agg(pl.col(measures).sum()) if measures else rows.clear()
    )


def _differing(file: str, line: int, stated: dict[str, float], sums: pl.DataFrame) -> Caution:
    differences = "; ".join(f"{m} {v:,.2f} against {sums[m].sum():,.2f}" for m, v in stated.items())
    return Caution(
        "totals_differ",
        f"{file}, line {line}: the totals row differs from the sum of the rows ({differences}). "
        "Check that no row is missing.",
        max(
            abs(v - float(sums[m].sum())) / max(abs(v), abs(float(sums[m].sum())), 1e-9)
            for m, v in stated.items()
        ),
    )


def totals_as_contracts(file: str, kept: pl.DataFrame) -> Iterator[Caution]:
    if kept.height:
        yield Caution(
            "total_as_contract",
            f"{file}: the rows of {listed(kept['contract'].unique(maintain_order=True))} are priced, "
            "since they were not found to be sums of the others. If they are subtotals, remove them.",
            0.1,
        )


def _agree(stated: float, summed: float) -> bool:
    """To the rounding of a printed total."""
    digits = next((d for d in range(3) if round(stated, d) == stated), 3)
    rounding = min(0.5 * 10.0**-digits, 0.01 * abs(stated))
    return abs(stated - summed) <= rounding + 1e-9 * abs(summed)
