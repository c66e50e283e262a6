"""Commands, flags and their help. argparse, because it starts in milliseconds."""

from __future__ import annotations

import argparse
from pathlib import Path

from credcore import __version__

_ABOUT = """\
Yearly experience rating: claim files in, a premium for each contract out.

  credcore demo               see it work on 1,094 real cars
  credcore init policies.csv  write a config for your own file
  credcore reprice            load, fit, price and publish"""
_EXIT_CODES = """\
`credcore COMMAND --help` says more. Exit codes: 0 done, 2 bad input or config,
3 priced but held back by a guardrail, 1 anything else."""


def parser() -> argparse.ArgumentParser:
    layout = argparse.RawDescriptionHelpFormatter
    root = argparse.ArgumentParser(
        "credcore",
        description=_ABOUT,
        epilog=_EXIT_CODES,
        formatter_class=layout,
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"credcore {__version__}")
    commands = root.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(
        name: str, handler: str, summary: str, more: str = "", uses: str = ""
    ) -> argparse.ArgumentParser:
        new = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}. {more}",
            allow_abbrev=False,
        )
        new.set_defaults(handler=handler)
        new.add_argument(
            "--config",
            type=Path,
            default=Path("credcore.toml"),
            metavar="FILE",
            help="default: credcore.toml",
        )
        new.add_argument(
            "--json", action="store_true", help="print one JSON value, and nothing else"
        )
        if "flow" in uses:
            new.add_argument(
                "--direct", action="store_true", help="run the same steps without Prefect"
            )
        if "warehouse" in uses:
            new.add_argument(
                "--warehouse",
                type=Path,
                metavar="FILE",
                help="use this warehouse, without a config",
            )
        if "run" in uses:
            new.add_argument(
                "--run",
                help="default: the published run of the latest year, or else the latest draft",
            )
            new.add_argument("--year", type=int, help="take the run of this rating year")
        return new

    demo = command(
        "demo",
        "demo:demo",
        "write an example project and price it",
        "By default: Thyrion's 1,094 real cars, with the optimal premium beside the linear one.",
        "flow",
    )
    demo.add_argument(
        "folder",
        nargs="?",
        type=Path,
        metavar="DIR",
        help="default: credcore-demo, or credcore-fleet",
    )
    demo.add_argument(
        "--fleet",
        action="store_true",
        help="a larger simulated book, with a tariff, caps, limits and a report",
    )

    init = command(
        "init",
        "init:init",
        "write a commented config from a file's header",
        "It says what it guessed; the flags overrule a guess.",
    )
    init.add_argument("file", type=Path, metavar="FILE", help="CSV, .xlsx, Parquet or DuckDB")
    for role in ("contract", "year", "exposure", "claims", "amount"):
        init.add_argument(f"--{role}", metavar="COLUMN", help=f"the column of the {role}")
    init.add_argument("--sheet", help="the sheet of a workbook")
    init.add_argument("--table", help="the table of a DuckDB file")
    init.add_argument("--force", action="store_true", help="overwrite an existing config")

    ingest = command(
        "ingest",
        "jobs:ingest",
        "load new and changed files",
        "An unchanged file changes nothing, and earlier versions are kept.",
        "flow",
    )
    ingest.add_argument(
        "--check",
        action="store_true",
        help="show how each file reads and what would change; change nothing",
    )
    ingest.add_argument(
        "--retract",
        type=int,
        metavar="LOAD",
        help="withdraw a load; the version that it replaced stands again",
    )

    reprice = command(
        "reprice",
        "jobs:reprice",
        "the main job: ingest, fit, price and publish",
        "The premiums go to the view `premiums`.",
        "flow",
    )
    reprice.add_argument(
        "--year",
        type=int,
        help="the year to price, from the years before it; default: the last observed + 1",
    )
    reprice.add_argument("--draft", action="store_true", help="price, but do not publish")

    command(
        "backtest",
        "jobs:backtest",
        "score models on years that they did not see",
        "The scores go to the view `backtests`; no price changes.",
        "flow",
    )
    command("runs", "reading:runs", "list the runs", uses="warehouse")

    diff = command(
        "diff", "diff:diff", "show what moved between two runs, and why", uses="warehouse"
    )
    diff.add_argument("before", metavar="A", help="a run's id or number")
    diff.add_argument("after", metavar="B")
    diff.add_argument(
        "--no-split",
        action="store_true",
        help="do not refit to split the change into data, parameters and settings",
    )

    explain = command(
        "explain", "explain:explain", "explain one premium, step by step", uses="warehouse run"
    )
    explain.add_argument(
        "contract", metavar="CONTRACT", help="its id; the parts of a compound key are joined by |"
    )

    rerun = command(
        "rerun",
        "jobs:rerun",
        "replay a run from its recorded inputs",
        "It says whether the result is identical, and publishes nothing.",
        "flow warehouse",
    )
    rerun.add_argument("run_id", metavar="RUN")

    publish = command(
        "publish",
        "jobs:publish",
        "make a run the current one",
        "This approves a draft, or rolls back to an earlier run.",
        "warehouse",
    )
    publish.add_argument("run_id", metavar="RUN")
    publish.add_argument(
        "--withdraw", action="store_true", help="take it back, and leave its year without prices"
    )
    publish.add_argument("--note", help="why; kept with who and when in the view `publications`")

    sql = command(
        "sql",
        "reading:sql",
        "query the warehouse, read-only",
        'For example: credcore sql "select * from premiums". "show tables" lists the views.',
        "warehouse",
    )
    sql.add_argument("query", metavar="QUERY")
    sql.add_argument(
        "--format",
        choices=["table", "csv", "json"],
        default="table",
        help="a table shows the first 100 rows; the others, all",
    )

    export = command(
        "export",
        "writing:export",
        "write the premiums to .csv, .parquet or .xlsx",
        "A workbook also holds the exhibits of the report.",
        "warehouse run",
    )
    export.add_argument("file", type=Path, metavar="FILE")

    report = command(
        "report",
        "writing:report",
        "write a run's report as one self-contained page",
        uses="warehouse run",
    )
    report.add_argument("file", type=Path, metavar="FILE.html")

    risk = command(
        "risk",
        "risk:risk",
        "the distribution of next year's total loss",
        "The result is stored with the run.",
        "warehouse run",
    )
    risk.add_argument(
        "--levels",
        type=float,
        nargs="+",
        metavar="P",
        help="of VaR and TVaR; 0.995 is always among them",
    )
    command(
        "retention",
        "risk:retention",
        "the best quota share and excess of loss",
        "The terms are those of [reinsurance].",
        "run",
    )

    serve = command(
        "serve",
        "jobs:serve",
        "run the yearly schedule",
        "It uses the configured Prefect server, or else starts one with its UI on 127.0.0.1.",
    )
    serve.add_argument(
        "--port", type=int, default=4200, help="of the server that it starts; default: 4200"
    )
    return root
