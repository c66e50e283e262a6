"""A run's report opens with the change in premium, the adequacy, and last year's outcome."""

from collections.abc import Iterator
from dataclasses import dataclass

from credcore.errors import counted
from credcore.rating.outcome import Outcome
from credcore.report import adequacy_exhibits, outcome_exhibits
from credcore.report.exhibit import fixed, shown
from credcore.store.comparisons import Renewal
from credcore.store.figures import Adequacy
from credcore.store.runs import PricedRun


@dataclass(frozen=True)
class Decision:
    """A run is approved on these figures. `before` is the run published for the year before."""

    run: PricedRun
    before: PricedRun | None
    renewal: Renewal | None
    adequacy: Adequacy | None
    outcome: Outcome | None

    def _total(self, amount: float, signed: bool = False) -> str:
        return fixed(amount, 0 if self.run.is_money else 2, signed)

    def headlines(self) -> Iterator[tuple[str, str]]:
        run, adequacy, outcome = self.run, self.adequacy, self.outcome
        unit = "" if run.is_money else ", in expected claims"
        yield f"Total premium{unit}", self._total(run.total_premium)
        if adequacy and adequacy.current_premium:
            change = adequacy.premium / adequacy.current_premium - 1
            yield "Against what is charged", shown(change, "change")
            yield "Charged / technical", shown(adequacy.adequacy, "percent")
        elif self.before and self.renewal and self.renewal.rate_change is not None:
            change = self.renewal.rate_change
            yield f"Rates against {self.before.rating_year}", shown(change, "change")
        if not adequacy:
            yield "Contracts in force", f"{run.contracts_in_force:,}"
        if outcome and outcome.total.ratio is not None:
            yield f"{outcome.rating_year}: actual / expected", shown(outcome.total.ratio, "percent")

    def paragraphs(self) -> Iterator[tuple[str, str]]:
        yield "The change", " ".join(self._change())
        yield "Adequacy", self._adequacy()
        no_outcome = "The losses of a published year have not been loaded yet."
        yield "Last year", outcome_exhibits.in_words(self.outcome) if self.outcome else no_outcome

    def _change(self) -> Iterator[str]:
        run, before, renewal = self.run, self.before, self.renewal
        yield (
            f"For {counted(run.contracts_in_force, 'contract')} in force, the premium is "
            f"{self._total(run.total_premium)}, on expected claims of {self._total(run.total_pure_premium)}."
        )
        if not (before and renewal and before.total_premium):
            yield f"No comparable prices were published for {run.rating_year - 1}."
            return
        change = shown(run.total_premium / before.total_premium - 1, "change")
        yield f"That is {change} against the {self._total(before.total_premium)} of {before.rating_year}."
        if renewal.rate_change is None:
            return
        if abs(turnover := renewal.added + renewal.gone) >= 0.005:
            yield f"New and lapsed contracts account for {self._total(turnover, signed=True)}."
        if abs(renewal.exposure) >= 0.005:
            yield f"Changes of exposure account for {self._total(renewal.exposure, signed=True)}."
        yield f"Like for like, the rates change by {shown(renewal.rate_change, 'change')}."

    def _adequacy(self) -> str:
        if self.adequacy:
            return adequacy_exhibits.in_words(self.adequacy, self.run.contracts_in_force)
        if not self.run.is_money:
            return "It is not known, since the prices are numbers of claims."
        if self.run.settings.has_premiums:
            return "It is not known, since no contract in force has a charged premium."
        return "It is not known, since the config maps no column of charged premiums."
