"""What a report opens with: the change, the adequacy, and how last year's prices did."""

from collections.abc import Iterator
from dataclasses import dataclass

from credcore.errors import counted
from credcore.report.exhibit import shown
from credcore.report.words import outcome_in_words
from credcore.store.comparisons import Renewal
from credcore.store.figures import Adequacy
from credcore.store.monitoring import Outcome
from credcore.store.runs import PricedRun


@dataclass(frozen=True)
class Decision:
    run: PricedRun
    before: PricedRun | None
    renewal: Renewal | None
    adequacy: Adequacy | None
    outcome: Outcome | None

    def _total(self, amount: float, signed: bool = False) -> str:
        return f"{amount:{'+' * signed}z,.{0 if self.run.is_money else 2}f}".replace("-", "−")

    def headlines(self) -> Iterator[tuple[str, str]]:
        run, adequacy, outcome = self.run, self.adequacy, self.outcome
        yield (
            f"Total premium{', in expected claims' * (not run.is_money)}",
            self._total(run.total_premium),
        )
        if adequacy and adequacy.current_premium:
            yield (
                "Against what is charged",
                shown(adequacy.premium / adequacy.current_premium - 1, "change"),
            )
            yield "Charged / technical", shown(adequacy.adequacy, "percent")
        elif self.before and self.renewal and self.renewal.rate_change is not None:
            yield (
                f"Rates against {self.before.rating_year}",
                shown(self.renewal.rate_change, "change"),
            )
        if not adequacy:
            yield "Contracts in force", f"{run.contracts_in_force:,}"
        if outcome and outcome.total.ratio is not None:
            yield f"{outcome.rating_year}: actual / expected", shown(outcome.total.ratio, "percent")

    def findings(self) -> Iterator[tuple[str, str]]:
        yield "The change", self._change()
        yield "Adequacy", self._adequacy()
        none = "No published year has its losses yet."
        yield "Last year", outcome_in_words(self.outcome) if self.outcome else none

    def _change(self) -> str:
        run, before, renewal = self.run, self.before, self.renewal
        words = (
            f"For {counted(run.contracts_in_force, 'contract')} in force, the premium is "
            f"{self._total(run.total_premium)}, on expected claims of {self._total(run.total_pure_premium)}."
        )
        if not (before and renewal and before.total_premium):
            return f"{words} No prices were published for {run.rating_year - 1}."
        change = shown(run.total_premium / before.total_premium - 1, "change")
        words += f" That is {change} against the {self._total(before.total_premium)} of {before.rating_year}"
        if renewal.rate_change is None:
            return f"{words}."
        parts = {"who renews": renewal.added + renewal.gone, "exposure": renewal.exposure}
        moves = (
            f"{self._total(v, True)} from {name}, " for name, v in parts.items() if abs(v) >= 0.005
        )
        return f"{words}: {''.join(moves)}{shown(renewal.rate_change, 'change')} on the rates."

    def _adequacy(self) -> str:
        if not (found := self.adequacy):
            why = (
                "no column of charged premiums is mapped"
                if self.run.is_money
                else "the prices are numbers of claims"
            )
            return f"Not known, since {why}."
        others = self.run.contracts_in_force - found.contracts
        gap = found.premium - found.technical_premium
        words = (
            f"The book is charged {self._total(found.current_premium)}, which is {found.adequacy:.1%} of "
            f"its technical premium of {self._total(found.technical_premium)}. Of its contracts, "
            f"{found.contracts_below:,} pay less than theirs, by {self._total(found.shortfall)} in all."
        )
        if abs(gap) > 0.005 * found.technical_premium:
            words += (
                " After limits, the minimum and overrides, the new premiums come to "
                f"{found.premium / found.technical_premium:.1%} of the technical one."
            )
        return (
            words
            + f" That leaves out {counted(others, 'contract')} whose premium is not known."
            * bool(others)
        )
