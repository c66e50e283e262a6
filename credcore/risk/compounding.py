"""Calculate the distribution of a random sum on the lattice 0, 1, 2, …"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import irfft, next_fast_len, rfft
from scipy.linalg import solve_triangular, toeplitz

from credcore.errors import InputError
from credcore.panel import Floats
from credcore.risk.frequency import Frequency

# What wraps around is damped by exp(-_TILT), and rounding errors grow by exp(_TILT / 2) at most.
_TILT = 24.0
_BLOCK = 128


def compound(
    frequency: Any, severity: ArrayLike, *, size: int, method: Literal["fft", "panjer"] = "fft"
) -> Floats:
    """Return P(total = 0), …, P(total = size - 1). The remaining probability lies beyond.

    `frequency` is a frozen scipy.stats poisson, nbinom or binom, and `severity` holds the
    probabilities of a claim of 0, 1, 2, … Values of the FFT below about 1e-12 are noise; Panjer's
    recursion is slower, and keeps its digits in the far tail.
    """
    if not isinstance(size, int | np.integer) or size < 1:
        raise InputError(f"size must be a whole number of at least 1, not {size!r}.")
    if method not in ("fft", "panjer"):
        raise InputError(f'method must be "fft" or "panjer", not {method!r}.')
    count, claim = Frequency.of(frequency), lattice(severity)[:size]
    return by_fft(count, claim, size) if method == "fft" else _by_panjer(count, claim, size)


def lattice(severity: ArrayLike) -> Floats:
    try:
        claim = np.asarray(severity, dtype=float)
    except (TypeError, ValueError):
        claim = np.empty(0)
    if claim.ndim != 1 or not claim.size or not (claim.min() >= 0 and claim.sum() <= 1 + 1e-9):
        raise InputError(
            "severity must list the probabilities of 0, 1, 2, …: none negative, together at most "
            "1. `discretise` makes them from a distribution or from claims."
        )
    return claim


def by_fft(count: Frequency, claim: Floats, size: int, start: int = 0) -> Floats:
    """Return `size` probabilities from `start` on. The mass below `start` must be negligible."""
    padded = next_fast_len(2 * max(size, len(claim)), real=True)
    damping = np.exp(np.arange(padded // 2) * (-_TILT / padded))
    log = count.log_generating(rfft(claim * damping[: len(claim)], padded))
    log += _TILT * start / padded
    # Most of the transform is negligible, and the complex exp is the slowest step.
    circle = irfft(np.exp(log, out=np.zeros_like(log), where=log.real > -70), padded)
    return np.asarray(np.maximum(np.roll(circle, -start)[:size] / damping[:size], 0))


def _by_panjer(count: Frequency, claim: Floats, size: int) -> Floats:
    """Solve s (1 + c - c f_0) g_s = Σ_k (c k + mean (s - k)) f_(s-k) g_k, where c = contagion × mean.

    Each block of g is one triangular system. g is rescaled as it grows, since g_0 may underflow.
    """
    c = count.contagion * count.mean
    if c * (1 - claim[0]) < -0.5:
        return _by_powers(round(-1 / count.contagion), -c, claim, size)
    reach = int(np.flatnonzero(np.append(1, claim[1:]))[-1])
    f = np.zeros(size + _BLOCK)
    f[1 : reach + 1] = claim[1 : reach + 1] / (1 + c - c * claim[0])
    weighted, g = count.mean * np.arange(len(f)) * f, np.zeros(size)
    near, near_weighted = (np.tril(toeplitz(column[:_BLOCK])) for column in (f, weighted))
    g[0], log_scale, done = 1.0, float(count.log_generating(claim[0])), 1
    while done < size:
        # No value is over this many times the largest before it, so the block cannot overflow.
        growth = 2 + max(c, 0) * f.sum() + weighted.sum() / done
        s = np.arange(done, min(size, done + min(_BLOCK, int(250 / np.log10(growth)))))
        k, n = np.arange(max(0, done - max(reach, 1)), done), len(s)
        lags = slice(1, len(k) + n)
        known = np.convolve(weighted[lags], g[k], "valid")
        known += c * np.convolve(f[lags], k * g[k], "valid") if c else 0
        system = np.diag(s) - near_weighted[:n, :n] - c * near[:n, :n] * s
        g[s] = solve_triangular(system, known, lower=True, check_finite=False)
        done += n
        if (largest := g[s].max()) > 1e20:
            g[:done] = np.where(g[:done] > 1e-280 * largest, g[:done] / largest, 0)
            log_scale += np.log(largest)
    return np.asarray(np.maximum(g, 0) * np.exp(log_scale))


def _by_powers(n: int, p: float, claim: Floats, size: int) -> Floats:
    """Compound a binomial by convolution, since Panjer's recursion is unstable for a high p."""
    power, total = (
        np.trim_zeros(p * claim + (1 - p) * (np.arange(len(claim)) == 0), "b"),
        np.ones(1),
    )
    power = power if power.size else np.zeros(1)
    for bit in f"{n:b}":
        total = np.convolve(total, total)[:size]
        total = np.convolve(total, power)[:size] if bit == "1" else total
    return np.pad(total, (0, size - len(total)))
