"""Annotations that write a model's estimates to a stored fit's JSON, and read them back."""

from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Annotated, Any

import polars as pl
from pydantic import GetPydanticSchema, PlainSerializer, PlainValidator, TypeAdapter
from pydantic_core import core_schema

# A stored fit names each class by its key here, so a key must never change. The module is imported
# only when a fit needs it, because some modules are slow to import.
KINDS = {
    "flat": ("base", "Flat"),
    "balanced": ("balance", "Balanced"),
    "blend": ("auto", "Blend"),
    "bayes": ("bayes", "Conjugate"),
    "bayes-pareto": ("bayes", "TailIndex"),
    "bonus-malus": ("bonus_malus", "Scale"),
    "buhlmann": ("buhlmann", "Unweighted"),
    "buhlmann-straub": ("buhlmann", "Linear"),
    "dependent": ("dependent", "TwoWay"),
    "dependent-known-mean": ("dependent", "AboutKnownMean"),
    "evolutionary": ("evolutionary", "Stationary"),
    "hierarchical": ("hierarchical", "Nested"),
    "hierarchical-semilinear": ("hierarchical_semilinear", "InSectors"),
    "james-stein": ("james_stein", "OneFactor"),
    "kalman": ("state_space", "Filtering"),
    "limited-fluctuation": ("limited_fluctuation", "SquareRoot"),
    "multivariate": ("multivariate", "Informed"),
    "optimal-mixture": ("optimal", "ByExposure"),
    "optimal-table": ("optimal", "FromTable"),
    "poisson-gamma": ("poisson_gamma", "GammaRisk"),
    "poisson-mixture": ("poisson_mixture", "Posterior"),
    "regression": ("regression", "Sloped"),
    "semilinear": ("semilinear", "ByFunctions"),
    "states": ("state_space", "StateSpace"),
    "states-by-year": ("state_space", "YearByYear"),
    "states-with-trend": ("state_space", "Trending"),
}
_KIND_OF_CLASS = {name: kind for kind, (_, name) in KINDS.items()}

Labels = Annotated[
    pl.DataFrame,
    PlainValidator(lambda stored: pl.DataFrame(stored, dict.fromkeys(stored, pl.String))),
    PlainSerializer(lambda labels: labels.to_dict(as_series=False)),
]
YearRange = Annotated[
    range,
    PlainValidator(lambda stored: range(stored["first"], stored["last"] + 1)),
    PlainSerializer(lambda years: {"first": years.start, "last": years.stop - 1}),
]

adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


def _floats(value: Any) -> object:
    is_table = isinstance(value, Mapping)
    return {key: _floats(item) for key, item in value.items()} if is_table else float(value)


def stored_class(kind: str) -> type:
    module, name = KINDS[kind]
    found: type = getattr(import_module(f"credcore.models.{module}"), name)
    return found


def _dump(value: object) -> dict[str, object]:
    return {"kind": _KIND_OF_CLASS[type(value).__name__], **adapter(type(value)).dump_python(value)}


def _schema(base: type, _: object) -> core_schema.CoreSchema:
    def load(stored: dict[str, Any]) -> object:
        kind = stored["kind"]
        if kind not in KINDS or not issubclass(stored_class(kind), base):
            raise ValueError(f'The stored kind "{kind}" is not a {base.__name__}.')
        return adapter(stored_class(kind)).validate_python(stored)

    dump = core_schema.plain_serializer_function_ser_schema(_dump)
    return core_schema.no_info_plain_validator_function(load, serialization=dump)


# This marks a field that may hold any subclass of its type. The subclass must be in KINDS.
ANY_SUBCLASS = GetPydanticSchema(_schema)
AS_FLOATS = PlainSerializer(_floats)
