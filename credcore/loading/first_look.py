"""Opening a file or a database for `credcore init`, before there is a config."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl
from pydantic import ValidationError

from credcore.config import Compute, Source
from credcore.config.urls import is_reference
from credcore.errors import InputError, describe_setting
from credcore.loading.sources import of_database
from credcore.read.folders import Dataset
from credcore.read.guess import sample_of
from credcore.read.layout import Kind, Mapping
from credcore.read.opening import SQLITE, Content, plain_errors
from credcore.store import queries


class FirstLook(NamedTuple):
    name: str
    sample: pl.DataFrame  # its first rows as text, or all rows of a file if those were asked for
    place: dict[str, str]  # the key by which the config will name it


def first_look(
    place: str, config: Path, kind: Kind, stated: dict[str, Any], is_whole: bool = False
) -> FirstLook:
    """Open the source at `place`, which is a path or a URL, with the keys that the user has `stated`."""
    file, name = Path(place), str(Path(place))
    keys = {
        key: own for key, own in stated.items() if key in Source.model_fields and own is not None
    }
    if "://" in place or is_reference(place):
        return _database(place, config, kind, keys)
    with plain_errors(name):
        if file.is_file() and _is_sqlite(file):
            return _database(f"sqlite:///{_relative(file, config)}", config, kind, keys)
        if "query" in keys:
            raise InputError(f"--query needs a database's URL, and {name} is a file.")
        content: Content = Dataset.at(file, name) if file.is_dir() else file
        if content == file and queries.is_database(file):
            content = queries.read_table(file, name, keys.get("table"), 5)
    sample = sample_of(content, name, Mapping(kind, _source(keys)), is_whole)
    return FirstLook(name, sample, {"path": _relative(file, config)})


def _database(url: str, config: Path, kind: Kind, keys: dict[str, Any]) -> FirstLook:
    if ("table" in keys) == ("query" in keys):
        raise InputError("A database needs either --table or --query.")
    source = _source(keys | {"url": url})
    extract = of_database(source, kind, config.absolute().parent, Compute().lock_timeout)
    sample = sample_of(extract.content, extract.name, Mapping(kind, source))
    return FirstLook(extract.name, sample, {"url": url})


def _source(keys: dict[str, Any]) -> Source:
    try:
        return Source.model_validate(keys)
    except ValidationError as error:
        key = next(iter(error.errors()[0]["loc"]), "source")
        raise InputError(describe_setting(f"The {key}", error.errors())) from None


def _is_sqlite(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(len(SQLITE)) == SQLITE


def _relative(file: Path, config: Path) -> str:
    if file.is_absolute() and not file.is_relative_to(config.absolute().parent):
        return file.as_posix()
    return Path(os.path.relpath(file, config.parent)).as_posix()
