"""An earlier year's rates against its losses, as a reprice found them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from credcore.store.runs import PricedRun, Run
from credcore.store.session import Record, Session

if TYPE_CHECKING:
    import polars as pl


class Group(Record):
    """As in the view monitoring."""

    kind: str
    attribute: str | None
    level: str
    contracts: int
    exposure: float
    claims: float | None
    expected_claims: float | None
    capped: float | None
    expected_capped: float | None
    amount: float | None
    expected_amount: float | None
    largest: float
    expected_at_prior: float
    actual: float
    expected: float
    se: float | None
    ratio: float | None
    low: float | None
    high: float | None
    capped_low: float | None
    capped_high: float | None
    missed: str | None

    @property
    def name(self) -> str:
        return f"{self.attribute} = {self.level}" if self.attribute else f"{self.kind} {self.level}"

    @property
    def capped_ratio(self) -> float | None:
        return (self.capped or 0) / self.expected_capped if self.expected_capped else None

    def before_modifier(self, ratio: float | None) -> float | None:
        """This ratio of actual to expected, had all been rated at the prior."""
        is_known = ratio is not None and self.expected_at_prior
        return (ratio or 0) * self.expected / self.expected_at_prior if is_known else None


class Outcome(Record):
    run_id: str  # whose rates they are
    rating_year: int
    unit: str
    groups: list[Group]

    @property
    def total(self) -> Group:
        return self.groups[0]

    @property
    def is_capped(self) -> bool:
        """If so, groups are best compared on capped losses, which one claim cannot sway."""
        return self.unit == "amount" and self.total.capped_low is not None

    def sharpest(self, group: Group) -> tuple[float | None, float | None, float | None]:
        """The ratio of actual to expected, with its interval; capped, if the run had a cap."""
        if self.is_capped:
            return group.capped_ratio, group.capped_low, group.capped_high
        return group.ratio, group.low, group.high

    def of_kind(self, kind: str) -> list[Group]:
        return [group for group in self.groups if group.kind == kind]


def add(session: Session, run: Run, priced: PricedRun, unit: str, groups: pl.DataFrame) -> None:
    rows = groups.with_row_index("position")
    session.add_frame("monitoring", rows, run_no=run.run_no, priced_by=priced.run_no, unit=unit)


def found_by(session: Session, run: Run) -> Outcome | None:
    rows = session.rows("from monitoring where monitored_by = $run", run=run.rerun_of or run.run_id)
    return Outcome(**rows[0], groups=[Group(**row) for row in rows]) if rows else None
