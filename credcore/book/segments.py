"""Grouping a book's rows by the levels of an attribute, or by bands of a number."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import polars as pl

from credcore.book.history import History
from credcore.book.tables import CATEGORY, NUMBER
from credcore.compute.partitions import Partitions

EMPTY, OTHERS = "(empty)", "(others)"
BANDS = 8
# A number with more values is banded: if it is rated, and if it is not.
FEW_VALUES, MANY_CODES = 12, 50


@dataclass(frozen=True)
class Segments:
    attribute: str
    levels: list[str]  # in the order in which they are shown
    edges: list[float] | None = None  # for a number: each level but the first begins at one

    @classmethod
    def of(
        cls,
        attribute: str,
        books: Iterable[Partitions[History]],
        is_number: bool,
        most: int,
        is_factor: bool,
    ) -> Segments:
        """Find the attribute's segments. Only the `most` levels with the most exposure are kept apart."""
        parts = [part for book in books for part in book.map(partial(_values, attribute))]
        seen = pl.concat(parts, how="diagonal")
        numbers = seen["number"].drop_nans()
        is_banded = not (is_factor or numbers.has_nulls()) and numbers.n_unique() > (
            FEW_VALUES if is_number else MANY_CODES
        )
        if is_banded:
            return cls._banded(attribute, seen.filter(pl.col("number").is_not_nan()))
        if is_number:
            values = numbers.drop_nulls().unique().sort().to_list()
            return cls(attribute, [*map(_plain, values)] or [EMPTY], values[1:])
        texts = seen.group_by("text").agg(pl.sum("exposure"))
        kept = texts.sort(
            pl.col("exposure").round_sig_figs(9), "text", descending=[True, False]
        ).head(most)
        return cls(attribute, sorted(kept["text"], key=_natural))

    @classmethod
    def _banded(cls, attribute: str, seen: pl.DataFrame) -> Segments:
        """Cut the numbers into bands of about equal exposure, with round edges."""
        values, shares = seen["number"].to_numpy(), np.arange(1, BANDS) / BANDS
        cuts = np.quantile(
            values, shares, weights=seen["exposure"].to_numpy() + 1e-9, method="inverted_cdf"
        )
        digits = next(d for d in range(2, 18) if len({f"{c:.{d}g}" for c in cuts}) == len({*cuts}))
        rounded = {float(f"{cut:.{digits}g}") for cut in cuts}
        edges = sorted(edge for edge in rounded if edge > values.min()) or [
            float(values[values > values.min()].min())
        ]
        between = (f"{_plain(low)} to {_plain(high)}" for low, high in pairwise(edges))
        return cls(
            attribute,
            [f"under {_plain(edges[0])}", *between, f"{_plain(edges[-1])} and over"],
            edges,
        )

    def labels(self, profiles: pl.DataFrame | None) -> pl.Series:
        """Return the segment of each profile."""
        assert profiles is not None
        kinds = pl.Enum(list(dict.fromkeys([*self.levels, EMPTY, OTHERS])))
        if self.edges is None:
            texts = texts_of(self.attribute, profiles)
            return texts.cast(kinds, strict=False).fill_null(OTHERS).alias("level")
        numbers = profiles[NUMBER.format(self.attribute)].to_numpy()
        bands = np.where(np.isnan(numbers), -1, np.searchsorted(self.edges, numbers, side="right"))
        return pl.Series("level", [*self.levels, EMPTY], kinds)[bands]


def _natural(text: str) -> list[str | int]:
    """Return a key by which P2 sorts before P10."""
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]{1,18})", text))]


def _plain(number: float) -> str:
    return f"{number:,.0f}" if number % 1 == 0 and not 1900 < number < 2100 else f"{number:.10g}"


def texts_of(attribute: str, profiles: pl.DataFrame) -> pl.Series:
    return profiles[CATEGORY.format(attribute)].fill_null("").replace("", EMPTY)


def _values(attribute: str, history: History) -> pl.DataFrame:
    """Return each value of the attribute that some row has, with its exposure."""
    profiles = history.profiles
    assert profiles is not None
    rows = pl.concat(
        f["profile", "exposure"].cast({"profile": pl.Int64})
        for f in (history.rows, history.renewals)
    )
    exposure = np.bincount(rows["profile"], rows["exposure"], profiles.height)
    found = profiles.select(
        text=texts_of(attribute, profiles)
        if CATEGORY.format(attribute) in profiles
        else pl.lit(EMPTY),
        number=profiles.get_column(NUMBER.format(attribute), default=None),
        exposure=exposure,
    ).cast({"number": pl.Float64, "exposure": pl.Float64})
    return found.filter(np.bincount(rows["profile"], minlength=profiles.height) > 0)


def by_profile(rows: pl.DataFrame, history: History, segments: Sequence[Segments]) -> pl.DataFrame:
    """Add each row's segments, as the columns "level 0", "level 1" and so on."""
    return rows.with_columns(
        own.labels(history.profiles)[rows["profile"]].alias(f"level {n}")
        for n, own in enumerate(segments)
    )
