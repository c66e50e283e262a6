"""The commands that only read. They import neither Prefect nor polars."""

from __future__ import annotations

import csv
import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from itertools import islice
from typing import Any

from credcore.cli import terminal
from credcore.cli.context import open_project
from credcore.report.cells import as_text
from credcore.warehouse import queries

TABLE_ROWS = 100


def runs(options: Namespace) -> None:
    with open_project(options).warehouse.read() as session:
        found = session.rows("select * exclude (config, versions) from runs")
    if options.json:
        terminal.print_json(found)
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


def sql(options: Namespace) -> None:
    with (
        open_project(options).warehouse.read() as session,
        queries.users_query(session, options.query),
    ):
        form = "json" if options.json else options.format
        most = TABLE_ROWS + 1 if form == "table" else None
        columns, rows = queries.stream(session, options.query, most)
        if form == "json":
            _print_objects(columns, rows)
        elif form == "csv":
            writer = csv.writer(sys.stdout, lineterminator="\n")
            writer.writerow(columns)
            writer.writerows([as_text(v) if isinstance(v, str) else v for v in row] for row in rows)
        else:
            terminal.table(columns, islice(rows, TABLE_ROWS))
            if next(rows, None):
                terminal.error(
                    f"These are the first {TABLE_ROWS} rows. --format csv gives them all."
                )


def _print_objects(columns: list[str], rows: Iterator[tuple[Any, ...]]) -> None:
    names = [
        name if name not in columns[:n] else f"{name}_{n + 1}" for n, name in enumerate(columns)
    ]
    opening = "["
    for row in rows:
        print(opening + json.dumps(terminal.plain(dict(zip(names, row, strict=True)))), end="")
        opening = ",\n "
    print("[]" if opening == "[" else "]")
