"""Flatten nested settings or parameters to dotted keys, and compare two sets of them."""

from collections.abc import Mapping
from typing import Any


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        is_table = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{name}.") if is_table else {prefix + name: value}
    return flat


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return [before, after] for each dotted key whose value differs."""
    old, new = flattened(before), flattened(after)
    return {
        name: [old.get(name), new.get(name)] for name in old | new if old.get(name) != new.get(name)
    }
