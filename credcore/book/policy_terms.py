"""The deductible and policy limit of each past row and each renewal.

The terms are columns of a history's profiles. No deductible is 0, no policy limit is infinite, and a
term that no file gives is NaN.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT, UNIT
from credcore.book.history import History, last_year_rows
from credcore.book.tables import CATEGORY, NUMBER
from credcore.compute.frames import add_up
from credcore.config import TERMS, Config, Target, Term
from credcore.read.names import named

NO_TERMS = {"deductible": 0.0, "policy_limit": np.inf}
EXPIRING = tuple(f"expiring_{name}" for name in TERMS)  # the terms that a renewal has had so far
RATED = tuple(f"rated_{name}" for name in TERMS)  # the terms that a rate or a premium allows for
# A row's terms may be allowed for already: in a prior's column of rates, or in a premium as the exposure.
Included = Literal["column", "exposure"] | None
_IN_MILLIONS = r"(?i)^[^\w-]*([1-9]\d?(?:\.\d\d?)?) ?mm?$"
_IN_THOUSANDS = r"^[^\w-]*([A-Z]{3})? ?[1-9]\d{0,2}((,\d{3})+|(\.\d{3})+) ?([A-Z]{3})?[^\w%]*$"
_NONE = "none|nil|no|keine?"
NO_AMOUNT = {  # These words say that there is no such term.
    "deductible": rf"(?i)^\s*({_NONE})\s*$",
    "policy_limit": rf"(?i)^\s*({_NONE}|unlimited|no limit|unbegrenzt|illimit[ée]e?|∞|inf)\s*$",
}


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
    included_in: Included = None  # what allows for a row's terms already

    @classmethod
    def of(cls, config: Config) -> PolicyTerms:
        past = tuple(getattr(config.policies, name) for name in TERMS)
        listed = (getattr(config.renewals, name, None) for name in TERMS)
        exposure, stated = config.policies.exposure, config.experience.rates_include_terms
        included: Included = "column" if config.prior.column else "exposure" if stated else None
        if exposure and (
            exposure == config.policies.premium
            or config.experience.rate_changes
            or named("premium", [exposure])
        ):
            included = "exposure" if config.terms else included
        return cls(
            past,
            tuple(old if new is None else new for old, new in zip(past, listed, strict=True)),
            config.basis == "ground-up",
            config.has_claim_sizes,
            config.model.target or "cost",
            config.has_amounts or bool(config.premium.cost_per_claim),
            bool(config.prior.columns),
            config.prior.column,
            None if stated is False else included,
        )

    @property
    def are_mapped(self) -> bool:
        return any(term is not None for term in self.of_renewals)


def with_stated_terms(settings: PolicyTerms, history: History) -> History:
    """Give the rows and the listed renewals the terms that their files or the config state."""
    if not settings.are_mapped:
        return history
    history = _with_profiles(history)
    assert history.profiles is not None
    past = {name: _term(name, own) for name, own in zip(TERMS, settings.of_past, strict=True)}
    past = {name: term.fill_null(np.nan) for name, term in past.items()}
    past |= dict(zip(EXPIRING, past.values(), strict=True))
    if settings.column:
        past["expiring_rate"] = pl.col(NUMBER.format(settings.column))
    history = replace(history, profiles=history.profiles.with_columns(**past))
    return _with_own_profiles(history, _listed_profiles(settings, history))


def _listed_profiles(settings: PolicyTerms, history: History) -> pl.DataFrame:
    """Return a profile for each row of the renewals file. Its nulls are filled from the past rows later.

    A new unit has no expiring terms. If it states no new ones, it takes those of its contract, provided
    that all the contract's rows agree. A renewal that states a new premium as its exposure gets no
    expiring terms either, since that premium is for the new ones already.
    """
    assert history.profiles is not None
    if history.renewals.is_empty():
        return history.profiles.clear()
    renewals, last = history.renewals, last_year_rows(history.rows)
    listed = history.profiles.select(pl.exclude("^expiring_.*$").gather(renewals["profile"]))
    is_new = ~renewals["contract_key"].is_in(last["contract_key"].implode())
    is_new_unit = pl.zeros(renewals.height, pl.Boolean, eager=True)
    if "unit_key" in renewals:
        known = history.rows.select(UNIT).unique().with_columns(is_known=True)
        found = renewals.select(UNIT).join(known, on=UNIT, how="left", maintain_order="left")
        is_new_unit = found["is_known"].is_null() & (renewals["unit_key"] != 0) & ~is_new
    common = (
        pl.when(pl.n_unique(name) == 1).then(pl.first(name)).otherwise(np.nan) for name in TERMS
    )
    shared = last.select(CONTRACT).hstack(row_terms(history, last)).group_by(CONTRACT).agg(common)
    shared = renewals.select(CONTRACT).join(shared, on=CONTRACT, how="left", maintain_order="left")
    has_new_premium = _states_another_exposure(renewals, last) & (
        settings.included_in == "exposure"
    )
    latest = _of_last_period(history, renewals)
    for name, old, source in zip(TERMS, EXPIRING, settings.of_renewals, strict=True):
        own = (
            pl.when(is_new)
            .then(_term(name, source))
            .otherwise(_term(name, source, keeps_empty=True))
        )
        listed = listed.with_columns(
            pl.coalesce(own, latest[name], pl.when(is_new_unit).then(shared[name])).alias(name),
            pl.when(is_new_unit | has_new_premium).then(np.nan).alias(old),
        )
    return listed


def has_periods(rows: pl.DataFrame) -> bool:
    """Return whether the rows are months or quarters. Rows with dates of cover have a duration."""
    return "first_day" in rows and "duration" not in rows


def _of_last_period(history: History, wanted: pl.DataFrame) -> pl.DataFrame:
    """Return the terms of each row's contract or unit in its last period, if it has just one pair."""
    if not has_periods(history.rows):
        return pl.DataFrame(schema=dict.fromkeys(TERMS, pl.Float64)).clear(wanted.height)
    rows, by = (
        last_year_rows(history.rows),
        wanted.select(pl.col("^(contract_key|unit_key)$")).columns,
    )
    rows = rows.filter(pl.col("first_day") == pl.max("first_day").over(by))
    terms = rows.select(by).hstack(row_terms(history, rows)).unique().filter(pl.len().over(by) == 1)
    return wanted.select(by).join(terms, on=by, how="left", maintain_order="left").select(TERMS)


