"""This module gathers the figures that explain one contract's premium, from what its run stored."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import TYPE_CHECKING, Any, NamedTuple

from credcore.book.cap import cap_of
from credcore.config import Config
from credcore.models.auto import label, name_of
from credcore.rating.overrides import in_effect
from credcore.records import Record, Row, Step
from credcore.review.accounts import Account
from credcore.store import contracts, prices, runs
from credcore.store.contracts import Premium, Price, StoredPrice, Unit
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

if TYPE_CHECKING:
    from credcore.rating.build_up import BuildUp
    from credcore.review.bridge import Bridge


class Year(Record):
    """This is one year of a contract's record in one cover.

    The model compared `loss` with `expected`. Both are adjusted counts, or both adjusted amounts.
    `expected` and `effect` are None for a year that the model did not use.
    """

    year: int
    exposure: float
    claims: float | None
    amount: float | None
    loss: float | None
    expected: float | None = None
    counted_exposure: float | None = None  # It is on-levelled, or reduced for an immature year.
    reported: float | None = None  # the share of its ultimate losses that is known at its age
    effect: float | None = None
    capped: float | None = None  # Where amounts are capped, these two add up to `loss`.
    large_loss_load: float | None = None


class LastYear(Record):
    """This is the premium that was published for the year before."""

    run_id: str
    premium: float


class Override(Record):
    premium: float | None
    credit: float | None
    reason: str
    by: str | None
    expires: int | None


class Rating(Price):
    """A rating says how one cover of a contract was rated.

    `starting_rate`, each year's `effect`, `severity_effect` and `other_effect` add up to `rate`.
    """

    model: str
    target: str
    history: list[Year]
    starting_rate: float
    severity_effect: float
    other_effect: float
    units: list[Unit]
    cap: float | None
    large_loss_load: float  # This part of the pure premium is for losses above the cap
    is_bounded: bool  # If this is true, `other_effect` comes from the bounds on the modifier.
    borrows: bool  # If this is true, `other_effect` comes from the contract's other covers.

    @property
    def years_used(self) -> list[Year]:
        return [year for year in self.history if year.expected is not None]

    @property
    def terms_factor(self) -> float:
        """Return the factor of the contract's terms on its rate."""
        on_exposure, on_size = (
            (self.terms[0].on_exposure, self.terms[0].on_size) if self.terms else (1, 1)
        )
        return (1 if self.target == "severity" else on_exposure) * (
            1 if self.target == "frequency" else on_size
        )

    @property
    def models_counts(self) -> bool:
        return self.target.startswith("frequency")


class Explanation(Premium):
    portfolio: str
    run_id: str
    status: str
    rating_year: int
    model: str
    target: str
    is_money: bool
    covers: list[Rating]  # A book without covers has one rating, whose cover is None.
    override: Override | None = None
    last_year: LastYear | None = None
    bridge: list[Step] | None = None  # from last year's premium to this one
    bridge_note: str | None = None

    @property
    def renewing(self) -> list[Rating]:
        """Return the ratings of the covers that renew."""
        return [rating for rating in self.covers if rating.exposure or rating.cover is None]

    def flat(self) -> Row:
        """Return the value for --json. A book without covers has its rating's keys at the top level."""
        whole = self.model_dump()
        whole["override_reason"] = self.override and self.override.reason
        if self.bridge:
            whole["last_year"]["changes"] = {own.step: own.amount for own in self.bridge}
        if self.covers[0].cover is None:
            return dict(whole["covers"][0]) | whole | {"covers": []}
        return dict.fromkeys(Rating.model_fields) | {"history": [], "units": []} | whole


class Detail(NamedTuple):
    """These details of one cover come from the contract's source rows."""

    build_up: "BuildUp | None"
    rows: list[Row]  # Each row that renews has its unit, exposure and attributes.
    claims: list[Row] | None  # This is None if the book has no file of single claims.
    valued: date | None = None


class Sheet(NamedTuple):
    """A sheet is an explanation, with the details of each cover whose source rows were read."""

    explanation: Explanation
    details: dict[str | None, Detail]
    account: Account
    config: Config
    is_quote: bool = False
    flags: str | None = None  # These sentences say what is doubtful about a quote.
    # A quote at several terms has a row for each. The sheet explains the first.
    options: Sequence[Row] = ()

    def detail(self, rating: Rating) -> Detail:
        return self.details.get(rating.cover, Detail(None, [], None))


