"""Each row's deductible and policy limit, and what these leave of each claim.

The terms are columns of a history's profiles. No deductible is 0, no policy limit is infinite, and a
term that no file gives is NaN.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from credcore.book.history import History, with_claim_totals
from credcore.book.tables import CATEGORY, NUMBER
from credcore.compute.frames import LEAST_WEIGHT
from credcore.config import TERMS, Config, Target, Term
from credcore.panel import CONTRACT_YEAR

NO_TERMS = {"deductible": 0.0, "policy_limit": np.inf}
EXPIRING = tuple(f"expiring_{name}" for name in TERMS)  # the terms that a renewal has had so far
RATED = tuple(f"rated_{name}" for name in TERMS)  # the terms that a prior `column` is the rate for
NO_AMOUNT = r"(?i)^\s*(none|nil|no|unlimited|no limit|keine?|unbegrenzt|illimit[ée]e?|∞|inf)\s*$"


@dataclass(frozen=True)
class PolicyTerms:
    """The settings that say where a cover's terms are, and what they act on."""

    of_past: tuple[Term | None, ...] = (None, None)  # in the order of TERMS
    of_renewals: tuple[Term | None, ...] = (None, None)
    is_ground_up: bool = False
    has_sizes: bool = False  # whether single claims are known
    target: Target = "cost"
    is_money: bool = True
    has_prior: bool = False
    column: str | None = None  # of the prior

    @classmethod
    def of(cls, config: Config) -> PolicyTerms:
        past = tuple(getattr(config.policies, name) for name in TERMS)
        listed = (getattr(config.renewals, name, None) for name in TERMS)
        return cls(
            past,
            tuple(old if new is None else new for old, new in zip(past, listed, strict=True)),
            config.basis == "ground-up",
            config.has_claim_sizes,
            config.model.target or "cost",
            config.has_amounts or bool(config.premium.cost_per_claim),
            bool(config.prior.columns),
            config.prior.column,
        )

    @property
    def are_mapped(self) -> bool:
        return any(term is not None for term in self.of_renewals)


def with_stated_terms(settings: PolicyTerms, history: History) -> History:
    """Give the rows and the listed renewals their terms, and each claim what is paid for it."""
    if not settings.are_mapped:
        return history
    history = _with_profiles(history)
    assert history.profiles is not None
    past = {name: _term(name, own) for name, own in zip(TERMS, settings.of_past, strict=True)}
    past = {name: term.fill_null(np.nan) for name, term in past.items()}
    profiles = history.profiles.with_columns(
        **past, **dict(zip(EXPIRING, past.values(), strict=True))
    )
    # Each listed renewal gets a profile of its own, whose nulls are later filled from its contract's.
    listed = history.profiles.select(pl.all().gather(history.renewals["profile"])).with_columns(
        _term(name, own, is_listed=True).alias(name)
        for name, own in zip(TERMS, settings.of_renewals, strict=True)
    )
    numbers = pl.int_range(pl.len(), dtype=pl.UInt32) + profiles.height
    history = replace(
        history,
        profiles=pl.concat([profiles, listed], how="diagonal"),
        renewals=history.renewals.with_columns(profile=numbers),
    )
    return history if history.claims is None else _with_payments(settings, history)


def _with_profiles(history: History) -> History:
    """If the rows have no attributes, give them all one profile."""
    if history.profiles is not None:
        return history
    frames = {
        name: getattr(history, name) for name in ("rows", "renewals", "unreadable", "charged")
    }
    first = pl.lit(0, pl.UInt32)
    changed = {n: own.with_columns(profile=first) for n, own in frames.items() if own is not None}
    return replace(history, profiles=pl.DataFrame({"deductible": [0.0]}), **changed)


def _term(name: str, source: Term | None, is_listed: bool = False) -> pl.Expr:
    """Read a term from the profiles. An empty cell means none or, in the renewals, no change."""
    if not isinstance(source, str):
        return pl.lit(NO_TERMS[name] if source is None else source, pl.Float64)
    text, number = pl.col(CATEGORY.format(source)), pl.col(NUMBER.format(source))
    is_given = text.is_not_null() & ~(number.is_nan().fill_null(False) & is_listed)
    return pl.when(is_given).then(number.fill_nan(None).fill_null(NO_TERMS[name]))


