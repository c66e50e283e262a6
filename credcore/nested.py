"""Tables within tables, as settings and parameters are, by their dotted keys."""

from collections.abc import Mapping
from typing import Any


def flattened(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        is_table = isinstance(value, Mapping)
        flat |= flattened(value, f"{prefix}{name}.") if is_table else {prefix + name: value}
    return flat


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, list[Any]]:
    """The values before and after, where they differ."""
    old, new = flattened(before), flattened(after)
    return {
        name: [old.get(name), new.get(name)] for name in old | new if old.get(name) != new.get(name)
    }
