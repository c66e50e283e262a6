"""This module builds the report of a run, with the exhibits on its totals, data, changes and lineage."""

import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from credcore.errors import NOTES, Finding, counted, listed, require_cover
from credcore.nested import flattened
from credcore.rating.overrides import in_effect
from credcore.report import (
    adequacy_exhibits,
    level_exhibits,
    model_exhibits,
    outcome_exhibits,
    risk_exhibits,
    run_exhibits,
    steps,
    terms_exhibits,
)
from credcore.report.by_attribute import by_attribute
from credcore.report.decision import Decision
from credcore.report.exhibit import (
    Chart,
    Column,
    Exhibit,
    Figure,
    Report,
    from_columns,
    from_records,
    of_cover,
    per_unit,
    premium_style,
    with_rows,
)
from credcore.review.bridge import since_last_year
from credcore.review.summary import CoverSummary, cover_summaries
from credcore.store import comparisons, editions, figures, monitoring, prices, runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session, script

MOST_ROWS = 60
MOST_COVERS = 4  # A page has the exhibits of this many covers.


def gather(
    warehouse: Warehouse,
    run: PricedRun,
    by: Sequence[str] = (),
    named: Sequence[str] | None = None,
    currency: str | None = None,
) -> Report:
    """Build the report of a run. `by` names the attributes to split by, in place of the tariff's.

    Only the covers that are `named` get exhibits of their own: the largest if it is empty, and all if None.
    """
    bridge = since_last_year(warehouse, run)
    with warehouse.read() as session:
        before = bridge.before if bridge else None
        warnings, summaries = runs.warnings(session, run), cover_summaries(session, run)
        covers = _in_detail(summaries, named) or runs.covers(session, run)
        adequacy, outcome = figures.adequacy(session, run), monitoring.found_by(session, run)
        components = figures.component_totals(session, run)
        decision = Decision(run, bridge, components, adequacy, outcome, currency)
        build_up, change = steps.as_waterfall(decision.build_up()), decision.change()
        change = change and replace(steps.as_waterfall(change), note=bridge.note if bridge else "")

        def for_each_cover(
            exhibits: Callable[[Session, PricedRun, RunCover], Iterable[Exhibit]],
        ) -> list[Exhibit]:
            return [
                of_cover(cover.cover, exhibit)
                for cover in covers
                for exhibit in exhibits(session, run, cover)
            ]

        levels, curve, retention = (
            figures.of_run(session, view, run.run_id)
            for view in ("risk", "risk_curve", "retention")
        )
        sections = {
            "Result": [
                *filter(None, [change and steps.explained(change), build_up]),
                replace(run_exhibits.covers(summaries), remarks=_left_out(summaries, covers)),
                _overrides(session, run),
            ],
            "Adequacy": [*adequacy_exhibits.by_contract(session, run)] if adequacy else [],
            "Changes": [*_changes(session, run, before)],
            "Last year": [*outcome_exhibits.overall(outcome)] if outcome else [],
            "Rating factors": [],
            "Data": [_notes(warnings), *for_each_cover(_experience), _rejects(session, run)],
            "Development and trend": for_each_cover(level_exhibits.level),
            "Deductibles and policy limits": for_each_cover(terms_exhibits.terms),
            "Model": for_each_cover(model_exhibits.model),
            "Backtest": for_each_cover(model_exhibits.backtest),
            "Pairs of years": for_each_cover(model_exhibits.pairs),
            "Risk": [
                *risk_exhibits.total_loss(run.rating_year, levels, curve),
                risk_exhibits.reinsurance(retention),
            ],
            "Lineage": [*_lineage(session, run, covers)],
        }
    for title, exhibit in by_attribute(
        warehouse, run, by, bool(adequacy), outcome, [c.cover for c in covers]
    ):
        sections[title].append(exhibit)
    years = run.experience_years
    how = f"The model {run.model} forecasts {run.target}"
    if covers[0].cover:
        how = f"The run rates {counted(len(summaries), 'cover')}"
    return Report(
        f"{run.portfolio}: premiums for {run.rating_year}",
        f"This is {run.run_id} ({run.status}). {how} from the experience of {years[0]} to {years[-1]}.",
        list(decision.headlines()),
        list(decision.paragraphs()),
        [notice.message for notice in warnings if notice.code not in NOTES],
        with_rows(sections),
        opening=change or build_up,
    )


def _notes(findings: Iterable[Finding]) -> Exhibit:
    rows = [[own.message] for own in findings if own.code in NOTES and own.code != "auto_choice"]
    return Exhibit("How the data was read", "", [Column("", "text")], rows[:MOST_ROWS])


