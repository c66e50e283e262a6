"""This module prints the summary of a job when it ends."""

from collections.abc import Mapping
from typing import Any

from credcore.checks import describe_reject
from credcore.cli.terminal import draw, paragraph, records, say, table
from credcore.errors import NOTES, counted, listed
from credcore.loading.report import IngestReport
from credcore.report import adequacy_exhibits, model_exhibits, run_exhibits
from credcore.report.exhibit import of_cover
from credcore.review.summary import RerunSummary, Summary

_SHOWN_REJECTS = 20


def show_run(summary: Summary) -> None:
    if summary.kind == "backtest":
        say(f"The best model comes first. The view backtests has all scores of {summary.run_id}.")
        _show_fits(summary)
    elif isinstance(summary, RerunSummary):
        _show_rerun(summary)
    else:
        _show_pricing(summary)


def _show_pricing(summary: Summary) -> None:
    years, run_id = summary.experience_years, summary.run_id
    unit = " expected claims (set cost_per_claim in [premium] to get money)"
    say(f"{run_id}: {summary.portfolio} for {summary.rating_year}, {summary.status}\n")
    facts = {
        "model": not summary.covers and f"{summary.model} on {summary.target}",
        "experience": f"{years[0]} to {years[-1]}",
        "contracts": f"{summary.contracts:,}, of which {summary.contracts_in_force:,} in force",
        "pure premium": f"{summary.total_pure_premium:,.2f}",
        "total premium": f"{summary.total_premium:,.2f}{'' if summary.is_money else unit}",
    }
    if (then := summary.last_year) and then["low"] is not None:
        interval = f"95% interval {then['low']:.0%} to {then['high']:.0%}"
        facts[f"losses of {then['rating_year']}"] = f"{then['ratio']:.1%} of expected ({interval})"
    asked = {question.text for question in summary.questions}
    warnings = sum(w["code"] not in NOTES and w["message"] not in asked for w in summary.warnings)
    facts["questions"] = str(len(summary.questions) or "")
    facts["warnings"] = str(warnings)
    facts["referrals"] = str(summary.referrals or "")
    facts["Prefect flow run"] = summary.flow_run_id or ""
    table(["", ""], [fact for fact in facts.items() if fact[1]], indent=2)
    if summary.adequacy:
        say()
        paragraph(
            adequacy_exhibits.in_words(summary.adequacy, summary.contracts_in_force or 0), "  "
        )
    if summary.covers:
        draw(run_exhibits.covers(summary.covers))
    if not summary.questions:
        _show_fits(summary)
    if summary.status == "published":
        say(f'\nThe premiums are in {summary.warehouse}:\n  credcore sql "select * from premiums"')
    else:
        say(
            f"\nThe draft is in the view premium_history of {summary.warehouse}. To publish "
            f"it{' as it is' * bool(summary.questions)}:\n  credcore publish {run_id}"
        )


def _show_fits(summary: Summary) -> None:
    """Show the parameters and the backtest scores of the book, and then those of each cover."""
    fits = [(None, summary.parameters, summary.scores)]
    for cover, parameters, scores in [
        *fits,
        *((c.cover, c.parameters, c.scores) for c in summary.covers),
    ]:
        for exhibit in model_exhibits.parameters(parameters, most_values=5):
            draw(of_cover(cover, exhibit.only(["parameter", "value"])))
        if scores:
            draw(of_cover(cover, model_exhibits.held_out_scores(scores)))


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
                f"    Another {file['rows_rejected'] - _SHOWN_REJECTS:,} were rejected. "
                f"--json lists the first {len(file['rejects']):,}."
            )
    if report.get("years"):
        say()
        records(report["years"])
    if is_check:
        say("\nThis was only a check, so nothing was changed.")


def show_schedule(served: Mapping[str, Any]) -> None:
    say(
        f"Serving {served['deployment']} on {served['api_url'].removesuffix('/api')}. Stop "
        "with Ctrl-C."
    )
    if served["making_up"]:
        say(f"The run due at {served['making_up']} was missed, so it starts now.")
    if served["paused"]:
        say("The schedule is paused in Prefect. Nothing is priced until you resume it there.")
    say("The next runs, once it is resumed:" if served["paused"] else "The next runs:")
    records(served["next_runs"])
    say()
