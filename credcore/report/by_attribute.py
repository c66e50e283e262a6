"""The exhibits of a report that go by an attribute, for which the run's rows are read again."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from credcore.config import Prior
from credcore.jobs.monitoring import WATCHED_LEVELS, watched
from credcore.report import adequacy_exhibits, factor_exhibits, outcome_exhibits
from credcore.report.exhibit import Exhibit, of_cover
from credcore.review.adequacy import premiums_by
from credcore.review.revisit import Seen, revisited
from credcore.store import loads
from credcore.store.files import Warehouse
from credcore.store.monitoring import Outcome
from credcore.store.runs import PricedRun

MOST_BY_DEFAULT = 6  # attributes with a table of their own on adequacy and on last year


def by_attribute(
    warehouse: Warehouse,
    run: PricedRun,
    by: Sequence[str],
    is_charged: bool,
    outcome: Outcome | None,
) -> Iterator[tuple[str, Exhibit]]:
    """Each with the title of its section."""
    with warehouse.read() as session:
        has_attributes = loads.has_attributes(session, run.portfolio)
    names: list[str] = []
    if by or has_attributes or (is_charged and run.settings.has_covers):
        with revisited(warehouse, run) as seen:
            seen.inputs.showing(by, "reprice")
            first, *others = (_rated(cover.plan.config.prior) for cover in seen.covers)
            shared = [name for name in first if all(name in own for own in others)]
            names = list(dict.fromkeys(by)) or (shared or watched(seen.inputs))[:MOST_BY_DEFAULT]
            yield from _of_the_book(seen, run, names, bool(by), is_charged)
    if outcome:
        missed = (group.attribute for group in outcome.groups if group.missed and group.attribute)
        shown = names if by else dict.fromkeys([*missed, *names])
        yield from (
            ("Last year", exhibit) for exhibit in outcome_exhibits.outcome(outcome, list(shown))
        )


def _rated(prior: Prior) -> Sequence[str]:
    return () if prior.column else prior.columns


def _of_the_book(
    seen: Seen, run: PricedRun, names: list[str], were_asked: bool, is_charged: bool
) -> Iterator[tuple[str, Exhibit]]:
    segments = seen.inputs.segments(names, [cover.history for cover in seen.covers], WATCHED_LEVELS)
    if is_charged and run.settings.has_covers and not run.settings.shares_premium:
        yield "Adequacy", adequacy_exhibits.adequacy_by("cover", premiums_by(seen, run, None, True))
    for own in segments:
        if is_charged:
            yield (
                "Adequacy",
                adequacy_exhibits.adequacy_by(own.attribute, premiums_by(seen, run, own, True)),
            )
        if were_asked:
            yield (
                "Result",
                adequacy_exhibits.premium_by(
                    own.attribute, premiums_by(seen, run, own, False), run.is_money
                ),
            )
    note = factor_exhibits.NOTE
    has_tariff = any(_rated(cover.plan.config.prior) for cover in seen.covers)
    for cover in seen.covers:
        own_names = names if were_asked or not has_tariff else _rated(cover.plan.config.prior)
        for exhibit in factor_exhibits.factors(
            cover, seen.inputs.segments(own_names, [cover.adjusted], WATCHED_LEVELS)
        ):
            yield (
                "Rating factors",
                of_cover(cover.plan.cover, replace(exhibit, note=f"{note} {exhibit.note}".strip())),
            )
            note = ""
