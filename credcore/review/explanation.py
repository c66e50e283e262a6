"""This module gathers the figures that explain one contract's premium, from what its run stored."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import polars as pl

from credcore.book.cap import cap_of
from credcore.components import COMPONENTS
from credcore.config import Config
from credcore.errors import InputError
from credcore.models.auto import label, name_of
from credcore.records import Record, Row
from credcore.store import contracts, runs
from credcore.store.contracts import Premium, Price, StoredPrice, Unit
from credcore.store.runs import PricedRun, RunCover
from credcore.store.session import Session

if TYPE_CHECKING:
    from credcore.rating.build_up import BuildUp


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
    """`premium` is that of the year before, and `changes` lead from it to this year's."""

    run_id: str
    premium: float
    changes: dict[str, float]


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
    contract: str
    run_id: str
    status: str
    rating_year: int
    model: str
    target: str
    is_money: bool
    covers: list[Rating]  # A book without covers has one rating, whose cover is None.
    override_reason: str | None
    last_year: LastYear | None

    @property
    def renewing(self) -> list[Rating]:
        """Return the ratings of the covers that renew."""
        return [rating for rating in self.covers if rating.exposure or rating.cover is None]

    def flat(self) -> Row:
        """Return the value for --json. A book without covers has its rating's keys at the top level."""
        whole = self.model_dump()
        if self.covers[0].cover is None:
            return dict(whole["covers"][0]) | whole | {"covers": []}
        return dict.fromkeys(Rating.model_fields) | {"history": [], "units": []} | whole


class Detail(NamedTuple):
    """These details of one cover come from the contract's source rows."""

    build_up: "BuildUp | None"
    rows: list[Row]  # Each row that renews has its unit, exposure and attributes.
    claims: list[Row] | None  # This is None if the book has no file of single claims.


class Sheet(NamedTuple):
    """A sheet is an explanation, with the details of each cover whose source rows were read."""

    explanation: Explanation
    details: dict[str | None, Detail]
    is_quote: bool = False
    flags: str | None = None  # These sentences say what is doubtful about a quote.
    options: Sequence[
        Row
    ] = ()  # A quote at several terms has a row for each. The sheet explains the first.

    def detail(self, rating: Rating) -> Detail:
        return self.details.get(rating.cover, Detail(None, [], None))


def explain(session: Session, run: PricedRun, contract: str) -> Explanation:
    key = contracts.key_of(session, run.portfolio, contract.strip())
    premium = contracts.premium(session, run, key)
    if premium is None:
        raise InputError(
            f'{run.run_id} did not price "{contract}". The contract has no rows before '
            f"{run.rating_year}, or it is not among the renewals."
        )
    prices, is_set = contracts.prices(session, run, key), "override" in premium.components
    rated = (cover for cover in runs.covers(session, run) if cover.cover in prices)
    return Explanation(
        **vars(run) | vars(premium),
        contract=contract,
        covers=[_stored_rating(session, run, key, cover, prices[cover.cover]) for cover in rated],
        override_reason=contracts.override_reason(session, run, key) if is_set else None,
        last_year=_last_year(session, run, key, premium, prices),
    )


def _stored_rating(
    session: Session, run: PricedRun, key: int, rated: RunCover, price: StoredPrice
) -> Rating:
    years = contracts.years(session, run, key, rated.cover)
    units = contracts.units(session, run, key, rated.cover)
    config = run.settings.of_cover(rated.cover)
    parameters = runs.parameters(session, run, rated.cover)
    return rating_of(rated, price, years, units, config, parameters)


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


def _last_year(
    session: Session, run: PricedRun, key: int, now: Premium, prices: dict[str | None, StoredPrice]
) -> LastYear | None:
    before = runs.year_before(session, run)
    if not (before and (then := contracts.premium(session, before, key))):
        return None
    old, changes = contracts.prices(session, before, key), defaultdict[str, float](float)
    targets = [{c.cover: c.target for c in runs.covers(session, r)} for r in (before, run)]
    for cover in old | prices:
        pure = [side[cover].pure_premium if cover in side else 0.0 for side in (old, prices)]
        is_kept = all(
            cover in side and (side[cover].exposure or not cover) for side in (old, prices)
        )
        if is_kept and (targets[0][cover], before.is_money) == (targets[1][cover], run.is_money):
            of_terms = _due_to_terms(session, run, targets[1][cover], old[cover], prices[cover])
            for name, change in _factor_changes(old[cover], prices[cover], of_terms):
                changes[name] += change
        else:
            changes["pure_premium" if is_kept else "covers"] += pure[1] - pure[0]
    for name in list(COMPONENTS)[1:]:
        if name in then.components | now.components:
            changes[name] = now.components.get(name, 0) - then.components.get(name, 0)
    return LastYear(run_id=before.run_id, premium=then.premium, changes=changes)


def _due_to_terms(
    session: Session, run: PricedRun, target: str, then: Price, now: Price
) -> dict[str, float]:
    """Return the part of each factor's change that is due to other terms, by the run's own curve."""
    adjustment = runs.adjustment(session, run, now.cover) if now.terms else None
    if not (adjustment and adjustment.layers):
        return {}
    old, new = (
        pl.DataFrame([vars(own) | {"all": 0} for own in side.terms], infer_schema_length=None)
        for side in (then, now)
    )
    ((_, on_exposure, on_size),) = adjustment.layers.change(
        old if then.terms else None, new, ["all"]
    ).rows()
    if target == "frequency":
        return {"starting_rate": on_exposure, "cost_per_claim": on_size}
    if target == "severity":
        return {"exposure": on_exposure, "starting_rate": on_size}
    return {"starting_rate": on_exposure * on_size}


def _factor_changes(
    then: StoredPrice, now: StoredPrice, of_terms: Mapping[str, float]
) -> Iterator[tuple[str, float]]:
    """Change the factors of the pure premium one at a time, and yield what each change adds."""

    def factors(price: StoredPrice) -> dict[str, float]:
        start = price.base_ratio * price.scale
        return {
            "exposure": price.exposure,
            **({"terms": 1.0} if of_terms else {}),
            "cost_per_claim": 1.0 if price.cost_per_claim is None else price.cost_per_claim,
            "starting_rate": (start if start > 0 else price.rate) / _own_severity(price),
            "own_severity": _own_severity(price),
            "own_experience": price.rate / start if start > 0 else 1.0,
        }

    current, new = factors(then), {n: own / of_terms.get(n, 1) for n, own in factors(now).items()}
    if of_terms:
        new["terms"] = math.prod(of_terms.values())
    for name, value in new.items():
        before = math.prod(current.values())
        current[name] = value
        yield name, math.prod(current.values()) - before
