"""The pydantic models of credcore.toml, and the checks that its sections agree."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from credcore.config.files import LOSS_KEYS, TERMS, Claims, DateOrder, Policies, Renewals, Source
from credcore.config.operations import (
    Compute,
    Notify,
    Occasion,
    Publish,
    Reinsurance,
    Report,
    Risk,
    Schedule,
)
from credcore.config.pricing import (
    Backtest,
    CoverSettings,
    Experience,
    ModelChoice,
    Premium,
    Prior,
    Target,
    overridden,
)
from credcore.config.section import Amount, Name, Section, Term, columns_of, sections_of
from credcore.nested import changes, merged

__all__ = [
    "DEFAULT_FILE",
    "LOSS_KEYS",
    "PUBLISHED",
    "SECTIONS",
    "TERMS",
    "Amount",
    "Claims",
    "Compute",
    "Config",
    "CoverSettings",
    "DateOrder",
    "Experience",
    "ModelChoice",
    "Notify",
    "Occasion",
    "Policies",
    "Premium",
    "Prior",
    "Reinsurance",
    "Renewals",
    "Risk",
    "Schedule",
    "Source",
    "Target",
    "Term",
    "columns_of",
    "sections_of",
]

DEFAULT_FILE = Path("credcore.toml")
PUBLISHED = "published.duckdb"


class Config(Section):
    portfolio: Name = "default"
    warehouse: Name = "warehouse.duckdb"
    policies: Policies
    claims: Claims | None = None
    renewals: Renewals | None = None
    experience: Experience = Field(default_factory=Experience)
    prior: Prior = Field(default_factory=Prior)
    model: ModelChoice = Field(default_factory=ModelChoice)
    backtest: Backtest = Field(default_factory=Backtest)
    premium: Premium = Field(default_factory=Premium)
    report: Report = Field(default_factory=Report)
    publish: Publish = Field(default_factory=Publish)
    notify: Notify | None = None
    schedule: Schedule | None = None
    risk: Risk | None = None
    reinsurance: Reinsurance | None = None
    compute: Compute = Field(default_factory=Compute)
    covers: dict[Name, CoverSettings] = Field(default={})

    @model_validator(mode="after")
    def _sections_fit_together(self) -> Self:
        if Path(self.warehouse).name.casefold() == PUBLISHED:
            raise ValueError(f"the warehouse cannot be called {PUBLISHED}: publishing replaces it")
        self._check_claims()
        self._check_covers()
        if not self.side_by_side:
            self._check_losses()
        for name in self.covers:
            try:
                self.of_cover(name)._check_losses()
            except ValidationError as error:
                cause = error.errors()[0]["msg"].removeprefix("Value error, ")
                raise ValueError(f"[covers.{name}]: {cause}") from None
            except ValueError as error:
                raise ValueError(f"[covers.{name}]: {error}") from None
        return self

    def _check_claims(self) -> None:
        claims, policies = self.claims, self.policies
        if claims is None:
            return
        if len(claims.contract) != len(policies.contract):
            raise ValueError("contract must have as many columns in [claims] as in [policies]")
        if claims.year and not policies.has_years:
            raise ValueError("[claims] sets year, so [policies] must have years too")
        if claims.unit and not policies.unit:
            raise ValueError("[claims] sets unit, so [policies] must set it too")
        if self.has_covers and not claims.cover:
            raise ValueError(
                "the book has covers, so [claims] needs cover, the column with each claim's cover"
            )
        if claims.cover and not self.has_covers:
            raise ValueError(
                "[claims] sets cover, so [policies] must set it too, or there must be [covers] "
                "tables"
            )

    def _check_covers(self) -> None:
        if self.policies.cover and (named := [n for n, c in self.covers.items() if c.columns]):
            raise ValueError(
                f"[covers.{named[0]}] names its own columns, which means that one row holds all "
                "covers. But cover in [policies] means that each cover has its own rows. Remove "
                "one of the two"
            )
        if self.policies.premium and any(cover.charged for cover in self.covers.values()):
            raise ValueError("give premium in [policies], or charged for each cover, not both")
        if self.policies.recoveries and self.side_by_side:
            raise ValueError("recoveries cannot be shared among covers that lie side by side")
        owners: dict[str, str] = {}
        for name, columns in self.side_by_side.items():
            for column in (c for key in LOSS_KEYS for c in columns_of(columns.get(key))):
                if (other := owners.setdefault(column, name)) != name:
                    raise ValueError(
                        f'the covers {other} and {name} would both count the losses in "{column}". '
                        "Name each cover's own columns or, if each has its own rows, cover in "
                        "[policies]"
                    )

    def _check_losses(self) -> None:
        policies, experience = self.policies, self.experience
        losses = [name for key in LOSS_KEYS for name in columns_of(getattr(policies, key))]
        if not (losses or self.claims):
            raise ValueError("name the losses: claims or amount in [policies], or a [claims] file")
        of_amounts = experience.trend, experience.development, experience.cap
        if not self.has_amounts and any(own and own != "none" for own in of_amounts):
            raise ValueError(
                "trend, development and cap in [experience] apply to claim amounts, and no "
                "column of amounts is named. To develop claim counts, use count_development"
            )
        for key in ("exposure_index", "rate_changes"):
            if getattr(experience, key) and not policies.exposure:
                raise ValueError(
                    f"{key} in [experience] adjusts an exposure such as premium or payroll "
                    "to today's level. Name that column as exposure in [policies]"
                )
        self._check_terms()
        if rated := {*self.prior.columns} & {*losses}:
            raise ValueError(
                f'[prior] cannot rate on "{min(rated)}": it is the loss to be forecast'
            )
        by_year = all("{year}" in name for name in losses or [policies.exposure or ""])
        if policies.layout == "wide" and (policies.year or not by_year):
            raise ValueError(
                '[policies]: layout = "wide" takes no year; name the columns with {year} in them, '
                'such as claims = "NbClaim{year}"'
            )

    def _check_terms(self) -> None:
        experience, section = self.experience, "claims" if self.has_claim_sizes else "policies"
        if self.policies.deductible not in (None, 0) and not self.basis:
            raise ValueError(
                f'a deductible needs basis in [{section}]: "net" if the amounts are what is left after '
                'it, or "ground-up" if they are the whole losses'
            )
        if self.claims and len({self.claims.basis, self.policies.basis} - {None}) > 1:
            raise ValueError(f"[policies] and [claims] differ in basis. Set it only in [{section}]")
        if self.terms and not (self.has_claim_sizes or isinstance(experience.curve, dict)):
            raise ValueError(
                f"{next(iter(self.terms))} needs a curve of claim sizes. Add a [claims] file with each "
                "claim's amount, or give the limited means as curve in [experience]"
            )
        if experience.excess_load is not None and not experience.cap:
            raise ValueError("excess_load is the charge for losses above the cap, so set cap too")

    @property
    def basis(self) -> str | None:
        return (self.claims and self.claims.basis) or self.policies.basis

    @property
    def terms(self) -> dict[str, list[Term]]:
        """Return the columns or amounts of each term that is set, in the policies and the renewals."""
        stated = [vars(own) for own in (self.policies, self.renewals) if own]
        found = {name: [own[name] for own in stated if own[name] is not None] for name in TERMS}
        return {name: own for name, own in found.items() if own}

    @property
    def term_columns(self) -> dict[str, str]:
        """Return which term each column of terms holds."""
        return {c: name for name, own in self.terms.items() for c in own if isinstance(c, str)}

    def of_cover(self, name: str | None) -> Self:
        """Return one cover's settings, in which its own keys replace those of the top level."""
        if not self.covers:
            return self
        own, merged = self.covers.get(name or "", CoverSettings()), dict[str, Any](covers={})
        for section in sections_of(CoverSettings):
            if keys := getattr(own, section):
                merged[section] = overridden(getattr(self, section), keys)
        terms = own.model_dump(include={*TERMS}, exclude_none=True)
        if self.renewals and self.covers:  # Its own terms are for the covers that have such a term.
            tables = self.policies, *self.covers.values()
            lacking = [
                term
                for term in TERMS
                if term not in terms
                and getattr(self.policies, term) is None
                and any(getattr(t, term) is not None for t in tables)
            ]
            merged["renewals"] = self.renewals.model_copy(update=dict.fromkeys(lacking))
        if columns := {role: n for role, n in own.columns.items() if role != "held"} | terms:
            stated = self.policies.model_dump(exclude_none=True)
            merged["policies"] = Policies.model_validate(stated | columns)
        return self.model_copy(update=merged)

    @property
    def has_covers(self) -> bool:
        return bool(self.covers or self.policies.cover)

    @property
    def side_by_side(self) -> dict[str, dict[str, Amount]]:
        """Return each cover's column names by role, if one row of the file holds all covers."""
        if self.policies.cover or not self.covers:
            return {}
        shared = self.policies.model_dump(include={"exposure", *LOSS_KEYS}, exclude_none=True)
        return {name: shared | cover.columns for name, cover in self.covers.items()}

    @property
    def has_counts(self) -> bool:
        return bool(self.claims) or self.maps("claims")

    @property
    def has_amounts(self) -> bool:
        return self.has_claim_sizes or self.maps("amount") or self.maps("ratio")

    @property
    def has_premiums(self) -> bool:
        """Return whether the files have a column of the premiums that were charged."""
        return bool(self.policies.premium or any(c.charged for c in self.covers.values()))

    @property
    def shares_premium(self) -> bool:
        """Return whether one column has the premium charged for all the covers of a row."""
        return bool(self.policies.premium and self.side_by_side)

    @property
    def priced_loss(self) -> str:
        """Return "claims" if there are no amounts or cost_per_claim is set, or else "amount"."""
        return "amount" if self.has_amounts and not self.premium.cost_per_claim else "claims"

    def updated(self, settings: Mapping[str, Any]) -> Self:
        """Return the config with these nested settings. A cover that had the book's value follows it."""
        stated = self.model_dump(exclude_none=True)
        for cover in stated["covers"].values():
            for name in cover.keys() & settings.keys():
                keys = (k for k in settings[name] if cover[name].get(k) == stated[name].get(k))
                cover[name] = merged(cover[name], {key: settings[name][key] for key in keys})
        return self.model_validate(merged(stated, settings))

    def changes_since(self, before: Self) -> dict[str, list[Any]]:
        """Return the settings that differ from `before`, except new keys that have their default."""
        return changes(*(c.model_dump(mode="json", exclude_none=True) for c in (before, self)))

    def maps(self, role: str) -> bool:
        return any(getattr(section, role) for section in (self.policies, *self.covers.values()))

    @property
    def has_claim_sizes(self) -> bool:
        return bool(self.claims and self.claims.amount)

    @property
    def loss_sources(self) -> dict[str, str]:
        """Map "claims" and "amount" to the section that supplies each. One that no file has is left out."""
        counts = {"claims": "claims" if self.claims else "policies"} if self.has_counts else {}
        amounts = {"amount": "claims" if self.has_claim_sizes else "policies"}
        return counts | (amounts if self.has_amounts else {})

    @property
    def valued_in(self) -> str | None:
        """Return the section whose rows say when the amounts, or else the counts, were valued."""
        claims = self.claims
        of_claims = claims and (claims.valued or claims.paid_on or claims.reported)
        dated = {"policies": self.policies.valued, "claims": of_claims}
        return next((kind for kind in reversed(self.loss_sources.values()) if dated[kind]), None)


SECTIONS = sections_of(Config)
