"""Drafting a first config from the files, and from what the user has said about them."""

import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from credcore.answers import as_toml, toml_key
from credcore.errors import InputError
from credcore.loading.first_look import first_look
from credcore.nested import merged
from credcore.read import vetting
from credcore.read.choices import ROLES, Guess
from credcore.read.guess import guess_policies
from credcore.read.guess_claims import guess_claims
from credcore.read.guess_terms import find_terms

_HINTS = {  # The config shows these keys as comments, unless they are set.
    "model": {
        "name": ('"buhlmann-straub"', "or auto, optimal-semilinear, poisson-mixture, hierarchical"),
        "target": (
            '"frequency"',
            "or cost, severity, frequency-severity; by default cost, if known",
        ),
    },
    "experience": {
        "cap": ('"auto"', "or an amount; it caps each claim of [claims], and spreads the excess"),
        "years": ("6", "the latest years to use"),
        "trend": ('"auto"', "or the yearly growth of claim amounts, such as 0.04"),
    },
    "prior": {
        "factors": ("[]", "columns of categories, for a tariff that experience then corrects"),
        "log": ("[]", "columns of sizes, such as the sum insured"),
    },
    "premium": {
        "cost_per_claim": ("1800", "turns a frequency into money"),
        "expenses": ("0.25", "a share of the premium"),
        "max_increase": ("0.25", "the largest rise on last year's premium"),
    },
    "report": {
        "name": ('"Insured"', "the column of names, for the clients' sheets"),
        "currency": ('"EUR"', "a label for the sheets and the report"),
    },
}


