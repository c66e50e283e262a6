"""Calculate the Bayes premium for Poisson counts whose risk levels follow any distribution."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic import NonNegativeFloat, PositiveFloat, model_validator
from scipy.special import gammaln

from credcore.compute.threads import in_blocks
from credcore.errors import Finding, InputError
from credcore.models.base import Forecast, Model, PairTable, Structure, numbered
from credcore.models.book import Book, Facts, contract_means, gather
from credcore.models.levels import NOT_CONVERGED, credibility, variance_warnings
from credcore.models.mixing import Mixture, fit_mixture, log_likelihood
from credcore.models.pairs import observed_pairs
from credcore.panel import Floats, Panel

TOP_COUNT = 10  # p_ij is shown up to this count, and higher counts are pooled.
OVERDISPERSED = 1.5
SHORT = 0.25  # A contract is short if it has less than this share of a usual year's exposure.


class CountModel(Model):
    """This base class has the options and the fit of the models that use a Poisson mixture."""

    splits = True

    atoms: tuple[NonNegativeFloat, ...] | None = None
    atom_weights: tuple[PositiveFloat, ...] | None = None

    @model_validator(mode="after")
    def _is_a_distribution(self) -> Self:
        if len(self.atoms or ()) != len(self.atom_weights or ()):
            raise ValueError("give atoms and atom_weights together, one weight for each atom")
        if self.atom_weights and abs(sum(self.atom_weights) - 1) > 1e-4:
            raise ValueError("atom_weights must add up to 1")
        if self.atoms and max(self.atoms) == 0:
            raise ValueError("at least one of the atoms must be above 0")
        return self

    @property
    def for_counts(self) -> bool:
        return True

    @property
    def knows_collective(self) -> bool:
        return bool(self.atoms)

    def _mixture_fields(self, book: Book, facts: Facts) -> dict[str, Any]:
        """Fit the mixture, and return the fields of a `Mixed` structure."""
        top = int(min(max(largest_count(book, self.name), 1), TOP_COUNT))
        totals = gather(book, _totals)
        warnings = []
        if self.atoms and self.atom_weights:
            weights = np.array(self.atom_weights)
            mixture = Mixture(np.array(self.atoms), weights / weights.sum())
            collective = mixture.mean
        else:
            usual_year = np.median(totals.exposure) * facts.contracts / facts.rows
            is_short = totals.exposure < SHORT * usual_year
            mixture, converged = fit_mixture(totals.claims, totals.weight, is_short)
            # A few small outliers can pull the mixture's own mean far from the book's rate.
            collective = facts.ratio
            warnings += [] if converged else [NOT_CONVERGED]
            if mixture.variance <= 1e-12 * mixture.mean**2:
                warnings += variance_warnings(0.0 if facts.contracts > 1 else np.nan)
        parameters = {
            "collective_rate": collective,
            "mixture_mean": mixture.mean,
            "between_variance": mixture.variance,
            "atom": numbered(mixture.atoms, start=1),
            "atom_weight": numbered(mixture.weights, start=1),
            "log_likelihood": sum(book.map(partial(_log_likelihood, mixture))),
            "top_count": top,
        }
        if facts.rows > facts.contracts and facts.has_losses:
            dispersion = totals.squares / (facts.rows - facts.contracts) / facts.ratio
            parameters["dispersion"] = dispersion
            warnings += [_overdispersion(dispersion)] if dispersion > OVERDISPERSED else []
        adjusted = mixture.pair_probabilities(facts.weight / facts.rows, top)
        return {
            "mixture": mixture,
            "collective": collective,
            "collective_mse": mixture.variance + (mixture.mean - collective) ** 2,
            "parameters": parameters,
            "warnings": tuple(warnings),
            "pairs": PairTable(observed_pairs(book, top), adjusted),
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixed(Structure):
    mixture: Mixture

    def _with_credibility(self, panel: Panel, rate: Floats, mse: Floats) -> Forecast:
        """Return the forecast with the linear premium's credibility, since it has none of its own."""
        z = credibility(panel.contract_weight, self.mixture.mean, self.mixture.variance)
        return Forecast(rate, mse, z, np.full_like(rate, self.mixture.mean))


