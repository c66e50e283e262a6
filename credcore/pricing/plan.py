"""The config with its model built and its defaults filled in: what a run freezes."""

from __future__ import annotations

from dataclasses import dataclass

from credcore.config import Config, ModelChoice, Target
from credcore.errors import InputError
from credcore.experience.panels import COST, FREQUENCY, SEVERITY, Leg
from credcore.models import registry
from credcore.models.auto import Auto
from credcore.models.base import Model

LEGS: dict[Target, tuple[Leg, ...]] = {
    "frequency": (FREQUENCY,),
    "severity": (SEVERITY,),
    "cost": (COST,),
    "frequency-severity": (FREQUENCY, SEVERITY),
}


@dataclass(frozen=True)
class Plan:
    config: Config
    model: Model | Auto
    target: Target

    @classmethod
    def of(cls, config: Config) -> Plan:
        choice = config.model
        model = (
            Auto(**choice.options)
            if choice.name == "auto"
            else registry.create(choice.name, choice.options)
        )
        if model.why_not_a_price:
            raise InputError(f'Model "{choice.name}": {model.why_not_a_price}.')
        counts = config.has_counts and (model.for_counts or not config.has_amounts)
        target = choice.target or ("frequency" if counts else "cost")
        _check_target(config, target)
        if isinstance(model, Auto):
            model = model.resolved(
                counts=LEGS[target][0] == FREQUENCY, split=config.compute.is_split
            )
        resolved = ModelChoice(name=choice.name, target=target, **model.settings)
        plan = cls(config.model_copy(update={"model": resolved}), model, target)
        if config.compute.is_split and not model.splits:
            raise InputError(
                f'The model "{choice.name}" needs the whole book in one process, so it cannot be '
                "split. Set partitions = 1 in [compute], or choose a model that "
                'can be, such as "buhlmann-straub".'
            )
        return plan

    @property
    def legs(self) -> tuple[Leg, ...]:
        return LEGS[self.target]

    @property
    def model_names(self) -> list[str]:
        if isinstance(self.model, Auto):
            return [c if isinstance(c, str) else c["name"] for c in self.model.candidates or ()]
        return [self.config.model.name]

    @property
    def is_built_in(self) -> bool:
        """Whether the fit can be stored. A user's own model may hold anything."""
        return set(self.model_names) <= registry.BUILT_IN.keys()

    @property
    def categories(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.config.prior.factors, *self.model.attributes]))

    @property
    def numbers(self) -> tuple[str, ...]:
        current_rate = filter(None, [self.config.premium.current_rate])
        return tuple(dict.fromkeys([*self.config.prior.numbers, *current_rate]))

    @property
    def attributes(self) -> tuple[str, ...]:
        """Those listed, and those that the prior, the model or the limits name."""
        return tuple(sorted({*self.config.policies.attributes, *self.categories, *self.numbers}))

    @property
    def whole_counts(self) -> bool:
        """Whether a model in play takes whole numbers of claims only."""
        return self.model.for_counts or isinstance(self.model, Auto)

    @property
    def is_money(self) -> bool:
        return self.config.has_amounts or self.config.premium.cost_per_claim is not None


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
