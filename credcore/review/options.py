"""The options of a quote: the deductibles and policy limits at which the same risks are priced."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import product

from credcore.book.assembly import Book
from credcore.book.policy_terms import NO_AMOUNT, NO_TERMS, with_option
from credcore.errors import InputError, of_cover, require_cover
from credcore.rating.book_fit import Fit

Option = dict[str, float]  # by term; one that is left out stays as it is
Amounts = float | str | Iterable[float | str] | None

MOST_OPTIONS = 100


def options_of(deductible: Amounts, policy_limit: Amounts) -> list[Option]:
    """Return each combination of these amounts. A text lists them with commas."""
    given = {"deductible": deductible, "policy_limit": policy_limit}
    amounts = {name: _amounts(name, own) for name, own in given.items() if own is not None}
    if not 0 < (count := math.prod(map(len, amounts.values()))) <= MOST_OPTIONS:
        raise InputError(f"That makes {count:,} options, and a quote takes 1 to {MOST_OPTIONS}.")
    return [dict(zip(amounts, own, strict=True)) for own in product(*amounts.values())]


def _amounts(name: str, given: float | str | Iterable[float | str]) -> list[float]:
    parts: Iterable[float | str] = given if isinstance(given, Iterable) else [given]
    if isinstance(given, str):
        # Commas part the amounts, so 10,000 and 2,500 are slips, but 50,100 need not be.
        if re.search(r"(^|,)(0\d\d|([1-9]|1[1-9]),\d{3})(,|$)", given):
            raise _not_an_amount(name, given)
        parts = given.split(",")
    amounts = []
    for part in parts:
        try:
            amount = NO_TERMS[name] if re.match(NO_AMOUNT[name], str(part)) else float(part)
        except (TypeError, ValueError):
            amount = math.nan
        if not (0 <= amount < math.inf if name == "deductible" else amount > 0):
            raise _not_an_amount(name, part)
        amounts.append(amount)
    return [*dict.fromkeys(amounts)]


def _not_an_amount(name: str, given: float | str) -> InputError:
    return InputError(
        f'{name} is "{given}". It should be an amount or "none", or several with commas between them '
        "and none within, as in 1000,10000."
    )


def at_option(option: Option, book: Book, fit: Fit, only: str | None = None) -> Book:
    """Renew at these terms. Each goes to the covers that have such a term or, if none has, to all.

    If `only` names a cover, they go to that one alone.
    """
    if only is not None:
        require_cover(only, book.covers)
    by_cover = {name: own.fit.adjustment.layers for name, own in fit.covers.items()}
    known = {term for layers in by_cover.values() if layers for term in layers.in_use}
    covers = dict(book.covers)
    for name, cover in book.covers.items():
        if only is not None and name != only:
            continue
        layers = by_cover[name]
        in_use = layers.in_use if layers else ()
        of_others = known - {*in_use} if only is None else set()
        if own := {term: amount for term, amount in option.items() if term not in of_others}:
            if not (layers and layers.curve):
                message = (
                    "The run has no curve of claim sizes, so it cannot price other terms. Reprice with "
                    "each claim's amount in [claims], or with limited means as curve in [experience]."
                )
                raise InputError(of_cover(name, message))
            covers[name] = replace(
                cover, partitions=cover.partitions.apply(partial(with_option, own))
            )
    return replace(book, covers=covers)
