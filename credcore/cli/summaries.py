"""This module prints the summary of a job when it ends."""

import io
from collections.abc import Mapping
from contextlib import redirect_stdout
from itertools import accumulate
from typing import Any

from credcore.checks import describe_reject
from credcore.cli.terminal import columns, draw, error, paragraph, records, say, table, unsaid, warn
from credcore.errors import NOTES, counted, listed
from credcore.loading.report import IngestReport
from credcore.report import model_exhibits, run_exhibits
from credcore.report.exhibit import of_cover
from credcore.review.summary import RerunSummary, Summary

SCREEN = 24  # lines
_SHOWN_REJECTS = 20


def show_run(summary: Summary, verbose: bool = False) -> None:
    """Print the summary with its warnings. Those of a reprice come last, as far as they fit on its screen."""
    asked = [question.text for question in summary.questions]
    if summary.kind == "reprice":
        return _show_pricing(summary, unsaid(summary.warnings, asked), verbose)
    warn(summary.warnings, asked)
    if isinstance(summary, RerunSummary):
        return _show_rerun(summary)
    say(f"The best model comes first. The view backtests has all scores of {summary.run_id}.")
    return _show_fits(summary)


def _show_pricing(summary: Summary, findings: list[Mapping[str, str]], verbose: bool) -> None:
    warnings = [own for own in findings if own["code"] not in NOTES]
    with redirect_stdout(io.StringIO()) as result:
        _show_result(summary, len(warnings))
    room = 0 if summary.questions else SCREEN - result.getvalue().count("\n") - 3
    lines = accumulate(len(f"Warning: {own['message']}") // columns() + 1 for own in warnings)
    last = [own for own, needed in zip(warnings, lines, strict=True) if needed <= room]
    warn(own for own in findings if own not in last)
    if verbose:
        draw(*[run_exhibits.covers(summary.covers)] * bool(summary.covers))
        _show_fits(summary)
        say()
    print(result.getvalue(), end="", flush=True)
    if last:
        error("")
        warn(last)
    if (above := len(warnings) - len(last)) and not summary.questions:
        are = "is" if above == 1 else "are"
        said = f"{'Another ' * bool(last)}{counted(above, 'warning')}"
        error(f"{said} {are} printed above. The report lists them all.")


def _show_result(summary: Summary, warnings: int) -> None:
    years, run_id, total = summary.experience_years, summary.run_id, summary.total_premium or 0
    unit = " expected claims (cost_per_claim in [premium] gives money)"
    model = f"{summary.model} on {summary.target}"
    say(f"{run_id}: {summary.portfolio} for {summary.rating_year}, {summary.status}\n")
    facts = {
        "model": counted(len(summary.covers), "cover") if summary.covers else model,
        "experience": f"{years[0]} to {years[-1]}",
        "contracts": f"{summary.contracts:,}, of which {summary.contracts_in_force:,} in force",
        "expected claims": f"{summary.total_pure_premium:,.2f}" if summary.is_money else "",
        "total premium": f"{total:,.2f}{'' if summary.is_money else unit}",
    }
    for before in (own for own in summary.published_before if own["total_premium"]):
        change = f"{total / before['total_premium'] - 1:+z.1%}, from {before['total_premium']:,.2f}"
        facts[f"against {before['run_id']}"] = f"{change} for {before['rating_year']}"
    if (own := summary.adequacy) and own.current_premium:
        facts["against charged"] = (
            f"{own.premium / own.current_premium - 1:+z.1%}, for the same exposure and terms"
        )
        facts["adequacy"] = f"{own.adequacy:.1%} of the technical premium is charged now"
    if (then := summary.last_year) and then["low"] is not None:
        interval = f"95% interval {then['low']:.0%} to {then['high']:.0%}"
        facts[f"losses of {then['rating_year']}"] = f"{then['ratio']:.1%} of expected ({interval})"
    facts["questions"] = str(len(summary.questions) or "")
    facts["warnings"] = str(warnings)
    facts["referrals"] = str(summary.referrals or "")
    facts["Prefect flow run"] = summary.flow_run_id or ""
    table(["", ""], [fact for fact in facts.items() if fact[1]], indent=2)
    if summary.status == "published":
        say('\nTo see the premiums: credcore sql "select * from premiums"')
    else:
        say(
            f"\nTo publish the draft{' as it is' * bool(summary.questions)}: credcore publish {run_id}"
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
