"""The commands that change the warehouse."""

from __future__ import annotations

import logging
import signal
from argparse import Namespace
from contextlib import suppress
from typing import Any

from credcore.cli import summaries, terminal
from credcore.cli.context import import_flows, open_project, under_prefect
from credcore.errors import InputError
from credcore.pricing import approval, jobs
from credcore.pricing.plan import Plan
from credcore.pricing.project import Project
from credcore.pricing.runner import Runner
from credcore.pricing.summary import Summary, summarise

HELD_BACK = 3

log = logging.getLogger(__name__)


def _checked_project(options: Namespace) -> Project:
    project = open_project(options)
    Plan.of(project.config)  # A typo need not wait for a server to start.
    if options.direct and project.config.compute.scheduler:
        log.info("--direct uses no cluster: the partitions run here")
    return project


def ingest(options: Namespace) -> int:
    project = _checked_project(options)
    if options.direct:
        report = jobs.load(project, Runner(), check=options.check, retract=options.retract)
    else:
        with under_prefect(project) as flows:
            report = flows.ingest(options.config, check=options.check, retract=options.retract)
    terminal.warn(report["warnings"])
    if options.json:
        terminal.print_json(report)
    else:
        summaries.show_ingest(report, options.check)
    if "refusal" in report:
        terminal.error(
            report["refusal"].partition(" Nothing was")[0] + " An ingest would load nothing."
        )
        return InputError.exit_code
    return 0


def run_reprice(options: Namespace) -> Summary:
    project = _checked_project(options)
    if options.direct:
        run_id = jobs.reprice(project, Runner(), year=options.year, draft=options.draft)
    else:
        with under_prefect(project) as flows:
            run_id = flows.reprice(options.config, year=options.year, draft=options.draft)
    return summarise(project.warehouse, run_id)


def conclude(summary: Summary, as_json: bool) -> int:
    terminal.warn(summary["warnings"])
    if as_json:
        terminal.print_json(summary)
    else:
        summaries.show_run(summary)
    return HELD_BACK if summary["held_back"] and summary["status"] == "draft" else 0


def reprice(options: Namespace) -> int:
    return conclude(run_reprice(options), options.json)


def backtest(options: Namespace) -> int:
    project = _checked_project(options)
    if options.direct:
        run_id = jobs.score(project, Runner())
    else:
        with under_prefect(project) as flows:
            run_id = flows.backtest(options.config)
    return conclude(summarise(project.warehouse, run_id), options.json)


def rerun(options: Namespace) -> int:
    project = open_project(options)
    if options.direct:
        run_id = jobs.rerun(project, Runner(), options.run_id)
    else:
        with under_prefect(project) as flows:
            run_id = flows.rerun(options.run_id, options.config, options.warehouse)
    return conclude(summarise(project.warehouse, run_id), options.json)


def publish(options: Namespace) -> None:
    warehouse = open_project(options).warehouse
    run_id = approval.publish_by_hand(warehouse, options.run_id, options.note, options.withdraw)
    summary = summarise(warehouse, run_id)
    if options.json:
        terminal.print_json(summary)
    else:
        terminal.say(
            f"{run_id} is {'no longer' if options.withdraw else 'now'} the published run of "
            f"{summary['portfolio']} for {summary['rating_year']}."
        )


def serve(options: Namespace) -> None:
    open_project(options)
    import_flows()
    from credcore.flows import schedule, server

    def announce(served: dict[str, Any]) -> None:
        (terminal.print_json if options.json else summaries.show_schedule)(served)

    server.require_reachable()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        schedule.serve(options.config, options.port, announce)
    log.info("Stopped. A run that falls due from now on is made up at the next start")
