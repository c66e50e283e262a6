"""A panel holds the losses and exposures by contract and year that every model takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Any, NamedTuple, TypeVar

import numpy as np
import polars as pl
from numpy.typing import ArrayLike, NDArray
from pydantic import PlainSerializer, PlainValidator

from credcore.compute.frames import add_up, opens_group
from credcore.errors import InputError, suggest

Floats = Annotated[  # The annotations say how a stored fit holds an array.
    NDArray[np.floating[Any]],
    PlainValidator(lambda stored: np.array(stored["values"], float).reshape(stored["shape"])),
    PlainSerializer(lambda array: {"shape": array.shape, "values": array.ravel().tolist()}),
]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
T = TypeVar("T")

CONTRACT_YEAR = ("contract_key", "year")
MEASURES = ("exposure", "claims", "amount")
MAX_YEAR_SPAN = 200
_LARGEST_PLAUSIBLE_COUNT = 1_000


def contract_years(rows: pl.DataFrame) -> pl.DataFrame:
    """Add up rows that are sorted by CONTRACT_YEAR. A `prior` is averaged by exposure."""
    if opens_group(rows, CONTRACT_YEAR).all():
        return rows
    prior = pl.col("^prior$")
    weighted = rows.with_columns(prior * pl.col("exposure"))
    sums = add_up(weighted, CONTRACT_YEAR, (*MEASURES, "loss", "prior"))
    return sums.with_columns(prior / pl.col("exposure"))


class ClaimSizes(NamedTuple):
    """This holds each individual claim's amount, and the panel row that it belongs to."""

    row: Ints
    amount: Floats
    claims: Floats | float = 1.0  # An entry may stand for several claims of one amount.


