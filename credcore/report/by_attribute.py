"""These exhibits split a run by an attribute. They need the run's rows, which are read again."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

from credcore.config import Prior
from credcore.jobs.monitoring import WATCHED_LEVELS, watched
from credcore.rating.outcome import Outcome
from credcore.report import adequacy_exhibits, factor_exhibits, outcome_exhibits
from credcore.report.exhibit import Exhibit, of_cover
from credcore.review.adequacy import premiums_by
from credcore.review.revisit import Seen, revisited
from credcore.store import loads
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun

MOST_BY_DEFAULT = 6  # Without --by, this many attributes get tables of adequacy and outcome.


def by_attribute(
    warehouse: Warehouse,
    run: PricedRun,
    by: Sequence[str],
    is_charged: bool,
    outcome: Outcome | None,
    covers: Collection[str | None],
) -> Iterator[tuple[str, Exhibit]]:
    """Yield each exhibit with the title of its section. Only these `covers` get their rating factors."""
    with warehouse.read() as session:
        has_attributes = loads.has_attributes(session, run.portfolio)
    names: list[str] = []
    if by or has_attributes or (is_charged and run.settings.has_covers):
        with revisited(warehouse, run) as seen:
            seen.inputs.showing(by, "reprice")
            first, *others = (_rating_factors(cover.plan.config.prior) for cover in seen.covers)
            shared = [name for name in first if all(name in own for own in others)]
            names = list(dict.fromkeys(by)) or (shared or watched(seen.inputs))[:MOST_BY_DEFAULT]
            yield from _of_the_book(seen, run, names, bool(by), is_charged, covers)
    if outcome:
        missed = (group.attribute for group in outcome.groups if group.missed and group.attribute)
        shown = names if by else dict.fromkeys([*missed, *names])
        yield from (("Last year", outcome_exhibits.by_attribute(outcome, name)) for name in shown)


def _rating_factors(prior: Prior) -> Sequence[str]:
    return () if prior.column else prior.columns


def _of_the_book(
    seen: Seen,
    run: PricedRun,
    names: list[str],
    were_asked: bool,
    is_charged: bool,
    covers: Collection[str | None],
) -> Iterator[tuple[str, Exhibit]]:
    segments = seen.inputs.segments(names, [cover.history for cover in seen.covers], WATCHED_LEVELS)
    if is_charged and run.settings.has_covers and not run.settings.shares_premium:
        yield "Adequacy", adequacy_exhibits.adequacy_by("cover", premiums_by(seen, run, None, True))
    for own in segments:
        if is_charged:
            levels = premiums_by(seen, run, own, True)
            yield "Adequacy", adequacy_exhibits.adequacy_by(own.attribute, levels)
        if were_asked:
            levels = premiums_by(seen, run, own, False)
            yield "Result", adequacy_exhibits.premium_by(own.attribute, levels, run.is_money)
    note = factor_exhibits.NOTE
    has_tariff = any(_rating_factors(cover.plan.config.prior) for cover in seen.covers)
    for cover in (cover for cover in seen.covers if cover.plan.cover in covers):
        own_names = (
            names if were_asked or not has_tariff else _rating_factors(cover.plan.config.prior)
        )
        factors = seen.inputs.segments(own_names, [cover.adjusted], WATCHED_LEVELS)
        for exhibit in factor_exhibits.factors(cover, factors):
            noted = replace(exhibit, note=f"{note} {exhibit.note}".strip())
            yield "Rating factors", of_cover(cover.plan.cover, noted)
            note = ""  # Only the first factor has the long note.