def with_renewed_terms(settings: PolicyTerms, history: History) -> History:
    """Complete the terms once the renewals are known. A new contract has had no other terms."""
    if not settings.are_mapped:
        return history
    assert history.profiles is not None
    profiles = history.profiles.with_columns(
        pl.col(name).fill_nan(NO_TERMS[name])
        for name, source in zip(TERMS, settings.of_renewals, strict=True)
        if NUMBER.format(source) in history.listed_columns
    )
    profiles = profiles.with_columns(
        pl.col(old).fill_nan(pl.col(new)) for old, new in zip(EXPIRING, TERMS, strict=True)
    )
    rated = TERMS if NUMBER.format(settings.column) in history.listed_columns else EXPIRING
    return replace(history, profiles=profiles.with_columns(**dict(zip(RATED, rated, strict=True))))


def has_terms(history: History) -> bool:
    return history.profiles is not None and "policy_limit" in history.profiles


def with_some_terms(history: History) -> History:
    """If no terms are mapped, say that there is neither a deductible nor a policy limit."""
    if has_terms(history):
        return history
    history = _with_profiles(history)
    assert history.profiles is not None
    none = dict(zip((*TERMS, *EXPIRING, *RATED), [*NO_TERMS.values()] * 3, strict=True))
    return replace(history, profiles=history.profiles.with_columns(**none))


def with_option(option: dict[str, float], history: History) -> History:
    """Renew every row at these terms. Where its own are not known, they are taken to be these."""
    history = with_some_terms(history)
    assert history.profiles is not None
    own = history.profiles[history.renewals["profile"]].with_columns(
        *(pl.col(f"^.*_{name}$").fill_nan(value) for name, value in option.items()), **option
    )
    numbers = pl.int_range(pl.len(), dtype=pl.UInt32) + history.profiles.height
    return replace(
        history,
        profiles=pl.concat([history.profiles, own]),
        renewals=history.renewals.with_columns(profile=numbers),
    )


def terms_of(history: History, rows: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Return these columns of the rows' profiles, by default the two terms."""
    assert history.profiles is not None
    return history.profiles.select(names or TERMS)[rows["profile"]]


def _with_payments(settings: PolicyTerms, history: History) -> History:
    """Replace each amount by what is paid. Under a deductible, a claim counts only if something is."""
    assert history.claims is not None
    rows = history.rows.hstack(terms_of(history, history.rows))
    amount, has_deductible = pl.col("amount"), settings.of_past[0] is not None

    def paid(claims: pl.DataFrame, count: str) -> pl.DataFrame:
        claims, number = _under_terms(rows, claims), pl.coalesce(f"^{count}$", pl.lit(1.0))
        deductible, limit = (
            pl.col(name).fill_nan(NO_TERMS[name]) * number.clip(1) for name in TERMS
        )
        net = amount
        if settings.is_ground_up:  # The rounding makes it the very amount that a net file has.
            net = pl.when(amount > 0).then((amount - deductible).round(8).clip(0)).otherwise(amount)
        counted = [(number * (net > 0)).alias(count)] * has_deductible
        return claims.with_columns(*counted, amount=net.clip(upper_bound=limit), unlimited=net)

    claims, values = paid(history.claims, "count"), history.valuations
    claims = claims.filter((amount != 0) | (not has_deductible))
    if values is not None and "amount" in values:
        values = paid(values, "claims").drop("unlimited", "is_uncertain")
    totals = claims.with_columns(claims=pl.coalesce("^count$", pl.lit(1.0)))
    return replace(
        history, rows=with_claim_totals(history.rows, totals), claims=claims, valuations=values
    )


def _under_terms(rows: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Give each claim the terms of its row, or else of its unit's or its contract's rows in that year.

    If those rows differ, it `is_uncertain`, and gets their mean deductible and their highest limit.
    """
    rows = rows.join(claims, on=CONTRACT_YEAR, how="semi", maintain_order="left")
    (deductible, limit), weight = map(pl.col, TERMS), pl.col("exposure").clip(LEAST_WEIGHT)
    differs = deductible.n_unique() > 1
    mean = ((deductible * weight).sum() / weight.sum()).round_sig_figs(9)
    found = []
    for own in (["line"], ["unit_key"] * ("unit_key" in claims), []):
        by = [*CONTRACT_YEAR, *own]
        terms = rows.group_by(by).agg(
            deductible=pl.when(differs).then(mean).otherwise(deductible.first()),
            policy_limit=limit.nan_max(),
            is_uncertain=differs,
        )
        found.append(
            claims.select(by).join(terms, on=by, how="left", maintain_order="left").drop(by)
        )
    return claims.with_columns(
        pl.coalesce(*(own[name] for own in found)) for name in found[0].columns
    )
