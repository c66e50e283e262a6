"""The config with its models built and its defaults filled in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from credcore.config import TERMS, Config, ModelChoice, Prior, Target
from credcore.errors import InputError, naming_cover
from credcore.models import registry
from credcore.models.auto import Auto, name_of, usual_candidates
from credcore.models.base import Model
from credcore.models.multivariate import ONE_COVER


class Leg(NamedTuple):
    """One thing to forecast: a loss column per unit of a weight column."""

    name: str
    loss: str
    weight: str


FREQUENCY = Leg("frequency", "claims", "exposure")
SEVERITY = Leg("severity", "amount", "claims")
COST = Leg("cost", "amount", "exposure")

LEGS: dict[Target, tuple[Leg, ...]] = {
    "frequency": (FREQUENCY,),
    "severity": (SEVERITY,),
    "cost": (COST,),
    "frequency-severity": (FREQUENCY, SEVERITY),
}
_OF_A_COVER = ("experience", "prior", "model", "backtest")


@dataclass(frozen=True)
class Plan:
    """The settings of a whole book, or of one of its covers as a book of its own."""

    config: Config
    model: Model | Auto
    target: Target
    cover: str | None = None
    # Only the covers with a table in the config are listed.
    covers: Mapping[str, Plan] = field(default_factory=dict)
    # A cover's prior named these columns of terms, and does not use them.
    unrated: tuple[str, ...] = ()

    @classmethod
    def of(cls, config: Config) -> Plan:
        plan, covers, tables = cls._alone(config, config.has_covers), {}, {}
        for name, table in config.covers.items():
            with naming_cover(name):
                covers[name] = own = cls._alone(config.of_cover(name), has_covers=True)
            # Each table is recorded in full, since JSON does not tell a default from a choice.
            tables[name] = table.model_copy(update={s: getattr(own.config, s) for s in _OF_A_COVER})
        return replace(
            plan, config=plan.config.model_copy(update={"covers": tables}), covers=covers
        )

    def of_cover(self, name: str | None) -> Plan:
        plan = self.covers.get(name or "") or replace(self, config=self.config.of_cover(None))
        if self.is_money and not plan.is_money:
            raise InputError(
                f'The cover "{name}" has no amounts, so its premium cannot be added to the others. '
                "Map its amount, or give it a cost_per_claim."
            )
        config = plan.config
        prior = config.prior.without(config.term_columns)
        unrated = tuple(own for own in config.prior.columns if own not in prior.columns)
        config = config.model_copy(update={"prior": prior}) if unrated else config
        return replace(plan, config=config, cover=name, covers={}, unrated=unrated or plan.unrated)

    @property
    def _all(self) -> list[Plan]:
        """Return the plan of each configured cover, and of any cover that has no section of its own."""
        return [*self.covers.values(), *([] if self.config.side_by_side else [self])]

    @classmethod
    def _alone(cls, config: Config, has_covers: bool) -> Plan:
        choice = config.model
        model = _model_of(choice)
        if model.why_not_a_price:
            raise InputError(f'Model "{choice.name}": {model.why_not_a_price}.')
        counts = config.has_counts and (model.for_counts or not config.has_amounts)
        target = choice.target or ("frequency" if counts else "cost")
        _check_target(config, target)
        if isinstance(model, Auto):
            has_prior = bool(config.prior.without(config.term_columns).columns)
            usual = usual_candidates(LEGS[target][0] == FREQUENCY, has_prior, has_covers)
            model = model.resolved(usual, config.compute.is_split)
        if model.borrows and not has_covers:
            raise InputError(ONE_COVER)
        resolved = ModelChoice(
            name=choice.name, target=target, balance=choice.balance, **model.settings
        )
        plan = cls(config.model_copy(update={"model": resolved}), model, target)
        if config.compute.is_split and not model.splits:
            raise InputError(
                f'The model "{choice.name}" needs the whole book in one process, so it cannot be '
                "split. Set partitions = 1 in [compute], or choose a model that "
                'can be, such as "buhlmann-straub".'
            )
        if isinstance(model, Auto) and model.choose_tariff and not plan.is_built_in:
            raise InputError(
                "choose_tariff needs a stored fit, and a model of your own has none. Set smooth, "
                "shrink and interactions in [prior] instead."
            )
        return plan

    def for_contracts(self, count: int) -> Plan:
        """One contract's manual rate is the complement of its credibility, unless another is given."""
        if (
            count == 1
            and self.config.prior.column
            and getattr(self.model, "collective_rate", 1) is None
        ):
            return replace(self, model=self.model.model_copy(update={"collective_rate": 1.0}))
        return self

    @property
    def legs(self) -> tuple[Leg, ...]:
        return LEGS[self.target]

    def follows(self, leg: Leg) -> bool:
        """Return whether the model fits a slope to this leg."""
        return self.model.has_slope and leg == self.legs[0]

    @property
    def model_names(self) -> list[str]:
        return [name for plan in self._all for name in plan._own_model_names]

    @property
    def _own_model_names(self) -> list[str]:
        if isinstance(self.model, Auto):
            names = map(name_of, self.model.candidates or ())
            return [name for name in names if name != "prior"]
        return [self.config.model.name]

    @property
    def is_built_in(self) -> bool:
        """Return whether the model is credcore's own. Only the fit of such a model can be stored."""
        return set(self.model_names) <= registry.BUILT_IN.keys()

    @property
    def categories(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.config.prior.factors, *self.model.attributes]))

    @property
    def numbers(self) -> tuple[str, ...]:
        current_rate = filter(None, [self.config.premium.current_rate])
        return tuple(
            dict.fromkeys([*self.config.prior.numbers, *current_rate, *self.config.term_columns])
        )

    @property
    def only_in_renewals(self) -> set[str]:
        """The columns of terms that the policies need not have."""
        listed = {getattr(self.config.renewals, name, None) for name in TERMS}
        past = {getattr(plan.config.policies, name) for plan in self._all for name in TERMS}
        return {name for name in listed - past if isinstance(name, str)}

    @property
    def all_numbers(self) -> set[str]:
        return {name for plan in self._all for name in plan.numbers}

    @property
    def rated_attributes(self) -> tuple[str, ...]:
        """The attributes that some cover's prior, model, terms or change limits name."""
        return tuple(
            sorted({name for plan in self._all for name in (*plan.categories, *plan.numbers)})
        )

    @property
    def attributes(self) -> tuple[str, ...]:
        """The attributes that are stored: those that price, those that [policies] lists, and the name."""
        name = filter(None, [self.config.report.name])
        return tuple(sorted({*self.config.policies.attributes, *name, *self.rated_attributes}))

    @property
    def whole_counts(self) -> bool:
        """Return whether some model of the run needs claim counts to be whole numbers."""
        return self.model.whole_counts or isinstance(self.model, Auto)

    @property
    def is_money(self) -> bool:
        costs = (
            section and section.cost_per_claim
            for section in (self.config.premium, *(c.premium for c in self.config.covers.values()))
        )
        return self.config.has_amounts or any(costs)


