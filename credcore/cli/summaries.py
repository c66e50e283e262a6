"""The closing summaries of the jobs."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

from credcore.checks import describe_reject
from credcore.cli.terminal import Figure, money, number, paragraph, records, say, table
from credcore.errors import NOTES, counted, listed
from credcore.loading.report import IngestReport
from credcore.report.words import is_in_use

if TYPE_CHECKING:
    from credcore.review.summary import RerunSummary, Summary

_SHOWN_REJECTS = 20


def show_run(summary: Summary) -> None:
    if summary.kind == "backtest":
        say(
            "Scores on held-out years, best first; all are in the view backtests under "
            f"{summary.run_id}."
        )
        for cover, scores in [(c.cover, c.scores) for c in summary.covers] or [
            (None, summary.scores)
        ]:
            say(f"\nCover {cover}" if cover else "")
            show_scores(scores)
    elif summary.kind == "rerun":
        _show_rerun(cast("RerunSummary", summary))
    else:
        _show_pricing(summary)


def show_scores(scores: list[dict[str, Any]]) -> None:
    tweedie = ["Tweedie"] * any(score["tweedie_deviance"] is not None for score in scores)
    table(
        [
            "model",
            "deviance",
            "behind the best",
            *tweedie,
            "squared error",
            "Gini",
            "actual/expected",
        ],
        [
            [
                score["model"],
                score["deviance"],
                Figure(
                    f"{number(score['deviance_gap'])} ± {number(score['deviance_gap_se'])}"
                    if score["deviance_gap"]
                    else ""
                ),
                *[score["tweedie_deviance"]] * len(tweedie),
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
    span = f"{years[0]} to {years[-1]}"
    unit = " expected claims (cost_per_claim in [premium] makes them money)"
    say(f"{run_id}: {summary.portfolio} for {summary.rating_year}, {summary.status}\n")
    facts = [
        ["experience", span]
        if summary.covers
        else ["model", f"{summary.model} on {summary.target}, {span}"],
        [
            "contracts",
            f"{summary.contracts:,}, of which {summary.contracts_in_force:,} in force",
        ],
        ["pure premium", f"{summary.total_pure_premium:,.2f}"],
        ["total premium", f"{summary.total_premium:,.2f}{'' if summary.is_money else unit}"],
        ["warnings", str(sum(warning["code"] not in NOTES for warning in summary.warnings))],
    ]
    if adequacy := summary.adequacy:
        share = f"{adequacy.adequacy:.1%} of the technical premium"
        facts.insert(-1, ["charged now", f"{adequacy.current_premium:,.2f}, or {share}"])
    if (then := summary.last_year) and then["low"] is not None:
        interval = f"95% interval {then['low']:.0%} to {then['high']:.0%}"
        facts.insert(
            -1,
            [
                f"losses of {then['rating_year']}",
                f"{then['ratio']:.1%} of those expected ({interval})",
            ],
        )
    if summary.flow_run_id:
        facts.append(["Prefect flow run", summary.flow_run_id])
    table(["", ""], facts, indent=2)
    if summary.covers:
        say()
        table(
            ["cover", "model", "in force", "exposure", "pure premium", "premium"],
            [
                [
                    c.cover,
                    f"{c.model} on {c.target}",
                    c.contracts_in_force,
                    c.exposure,
                    money(c.pure_premium),
                    money(c.premium),
                ]
                for c in summary.covers
            ],
            indent=2,
        )
    _show_fit("", summary.parameters, summary.scores)
    for cover in summary.covers:
        _show_fit(f" of {cover.cover}", cover.parameters, cover.scores)
    if summary.status == "published":
        say(f'\nThe premiums are in {summary.warehouse}:\n  credcore sql "select * from premiums"')
    else:
        say(
            f"\nThe draft is in the view premium_history of {summary.warehouse}. To publish "
            f"it:\n  credcore publish {run_id}"
        )


def _show_fit(of_cover: str, found: dict[str, Any], scores: list[dict[str, Any]]) -> None:
    if found:
        say(f"\nParameters{of_cover}")
        rows = [[name, _parameter(v)] for name, v in found.items() if is_in_use(name, found)]
        table(["", ""], rows, indent=2)
    if scores:
        say(f"\nBacktest{of_cover}")
        show_scores(scores)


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
    if served["paused"]:
        say("It is paused in Prefect, and stays so. Nothing is priced until you resume it there.")
    say("Next runs, once it is resumed:" if served["paused"] else "Next runs:")
    records(served["next_runs"])
    say()
