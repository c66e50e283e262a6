"""Flatten, merge and compare nested settings or parameters."""

from collections.abc import Mapping
from typing import Any

_BY_YEAR = ("trend", "exposure_index")  # Such a table is one value, and is replaced as a whole.


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        is_table = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{name}.") if is_table else {prefix + name: value}
    return flat


def merged(nested: Mapping[str, Any], changed: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings with these changes, table by table. A value of None removes its key."""
    found = dict(nested)
    for name, value in changed.items():
        own = found.get(name)
        is_table = isinstance(own, Mapping) and isinstance(value, Mapping) and name not in _BY_YEAR
        found[name] = merged(found[name], value) if is_table else value
    return {name: value for name, value in found.items() if value is not None}


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return [before, after] for each dotted key whose value differs."""
    old, new = flattened(before), flattened(after)
    return {
        name: [old.get(name), new.get(name)] for name in old | new if old.get(name) != new.get(name)
    }
