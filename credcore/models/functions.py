"""The functions of a year's experience from which a semilinear premium is built."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np

from credcore.errors import InputError, suggest
from credcore.panel import Floats, Panel

__all__ = ["of_each_claim", "of_pair"]


def _identity(x: Floats) -> Floats:
    return x


def _signed(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    """Apply the function to the absolute value and keep the sign, since a recovery is negative."""
    return np.copysign(function(np.abs(x)), x)


_PLAIN: dict[str, Callable[[Floats], Floats]] = {
    "identity": _identity,
    "log1p": partial(_signed, np.log1p),
    "sqrt": partial(_signed, np.sqrt),
    "square": np.square,
}
# Each of these takes the number after the colon as its first argument.
_WITH_NUMBER: dict[str, np.ufunc] = {"cap": np.minimum, "over": np.less, "equals": np.isclose}  # type: ignore[dict-item]


@dataclass(frozen=True)
class Function:
    name: str
    apply: Callable[..., Floats]
    of: Literal["ratio", "count", "claim", "pair"] = "ratio"

    @property
    def adds_up(self) -> bool:
        """Return whether the function's mean is the same at any exposure, as weights assume."""
        return self.of == "claim" or self.apply is _identity

    def by_year(self, panel: Panel) -> Floats:
        if self.of == "claim":
            values = self.by_claim(panel)
            assert panel.claim_sizes is not None
            return (
                np.bincount(panel.claim_sizes.row, values * panel.claim_sizes.claims, panel.n_rows)
                / panel.weight
            )
        if self.of == "ratio":
            return self._checked(panel.ratio)
        claims = panel.loss if panel.counts else panel.claims
        if claims is None:
            raise InputError(f'The function "{self.name}" needs claim counts beside the amounts.')
        if self.of == "pair":
            return self._checked(claims / panel.weight, panel.ratio)
        return self._checked(claims / panel.weight)

    def by_claim(self, panel: Panel) -> Floats:
        if panel.claim_sizes is None:
            raise InputError(
                f'The function "{self.name}" applies to each claim, so it needs a [claims] file '
                'with amounts and target = "cost" (in Python: claim_sizes).'
            )
        amounts = panel.claim_sizes.amount
        return np.ones_like(amounts) if self.of == "count" else self._checked(amounts)

    def _checked(self, *arguments: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = np.asarray(self.apply(*arguments), dtype=float)
        if values.shape != arguments[0].shape or not np.isfinite(values).all():
            raise InputError(
                f'The function "{self.name}" must give a finite number for each value of an array.'
            )
        return values


def of_pair(function: Callable[[Floats, Floats], Floats]) -> Function:
    """Wrap a function of a year's claim count and amount, both per unit of weight."""
    return Function(_name(function), function, "pair")


def of_each_claim(function: Callable[[Floats], Floats]) -> Function:
    """Wrap a function of one claim's amount. Its values are added up over the year."""
    return Function(f"claim:{_name(function)}", function, "claim")


def _name(function: object) -> str:
    return getattr(function, "__name__", "function")


def resolve(given: object) -> Function:
    """Return the Function for a callable, or for a name such as "cap:3" or "claim:cap:50000"."""
    if isinstance(given, Function):
        return given
    if callable(given):
        return Function(_name(given), given)
    if not isinstance(given, str):
        raise ValueError('a function is a name, such as "log1p", or a callable')
    of, _, rest = given.partition(":")
    if of == "count" or of == "claim":
        return Function(given, _named(rest or "identity"), "count" if of == "count" else "claim")
    return Function(given, _named(given))


def _named(text: str) -> Callable[[Floats], Floats]:
    if text in _PLAIN:
        return _PLAIN[text]
    name, _, number = text.partition(":")
    if name not in _WITH_NUMBER:
        known = [*_PLAIN, *(f"{name}:NUMBER" for name in _WITH_NUMBER), "count", "claim:FUNCTION"]
        raise ValueError(f'there is no function "{text}". {suggest(text, known)}')
    try:
        return partial(_WITH_NUMBER[name], float(number))
    except ValueError:
        raise ValueError(f'"{name}" needs a number, as in "{name}:3"') from None


TARGET = resolve("identity")
