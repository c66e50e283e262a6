"""What the report of a run holds, in order."""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from credcore.errors import Notice, counted, listed
from credcore.nested import flattened
from credcore.report import model_exhibits, risk_exhibits
from credcore.report.exhibit import Chart, Column, Exhibit, rows_of
from credcore.report.words import STEPS
from credcore.review.summary import cover_summaries
from credcore.warehouse import comparisons, editions, figures, runs
from credcore.warehouse.files import Warehouse
from credcore.warehouse.runs import PricedRun, RunCover
from credcore.warehouse.session import Session

MOST_ROWS = 60


class Report(NamedTuple):
    title: str
    subtitle: str
    headlines: list[tuple[str, str]]
    warnings: list[Notice]
    sections: dict[str, list[Exhibit]]


def gather(warehouse: Warehouse, run: PricedRun) -> Report:
    with warehouse.read() as session:
        before = runs.year_before(session, run)
        before = before if before and before.is_money == run.is_money else None
        warnings, covers = runs.warnings(session, run), runs.covers(session, run)

        def of_each(
            exhibits: Callable[[Session, PricedRun, RunCover], Iterable[Exhibit]],
        ) -> list[Exhibit]:
            return [
                replace(exhibit, title=f"{cover.cover}: {exhibit.title}")
                if cover.cover
                else exhibit
                for cover in covers
                for exhibit in exhibits(session, run, cover)
            ]

        sections = {
            "Result": [_components(session, run), _covers(session, run)],
            "Data": [*of_each(_experience), _rejects(session, run)],
            "Model": of_each(model_exhibits.model),
            "Changes": [*_changes(session, run, before)],
            "Backtest": of_each(model_exhibits.backtest),
            "Pairs of years": of_each(model_exhibits.pairs),
            "Risk": [*risk_exhibits.total_loss(session, run), *risk_exhibits.covers(session, run)],
            "Lineage": [*_lineage(session, run)],
        }
    unit, decimals = ("", 0) if run.is_money else (", in expected claims", 2)
    headlines = [
        (f"Total premium{unit}", f"{run.total_premium:,.{decimals}f}"),
        ("Pure premium", f"{run.total_pure_premium:,.{decimals}f}"),
        ("Contracts in force", f"{run.contracts_in_force:,}"),
    ]
    if before and before.total_premium:
        change = run.total_premium / before.total_premium - 1
        headlines.insert(1, (f"Against {before.rating_year}", f"{change:+.1%}"))
    years, how = run.experience_years, f"The model {run.model} on {run.target}"
    how = f"{counted(len(covers), 'cover')}, each rated alone" if covers[0].cover else how
    return Report(
        f"{run.portfolio}: premiums for {run.rating_year}",
        f"{run.run_id}, {run.status}. {how}, from the experience of {years[0]} to {years[-1]}.",
        headlines,
        [notice for notice in warnings if notice.code != "auto_choice"],
        {
            title: filled
            for title, exhibits in sections.items()
            if (filled := [exhibit for exhibit in exhibits if exhibit.rows])
        },
    )


def _components(session: Session, run: PricedRun) -> Exhibit:
    total = run.total_premium
    steps = [(STEPS[name], value) for name, value in figures.component_totals(session, run).items()]
    return Exhibit(
        "From expected claims to the premium",
        "Totals over the contracts in force.",
        [Column("step", "text"), Column("amount", "money"), Column("share", "percent")],
        [
            [name, value, value / total if total else None]
            for name, value in (*steps, ("premium", total))
        ],
    )


def _covers(session: Session, run: PricedRun) -> Exhibit:
    names = "cover model target contracts_in_force exposure pure_premium premium"
    texts = [Column(title, "text") for title in names.split()[:3]]
    return Exhibit(
        "Covers",
        "Over the contracts in force. Each contract's premium is shared by pure premium.",
        [
            *texts,
            Column("contracts", "whole"),
            Column("exposure"),
            Column("pure premium", "money"),
            Column("premium", "money"),
        ],
        rows_of(map(vars, cover_summaries(session, run)), names),
    )