def _in_detail(covers: list[CoverSummary], named: Sequence[str] | None) -> list[RunCover]:
    for name in named or ():
        require_cover(name, (own.cover for own in covers))
    largest = [own.cover for own in sorted(covers, key=lambda own: -own.premium)[:MOST_COVERS]]
    return [own for own in covers if named is None or own.cover in (named or largest)]


def _left_out(covers: Sequence[RunCover], shown: Sequence[RunCover]) -> list[str]:
    remark = (
        f"Of the {len(covers)} covers, these are shown in detail: {listed(own.cover for own in shown)}. "
        "Choose others with --cover. The workbook has all."
    )
    return [remark] * (len(shown) < len(covers))


def _overrides(session: Session, run: PricedRun) -> Exhibit:
    stated = in_effect(prices.overrides(session, run.edition_id), run.rating_year)
    applied = session.frame(
        script("queries/overrides_applied"), run=run.run_no, keys=stated["contract_key"].to_list()
    )
    rows = stated.join(applied, on="contract_key", maintain_order="left")
    style = premium_style(run.is_money)
    columns = {
        "contract": Column("contract", "text"),
        "credit": Column("credit", "percent"),
        **{name: Column(name, style) for name in ("before", "effect", "after")},
        "by": Column("by", "text"),
        "expires": Column("expires", "year"),
        "reason": Column("reason", "text"),
    }
    note = f"Together they move the total by {rows['effect'].sum():+,.2f}."
    return from_columns(
        "Credits and overrides", note, {c: rows[name].to_list() for name, c in columns.items()}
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
    note = "These figures are as loaded, before development, trend and caps."
    if rejects:
        note += f" Another {counted(sum(rejects.values()), 'rejected row')} fell in none of these years."
    columns = [
        Column("year", "year"),
        Column("contracts", "whole"),
        Column("exposure"),
        Column("claims", "whole"),
        Column("amount", "whole"),
        Column(rate),
        Column("rejected rows" + ", all covers" * bool(cover.cover), "whole"),
        Column("used", "text"),
    ]
    yield Exhibit("Experience by year", note, columns, rows, Chart("bar", [5], rate))


def _rejects(session: Session, run: PricedRun) -> Exhibit:
    return from_records(
        "Rejected rows",
        "The view `rejected_rows` lists each row.",
        figures.rejects_by_reason(session, run),
        {
            "file": Column("file", "text"),
            "reason": Column("reason", "text"),
            "rows": Column("rows", "whole"),
            "first_line": Column("first line", "year"),
            "amount": Column("amount", "money"),
        },
    )


def _changes(session: Session, run: PricedRun, before: PricedRun | None) -> Iterator[Exhibit]:
    note = "No run is published for the year before, so each rate is compared with its prior rate."
    if before:
        note = f"Each premium per unit of exposure is compared with {before.rating_year} ({before.run_id})."
    yield from_records(
        "Spread of rate changes",
        f"{note} The first and last bars include all larger changes.",
        figures.change_bands(session, before, run),
        {"change": Column("change", "change"), "contracts": Column("contracts", "whole")},
        chart=Chart("bar", [1], "contracts"),
        chart_only=True,
    )
    yield run_exhibits.movers(comparisons.movers(session, before, run), before, run)


def _lineage(session: Session, run: PricedRun, covers: Sequence[RunCover]) -> Iterator[Exhibit]:
    files = figures.of_run(session, "lineage", run.run_id)
    note = (
        f"`credcore rerun {run.run_id}` replays the run from the warehouse's copies of these files."
    )
    if len(files) > MOST_ROWS:
        note += f" The latest {MOST_ROWS} are shown, and the view `lineage` has all."
    columns = {
        "load_id": Column("load", "year"),
        "kind": Column("kind", "text"),
        "file": Column("file", "text"),
        "sha256": Column("SHA-256", "text"),
    }
    yield from_records("Files", note, files[-MOST_ROWS:], columns)
    facts = {
        "started": f"{run.started_at:%Y-%m-%d %H:%M %Z} by {run.started_by}",
        "Prefect flow run": run.flow_run_id,
        "hash of the inputs": run.input_hash,
        "hash of the result": run.result_hash,
        "versions": listed(map(" ".join, run.versions.items())),
    }
    text = [Column("name", "text"), Column("value", "text")]
    yield Exhibit("The run", "", text, [[name, value] for name, value in facts.items() if value])
    config = json.loads(run.config)
    shown = {
        name: own
        for name, own in config.get("covers", {}).items()
        if name in [c.cover for c in covers]
    }
    settings = flattened(config | {"covers": shown})
    yield Exhibit(
        "Settings",
        "The run used these settings. Those that are empty, 0 or false are left out.",
        text,
        [
            [
                name,
                Figure(value, "plain")
                if type(value) in (int, float)
                else json.dumps(value, ensure_ascii=False),
            ]
            for name, value in settings.items()
            if value
        ],
    )
