"""Reading credcore.toml, and saying what is wrong with it."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from credcore.config import SECTIONS, Config, CoverSettings, sections_of
from credcore.errors import InputError, describe_setting, suggest
from credcore.read.text import read_text


def load_config(path: Path) -> Config:
    try:
        config = Config.model_validate(read_settings(path))
    except ValidationError as error:
        raise InputError("\n".join(f"{path}: {line}" for line in explained(error))) from None
    for kind in ("policies", "claims", "renewals"):
        # A path is recorded as it is, password and all.
        if any("://" in name for name in getattr(getattr(config, kind), "path", ())):
            raise InputError(f"{path}: [{kind}] path is a URL. Name a database with url instead.")
    return config


def read_settings(path: Path) -> dict[str, Any]:
    try:
        text = read_text(path)
        return tomllib.loads(text)
    except FileNotFoundError:
        raise InputError(
            f"There is no config at {path}. Write one with `credcore init FILE`, or name yours "
            "with --config."
        ) from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text goes in quotes, and a Windows path in "
            "single quotes." + (" It has a no-break space: retype it." if "\xa0" in text else "")
        ) from None


def explained(error: ValidationError) -> list[str]:
    by_key: dict[tuple[str | int, ...], list[Any]] = {}
    for problem in sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden"):
        depth = 4 if problem["loc"][:1] == ("covers",) else 2
        by_key.setdefault(problem["loc"][:depth], []).append(problem)
    lines = []
    for place, problems in by_key.items():
        names = [str(name) for name in place]
        if of_cover := len(names) > 1 and names[0] == "covers":
            key = f"[covers.{names[1]}] {'.'.join(names[2:])}".strip()
        elif names and names[0] in SECTIONS:
            key = " ".join([f"[{names[0]}]", *names[1:]])
        else:
            key = " ".join(names)
        if problems[0]["type"] != "extra_forbidden":
            lines.append(describe_setting(key, problems))
        elif of_cover:
            lines.append(f"{key} is not a key of a cover. {_in_a_cover(*reversed(names[2:]))}")
        else:
            lines.append(f"{key} is not a known key. {_where_it_belongs(*reversed(names))}")
    return lines


def _where_it_belongs(key: str, section: str | None = None) -> str:
    if key in ("portfolio", "warehouse"):
        return "It belongs at the top, before the first section."
    if section == "notify" and key == "url":
        return suggest(key, ["urls"])
    for name, fields in SECTIONS.items():
        if key in fields.model_fields:
            return f"It belongs in [{'covers.NAME' if fields is CoverSettings else name}]."
    return suggest(key, (SECTIONS[section] if section else Config).model_fields)


def _in_a_cover(key: str, section: str | None = None) -> str:
    own = sections_of(CoverSettings)
    for name, fields in own.items():
        if key in fields.model_fields:
            return f"Write it as {name} = {{ {key} = ... }}."
    if any(key in fields.model_fields for fields in SECTIONS.values()):
        return f"It holds for all covers together. {_where_it_belongs(key)}"
    return suggest(key, (own[section] if section else CoverSettings).model_fields)
