"""Turning `--set KEY=A,B` into a config for each combination of the values."""

import json
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from itertools import product
from typing import Any, NamedTuple

from pydantic import ValidationError

from credcore.checks import SOME
from credcore.config import SECTIONS, Config, CoverSettings, sections_of
from credcore.errors import Finding, InputError, listed, suggest
from credcore.loading.config_file import explained
from credcore.nested import items_of, value_of
from credcore.plan import Plan

MOST = 64
_OPEN = ("experience", "prior", "model", "backtest", "premium")


class Scenario(NamedTuple):
    settings: dict[str, Any]
    plan: Plan

    @property
    def name(self) -> str:
        return name_of(self.settings)

    @contextmanager
    def naming_it(self) -> Iterator[None]:
        """Say which scenario an error is about."""
        try:
            yield
        except InputError as error:
            raise InputError(f"With {self.name}: {error}") from None


def name_of(settings: dict[str, Any]) -> str:
    return ", ".join(f"{key}={spelt(value)}" for key, value in settings.items())


def spelt(value: Any) -> str:
    return (
        "none"
        if value is None
        else value
        if isinstance(value, str)
        else json.dumps(value, ensure_ascii=False)
    )


def scenarios_of(config: Config, asked: Sequence[str]) -> list[Scenario]:
    choices: dict[str, list[Any]] = {}
    for text in asked:
        key, _, values = (part.strip() for part in text.partition("="))
        _require_known(key, config)
        if not values:
            raise InputError(f"--set {text} has no values. Write it as --set {key}=A,B.")
        if any(re.fullmatch(r"0\d\d|", item) for item in items_of(values)):
            raise InputError(
                f"--set {key}: commas separate the values, so write 250,000 as 250000, and no value as none."
            )
        choices.setdefault(key, []).extend(value_of(key, item) for item in items_of(values))
    if (count := math.prod(map(len, choices.values()))) > MOST:
        raise InputError(
            f"That makes {count:,} combinations, and the limit is {MOST}. Give fewer values."
        )
    found = []
    for chosen in product(*choices.values()):
        settings = dict(zip(choices, chosen, strict=True))
        try:
            found.append(Scenario(settings, Plan.of(_changed(config, settings))))
        except ValidationError as error:
            raise InputError(f"With {name_of(settings)}: {' '.join(explained(error))}") from None
        except InputError as error:
            raise InputError(f"With {name_of(settings)}: {error}") from None
    return found


def overruled(config: Config, keys: Sequence[str]) -> Iterator[Finding]:
    for key in keys:
        section, _, name = key.partition(".")
        own = (
            c
            for c, table in config.covers.items()
            if name in getattr(getattr(table, section, None), "model_fields_set", ())
        )
        if covers := list(own):
            message = f"{key} is overruled by [covers.NAME] for {listed(covers)}."
            yield Finding(
                "idle_setting", f"{message} Use --set covers.{covers[0]}.{key}=A,B.", SOME
            )


def _require_known(key: str, config: Config) -> None:
    """Refuse a key that a scenario cannot set. A model's options are left to the model to check."""
    known = [f"{section}.{name}" for section in _OPEN for name in SECTIONS[section].model_fields]
    known.remove("premium.overrides")
    of_cover = [
        f"{s}.{name}"
        for s, kind in sections_of(CoverSettings).items()
        for name in kind.model_fields
    ]
    if config.has_covers and (found := re.fullmatch(r"covers\.(.+)\.(\w+\.\w+)", key)):
        names = [found[1]] if config.policies.cover else config.covers
        known += [
            f"covers.{cover}.{name}"
            for cover in names
            for name in (*of_cover, *[found[2]] * found[2].startswith("model."))
        ]
    if key in known or re.fullmatch(r"model\.\w+", key):
        return
    section, _, name = key.partition(".")
    if name in getattr(SECTIONS.get(section), "model_fields", ()):
        raise InputError(
            f"--set {key}: that key decides what is loaded or done, not how it is priced. Change it "
            "in the config."
        )
    bare = [full for full in known if full.endswith(f".{key.rpartition('.')[2]}")]
    raise InputError(
        f"--set {key}: there is no such key. {suggest(bare[0] if bare else key, known)}"
    )


def _changed(config: Config, settings: dict[str, Any]) -> Config:
    """Apply the settings to the config. If they name another model, the old model's options are dropped."""
    stated = deepcopy(config.model_dump(exclude_unset=True))
    for key, value in sorted(settings.items(), key=lambda item: not item[0].endswith("model.name")):
        *path, section, name = key.split(".")
        table = (
            stated.setdefault("covers", {}).setdefault(".".join(path[1:]), {}) if path else stated
        )
        keys = table.setdefault(section, {})
        if (section, name) == ("model", "name") and value != keys.get("name", config.model.name):
            keys = table[section] = {k: v for k, v in keys.items() if k in ("target", "balance")}
        keys[name] = value
        if value is None:  # A cover's none overrules the top level, where the key allows that.
            fields = (sections_of(CoverSettings) if path else SECTIONS)[section].model_fields
            if not path or name not in fields or fields[name].default is not None:
                del keys[name]
    return Config.model_validate(stated)
