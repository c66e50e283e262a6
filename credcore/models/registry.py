"""Find a model by name, among the built-in ones or in the entry-point group credcore.models."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from importlib import import_module
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING, Any

from credcore.errors import InputError, suggest

if TYPE_CHECKING:
    from credcore.models.base import Model

# Each is imported on first use, because importing scipy would double the time of a small run.
BUILT_IN = {
    "buhlmann": ("buhlmann", "Buhlmann"),
    "buhlmann-straub": ("buhlmann", "BuhlmannStraub"),
    "hierarchical": ("hierarchical", "Hierarchical"),
    "regression": ("regression", "Regression"),
    "bayes": ("bayes", "Bayes"),
    "limited-fluctuation": ("limited_fluctuation", "LimitedFluctuation"),
    "semilinear": ("semilinear", "Semilinear"),
    "hierarchical-semilinear": ("hierarchical_semilinear", "HierarchicalSemilinear"),
    "optimal-semilinear": ("optimal", "OptimalSemilinear"),
    "poisson-mixture": ("poisson_mixture", "PoissonMixture"),
    "poisson-gamma": ("poisson_gamma", "PoissonGamma"),
    "bonus-malus": ("bonus_malus", "BonusMalus"),
    "evolutionary": ("evolutionary", "Evolutionary"),
    "kalman": ("kalman", "Kalman"),
    "dependent": ("dependent", "Dependent"),
    "james-stein": ("james_stein", "JamesStein"),
    "multivariate": ("multivariate", "Multivariate"),
}


def built_in(name: str) -> type[Model]:
    module, attribute = BUILT_IN[name]
    model: type[Model] = getattr(import_module(f"credcore.models.{module}"), attribute)
    return model


def create(name: str, options: Mapping[str, Any]) -> Model:
    if name in BUILT_IN:
        return built_in(name)(**options)
    from credcore.models.plugin import Plugin

    plugins = _plugins()
    if name not in plugins:
        raise InputError(
            f'There is no model "{name}". {suggest(name, [*BUILT_IN, *plugins, "auto"])}'
        )
    return Plugin.load(plugins[name], options)


def plugin_versions(names: Iterable[str]) -> dict[str, str]:
    """Return the name and version of each package that provides one of these models as a plugin."""
    packages = (_plugins()[name].dist for name in names if name not in BUILT_IN)
    return {package.name: package.version for package in packages if package}


def _plugins() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group="credcore.models")}