def at_latest_terms(settings: PolicyTerms, past: History, history: History) -> History:
    """In a book of months or quarters, renew a contract at the terms of its last period.

    Its renewing rows are all the periods of its last year, and the earlier ones may have older terms.
    """
    if not (settings.are_mapped and has_periods(past.rows)):
        return history
    is_unlisted = ~history.renewals["contract_key"].is_in(past.renewals["contract_key"].implode())
    latest = _of_last_period(past, history.renewals)
    return _renewed_with(
        history, *(pl.when(is_unlisted).then(own).fill_null(pl.col(own.name)) for own in latest)
    )


def _renewed_with(history: History, *columns: pl.Expr) -> History:
    """Give each renewing row a profile of its own, in which these columns are changed."""
    assert history.profiles is not None
    own = history.profiles[history.renewals["profile"]].with_columns(columns)
    return _with_own_profiles(history, own)


def _with_own_profiles(history: History, own: pl.DataFrame) -> History:
    """Add these profiles, which are one for each renewing row, and point the rows at them."""
    assert history.profiles is not None
    numbers = pl.int_range(pl.len(), dtype=pl.UInt32) + history.profiles.height
    profiles = pl.concat([history.profiles, own], how="diagonal")
    return replace(
        history, profiles=profiles, renewals=history.renewals.with_columns(profile=numbers)
    )


def _states_another_exposure(renewals: pl.DataFrame, last: pl.DataFrame) -> pl.Series:
    stated, before = (
        add_up(rows.select(*CONTRACT, "exposure"), CONTRACT, ["exposure"])
        for rows in (renewals, last)
    )
    ratios = stated.join(before, on=CONTRACT).select(
        *CONTRACT, ratio=pl.col("exposure") / pl.col("exposure_right")
    )
    own = renewals.select(CONTRACT).join(ratios, on=CONTRACT, how="left", maintain_order="left")[
        "ratio"
    ]
    return ((own - 1).abs() > 1e-3).fill_null(False) & renewals["exposure"].is_not_null()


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


def amount_in(column: str) -> pl.Expr:
    """Read a column of terms. Here 25,000 has no decimals and 2M is in millions, whatever the file shows."""
    text = pl.col(CATEGORY.format(column))
    digits = pl.when(text.str.contains(_IN_THOUSANDS)).then(text.str.replace_all(r"\D", ""))
    millions = text.str.extract(_IN_MILLIONS).cast(pl.Float64, strict=False) * 1e6
    return pl.coalesce(NUMBER.format(column), digits.cast(pl.Float64, strict=False), millions)


def _term(name: str, source: Term | None, keeps_empty: bool = False) -> pl.Expr:
    """Read a term from the profiles. It is null for a row whose file lacks the column.

    An empty cell means that there is no such term. With `keeps_empty`, it is null too.
    """
    if not isinstance(source, str):
        return pl.lit(NO_TERMS[name] if source is None else source, pl.Float64)
    amount = amount_in(source)
    is_given = pl.col(CATEGORY.format(source)).is_not_null() & ~(
        amount.is_nan().fill_null(False) & keeps_empty
    )
    return pl.when(is_given).then(amount.fill_nan(None).fill_null(NO_TERMS[name]))


def with_renewed_terms(settings: PolicyTerms, history: History) -> History:
    """Complete the terms once the renewals are known. An unchanged rate is for the expiring ones."""
    if not settings.are_mapped:
        return history
    assert history.profiles is not None
    has_new_rate = pl.lit(False)
    if settings.column and settings.included_in == "column":
        has_new_rate = pl.col(NUMBER.format(settings.column)) != pl.col("expiring_rate")
    profiles = history.profiles
    for new, old, rated in zip(TERMS, EXPIRING, RATED, strict=True):
        expiring = pl.col(old).fill_nan(pl.col(new))
        profiles = profiles.with_columns(
            expiring, pl.when(has_new_rate).then(new).otherwise(expiring).alias(rated)
        )
    return replace(history, profiles=profiles)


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
    unknown = (
        pl.col(f"expiring_{name}", f"rated_{name}").fill_nan(own) for name, own in option.items()
    )
    asked = (pl.lit(own).alias(name) for name, own in option.items())
    return _renewed_with(with_some_terms(history), *unknown, *asked)


def row_terms(history: History, rows: pl.DataFrame, *names: str) -> pl.DataFrame:
    """Return these columns of the rows' profiles, by default the two terms."""
    assert history.profiles is not None
    return history.profiles.select(names or TERMS)[rows["profile"]]