def explain(
    session: Session, run: PricedRun, first: int, last: int, bridge: "Bridge | None" = None
) -> dict[int, Explanation]:
    """Explain the premiums of the contracts with the keys from `first` to `last`."""
    stored, before, settings = (
        contracts.stored(session, run, first, last),
        runs.year_before(session, run),
        run.settings,
    )
    then = (
        contracts.premiums(session, before, first, last)
        if before and before.is_money == run.is_money
        else {}
    )
    overrides = in_effect(prices.overrides(session, run.edition_id), run.rating_year)
    stated = {row["contract_key"]: Override(**row) for row in overrides.to_dicts()}
    covers = {
        rated.cover: (
            rated,
            settings.of_cover(rated.cover),
            runs.parameters(session, run, rated.cover),
        )
        for rated in runs.covers(session, run)
    }

    def rating(price: Row) -> Rating:
        rated, config, parameters = covers[price["cover"]]
        terms, units, years = (
            [row for row in rows[price["contract_key"]] if row["cover"] == rated.cover]
            for rows in stored[1:]
        )
        own = StoredPrice.of(price, terms)
        return rating_of(rated, own, years, [Unit(**unit) for unit in units], config, parameters)

    found = {}
    for key, premium in contracts.premiums(session, run, first, last).items():
        renews = before and key in then and then[key].in_force
        found[key] = Explanation(
            **vars(run) | vars(premium),
            covers=[*map(rating, stored.prices[key])],
            override=stated.get(key),
            last_year=LastYear(run_id=before.run_id, premium=then[key].premium)
            if before and renews
            else None,
            bridge=bridge.steps(key) if bridge and renews and premium.in_force else None,
            bridge_note=(bridge and bridge.note) or None,
        )
    return found


def rating_of(
    rated: RunCover,
    price: StoredPrice,
    years: list[Row],
    units: list[Unit],
    config: Config,
    parameters: Mapping[str, Any],
) -> Rating:
    """Split the rate of one cover into a starting rate and the effects of the contract's record."""
    cap = cap_of(config, parameters) if rated.target != "frequency" else None
    spread = parameters.get("excess_spread", 1.0)
    history = list(_history(rated, price, years, spread if cap else None))
    excess = price.terms[0].excess if price.terms and config.has_claim_sizes else 1 - 1 / spread
    start = price.base_ratio * price.scale
    rest = price.rate - start - sum(year.effect or 0 for year in history)
    return Rating(
        **vars(rated) | vars(price),
        history=history,
        starting_rate=start / _own_severity(price),
        severity_effect=start - start / _own_severity(price),
        other_effect=rest if abs(rest) > 1e-9 * max(abs(start), price.rate) else 0.0,
        units=units,
        cap=cap,
        large_loss_load=price.pure_premium * excess if cap else 0.0,
        is_bounded="modifier_factor" in parameters,
        borrows=_borrows(config, parameters),
    )


def _borrows(config: Config, parameters: Mapping[str, Any]) -> bool:
    """Tell whether the multivariate model, which uses other covers, has a part in the rate."""
    shares = parameters.get("model_weight", {config.model.name: 1})
    candidates = config.model.options.get("candidates", [config.model.name])
    return "cover_correlation" in parameters and any(
        shares.get(label(own)) and name_of(own) == "multivariate" for own in candidates
    )


def _own_severity(price: Price) -> float:
    """Return the factor by which the size of the contract's own claims changes its rate."""
    return price.severity / price.base_severity if price.severity and price.base_severity else 1.0


def _history(
    run: RunCover, price: StoredPrice, years: list[Row], spread: float | None
) -> Iterator[Year]:
    loss = "claims" if run.target.startswith("frequency") else "amount"
    weight = "claims" if run.target == "severity" else "exposure"
    if all(year["weight"] is None for year in years):
        for year in years:
            if year["year"] in run.experience_years and year[weight]:
                year |= {"loss": year[loss], "weight": year[weight]}
    total = sum(year["weight"] or 0 for year in years)
    is_adjusted = any(year["exposure_factor"] for year in years)
    for year in years:
        if year["weight"]:
            expected = year["weight"] * price.base_ratio
            by_weight = (price.credibility or 0) * (year["loss"] - expected) / total
            effect = by_weight if year["contribution"] is None else year["contribution"]
            year |= {"expected": expected, "effect": price.scale * effect}
            if is_adjusted:
                year["counted_exposure"] = year["exposure"] * year["exposure_factor"]
            if spread and loss == "amount":
                capped = year["loss"] / spread
                year |= {
                    "capped": capped,
                    "large_loss_load": year["loss"] - capped if spread != 1 else None,
                }
        yield Year(**year)
