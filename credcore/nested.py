"""Read, flatten, merge and compare nested settings or parameters."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from datetime import date
from typing import Any

# Such a table is one value, and is replaced as a whole.
_WHOLE = ("trend", "exposure_index", "development", "count_development", "rate_changes")
_ITEM = re.compile(r""""[^"]*"|'[^']*'|[\[\]{},]|[^\[\]{},"']+|.""")


def items_of(values: str) -> Iterator[str]:
    """Split at the commas that are outside quotes and brackets."""
    item, depth = "", 0
    for piece in _ITEM.findall(values):
        depth += (piece in "[{") - (piece in "]}")
        if piece == "," and not depth:
            yield item.strip()
        item = "" if piece == "," and not depth else item + piece
    yield item.strip()


def value_of(key: str, text: str) -> Any:
    """Read the value of `--set` as TOML does, except that words and dates are texts without quotes.

    The word none unsets the key, unless it is one of the key's own values.
    """
    if text.lower() in ("none", "null"):
        return "none" if key.endswith(("adjustment", "development")) else None
    if share := re.fullmatch(r"(-?\d+(?:\.\d+)?) ?%", text):
        return float(f"{share[1]}e-2")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        is_list = text.startswith("[") and text.endswith("]")
        return [value_of(key, item) for item in items_of(text[1:-1])] if is_list else text
    return text if isinstance(value, date) else value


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
        is_table = isinstance(own, Mapping) and isinstance(value, Mapping) and name not in _WHOLE
        found[name] = merged(found[name], value) if is_table else value
    return {name: value for name, value in found.items() if value is not None}


def changes(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return [before, after] for each dotted key whose value differs."""
    old, new = flattened(before), flattened(after)
    return {
        name: [old.get(name), new.get(name)] for name in old | new if old.get(name) != new.get(name)
    }
