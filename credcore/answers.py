"""The ways in which a user can settle a doubt about what the data means."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple


class Rows(NamedTuple):
    """Some source rows of one kind. A field that is empty sets no condition."""

    kind: str
    load_id: int | None = None
    years: Sequence[int] = ()
    days: Sequence[int] = ()  # the first and the last, counted from 1970
    alike_in: Sequence[str] = ()  # Of rows that agree in these columns, every second one is meant.


class Answer(NamedTuple):
    """Either some `settings` for the config or, where no key can say it, an `action` on the files.

    An action is priced as the book `without` some rows. If that is not possible, it is judged by the
    premium of the `contracts` that it concerns, and by its finding's share.
    """

    settings: Mapping[str, Any] = {}  # nested as in the config; None removes a key
    is_current: bool = False  # whether the settings only state the reading that the run took
    action: str = ""  # an order in lower case, such as "remove the copies"
    without: Rows | None = None
    contracts: Sequence[str] = ()
    renews: bool = False  # whether it may put those contracts in force

    @property
    def lines(self) -> list[tuple[str, str]]:
        """Each setting as the name of its table, and a line of TOML or an order to remove it."""
        return [*_lines(self.settings)]

    @property
    def advice(self) -> str:
        orders = (
            f"{line} from [{table}]" if line.startswith("remove ") else f"set {line} in [{table}]"
            for table, line in self.lines
        )
        return self.action or " and ".join(orders)


def setting(section: str, /, **keys: Any) -> Answer:
    """Return the answer that sets these keys, and so gives another reading."""
    return Answer({section: keys})


def as_it_is(section: str, /, **keys: Any) -> Answer:
    """Return the answer that states the reading which the run took."""
    return Answer({section: keys}, is_current=True)


def _lines(settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    tables = {name: keys for name, keys in settings.items() if keys and name != "covers"}
    for cover, sections in settings.get("covers", {}).items():
        tables |= {f"covers.{toml_key(cover)}.{name}": keys for name, keys in sections.items()}
    for table, keys in tables.items():
        for key, value in keys.items():
            yield table, f"remove {key}" if value is None else f"{key} = {as_toml(value)}"


def toml_key(name: object) -> str:
    return str(name) if re.fullmatch(r"[A-Za-z0-9_-]+", str(name)) else as_toml(name)


def as_toml(value: object) -> str:
    if isinstance(value, Mapping):
        return (
            f"{{ {', '.join(f'{toml_key(key)} = {as_toml(own)}' for key, own in value.items())} }}"
        )
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
