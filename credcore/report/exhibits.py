"""What the report of a run holds, in order."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence

from credcore.errors import counted, listed
from credcore.nested import flattened
from credcore.report import adequacy_exhibits, model_exhibits, risk_exhibits
from credcore.report.by_attribute import by_attribute
from credcore.report.decision import Decision
from credcore.report.exhibit import Chart, Column, Exhibit, Report, of_cover, per_unit, rows_of
from credcore.report.words import STEPS
from credcore.review.summary import cover_summaries
from credcore.store import comparisons, editions, figures, monitoring, runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

MOST_ROWS = 60


def gather(warehouse: Warehouse, run: PricedRun, by: Sequence[str] = ()) -> Report:
    """`by` names the attributes of the exhibits; by default they are the prior's."""
    with warehouse.read() as session:
        before = runs.year_before(session, run)
        before = before if before and before.is_money == run.is_money else None
        warnings, covers = runs.warnings(session, run), runs.covers(session, run)
        adequacy, outcome = figures.adequacy(session, run), monitoring.found_by(session, run)
        renewal = comparisons.renewal(session, before, run) if before else None

        def of_each(
            exhibits: Callable[[Session, PricedRun, RunCover], Iterable[Exhibit]],
        ) -> list[Exhibit]:
            return [
                of_cover(cover.cover, exhibit)
                for cover in covers
                for exhibit in exhibits(session, run, cover)
            ]

        sections = {
            "Result": [_components(session, run), _covers(session, run)],
            "Adequacy": [*adequacy_exhibits.by_contract(session, run)] if adequacy else [],
            "Changes": [*_changes(session, run, before)],
            "Last year": [],
            "Rating factors": [],
            "Data": [*of_each(_experience), _rejects(session, run)],
            "Model": of_each(model_exhibits.model),
            "Backtest": of_each(model_exhibits.backtest),
            "Pairs of years": of_each(model_exhibits.pairs),
            "Risk": [*risk_exhibits.total_loss(session, run), *risk_exhibits.covers(session, run)],
            "Lineage": [*_lineage(session, run)],
        }
    for title, exhibit in by_attribute(warehouse, run, by, bool(adequacy), outcome):
        sections[title].append(exhibit)
    years, how = run.experience_years, f"The model {run.model} on {run.target}"
    how = f"{counted(len(covers), 'cover')}, each rated alone" if covers[0].cover else how
    decision = Decision(run, before, renewal, adequacy, outcome)
    return Report(
        f"{run.portfolio}: premiums for {run.rating_year}",
        f"{run.run_id}, {run.status}. {how}, from the experience of {years[0]} to {years[-1]}.",
        list(decision.headlines()),
        list(decision.findings()),
        [notice.message for notice in warnings if notice.code != "auto_choice"],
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
        totals=[len(steps)],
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
    per = per_unit(sum(year[loss] for year in years) / sum(year["exposure"] for year in years))
    rate = f"{'claims' if loss == 'claims' else 'cost'} per {f'{per:,}' if per > 1 else 'unit'} of exposure"
    rows = [
        [
            *year.values(),
            per * year[loss] / year["exposure"],
            rejects.pop(year["year"], 0),
            "yes" if year["year"] in cover.experience_years else "no",
        ]
        for year in years
    ]
    columns = [Column("year", "year"), Column("contracts", "whole"), Column("exposure")]
    columns += [
        Column("claims", "whole"),
        Column("amount", "whole"),
        Column(rate),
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
        Chart("bar", [5], rate),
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
