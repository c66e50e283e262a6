"""These commands change the warehouse."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING, Any

from credcore.cli import terminal
from credcore.cli.context import (
    OF_WAREHOUSE,
    OPTIONS,
    Direct,
    Options,
    Text,
    WarehouseOptions,
    Whole,
    prefect_flows,
)
from credcore.cli.stopping import until_stopped
from credcore.errors import HeldBack, InputError

if TYPE_CHECKING:
    from credcore.jobs.billing import NotDelivered
    from credcore.loading.project import Project
    from credcore.loading.report import IngestReport
    from credcore.review.summary import Summary


log = logging.getLogger(__name__)


def _job(name: str, project: Project, options: Options, direct: bool, **arguments: Any) -> Any:
    """Run the job of this name: in this process if `direct` is set, and otherwise as a Prefect flow."""
    from credcore.compute.runner import Runner
    from credcore.jobs import jobs
    from credcore.plan import Plan

    if direct:
        if project.config.compute.scheduler:
            log.info(
                "--direct does not use the Dask cluster, so the partitions run on this machine"
            )
        return getattr(jobs, name)(project, Runner(), **arguments)
    if isinstance(options, WarehouseOptions):
        arguments["warehouse"] = options.warehouse
    else:
        Plan.of(project.config)  # This reports a bad config before a server is started.
    return getattr(prefect_flows(), name)(config=options.config, **arguments)


def run(name: str, options: Options, direct: bool, **arguments: Any) -> Summary:
    from credcore.review.summary import summarise

    project = options.recovered_project()
    return summarise(project.warehouse, _job(name, project, options, direct, **arguments))


def conclude(summary: Summary, as_json: bool, verbose: bool = False) -> int:
    """Print the summary of a run and its warnings, and return the exit code."""
    from credcore.cli import questions, summaries

    if as_json:
        terminal.warn(summary.warnings, [question.text for question in summary.questions])
        terminal.print_json(summary)
    else:
        summaries.show_run(summary, verbose)
    questions.show_all(summary.questions)
    if summary.questions:
        terminal.error("\nNothing was published.")
    return HeldBack.exit_code if summary.held_back and summary.status == "draft" else 0


def _undelivered(error: NotDelivered, options: Options) -> int:
    """Report a failed delivery. The prices are still published, so show their summary too."""
    from credcore.cli import summaries
    from credcore.review.summary import summarise

    summary = summarise(options.project().warehouse, error.run_id or "")
    if options.json:
        terminal.warn(summary.warnings)
        terminal.print_json(summary.model_dump() | {"error": str(error)})
    else:
        summaries.show_run(summary)
    terminal.error(str(error))
    return error.exit_code


def ingest(
    *,
    check: bool = False,
    retract: Whole | None = None,
    direct: Direct = False,
    options: Options = OPTIONS,
) -> int:
    """Load new and changed files.

    A file that has not changed is skipped. Earlier versions of a file are kept.

    Args:
        check: Show how each file is read and what would change, without storing anything.
        retract: Withdraw the load with this number. The load that it replaced is current again.
    """
    from credcore.cli import summaries

    project = options.project() if check else options.recovered_project()
    report: IngestReport = _job("ingest", project, options, direct, check=check, retract=retract)
    terminal.warn(report["warnings"])
    if options.json:
        terminal.print_json(report)
    else:
        summaries.show_ingest(report, check)
    if "refusal" in report:
        terminal.error(f"{report['refusal']} A reprice would be refused.")
        return InputError.exit_code
    return 0


def reprice(
    *,
    year: Whole | None = None,
    draft: bool = False,
    verbose: bool = False,
    direct: Direct = False,
    options: Options = OPTIONS,
) -> int:
    """Load the files, fit the model, price the book and publish the premiums.

    Args:
        year: The year to price, from the years before it. The default is the year after the last one
            with data.
        draft: Price, but do not publish.
        verbose: Also show the covers, the parameters and any backtest.
    """
    from credcore.jobs.alerts import alerting
    from credcore.jobs.billing import NotDelivered

    with alerting(options.config, "a reprice"):
        try:
            summary = run("reprice", options, direct, year=year, draft=draft)
        except NotDelivered as error:
            return _undelivered(error, options)
    return conclude(summary, options.json, verbose)


def backtest(*, direct: Direct = False, options: Options = OPTIONS) -> int:
    """Score models on years that they did not see. No price changes."""
    return conclude(run("backtest", options, direct), options.json)


def rerun(
    run_id: str,
    /,
    *,
    note: Text | None = None,
    direct: Direct = False,
    options: WarehouseOptions = OF_WAREHOUSE,
) -> int:
    """Replay a run from its recorded inputs, and say whether the result is identical.

    Args:
        note: Give a reason, which is stored in the view runs.
    """
    return conclude(run("rerun", options, direct, run=run_id, note=note), options.json)


def publish(
    run_id: str,
    /,
    *,
    withdraw: bool = False,
    note: Text | None = None,
    options: WarehouseOptions = OF_WAREHOUSE,
) -> None:
    """Publish a run, to approve a draft or to go back to an earlier run.

    If [publish] names a table, the run's premiums are delivered to it.

    Args:
        run_id: The run's id or number.
        withdraw: Withdraw the run, which leaves its year without published prices.
        note: Give a reason, which is stored with your name and the time in the view publications.
    """
    from credcore.compute.runner import Runner
    from credcore.jobs.decision import decide
    from credcore.review.summary import summarise

    project = options.recovered_project()
    summary = summarise(project.warehouse, decide(project, Runner(), run_id, withdraw, note))
    if options.json:
        terminal.print_json(summary)
    else:
        terminal.say(
            f"{summary.run_id} is {'no longer' if withdraw else 'now'} the published run of "
            f"{summary.portfolio} for {summary.rating_year}."
        )


def serve(*, port: Whole = 4200, options: Options = OPTIONS) -> None:
    """Run the yearly schedule.

    It uses the configured Prefect server, or else starts one with its UI on 127.0.0.1.

    Args:
        port: The port of the server that it starts. The default is 4200.
    """
    from credcore.cli import summaries

    options.recovered_project()
    last_words = "The next start makes up any run that was interrupted or missed"
    prefect_flows(serving=True)
    with until_stopped(last_words) as pause:
        from credcore.flows import serving

        announce = terminal.print_json if options.json else summaries.show_schedule
        serving.serve(options.config, port, announce, pause)
