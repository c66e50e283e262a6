"""How the values that models estimate are written in a stored fit, and read back."""

from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Annotated, Any

import polars as pl
from pydantic import GetPydanticSchema, PlainSerializer, PlainValidator, TypeAdapter
from pydantic_core import core_schema

_PACKAGE = "credcore.models."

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


def _dump(value: object) -> dict[str, object]:
    kind = f"{type(value).__module__}.{type(value).__name__}".removeprefix(_PACKAGE)
    return {"kind": kind, **adapter(type(value)).dump_python(value)}


def _schema(base: type, _: object) -> core_schema.CoreSchema:
    def load(stored: dict[str, Any]) -> object:
        module, _, name = stored["kind"].partition(".")
        kind = getattr(import_module(_PACKAGE + module), name)
        if not issubclass(kind, base):
            raise ValueError(f"{name} is no {base.__name__}")
        return adapter(kind).validate_python(stored)

    dump = core_schema.plain_serializer_function_ser_schema(_dump)
    return core_schema.no_info_plain_validator_function(load, serialization=dump)


# Marks a field that holds any subclass of its type. The subclass is stored as "module.Class".
ANY_SUBCLASS = GetPydanticSchema(_schema)
AS_FLOATS = PlainSerializer(_floats)
