"""Read a folder of Parquet files as one table. A subfolder such as year=2020 gives a column."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import polars as pl

from credcore.errors import InputError, listed
from credcore.read.parquet import is_parquet, scan_parquet


class Dataset(NamedTuple):
    root: Path
    parts: tuple[Path, ...]

    @classmethod
    def at(cls, root: Path, name: str) -> "Dataset":
        """Find the Parquet files below `root`, but skip names that start with _ or a dot, as Spark does."""
        files = (path for path in sorted(root.rglob("*")) if path.is_file())
        shown = (f for f in files if not any(p[0] in "_." for p in f.relative_to(root).parts))
        if not (parts := tuple(filter(is_parquet, shown))):
            raise InputError(
                f"{name} is a folder without Parquet files. To read other files in it, give a "
                f'pattern such as "{name}/*.csv".'
            )
        return cls(root, parts)

    def scan(self, name: str) -> pl.LazyFrame:
        frames = [self._scan(part) for part in self.parts]
        columns = [frame.collect_schema().names() for frame in frames]
        for part, own in zip(self.parts, columns, strict=True):
            if differing := sorted({*own} ^ {*columns[0]}):
                raise InputError(
                    f"{name}: {part.relative_to(self.root)} and {self.parts[0].relative_to(self.root)} "
                    f"differ in the columns {listed(differing)}. Export all files with the same columns."
                )
        return pl.concat((frame.select(columns[0]) for frame in frames), how="vertical_relaxed")

    def _scan(self, part: Path) -> pl.LazyFrame:
        frame = scan_parquet(part)
        own, given = frame.collect_schema(), folder_columns(part.relative_to(self.root))
        return frame.with_columns(
            pl.lit(v, pl.String).alias(k) for k, v in given.items() if k not in own
        )


def folder_columns(path: Path) -> dict[str, str | None]:
    pairs = (unquote(part).split("=", 1) for part in path.parent.parts if "=" in part)
    return {key: None if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}


def root_of(path: Path) -> Path:
    """Return the nearest folder above `path` whose name is not of the form key=value."""
    return next(folder for folder in path.parents if "=" not in folder.name)
