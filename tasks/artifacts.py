"""Summaries for Prefect's UI."""

from __future__ import annotations

import re
from collections.abc import Iterable

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from credcore.models.base import format_parameter
from credcore.pricing.ingest import Report
from credcore.pricing.summary import Summary


def post_run(summary: Summary) -> None:
    facts = {name: value for name, value in summary.items() if isinstance(value, str | int | float)}
    parameters = ((name, format_parameter(value)) for name, value in summary["parameters"].items())
    sections = [
        f"# {_text(summary['portfolio'])}: {summary['kind']} for {summary['rating_year']}",
        _table(
            ["", ""],
            ((name, f"{v:,.2f}" if isinstance(v, float) else v) for name, v in facts.items()),
        ),
        _table(["parameter", "value"], parameters),
        _table(
            ["model", "deviance"],
            ((s["model"], f"{s['deviance']:,.6g}") for s in summary["scores"]),
        ),
    ]
    _post(f"{summary['portfolio']}-{summary['kind']}", sections, summary["warnings"])


def post_ingest(portfolio: str, report: Report) -> None:
    columns = ["file", "action", "load_id", "rows_loaded", "rows_skipped", "rows_rejected"]
    files = _table(columns, ([file.get(name, "") for name in columns] for file in report["files"]))
    _post(f"{portfolio}-ingest", [f"# {_text(portfolio)}: ingest", files], report["warnings"])


def _post(key: str, sections: list[str], warnings: list[dict[str, str]]) -> None:
    for warning in warnings:
        get_run_logger().warning("%s", warning["message"])
    sections.append(_table(["warning", ""], (warning.values() for warning in warnings)))
    key = re.sub("[^a-z0-9]+", "-", f"credcore-{key}".lower())
    create_markdown_artifact("\n\n".join(filter(None, sections)), key=key)


def _table(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = [f"| {' | '.join(map(_text, row))} |" for row in rows]
    return (
        "\n".join([f"| {' | '.join(header)} |", "|---" * len(header) + "|", *lines])
        if lines
        else ""
    )


def _text(value: object) -> str:
    """Users' text, with no meaning as Markdown or HTML."""
    return re.sub(r"[\\`*_\[\]<>|&#!~\n\r]", lambda match: f"&#{ord(match[0])};", str(value))
