"""What a contract's experience under one cover says about its others, for the model "multivariate"."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjusted, Adjustment
from credcore.book.assembly import CoverHistory
from credcore.book.history import History, with_signals
from credcore.errors import InputError
from credcore.models.auto import Auto
from credcore.models.buhlmann import BuhlmannStraub
from credcore.models.multivariate import ONE_COVER, Evidence, Multivariate, Standard
from credcore.plan import Plan
from credcore.rating.adjusting import adjust_experience
from credcore.rating.holding_out import before, held_out_years
from credcore.rating.rating import RatingBasis, Tariffs


@dataclass(frozen=True)
class Link:
    """The scale of one cover's experience, and its correlations with the other covers."""

    basis: RatingBasis
    standard: Standard
    correlations: dict[str, float]

    def read(self, adjustment: Adjustment, history: History) -> pl.DataFrame | None:
        panel, keys, *_ = self.basis.panel(adjustment, history)
        return self.standard.read(replace(panel, contracts=pl.Series(keys))) if panel else None


@dataclass(frozen=True)
class Linked:
    """A cover's history and link. If its model borrows from other covers, the history has their signals."""

    history: CoverHistory
    link: Link | None = None


def link_covers(
    plans: Sequence[Plan], histories: Sequence[CoverHistory], scored: bool = False
) -> list[Linked]:
    """Estimate the covers' correlations, for the rating year and again for each year held out.

    With `scored`, as in a backtest, every cover gets signals, since "multivariate" is among its rivals.
    """
    covers = [*zip(plans, histories, strict=True)]
    if len(covers) == 1 and isinstance(plans[0].model, Multivariate):
        raise InputError(ONE_COVER)
    borrowers = [(plan, history) for plan, history in covers if scored or plan.model.borrows]
    if len(covers) == 1 or not borrowers:
        return [Linked(history) for history in histories]
    rating = histories[0].years.rating
    held_out = {
        year
        for plan, history in borrowers
        if scored or isinstance(plan.model, Auto)
        for year in held_out_years(history, plan.config)
    }
    found = {year: _estimate(covers, year) for year in (*sorted(held_out), rating)}
    return [
        Linked(
            replace(
                history,
                signals={
                    year: signals[plan.cover]
                    for year, (_, signals) in found.items()
                    if plan.cover in signals and (scored or plan.model.borrows)
                },
            ),
            found[rating][0].get(plan.cover),
        )
        for plan, history in covers
    ]


def _estimate(
    covers: Sequence[tuple[Plan, CoverHistory]], year: int
) -> tuple[dict[str | None, Link], dict[str | None, pl.DataFrame]]:
    links, read = {}, []
    for plan, history in covers:
        # A cover that cannot be fitted tells nothing. If it is priced, its own fit says why.
        with suppress(InputError):
            settings, is_run = plan.config.experience, year == history.years.rating
            adjusted = (
                adjust_experience(history, settings)
                if is_run
                else before(history, plan.config, year)
            )
            model = plan.model if isinstance(plan.model, Multivariate) else BuhlmannStraub()
            basis = replace(Tariffs(adjusted, plan).bases()[0], levels=())
            if standard := Standard.of(model.learn(basis.book(adjusted))):
                links[plan.cover] = link = Link(basis, standard, {})
                read.append(_read(link, adjusted))
    if len(links) < 2:
        return {}, {}
    evidence = Evidence.of([pl.concat(tables) for tables in read])
    rows = (
        dict(zip(map(str, links), row, strict=True)) for row in evidence.correlations().tolist()
    )
    links = {name: replace(link, correlations=next(rows)) for name, link in links.items()}
    return links, _signals(links, evidence)


def informed(
    covers: Mapping[str | None, Adjusted], links: Mapping[str | None, Link | None]
) -> dict[str | None, Adjusted]:
    """Add the other covers' evidence to each cover's history, by an earlier fit's correlations."""
    own = {name: link for name, link in links.items() if link}
    read = {name: _read(link, covers[name]) for name, link in own.items()}
    signals = {}
    if tables := [table for found in read.values() for table in found]:
        evidence = Evidence.of([pl.concat([tables[0].clear(), *found]) for found in read.values()])
        signals = _signals(own, evidence)
    return {
        name: replace(
            cover, partitions=cover.partitions.apply(partial(with_signals, signals[name]))
        )
        if name in signals
        else cover
        for name, cover in covers.items()
    }


def _read(link: Link, cover: Adjusted) -> list[pl.DataFrame]:
    tables = cover.partitions.map(partial(link.read, cover.adjustment))
    return [table for table in tables if table is not None]


def _signals(
    links: Mapping[str | None, Link], evidence: Evidence
) -> dict[str | None, pl.DataFrame]:
    matrix = np.array([[link.correlations[str(name)] for name in links] for link in links.values()])
    return {
        name: pl.DataFrame({"contract_key": evidence.contracts, **signal._asdict()})
        for name, signal in zip(links, evidence.signals(matrix), strict=True)
    }
