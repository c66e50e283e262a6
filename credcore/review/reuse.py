"""A runner for scenarios, which repeats a step only if something that it depends on has changed."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar, cast

from credcore.book.policy_terms import PolicyTerms
from credcore.compute.runner import Runner
from credcore.plan import Plan, TrendBasis

P = ParamSpec("P")
T = TypeVar("T")


def _of_tariff(plan: Plan) -> object:
    return (
        plan.config.prior,
        plan.target,
        plan.whole_counts,
        plan.model.attributes,
        plan.model.fits_tariff,
        plan.model.has_slope,
    )


def _of_model(plan: Plan) -> object:
    config = plan.config
    premium = config.premium.model_dump(include={"cost_per_claim", "min_modifier", "max_modifier"})
    return config.model, config.backtest, premium, plan.is_money


# What each step depends on, given its arguments. A step that is not listed is always repeated.
_DEPENDS_ON: dict[str, Callable[..., tuple[object, ...]]] = {
    "read_rows": lambda tables, cover: (
        cover.plan.cover,
        cover.plan.categories,
        cover.plan.numbers,
    ),
    "build_panel": lambda rows, config, *_: (
        rows,
        config.priced_loss,
        config.experience.exposure_index,
        config.experience.rate_changes,
        TrendBasis.of(config),
        PolicyTerms.of(config),
        config.premium.current_rate,
    ),
    "adjust_experience": lambda history, settings: (
        history.partitions,
        id(history.signals),
        settings,
    ),
    "fit_prior": lambda adjusted, plan: (id(adjusted), _of_tariff(plan)),
    "fit_model": lambda adjusted, bases, plan, *_: (id(adjusted), id(bases), _of_model(plan)),
    "forecast_rates": lambda fit, adjusted, plan: (
        id(fit),
        adjusted,
        plan.config.premium.current_rate,
    ),
    "held_out_rates": lambda history, plan: (
        history.partitions,
        id(history.signals),
        plan.config.model_dump(exclude={"premium"}),
    ),
}


@dataclass(frozen=True)
class Reusing(Runner):
    """This runner caches each step's last result by cover. Call `next_scenario` between scenarios."""

    _kept: dict[tuple[str, int], tuple[object, object, Any]] = field(default_factory=dict)
    _calls: Counter[str] = field(default_factory=Counter)

    def next_scenario(self) -> None:
        self._calls.clear()

    def step(self, step: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        name = step.__name__
        if name not in _DEPENDS_ON:
            return step(*args, **kwargs)
        self._calls[name] += 1  # The covers come in the same order in every scenario.
        place, key = (name, self._calls[name]), _DEPENDS_ON[name](*args)
        if place not in self._kept or self._kept[place][0] != key:
            self._kept.pop(place, None)  # Its memory is freed before the new result takes its own.
            # The arguments are kept too, so that no later object can be given one of their ids.
            self._kept[place] = key, args, step(*args, **kwargs)
        return cast(T, self._kept[place][2])


def in_order_of_steps(plans: Sequence[Plan]) -> list[int]:
    """Order the scenarios so that neighbours share the most steps. The first scenario stays first."""

    def settings(n: int) -> list[str]:
        own = [plans[n], *plans[n].covers.values()]
        sections = (
            str([getattr(p.config, s) for p in own]) for s in ("experience", "prior", "model")
        )
        return [str(plans[n].attributes), *sections]

    return [0, *sorted(range(1, len(plans)), key=settings)]
