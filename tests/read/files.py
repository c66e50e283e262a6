"""Read a file without a warehouse or a config."""

from dataclasses import fields

import polars as pl
import pytest

from credcore import InputError
from credcore.compute.codes import with_texts
from credcore.config import Source
from credcore.read.guess import guess_policies, sample_of
from credcore.read.layout import Mapping
from credcore.read.reading import DEFAULT_BUDGET, read_file

ROLES = ["year", "exposure", "claims", "amount"]


def read(source, data=None, kind="policies", contract=("contract",), budget=DEFAULT_BUDGET, **keys):
    """Return the valid rows and the whole reading. Any `data` is first written to `source`.

    A key is a field of Source or Mapping, or else a role. Each of ROLES has the column of its own
    name, unless it is set to None.
    """
    if data is not None:
        data = data.write_csv() if isinstance(data, pl.DataFrame) else data
        source.write_bytes(data.encode() if isinstance(data, str) else data)
    settings = Source(**{key: keys.pop(key) for key in Source.model_fields if key in keys})
    flags = {field.name: keys.pop(field.name) for field in fields(Mapping) if field.name in keys}
    roles = {role: name for role, name in ({r: r for r in ROLES} | keys).items() if name}
    mapping = Mapping(kind, settings, contract, roles, **flags)
    reading = read_file(source, getattr(source, "name", "book"), mapping, budget)
    rows = pl.concat(map(with_texts, reading.rows), how="diagonal")
    return rows.sort("line", maintain_order=True), reading


def refusal(*arguments, **keys):
    with pytest.raises(InputError) as error:
        read(*arguments, **keys)
    return str(error.value)


def warnings(reading):
    return {warning.code: warning.text for warning in reading.warnings}


def doubts(reading):
    """Return the settings of each answer, by code. An answer that is an action has none."""
    found = (warning for warning in reading.warnings if warning.answers)
    return {warning.code: settings_of(warning) for warning in found}


def settings_of(doubt):
    return [answer.settings.get("policies", {}) for answer in doubt.answers]


def rejects(reading):
    return reading.rejects["line", "column_name", "value"].rows()


def guess(source, **stated):
    return guess_policies("book", sample_of(source, "book", Mapping("policies", Source())), stated)


def read_as_guessed(source, found):
    roles = dict.fromkeys(ROLES) | found.roles
    added = {f"amount {n}": name for n, name in enumerate(found.columns_of("amount")[1:], 1)}
    return read(source, contract=(roles.pop("contract"),), **roles, **added, **found.settings)
