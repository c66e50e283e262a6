"""How an earlier year's rates compare with its losses, for the book and for groups of contracts."""

from credcore.records import Record


class Group(Record):
    """One row of the view `monitoring`."""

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
        """Return what this ratio of actual to expected would be if all had been rated at the prior."""
        is_known = ratio is not None and self.expected_at_prior
        return (ratio or 0) * self.expected / self.expected_at_prior if is_known else None


class Outcome(Record):
    run_id: str  # the run whose rates are tested
    rating_year: int
    unit: str
    groups: list[Group]

    @property
    def total(self) -> Group:
        return self.groups[0]

    @property
    def is_capped(self) -> bool:
        """Whether groups are compared on capped losses, which a single claim cannot sway."""
        return self.unit == "amount" and self.total.capped_low is not None

    def sharpest(self, group: Group) -> tuple[float | None, float | None, float | None]:
        """Return actual over expected losses, with its interval. Losses are capped if the run had a cap."""
        if self.is_capped:
            return group.capped_ratio, group.capped_low, group.capped_high
        return group.ratio, group.low, group.high

    def of_kind(self, kind: str) -> list[Group]:
        return [group for group in self.groups if group.kind == kind]
