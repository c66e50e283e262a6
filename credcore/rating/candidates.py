"""Fitting several models to one book with one form of its tariff."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from credcore.book.adjustment import Adjusted
from credcore.compute.partitions import InMemory, NonEmpty
from credcore.compute.workers import Workers
from credcore.errors import InputError
from credcore.models.balance import Balance
from credcore.models.base import Flat, Model, Structure
from credcore.models.book import Facts
from credcore.panel import Floats, Panel
from credcore.rating.rating import RatingBasis, Tariffs, rate_renewals

T = TypeVar("T")


class Basis(NamedTuple):
    basis: RatingBasis
    book: NonEmpty[Panel]


@dataclass(frozen=True)
class Contest:
    models: Mapping[str, Model]
    shared: Basis
    joint: Basis  # It is `shared`, unless a model fits the tariff together with its own parameters.
    workers: Workers

    @classmethod
    def of(
        cls,
        models: Mapping[str, Model],
        adjusted: Adjusted,
        tariffs: Tariffs,
        basis: RatingBasis,
        workers: Workers,
    ) -> "Contest":
        whole = basis.whole_counts or any(model.for_counts for model in models.values())

        def with_book(basis: RatingBasis) -> Basis:
            return Basis(own := replace(basis, whole_counts=whole), own.book(adjusted))

        shared = joint = with_book(basis)
        if basis.prior and basis.prior.tariff and any(m.fits_tariff for m in models.values()):
            joint = with_book(tariffs.bases(basis.prior.settings, jointly=True)[0])
        return cls(models, shared, joint, workers)

    def basis_of(self, name: str) -> Basis:
        return self.joint if self.models[name].fits_tariff else self.shared

    def each(
        self, work: Callable[..., T], *arguments: object
    ) -> tuple[dict[str, T], dict[str, str]]:
        """Call `work(model, book, ...)` for each model. Return the results, and why any model has none."""
        jobs = [
            partial(_attempt, work, model, self.basis_of(name).book, *arguments)
            for name, model in self.models.items()
        ]
        is_here = isinstance(self.shared.book.partitions, InMemory)  # If so, it can go with a job.
        run = self.workers.run if is_here else self.workers.interleave
        results = dict(zip(self.models, run(jobs, "fit-candidate"), strict=True))
        done = {name: r for name, r in results.items() if not isinstance(r, InputError)}
        return done, {name: str(results[name]) for name in self.models if name not in done}


def _attempt(work: Callable[..., T], *arguments: object) -> T | InputError:
    try:
        return work(*arguments)
    except InputError as refusal:
        return refusal


def learn(model: Model, book: NonEmpty[Panel]) -> Structure:
    return model.learn(book)


def forecast(model: Model, book: NonEmpty[Panel], year: int, balance: bool) -> Floats:
    return rates_of(model.learn(book), book, year, balance)


def rates_of(
    structure: Structure, book: NonEmpty[Panel], year: int, balance: bool = False
) -> Floats:
    tables, sums = zip(*book.partitions.map(partial(rate_renewals, structure, year)), strict=True)
    rates: Floats = pl.concat(tables)["rate"].to_numpy()
    return rates * Balance.merged(sums).factor if balance else rates


def tariff_alone(books: list[NonEmpty[Panel]], year: int) -> Floats:
    """Return the rates without experience: the product of the legs' priors, each scaled to its losses."""
    flats = (Flat(collective=Facts.of(book).ratio, collective_mse=0) for book in books)
    rates = [rates_of(flat, book, year) for flat, book in zip(flats, books, strict=True)]
    return np.asarray(np.prod(rates, axis=0))
