"""The commands `credcore runs` and `credcore sql` only read, and import neither Prefect nor polars."""

import csv
import json
import math
import sys
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from typing import Any, Literal

from credcore.cli import terminal
from credcore.cli.context import OF_WAREHOUSE, Text, WarehouseOptions
from credcore.cli.interrupt import on_ctrl_c
from credcore.report.cells import as_text

TABLE_ROWS = 100


def runs(*, options: WarehouseOptions = OF_WAREHOUSE) -> None:
    """List the runs."""
    with options.reading() as (_, session):
        found = session.rows("select * exclude (config, versions) from runs")
    if options.json:
        terminal.print_json(_cell(found))
        return
    header = ["run", "portfolio", "year", "status", "model", "contracts", "total premium"]
    shown = ["run_id", "portfolio", "rating_year", "status", "model", "contracts", "total_premium"]
    rows = (
        [*(run[name] for name in shown), f"{run['started_at']:%Y-%m-%d %H:%M}", _note(run)]
        for run in found
    )
    terminal.table([*header, "started", "note"], rows)


def _note(run: dict[str, Any]) -> str:
    if run["error"] or (run["held_back"] and run["status"] == "draft"):
        note = (run["error"] or f"held back: {run['held_back']}").splitlines()[0]
        return str(note if len(note) <= 70 else f"{note[:69]}…")
    return {"rerun": f"rerun of {run['rerun_of']}", "backtest": "backtest"}.get(run["kind"], "")


def sql(
    query: Text,
    /,
    *,
    format: Literal["table", "csv", "json"] = "table",
    bom: bool = False,
    options: WarehouseOptions = OF_WAREHOUSE,
) -> None:
    """Query the warehouse, read-only.

    For example: credcore sql "select * from premiums". "show tables" lists the views.

    Args:
        format: The format table shows the first 100 rows. The formats csv and json give all rows.
        bom: Start a CSV with a byte order mark, so that Excel reads it as UTF-8.
    """
    from credcore.store import queries

    with (
        options.reading() as (_, session),
        queries.users_query(session, query),
        on_ctrl_c(session.connection.interrupt),
    ):
        form = "json" if options.json else format
        most = TABLE_ROWS + 1 if form == "table" else None
        columns, rows = queries.stream(session, query, most)
        if form == "json":
            _print_objects(queries.distinct_names(columns), rows)
        elif form == "csv":
            sys.stdout.write("\ufeff" * bom)
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerow(columns)
            writer.writerows([as_text(v) if isinstance(v, str) else v for v in row] for row in rows)
        else:
            terminal.table(columns, islice(rows, TABLE_ROWS))
            if next(rows, None):
                terminal.error(
                    f"These are the first {TABLE_ROWS} rows. --format csv gives them all."
                )


def _print_objects(names: list[str], rows: Iterator[tuple[Any, ...]]) -> None:
    opening = "["
    for row in rows:
        print(opening + json.dumps(_cell(dict(zip(names, row, strict=True)))), end="")
        opening = ",\n "
    print("[]" if opening == "[" else "]")


def _cell(value: object) -> object:
    """Convert a SQL value for JSON. A decimal becomes a number, and a date or other type becomes text."""
    if isinstance(value, dict):
        return {str(key): _cell(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_cell(item) for item in value]
    if isinstance(value, float | Decimal):
        return float(value) if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
