"""Take some rows or columns of a frame, or add some, without a query where none is needed.

`filter`, `drop` and `with_columns` each plan a query and hand it to another thread. On the few rows
of a quote, that takes far longer than the work itself.
"""

import polars as pl


def rows_where(rows: pl.DataFrame, is_kept: pl.Series) -> pl.DataFrame:
    """Return the same as `rows.filter(is_kept)`."""
    kept = is_kept.sum()
    return rows if kept == rows.height else rows.filter(is_kept) if kept else rows.clear()


def without_columns(rows: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Return the same as `rows.drop(names, strict=False)`, if that leaves any column."""
    return rows[:, [name for name in rows.columns if name not in names]]


def with_series(rows: pl.DataFrame, /, **columns: pl.Series) -> pl.DataFrame:
    """Return the same as `rows.with_columns(**columns)`, for columns of the full length."""
    rows = rows.clone()  # This shares the data, and leaves the caller's frame as it is.
    for name, column in columns.items():
        if name in rows:
            rows.replace_column(rows.get_column_index(name), column.alias(name))
        else:
            rows.insert_column(rows.width, column.alias(name))
    return rows
