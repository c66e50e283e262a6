"""Summaries for Prefect's UI, as tables."""

import re
from collections.abc import Mapping

from prefect import get_run_logger
from prefect.artifacts import create_table_artifact

from credcore.loading.report import IngestReport
from credcore.models.base import format_parameter
from credcore.review.summary import Summary
from credcore.store import comparisons, runs
from credcore.store.files import Warehouse


def post_run(summary: Summary, warehouse: Warehouse) -> None:
    _post_summary(summary)
    if summary.kind != "reprice":
        return
    with warehouse.read() as session:
        run = runs.find(session, summary.run_id)
        before = runs.published_before(session, run)
        movers = comparisons.movers(session, before, run)
    figures = {"run_id", "rating_year", "contracts_in_force", "total_pure_premium", "total_premium"}
    totals = [own.model_dump(include=figures | {"status"}) for own in (run, before) if own]
    against = before.run_id if before else "the prior rate"
    tables = {
        "totals": (
            totals,
            "This table compares the run with the one that was published before it.",
        ),
        "warnings": (summary.warnings, "Those that concern the most money come first."),
        "movers": (movers, f"The premiums that move most, against {against}."),
    }
    for name, (rows, description) in tables.items():
        create_table_artifact(
            rows, key=_key(f"{summary.portfolio}-{name}"), description=description
        )


def _post_summary(summary: Summary) -> None:
    facts = {name: v for name, v in vars(summary).items() if isinstance(v, str | int | float)}
    sections: dict[str, Mapping[str, object]] = {
        "result": {name: f"{v:,.2f}" if isinstance(v, float) else v for name, v in facts.items()},
        "parameter": {name: format_parameter(value) for name, value in summary.parameters.items()},
        "deviance": {score["model"]: f"{score['deviance']:,.6g}" for score in summary.scores},
    }
    for cover in summary.covers:
        figures = cover.model_dump(exclude={"cover", "parameters", "scores"})
        parameters = {name: format_parameter(value) for name, value in cover.parameters.items()}
        sections[f"cover {cover.cover}"] = figures | parameters
    _post(f"{summary.portfolio}-{summary.kind}", sections, summary.warnings)


def post_ingest(portfolio: str, report: IngestReport) -> None:
    shown = ("action", "load_id", "rows_loaded", "rows_skipped", "rows_rejected")
    files = {
        f["file"]: {name: v for name, v in f.items() if name in shown} for f in report["files"]
    }
    _post(f"{portfolio}-ingest", files, report["warnings"])


def _post(
    key: str, sections: Mapping[str, Mapping[str, object]], warnings: list[dict[str, str]]
) -> None:
    rows = [(title, *entry) for title, section in sections.items() for entry in section.items()]
    for warning in warnings:
        get_run_logger().warning("%s", warning["message"])
        rows.append(("warning", warning["code"], warning["message"]))
    table = [{"section": title, "name": name, "value": str(value)} for title, name, value in rows]
    create_table_artifact(table, key=_key(key))


def _key(name: str) -> str:
    return re.sub("[^a-z0-9]+", "-", f"credcore-{name}".lower())