def _experience(session: Session, run: PricedRun, cover: RunCover) -> Iterator[Exhibit]:
    rejects = figures.rejects_by_year(session, run)
    years = editions.totals_by_year(session, run.edition_id, cover.cover)
    loss = "claims" if cover.target.startswith("frequency") else "amount"
    rows = [
        [
            *year.values(),
            year[loss] / year["exposure"],
            rejects.pop(year["year"], 0),
            "yes" if year["year"] in cover.experience_years else "no",
        ]
        for year in years
    ]
    columns = [Column("year", "year"), Column("contracts", "whole"), Column("exposure")]
    columns += [
        Column("claims", "whole"),
        Column("amount", "whole"),
        Column(f"{loss} per exposure"),
    ]
    yield Exhibit(
        "Experience by year",
        "As loaded, before development, trend and caps."
        + (
            f" {sum(rejects.values()):,} more rejected rows have none of these years."
            if rejects
            else ""
        ),
        [
            *columns,
            Column("rejected rows" + ", all covers" * bool(cover.cover), "whole"),
            Column("used", "text"),
        ],
        rows,
        Chart("bar", [5], f"{loss} per unit of exposure"),
    )


def _rejects(session: Session, run: PricedRun) -> Exhibit:
    return Exhibit(
        "Rejected rows",
        "The view rejected_rows has each of them.",
        [
            Column("file", "text"),
            Column("reason", "text"),
            Column("rows", "whole"),
            Column("first line", "year"),
            Column("amount", "money"),
        ],
        rows_of(figures.rejects_by_reason(session, run), "file reason rows first_line amount"),
    )


def _changes(session: Session, run: PricedRun, before: PricedRun | None) -> Iterator[Exhibit]:
    against = f"{before.rating_year} ({before.run_id})" if before else "the prior rate"
    yield Exhibit(
        "Spread of rate changes",
        f"The {'premium per unit of exposure' if before else 'rate'} against {against}. The outer "
        "bars hold all beyond them."
        + ("" if before else " No run is published for the year before."),
        [Column("change", "change"), Column("contracts", "whole")],
        rows_of(figures.change_bands(session, before, run), "change contracts"),
        Chart("bar", [1], "contracts"),
        chart_only=True,
    )
    style: Column = Column("", "money" if run.is_money else "number")
    titles = ["before", "now"] if before else ["at the prior rate", "pure premium"]
    yield Exhibit(
        "Largest movers",
        f"Against {against}. `credcore explain CONTRACT` tells why each moved.",
        [
            Column("contract", "text"),
            *(style._replace(title=t) for t in (*titles, "difference")),
            Column("per unit of exposure", "change"),
        ],
        rows_of(
            comparisons.movers(session, before, run), "contract before after difference change"
        ),
    )


def _lineage(session: Session, run: PricedRun) -> Iterator[Exhibit]:
    files = figures.of_run(session, "lineage", run.run_id)
    note = f"`credcore rerun {run.run_id}` replays the run from the warehouse's copies of these."
    if len(files) > MOST_ROWS:
        note += f" The latest {MOST_ROWS} are shown; the view lineage has all."
    yield Exhibit(
        "Files",
        note,
        [Column("load", "year"), *(Column(title, "text") for title in ("kind", "file", "SHA-256"))],
        rows_of(files[-MOST_ROWS:], "load_id kind file sha256"),
    )
    facts = {
        "started": f"{run.started_at:%Y-%m-%d %H:%M %Z} by {run.started_by}",
        "Prefect flow run": run.flow_run_id,
        "hash of the inputs": run.input_hash,
        "hash of the result": run.result_hash,
        "versions": listed(map(" ".join, run.versions.items())),
    }
    text = [Column("name", "text"), Column("value", "text")]
    yield Exhibit("The run", "", text, [[name, value] for name, value in facts.items() if value])
    settings = flattened(json.loads(run.config))
    yield Exhibit(
        "Settings",
        "As the run froze them; those that are empty, 0 or false are left out.",
        text,
        [
            [name, json.dumps(value, ensure_ascii=False)]
            for name, value in settings.items()
            if value
        ],
    )
