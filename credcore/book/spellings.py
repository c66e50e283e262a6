"""Giving each level of an attribute one spelling."""

from collections.abc import Mapping, Sequence

import polars as pl

from credcore.book.tables import CATEGORY, SourceRows, Tables

_NUMBER = r"^[+-]?(\d{1,15}|\d{1,3}(,\d{3}){1,4})(\.\d+)?(e[+-]\d+)?$"
_CODE = r"^\d+(\.\d*[1-9]\d*)?$"


def folded(texts: pl.Expr) -> pl.Expr:
    """Remove the differences of case, spacing and width of letters."""
    return (
        texts.str.normalize("NFKC")
        .str.to_lowercase()
        .str.replace_all(r"\s+", " ")
        .str.strip_chars()
    )


def respellings(
    tables: Tables, attributes: Sequence[str], known: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, str]]:
    """For each attribute, map the odd spellings of its levels to their usual ones.

    The usual spelling is the `known` one, or else the one that the most policy rows have. Numbers are one
    level if they are equal, so 1e+05 is 100000. But codes such as 10.1 and 10.10 stay apart if one file
    has both, in several rows each.
    """
    text, found = folded(pl.col("level")), {}
    number = pl.when(text.str.contains(_NUMBER)).then(text.str.replace_all(",", ""))
    meaning = pl.coalesce(number.cast(pl.Float64).cast(pl.String), text)
    for name in attributes:
        levels = tables.gather(_levels, name)
        if name in known and {*levels["level"]} <= {*known[name]}:
            continue
        given = pl.DataFrame({"level": known.get(name, ())}, {"level": pl.String})
        levels = pl.concat([given, levels]).unique()
        if (twins := levels.filter(meaning.is_duplicated())).is_empty():
            continue
        counts = tables.gather(_rows_by_level, name).group_by("load_id", "level").sum()
        codes = counts.filter(text.str.contains(_CODE), pl.col("rows") > 2)
        apart = codes.filter(pl.len().over("load_id", meaning) > 1)
        twins = twins.join(apart, on="level", how="anti")
        rows = counts.group_by("level").agg(pl.sum("rows"))
        is_known = pl.col("level").is_in(given["level"].implode())
        ranked = twins.join(rows, on="level", how="left").sort(
            is_known, "rows", "level", descending=True, nulls_last=True
        )
        odd = ranked.select("level", usual=pl.first("level").over(meaning))
        found[name] = dict(odd.filter(pl.col("level") != pl.col("usual"), ~is_known).rows())
    return found


def _levels(name: str, rows: SourceRows) -> pl.DataFrame:
    return rows.profiles.select(level=pl.col(CATEGORY.format(name)).unique().drop_nulls())


def _rows_by_level(name: str, rows: SourceRows) -> pl.DataFrame:
    counts = rows.policies.group_by("load_id", pl.col("profile").cast(pl.Int32)).len("rows")
    levels = rows.profiles.select("profile", level=pl.col(CATEGORY.format(name)))
    return counts.join(levels, on="profile").drop("profile")
