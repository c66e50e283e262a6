"""`estimate` and `Fit.price`: from a book to its fit, and from a fit to the prices of any book."""

from __future__ import annotations

from dataclasses import dataclass, replace

from credcore.book.adjustment import Adjusted
from credcore.book.assembly import Book, CoverHistory
from credcore.book.history import History
from credcore.compute.runner import SILENT, Runner
from credcore.config import Config
from credcore.errors import InputError, naming_cover
from credcore.plan import Plan
from credcore.rating.adjusting import adjust_experience
from credcore.rating.estimate import CoverEstimate, fit_model, with_bounds
from credcore.rating.fit import CoverFit
from credcore.rating.forecast import forecast_rates
from credcore.rating.links import Linked, informed, link_covers
from credcore.rating.premium import NOTHING_AGREED, AgreedPrices, price_contracts
from credcore.rating.prices import Prices, RatedCover
from credcore.rating.rating import fit_prior


def estimate(book: Book, config: Config, runner: Runner = SILENT) -> Fit:
    """Develop, trend and cap each cover's losses, and fit its tariff and its model."""
    plan, covers = Plan.of(config), {}
    for own, cover in linked_covers(book, plan, runner):
        with naming_cover(own.cover):
            adjusted = runner.step(adjust_experience, cover.history, own.config.experience)
            bases = runner.step(fit_prior, adjusted, own)
            covers[own.cover] = runner.step(
                fit_model, adjusted, bases, own, runner.workers, cover.link
            )
    return Fit(plan, covers, book)


def linked_covers(
    book: Book, plan: Plan, runner: Runner, scored: bool = False
) -> list[tuple[Plan, Linked]]:
    """Return each cover's plan and history, with any evidence from the contracts' other covers."""
    plans, histories = [*map(plan.of_cover, book.covers)], [*book.covers.values()]
    if not plan.config.has_covers:
        return [(plans[0], Linked(histories[0]))]
    return [*zip(plans, runner.step(link_covers, plans, histories, scored), strict=True)]


@dataclass(frozen=True)
class Fit:
    """The fitted adjustments, tariffs and models of all covers. It can price any contract."""

    plan: Plan
    covers: dict[str | None, CoverEstimate]
    book: Book | None = None  # the book that it was estimated on, unless it was stored since

    def price(
        self, book: Book, agreed: AgreedPrices = NOTHING_AGREED, runner: Runner = SILENT
    ) -> Prices:
        """Forecast each renewal's rate, and add loadings, change limits and overrides."""
        adjusted = {name: self._adjusted(name, history) for name, history in book.covers.items()}
        if book is not self.book:
            # A cover that nobody renews may still inform the others, but has no rates.
            links = {name: self.covers[name].fit.link for name in adjusted}
            adjusted = {
                name: own
                for name, own in informed(adjusted, links).items()
                if any(own.partitions.map(_renews))
            }
        if not adjusted:
            raise InputError("No row has any exposure, so there is nothing to price.")
        covers = []
        for name, own in adjusted.items():
            plan, found = self.plan.of_cover(name), self.covers[name]
            with naming_cover(name):
                rates = runner.step(forecast_rates, found.fit, own.partitions, plan)
            covers.append(RatedCover(plan, own, found, rates))
        rates_of_covers = [cover.rates for cover in covers]
        return Prices(covers, runner.step(price_contracts, rates_of_covers, self.plan, agreed))

    def _adjusted(self, name: str | None, history: CoverHistory) -> Adjusted:
        found = self.covers[name]
        if found.adjusted and found.adjusted.source.partitions is history.partitions:
            return found.adjusted
        adjustment = found.fit.adjustment
        return Adjusted(history.partitions.apply(adjustment.apply), adjustment, history)

    def carried_over(self, book: Book, config: Config) -> Fit:
        """Return a fit for a newer `book`, which keeps this one's tariffs and structures.

        The development, trend, cap and cost per claim are the newer book's. A cover that this fit lacks
        is estimated by itself.
        """
        plan = Plan.of(config)
        new = {name: history for name, history in book.covers.items() if name not in self.covers}
        covers = {}
        for name, history in book.covers.items():
            own = plan.of_cover(name)
            adjusted = adjust_experience(history, own.config.experience)
            if name in new:
                covers[name] = fit_model(adjusted, fit_prior(adjusted, own), own)
            else:
                old = self.covers[name].fit
                covers[name] = CoverEstimate(
                    with_bounds(CoverFit.of(adjusted, own, old.legs, old.link), adjusted, own),
                    None,
                    adjusted,
                )
        return replace(self, plan=plan, covers=covers, book=None)


def _renews(history: History) -> bool:
    return history.renewals.height > 0