@dataclass
class Draft:
    config: Path
    policies: str | None  # It is None if the user has only claims.
    claims: str | None
    stated: dict[str, Any] = field(default_factory=dict)  # nested as in the config, with None kept
    guesses: list[Guess] = field(default_factory=list)

    def state(self, settings: dict[str, Any]) -> None:
        """Record flags or an answer. A claim's contract without a claims file says that FILE is one."""
        _update(self.stated, settings)
        if not self.claims and "contract" in self.stated.get("claims", {}):
            self.read_as_claims(None)

    def read_as_claims(self, policies: str | None) -> None:
        self.policies, self.claims = policies, self.policies
        self.stated["claims"] = self.stated.pop("policies", {}) | self.stated.get("claims", {})

    def guess(self) -> dict[str, Any]:
        """Return the settings of the config. They are incomplete while any of `guesses` has questions."""
        settings: dict[str, Any] = {"policies": {}, "model": {"name": "buhlmann-straub"}}
        self.guesses = []
        if self.policies:
            stated = self.stated.get("policies", {})
            name, sample, place = first_look(self.policies, self.config, "policies", stated)
            guess = guess_policies(name, sample, stated, bool(self.claims))
            self.guesses.append(guess)
            settings["policies"] = place
            settings["covers"] = guess.covers
        if self.claims and not any(own.questions for own in self.guesses):
            stated = self.stated.get("claims", {})
            name, sample, place = first_look(
                self.claims, self.config, "claims", stated, is_whole=not self.policies
            )
            guess = guess_claims(name, sample, stated, next(iter(self.guesses), None))
            self.guesses.append(guess)
            settings["claims"] = place | guess.columns | guess.settings
            settings["experience"] = {"cap": "auto"} if "amount" in guess.roles else {}
            if self.policies and not guess.questions:
                find_terms(self.guesses[0], guess, self.stated)
            if not (self.policies or guess.questions):
                settings["policies"] = self._write_policies(guess)
        elif self.policies and not self.guesses[0].questions:
            find_terms(self.guesses[0], None, self.stated)
        if self.policies:  # The terms are found last, since they depend on the claims.
            settings["policies"] |= self.guesses[0].columns | self.guesses[0].settings
        for guess in self.guesses:
            guess.note_unused()
        tables = [*(guess.roles for guess in self.guesses[-1:]), settings["policies"]]
        covers = [*settings.get("covers", {}).values()] or [{}]
        if all(any({"amount", "ratio"} & {*own} for own in (*tables, cover)) for cover in covers):
            settings["experience"] = settings.get("experience", {}) | {"trend": "auto"}
        return merged(settings, self.stated)

    def _write_policies(self, claims: Guess) -> dict[str, Any]:
        """Write a row for each contract in each year from the first claim to the last, and map them."""
        if "year" not in claims.roles:
            raise InputError(f"{claims.name} has no date of loss. Name it with --claim-date.")
        years = vetting.years(claims.sample[claims.roles["year"]]).drop_nulls().sort()
        rows = pl.DataFrame({"year": range(years[0], years[-1] + 1)})
        if contract := claims.columns_of("contract"):
            rows = (
                claims.sample[contract].drop_nulls().unique().sort(contract).join(rows, how="cross")
            )
        file = self.config.with_name(f"{Path(claims.name).stem}-policies.csv")
        if file.exists() and file.read_text("utf-8") != rows.write_csv():
            raise InputError(f"{file} exists already. Give it as the policy file, or remove it.")
        rows.write_csv(file)
        claims.notes.append(
            f"{file} was written in place of a policy file. It covers {years[0]} to {years[-1]} in "
            "full. Add each new year to it, and any contracts that had no claims."
        )
        return {"path": file.name, "contract": contract or None, "year": "year"}

    def text(self, settings: dict[str, Any]) -> str:
        lines = ["# Paths are relative to this file."]
        lines += [_line(key, own) for key, own in settings.items() if not isinstance(own, dict)]
        tables = {name: own for name, own in settings.items() if isinstance(own, dict)}
        covers = {f"covers.{toml_key(c)}": own for c, own in tables.pop("covers", {}).items()}
        for name in dict.fromkeys(
            ["policies", *tables.keys() & {"claims"}, *covers, *_HINTS, *tables]
        ):
            keys, hints = (tables | covers).get(name, {}), self._hints(name)
            keys = {key: own for key, own in keys.items() if own is not None}
            lines += ["", f"[{name}]" if keys else f"# [{name}]"]
            for key, own in keys.items():
                lines.append(_line(key, own, hints[key][1] if key in hints else ROLES.get(key, "")))
            unset = {key: hint for key, hint in hints.items() if key not in keys}
            lines += [f"{f'# {key} = {own}':<25} # {about}" for key, (own, about) in unset.items()]
        return "\n".join(lines) + "\n"

    def _hints(self, table: str) -> dict[str, tuple[str, str]]:
        if table != "policies" or not self.policies:
            return _HINTS.get(table, {})
        hints = {"attributes": (as_toml(self.guesses[0].unused()[:30]), "more columns to store")}
        if "start" in self.guesses[0].roles:
            hints["valuation_date"] = ("2025-12-31", "the day up to which losses are known")
        return hints


def _update(stated: dict[str, Any], settings: dict[str, Any]) -> None:
    for key, value in settings.items():
        if isinstance(value, dict) and isinstance(stated.get(key), dict):
            _update(stated[key], value)
        elif key == "accept" and isinstance(value, list):  # Each answer adds its own code.
            stated[key] = [*dict.fromkeys([*stated.get(key, ()), *value])]
        else:
            stated[key] = value


def _line(key: str, value: Any, comment: str = "") -> str:
    line = f"{toml_key(key)} = {as_toml(value)}"
    return f"{line:<25} # {comment}" if comment else line


def as_unfinished(text: str) -> str:
    """Mark a config that does not work yet. The checksum shows whether the user has edited it since."""
    return f"# `credcore init` may replace this draft ({zlib.crc32(text.encode()):x}).\n{text}"


def is_unfinished(config: Path) -> bool:
    text = config.read_text("utf-8", errors="replace")
    return text == as_unfinished(text.partition("\n")[2])
