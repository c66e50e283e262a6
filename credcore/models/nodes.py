"""Group contracts into a hierarchy's nodes. A node is identified by its whole path of labels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.errors import InputError
from credcore.models.book import dense
from credcore.panel import Ints, Panel


class Grouping(NamedTuple):
    """A grouping holds the distinct paths, sorted, and the position of each member's path."""

    paths: pl.DataFrame
    path_of: Ints

    @classmethod
    def of(cls, labels: pl.DataFrame) -> Grouping:
        code: Ints = np.zeros(labels.height, np.int64)
        for column in labels:
            distinct = column.unique().sort()
            code = code * len(distinct) + column.cast(pl.Enum(distinct)).to_physical().to_numpy()
            code = dense(code)
        member = np.empty(code.max() + 1, np.intp)
        member[code] = np.arange(labels.height)
        return cls(labels[member], code)

    @classmethod
    def of_contracts(cls, levels: Sequence[str], panel: Panel) -> Grouping:
        for level in levels:
            if panel.attributes is None or level not in panel.attributes:
                raise InputError(f'The panel has no attribute "{level}". List it in attributes.')
        assert panel.attributes is not None
        return cls.of(panel.attributes.select(levels).cast(pl.String).fill_null(""))

    @classmethod
    def merge(cls, parts: Sequence[Grouping]) -> Grouping:
        merged = cls.of(pl.concat(part.paths for part in parts))
        starts = np.cumsum([0, *(part.paths.height for part in parts)])
        own = [part.path_of + start for part, start in zip(parts, starts, strict=False)]
        return cls(merged.paths, merged.path_of[np.concatenate(own)])

    def upwards(self) -> list[Grouping]:
        """Return this grouping, then that of its paths by their parents, and so on to the top."""
        if self.paths.width == 1:
            return [self]
        return [self, *Grouping.of(self.paths[:, :-1]).upwards()]

    @property
    def names(self) -> list[str]:
        return path_names(self.paths).to_list()


def path_names(paths: pl.DataFrame) -> pl.Series:
    escaped = pl.all().str.replace_all(r"[\\|]", r"\$0")
    return paths.select(pl.concat_str(escaped, separator="|")).to_series()


def locate(paths: pl.DataFrame, panel: Panel) -> Ints:
    """Return each contract's row in `paths`, or -1 if its node is not among them."""
    own = Grouping.of_contracts(paths.columns, panel)
    together = Grouping.of(pl.concat([paths, own.paths]))
    row = np.full(together.paths.height, -1)
    row[together.path_of[: paths.height]] = np.arange(paths.height)
    return row[together.path_of[paths.height :]][own.path_of]