class Signal(NamedTuple):
    """This is the other covers' estimate of each contract's risk, in standard deviations."""

    shift: Floats
    variance: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """A panel has one row for each observed contract-year, sorted by contract and year.

    Contract j owns rows `offsets[j]:offsets[j + 1]`. A year that is absent is unobserved, not
    claim-free. Build one with `from_frame` or `from_arrays`, which check the data.
    """

    contracts: pl.Series
    offsets: Ints
    year: Ints
    exposure: Floats
    loss: Floats
    counts: bool  # It is true if `loss` is a number of claims.
    prior: Floats | None = None  # This is the tariff's loss per unit of exposure.
    claims: Floats | None = None  # These are the claim counts, if `loss` is an amount.
    attributes: pl.DataFrame | None = None  # Each contract has a row, from its latest year.
    claim_sizes: ClaimSizes | None = None
    signal: Signal | None = None

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        contract: str,
        year: str,
        loss: str,
        exposure: str | None = None,
        prior: str | None = None,
        claims: str | None = None,
        attributes: Sequence[str] = (),
        claim_sizes: Any = None,
        counts: bool | None = None,
    ) -> Panel:
        """Build a panel from a long polars or pandas frame; arguments name its columns.

        Rows of one contract and year add up. `claim_sizes` is a second frame with a row for each
        claim, under the same `contract`, `year` and `loss` names. `counts` says whether losses are
        numbers of claims; by default whole numbers from 0 to 1,000 are taken to be.
        """
        numbers = {"exposure": exposure, "loss": loss, "prior": prior, "claims": claims}
        frame = as_polars(frame)
        rows = _checked(frame, contract, year, {k: v for k, v in numbers.items() if v})
        _require_columns(frame, attributes)
        rows = rows.filter(pl.col("exposure") > 0).sort("contract", "year", "exposure", "loss")
        if rows.is_empty():
            raise InputError("The frame has no row with exposure.")
        cells = contract_years(rows.rename({"contract": "contract_key"}))
        panel = cls._from_contract_years(cells, counts=False)
        if attributes:
            latest = cells["source_row"].gather(panel.offsets[1:] - 1)
            panel = replace(panel, attributes=frame.select(attributes)[latest])
        if counts is None:
            plausible = panel.loss.max() <= _LARGEST_PLAUSIBLE_COUNT
            counts = bool(claims is None and plausible and panel.has_whole_losses)
        if claim_sizes is not None:
            sizes = _checked(as_polars(claim_sizes), contract, year, {"loss": loss})
            return replace(panel, claim_sizes=panel._locate(sizes))
        return replace(panel, counts=counts)

    @classmethod
    def from_arrays(
        cls,
        losses: ArrayLike,
        exposure: ArrayLike = 1.0,
        *,
        prior: ArrayLike | None = None,
        years: ArrayLike | None = None,
        counts: bool | None = None,
    ) -> Panel:
        """Build a panel from contracts × years arrays; a NaN loss is a year not observed.

        Contracts are numbered from 0, and years from 1 unless given.
        """
        try:
            table = np.asarray(losses, dtype=float)
            n_contracts, n_years = table.shape
            given = {
                "contract": np.arange(n_contracts)[:, None],
                "year": np.arange(1, n_years + 1) if years is None else years,
                "loss": table,
                "exposure": exposure,
            } | ({} if prior is None else {"prior": prior})
            seen = ~np.isnan(table)
            columns = {name: np.broadcast_to(v, table.shape)[seen] for name, v in given.items()}
        except ValueError as error:
            raise InputError(
                "losses must be a contracts × years array of numbers, and exposure, prior and "
                f"years must fit its shape ({error})."
            ) from None
        return cls.from_frame(
            pl.DataFrame(columns),
            contract="contract",
            year="year",
            loss="loss",
            exposure="exposure",
            prior=None if prior is None else "prior",
            counts=counts,
        )

    @classmethod
    def _from_contract_years(cls, cells: pl.DataFrame, *, counts: bool) -> Panel:
        first_rows = opens_group(cells, ["contract_key"]).arg_true()
        names = {"year", "exposure", "loss", "prior", "claims"}.intersection(cells.columns)
        arrays: dict[str, Any] = {name: cells[name].to_numpy() for name in names}
        offsets = np.append(first_rows.cast(pl.Int64), cells.height)
        return cls(cells["contract_key"].gather(first_rows), offsets, counts=counts, **arrays)

    def _locate(self, sizes: pl.DataFrame) -> ClaimSizes:
        cells = pl.DataFrame(
            {"contract": self.contracts.gather(self.contract_of_row), "year": self.year}
        ).with_row_index("row")
        found = sizes.join(cells, on=["contract", "year"], how="left").sort("row", "loss")
        if found["row"].has_nulls():
            orphan = found.row(0, named=True)
            raise InputError(
                f"Contract {orphan['contract']} has a claim in {orphan['year']} but no exposure "
                "in that year. Add the policy-year, or leave the claim out."
            )
        return ClaimSizes(found["row"].cast(pl.Int64).to_numpy(), found["loss"].to_numpy())

    def __repr__(self) -> str:
        return f"Panel({self.n_contracts:,} contracts, {self.n_rows:,} contract-years)"

    @property
    def n_contracts(self) -> int:
        return len(self.offsets) - 1

    @property
    def n_rows(self) -> int:
        return len(self.year)

    @cached_property
    def years_observed(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def contract_of_row(self) -> Ints:
        return np.repeat(np.arange(self.n_contracts), self.years_observed)

    @cached_property
    def weight(self) -> Floats:
        """Return the exposure or, with a prior, the loss that the prior expects."""
        return self.exposure if self.prior is None else self.exposure * self.prior

    @property
    def ratio(self) -> Floats:
        """Return the loss per unit of weight: a rate or, with a prior, actual over expected."""
        return self.loss / self.weight

    @cached_property
    def contract_weight(self) -> Floats:
        return self.sum_by_contract(self.weight)

    @cached_property
    def contract_loss(self) -> Floats:
        return self.sum_by_contract(self.loss)

    @property
    def contract_ratio(self) -> Floats:
        return self.contract_loss / self.contract_weight

    @property
    def observed_rate(self) -> Floats:
        if self.prior is None:
            return self.contract_ratio
        return self.contract_loss / self.sum_by_contract(self.exposure)

    @property
    def latest_prior(self) -> Floats | float:
        return 1.0 if self.prior is None else self.prior[self.offsets[1:] - 1]

    @cached_property
    def has_whole_losses(self) -> bool:
        losses = self.loss[self.loss != 0]
        return bool(np.all((losses > 0) & (losses == np.floor(losses))))

    def sum_by_contract(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.offsets[:-1], axis=0)

    def repeat_by_year(self, values: Floats) -> Floats:
        return np.repeat(values, self.years_observed, axis=0)

    def name_row(self, row: int) -> str:
        contract = int(np.searchsorted(self.offsets, row, side="right")) - 1
        return f"Contract {self.contracts[contract]}, year {self.year[row]}"

    def take(self, contracts: Ints) -> Panel:
        """Return a panel with the weights and losses of the contracts at these positions."""
        lengths = self.years_observed[contracts]
        offsets = np.append(0, np.cumsum(lengths))
        rows = np.arange(offsets[-1]) + np.repeat(self.offsets[contracts] - offsets[:-1], lengths)
        ids = self.contracts.gather(contracts)
        return Panel(ids, offsets, self.year[rows], self.weight[rows], self.loss[rows], self.counts)

    def blocks(self, contracts: int = 8_192) -> list[Panel]:
        """Split the weights and losses into panels that are small enough for the processor's cache."""
        blocks = []
        for start in range(0, self.n_contracts, contracts):
            offsets = self.offsets[start : start + contracts + 1]
            rows = slice(offsets[0], offsets[-1])
            columns = self.year[rows], self.weight[rows], self.loss[rows]
            ids = self.contracts.slice(start, contracts)
            blocks.append(Panel(ids, offsets - offsets[0], *columns, self.counts))
        return blocks

    def map(self, statistic: Callable[[Panel], T]) -> list[T]:
        """Apply the statistic to this panel, which serves as a book of one partition."""
        return [statistic(self)]

    def pair_weights(self, top: int) -> Floats:
        """Count the pairs of years with i and j claims (p_ij, unscaled), pooling counts above `top`.

        Every ordered pair of different years of a contract counts 1 / (its years - 1).
        """
        # Pairs are counted as integers, whose sums are exact in any order. Most years have no
        # claim, so those are counted for each contract and stay out of the join.
        (claimed,) = np.nonzero(self.loss > 0)
        owner, others = self.contract_of_row[claimed], self.years_observed - 1
        free = self.years_observed - np.bincount(owner, minlength=self.n_contracts)
        k = np.minimum(self.loss[claimed], top).astype(np.int32)
        years = pl.DataFrame({"contract": owner, "i": k, "others": others[owner], "n": free[owner]})
        counts = (
            years.group_by("contract", "i").agg(pl.first("others"), n=pl.len().cast(int)).lazy()
        )
        both = counts.join(counts.select("contract", j="i", m="n"), on="contract")
        same_year = (pl.col("i") == pl.col("j")).cast(int)
        one = years.group_by("i", "others").agg(pl.sum("n")).lazy()
        neither = pl.LazyFrame({"others": others, "n": free * (free - 1)}).group_by("others").sum()
        kinds = [
            both.select("others", "i", "j", pl.col("n") * (pl.col("m") - same_year)),
            one.select("others", "i", j=0, n="n"),
            one.select("others", i=0, j="i", n="n"),
            neither.select("others", i=0, j=0, n="n"),
        ]
        pairs = pl.concat(kinds).filter(pl.col("others") > 0).group_by("i", "j", "others").sum()
        weights = pairs.sort("i", "j", "others").with_columns(pl.col("n") / pl.col("others"))
        i, j, _, weight = add_up(weights.collect(), ["i", "j"], ["n"])
        table = np.zeros((top + 1, top + 1))
        table[i.to_numpy(), j.to_numpy()] = weight
        return table


def as_polars(frame: Any) -> pl.DataFrame:
    """Convert a frame to polars, column by column so that pyarrow is not needed."""
    if isinstance(frame, pl.DataFrame | pl.LazyFrame):
        return frame.collect() if isinstance(frame, pl.LazyFrame) else frame
    if not hasattr(frame, "iloc"):
        raise InputError(f"Expected a polars or pandas frame, not {type(frame).__name__}.")
    if frame.columns.has_duplicates:
        raise InputError("The frame has two columns with the same name. Rename one of them.")
    columns = []
    for name, column in frame.items():
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufM":
            values = column.to_numpy()
            values = values.astype("datetime64[us]") if column.dtype.kind == "M" else values
            columns.append(pl.Series(str(name), values, nan_to_null=True))
        else:
            objects = column.astype(object).where(column.notna(), None)
            columns.append(pl.Series(str(name), objects.tolist(), strict=False))
    return pl.DataFrame(columns)


def _require_columns(frame: pl.DataFrame, names: Sequence[str]) -> None:
    for name in names:
        if name not in frame.columns:
            raise InputError(f'The frame has no column "{name}". {suggest(name, frame.columns)}')


def _checked(
    frame: pl.DataFrame, contract: str, year: str, numbers: dict[str, str]
) -> pl.DataFrame:
    """Return the columns under their standard names, or raise an error for the first bad row."""
    names = {"contract": contract, "year": year, **numbers}
    _require_columns(frame, list(names.values()))
    rows = frame.select(
        pl.col(contract).alias("contract"),
        *(
            pl.col(names[role]).cast(pl.Float64, strict=False).alias(role)
            for role in list(names)[1:]
        ),
    ).with_row_index("source_row")
    if "exposure" not in numbers:
        rows = rows.with_columns(exposure=pl.lit(1.0))
    empty = (pl.col("exposure").fill_nan(0).fill_null(0) == 0) & (
        pl.col("loss").fill_nan(0).fill_null(0) == 0
    )
    unreadable = pl.lit(False)
    for role in ("exposure", "loss"):
        if role in names:
            unreadable |= pl.col(role).is_null() & frame[names[role]].is_not_null()
    rows = rows.filter(~empty | unreadable)
    rules = [
        ("contract", pl.col("contract").is_not_null(), "A contract needs an id"),
        *((role, pl.col(role).is_finite(), "This must be a number") for role in list(names)[1:]),
        ("year", pl.col("year").is_in(np.arange(10_000.0)), "A year is a whole number to 9999"),
        ("exposure", pl.col("exposure") >= 0, "Exposure cannot be negative"),
        ("exposure", pl.col("exposure") > 0, "A loss needs exposure"),
        ("prior", pl.col("prior") > 0, "An a-priori rate must be above 0"),
        ("claims", pl.col("claims") >= 0, "A claim count cannot be negative"),
    ]
    rules = [(role, ~holds.fill_null(False), rule) for role, holds, rule in rules if role in names]
    counts = rows.select(fails.sum().alias(f"{role}: {rule}") for role, fails, rule in rules).row(0)
    for (role, fails, rule), count in zip(rules, counts, strict=True):
        if count:
            row, column = rows.filter(fails)["source_row"][0], names[role]
            raise InputError(
                f'Row {row}, column "{column}": found {frame[column][row]!r}. {rule}. '
                f"Correct or leave out such rows ({count:,} in all)."
            )
    years = rows["year"].to_numpy()
    if years.size and np.ptp(years) > MAX_YEAR_SPAN:
        raise InputError(
            f'Column "{year}" runs from {years.min():.0f} to {years.max():.0f}, over more than '
            f"{MAX_YEAR_SPAN} years. Correct the year that is mistyped."
        )
    return rows.cast({"year": pl.Int32})