class TrendBasis(NamedTuple):
    """What the trend of a cover's amounts is measured against."""

    leg: Leg = COST
    tariff: Prior | None = None
    is_followed: bool = False  # whether the model fits a slope of its own

    @classmethod
    def of(cls, config: Config) -> TrendBasis:
        """A model with a slope follows a frequency itself, which leaves the trend of the claim sizes."""
        first, has_slope = LEGS[config.model.target or "cost"][0], _model_of(config.model).has_slope
        leg = SEVERITY if first == SEVERITY or (first == FREQUENCY and has_slope) else COST
        prior = config.prior.plain
        # A column of rates is per unit of the first leg's weight.
        is_usable = prior.columns and not (prior.column and leg.weight != first.weight)
        return cls(leg, prior if is_usable else None, has_slope)


def _model_of(choice: ModelChoice) -> Model | Auto:
    if choice.name == "auto":
        return Auto(**choice.options)
    return registry.create(choice.name, choice.options)


def _check_target(config: Config, target: Target) -> None:
    needs = {column for leg in LEGS[target] for column in (leg.loss, leg.weight)}
    for column, mapped in (("claims", config.has_counts), ("amount", config.has_amounts)):
        if column in needs and not mapped:
            raise InputError(
                f'target = "{target}" needs the key {column} in [policies], or a [claims] file '
                "that gives it. Map it, or choose another target."
            )
    if config.premium.cost_per_claim and target != "frequency":
        raise InputError(
            f'cost_per_claim belongs to target = "frequency", not "{target}". Remove one.'
        )