@dataclass(frozen=True, kw_only=True, eq=False)
class Posterior(Mixed):
    atom_errors: Floats  # Each is the variance of an estimated atom.
    least_rate: float = 0.0  # This is the rate of a contract that is surely on the lowest atom.

    def forecast(self, panel: Panel, year: int) -> Forecast:
        return Forecast.join([self._bayes(block) for block in panel.blocks()])

    def _bayes(self, panel: Panel) -> Forecast:
        atoms = self.mixture.atoms
        posterior = self.mixture.posterior(panel.contract_loss, panel.contract_weight)
        rate = np.maximum(atoms @ posterior, self.least_rate * posterior[atoms.argmin()])
        mse = np.sum(posterior * (atoms[:, None] - rate) ** 2, axis=0)
        # A large contract settles on one atom, and is then as uncertain as that atom.
        return self._with_credibility(panel, rate, mse + self.atom_errors @ posterior**2)


class PoissonMixture(CountModel):
    """Price each contract at its posterior mean under the most likely mixture of Poisson risks."""

    name = "poisson-mixture"

    def estimate(self, book: Book, facts: Facts) -> Structure:
        fields = self._mixture_fields(book, facts)
        mixture: Mixture = fields["mixture"]
        if self.atoms:
            return Posterior(**fields, atom_errors=np.zeros_like(mixture.atoms))
        weight = np.sum(book.map(partial(_weight_by_atom, mixture)), axis=0)
        # An atom at 0 means only that its contracts have had no claim yet. Jeffreys' prior adds half
        # a claim.
        least = 0.5 / (weight[mixture.atoms.argmin()] + 0.5 / mixture.mean)
        least = least if mixture.atoms.min() < 1e-3 * least else 0.0
        return Posterior(**fields, atom_errors=mixture.atoms / weight, least_rate=least)


def largest_count(book: Book, model: str) -> float:
    return max(book.map(partial(_largest_count, model)))


def _largest_count(model: str, panel: Panel) -> float:
    if not panel.counts or not panel.has_whole_losses:
        raise InputError(
            f'The model "{model}" is for whole numbers of claims, and these losses are not. Use '
            'target = "frequency" (in Python: a Panel with counts=True) or, for amounts, '
            '"buhlmann-straub" or "kalman".'
        )
    return float(panel.loss.max(initial=0))


class _Totals(NamedTuple):
    claims: Floats
    weight: Floats
    exposure: Floats
    squares: float


def _totals(panel: Panel) -> _Totals:
    weight = panel.contract_weight
    exposure = weight if panel.prior is None else panel.sum_by_contract(panel.exposure)
    return _Totals(panel.contract_loss, weight, exposure, contract_means(panel).squares)


def _weight_by_atom(mixture: Mixture, panel: Panel) -> Floats:
    totals = (
        (panel.contract_loss[b], panel.contract_weight[b]) for b in in_blocks(panel.n_contracts)
    )
    return np.asarray(sum(mixture.posterior(claims, weight) @ weight for claims, weight in totals))


def _log_likelihood(mixture: Mixture, panel: Panel) -> float:
    claimed = np.flatnonzero(panel.loss)
    claims, weight = panel.loss[claimed], panel.weight[claimed]
    constant = float(claims @ np.log(weight) - gammaln(claims[claims > 1] + 1).sum())
    return constant + log_likelihood(mixture, panel.contract_loss, panel.contract_weight)


def _overdispersion(dispersion: float) -> Finding:
    return Finding(
        "overdispersion",
        f"Counts vary {dispersion:.1f} times as much from year to year as Poisson counts would. "
        "A mixture takes that for lasting risk and trusts experience too far: compare it with "
        '"buhlmann-straub".',
    )
