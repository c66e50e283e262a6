"""A run's report opens with one page for a pricing committee: the change, the adequacy, and last year."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from credcore.components import COMPONENTS
from credcore.errors import counted, listed
from credcore.rating.outcome import Outcome
from credcore.report import adequacy_exhibits, outcome_exhibits, steps
from credcore.report.exhibit import Column, Exhibit, Figure, Style, premium_style, shown
from credcore.review.bridge import Bridge
from credcore.store.figures import Adequacy
from credcore.store.runs import PricedRun


@dataclass(frozen=True)
class Decision:
    """A run is approved on these figures. The `bridge` is from the run published for the year before."""

    run: PricedRun
    bridge: Bridge | None
    components: dict[str, float]  # the totals of the contracts in force
    adequacy: Adequacy | None
    outcome: Outcome | None
    currency: str | None

    def _total(self, amount: float, signed: bool = False) -> Figure:
        return Figure(amount, "whole" if self.run.is_money else "money", signed)

    def headlines(self) -> Iterator[tuple[str, Figure]]:
        run, bridge, adequacy, outcome = self.run, self.bridge, self.adequacy, self.outcome
        unit = self.currency if run.is_money else "expected claims"
        yield "Total premium" + f", in {unit}" * bool(unit), self._total(run.total_premium)
        if bridge and (before := bridge.before).total_premium:
            change = run.total_premium / before.total_premium - 1
            yield f"Against {before.rating_year}", Figure(change, "change")
        elif adequacy and adequacy.current_premium:
            change = adequacy.premium / adequacy.current_premium - 1
            yield "Against what is charged", Figure(change, "change")
        if adequacy:
            yield "Charged / technical", Figure(adequacy.adequacy, "percent")
        else:
            yield "Contracts in force", Figure(run.contracts_in_force, "whole")
        if outcome and outcome.total.ratio is not None:
            yield (
                f"{outcome.rating_year}: actual / expected",
                Figure(outcome.total.ratio, "percent"),
            )

    def paragraphs(self) -> Iterator[tuple[str, str]]:
        yield "The change", " ".join(self._change())
        yield "Adequacy", self._adequacy()
        no_outcome = "The losses of a published year have not been loaded yet."
        yield "Last year", outcome_exhibits.in_words(self.outcome) if self.outcome else no_outcome

    @property
    def _style(self) -> Style:
        return premium_style(self.run.is_money)

    def build_up(self) -> Exhibit:
        opening = COMPONENTS["pure_premium"], self.run.total_pure_premium
        changes, closing = steps.in_words(self.components), ("premium", self.run.total_premium)
        title, total = "From expected claims to the premium", self.run.total_premium
        exhibit = steps.steps(title, opening, changes, closing, self._style)
        shares = (amount / total if total else None for amount in exhibit.column(1))
        rows = [[*row[:2], share] for row, share in zip(exhibit.rows, shares, strict=True)]
        return replace(
            exhibit, columns=[*exhibit.columns[:2], Column("share", "percent")], rows=rows
        )

    def change(self) -> Exhibit | None:
        """Lead from last year's total or, without one, from what is charged now."""
        run, adequacy = self.run, self.adequacy
        closing = f"premium for {run.rating_year}", run.total_premium
        if self.bridge:
            before, changes = self.bridge.before, steps.of_bridge(self.bridge.steps())
            opening = f"premium for {before.rating_year}", before.total_premium
        elif adequacy:
            opening = "charged now", adequacy.current_premium
            changes = {
                "to the technical premium": adequacy.technical_premium - adequacy.current_premium,
                "change limits, minimum and overrides": adequacy.premium
                - adequacy.technical_premium,
                "not charged now": run.total_premium - adequacy.premium,
            }
        else:
            return None
        return steps.steps("Why the total moved", opening, changes, closing, self._style)

    def _change(self) -> Iterator[str]:
        run, bridge = self.run, self.bridge
        yield (
            f"For {counted(run.contracts_in_force, 'contract')} in force, the premium is "
            f"{self._total(run.total_premium)}, on expected claims of {self._total(run.total_pure_premium)}."
        )
        if not (bridge and (before := bridge.before).total_premium):
            yield f"No comparable prices were published for {run.rating_year - 1}."
            return
        change = shown(run.total_premium / before.total_premium - 1, "change")
        yield f"That is {change} against the {self._total(before.total_premium)} of {before.rating_year}."
        if bridge.rate_change is not None:
            change = shown(bridge.rate_change, "change")
            yield f"For the same exposure and terms, the rates change by {change}."
        largest = sorted(bridge.steps(), key=lambda own: -abs(own.amount))[:3]
        if causes := listed(
            f"{own.step} ({self._total(own.amount, True)})" for own in largest if own.amount
        ):
            yield f"The largest steps are: {causes}."

    def _adequacy(self) -> str:
        if self.adequacy:
            return adequacy_exhibits.in_words(self.adequacy, self.run.contracts_in_force)
        if not self.run.is_money:
            return "It is not known, since the prices are numbers of claims."
        if self.run.settings.has_premiums:
            return "It is not known, since no contract in force has a charged premium."
        return "It is not known, since the config maps no column of charged premiums."
