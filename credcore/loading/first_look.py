"""Opening a file or a database for `credcore init`, before there is a config."""

import os
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from credcore.config import Compute, Source
from credcore.config.urls import is_reference
from credcore.errors import InputError, describe_setting
from credcore.loading.sources import of_database
from credcore.read.folders import Dataset
from credcore.read.reading import SQLITE, Content, plain_errors
from credcore.store import queries


class FirstLook(NamedTuple):
    name: str
    content: Content
    settings: Source
    keys: dict[str, str]  # the keys by which the config will name it


def first_look(
    place: str, config: Path, sheet: str | None, table: str | None, query: str | None
) -> FirstLook:
    """Open the source at `place`, which is a path or a URL."""
    file, keys = Path(place), {"sheet": sheet, "table": table, "query": query}
    if "://" in place or is_reference(place):
        return _database({"url": place} | keys, config)
    name = str(file)
    with plain_errors(name):
        if file.is_file() and _is_sqlite(file):
            return _database({"url": f"sqlite:///{_relative(file, config)}"} | keys, config)
        if query:
            raise InputError(f"--query needs a database's URL, and {name} is a file.")
        content: Content = Dataset.at(file, name) if file.is_dir() else file
        if content == file and queries.is_database(file):
            content = queries.read_table(file, name, table, 5)
    named = {"path": _relative(file, config)} | _given(keys)
    return FirstLook(name, content, Source(sheet=sheet, table=table), named)


def _database(keys: dict[str, str | None], config: Path) -> FirstLook:
    if bool(keys["table"]) == bool(keys["query"]):
        raise InputError("A database needs either --table or --query.")
    try:
        settings = Source.model_validate(_given(keys))
    except ValidationError as error:
        raise InputError(describe_setting("The url", error.errors())) from None
    extract = of_database(settings, "policies", config.absolute().parent, Compute().lock_timeout)
    return FirstLook(extract.name, extract.content, settings, _given(keys))


def _given(keys: dict[str, str | None]) -> dict[str, str]:
    return {key: value for key, value in keys.items() if value}


def _is_sqlite(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(len(SQLITE)) == SQLITE


def _relative(file: Path, config: Path) -> str:
    if file.is_absolute() and not file.is_relative_to(config.absolute().parent):
        return file.as_posix()
    return Path(os.path.relpath(file, config.parent)).as_posix()
