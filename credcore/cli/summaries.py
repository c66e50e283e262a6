"""The closing summaries of the jobs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from credcore.cli.terminal import Figure, number, paragraph, records, say, table
from credcore.errors import counted, listed
from credcore.loading.report import IngestReport, describe_reject
from credcore.report.words import is_in_use

if TYPE_CHECKING:
    from credcore.review.summary import RerunSummary, Summary

_SHOWN_REJECTS = 20


def show_run(summary: Summary) -> None:
    if summary.kind == "backtest":
        say(
            "Scores on held-out years, best first; all are in the view backtests under "
            f"{summary.run_id}.\n"
        )
        show_scores(summary.scores)
    elif summary.kind == "rerun":
        _show_rerun(cast("RerunSummary", summary))
    else:
        _show_pricing(summary)


def show_scores(scores: list[dict[str, Any]]) -> None:
    table(
        ["model", "deviance", "behind the best", "squared error", "Gini", "actual/expected"],
        [
            [
                score["model"],
                score["deviance"],
                Figure(
                    f"{number(score['deviance_gap'])} ± {number(score['deviance_gap_se'])}"
                    if score["deviance_gap"]
                    else ""
                ),
                score["squared_error"],
                Figure(f"{score['gini']:.3f}"),
                Figure(f"{score['actual_to_expected'] or 0:.3f}"),
            ]
            for score in scores
        ],
        indent=2,
    )


def _show_pricing(summary: Summary) -> None:
    years, run_id = summary.experience_years, summary.run_id
    unit = " expected claims (cost_per_claim in [premium] makes them money)"
    say(f"{run_id}: {summary.portfolio} for {summary.rating_year}, {summary.status}\n")
    facts = [
        ["model", f"{summary.model} on {summary.target}, {years[0]} to {years[-1]}"],
        [
            "contracts",
            f"{summary.contracts:,}, of which {summary.contracts_in_force:,} in force",
        ],
        ["pure premium", f"{summary.total_pure_premium:,.2f}"],
        ["total premium", f"{summary.total_premium:,.2f}{'' if summary.is_money else unit}"],
        ["warnings", str(sum(warning["code"] != "auto_choice" for warning in summary.warnings))],
    ]
    if summary.flow_run_id:
        facts.append(["Prefect flow run", summary.flow_run_id])
    table(["", ""], facts, indent=2)
    say("\nParameters")
    found = summary.parameters
    table(
        ["", ""],
        [[name, _parameter(v)] for name, v in found.items() if is_in_use(name, found)],
        indent=2,
    )
    if summary.scores:
        say("\nBacktest")
        show_scores(summary.scores)
    if summary.status == "published":
        say(f'\nThe premiums are in {summary.warehouse}:\n  credcore sql "select * from premiums"')
    else:
        say(
            f"\nThe draft is in the view premium_history of {summary.warehouse}. To publish "
            f"it:\n  credcore publish {run_id}"
        )


def _parameter(value: float | Mapping[str, float]) -> str:
    if isinstance(value, Mapping):
        return listed((f"{key}: {item:.4g}" for key, item in value.items()), most=5)
    return number(value)


def _show_rerun(summary: RerunSummary) -> None:
    verdict = "is identical to" if summary.identical else "DIFFERS from"
    say(f"The rerun {summary.run_id} {verdict} {summary.rerun_of}. Nothing was published.")
    for name, (then, now) in summary.versions_changed.items():
        say(f"  {name} was {then}, and is {now}.")
    records(summary.differences)
    if summary.reason:
        paragraph(summary.reason)


def show_ingest(report: IngestReport, is_check: bool) -> None:
    for file in report["files"]:
        replaces = (
            f", {'would replace' if is_check else 'replaces'} load {file['replaces']}"
            if "replaces" in file
            else ""
        )
        restores = "".join(f"; load {n} is current again" for n in file.get("restores", ()))
        say(
            f"{file['file']} ({file['kind']}, load {file['load_id']}): "
            f"{file['action']}{replaces}{restores}"
        )
        if "rows_read" not in file:
            continue
        say(
            "  read as: "
            + ", ".join(
                f"{key.replace('_', ' ')} {value}" for key, value in file["read_as"].items()
            )
        )
        reasons = listed(f"{rows:,} {reason}" for reason, rows in file["skipped"].items())
        say(
            f"  {counted(file['rows_read'], 'row')} read = {file['rows_loaded']:,} loaded + "
            f"{file['rows_skipped']:,} skipped{f' ({reasons})' if reasons else ''} + "
            f"{file['rows_rejected']:,} rejected"
        )
        for reject in file.get("rejects", [])[:_SHOWN_REJECTS]:
            say(f"    {describe_reject(reject)}")
        if len(file.get("rejects", [])) > _SHOWN_REJECTS:
            say(
                f"    and {file['rows_rejected'] - _SHOWN_REJECTS:,} more; --json lists the first "
                f"{len(file['rejects']):,}."
            )
    if report.get("years"):
        say()
        records(report["years"])
    if is_check:
        say("\nThis was a check: nothing was changed.")


def show_schedule(served: Mapping[str, Any]) -> None:
    say(
        f"Serving {served['deployment']} on {served['api_url'].removesuffix('/api')}. Stop "
        "with Ctrl-C."
    )
    if served["making_up"]:
        say(f"The run due at {served['making_up']} was missed, and is made up now.")
    say("Next runs:")
    records(served["next_runs"])
    say()
