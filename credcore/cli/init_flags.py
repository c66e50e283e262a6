"""Turn the flags of `credcore init` into settings, and the settings of an answer back into flags."""

import shlex
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from credcore.answers import as_toml
from credcore.cli.context import Text
from credcore.errors import InputError
from credcore.nested import flattened, value_of

Column = Annotated[Text | None, Parameter(metavar="COLUMN", help="Use this column, or none.")]
Several = Annotated[
    list[Text] | None,
    Parameter(metavar="COLUMN", help="Use this column, or none. Repeat it to combine columns."),
]
_ENDINGS = (".csv", ".tsv", ".txt", ".xlsx", ".ods", ".parquet")
# These are keys of the claims file, if there is one.
_OF_LOSSES = (
    "amount",
    "recoveries",
    "valued",
    "basis",
)
_OF_CLAIMS = {key: key for key in ("reserve", "paid_on", "reported")}
_OF_CLAIMS |= {f"claim_{key}": key for key in ("contract", "unit", "cover", "id", "count")}
_OF_CLAIMS |= {"claim_date": "year"}


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Columns:
    contract: Several = None
    unit: Column = None
    cover: Column = None
    year: Column = None
    start: Column = None
    end: Column = None
    exposure: Column = None
    premium: Column = None
    deductible: Column = None
    policy_limit: Column = None
    basis: Annotated[
        Literal["net", "ground-up"] | None,
        Parameter(help="Say whether the amounts are after the deductible, or the whole losses."),
    ] = None
    claims: Annotated[
        Text | None,
        Parameter(metavar="COLUMN|FILE", help="Name the column of counts, or a file of claims."),
    ] = None
    amount: Several = None
    ratio: Column = None
    recoveries: Several = None
    valued: Column = None
    claim_contract: Several = None
    claim_unit: Column = None
    claim_cover: Column = None
    claim_date: Column = None
    claim_id: Column = None
    claim_count: Column = None
    reserve: Column = None
    paid_on: Column = None
    reported: Column = None

    @property
    def claims_file(self) -> str | None:
        """Tell a file's name from a column's. A known suffix counts, even if no such file exists."""
        path = Path(self.claims or "")
        return self.claims if path.suffix.lower() in _ENDINGS or path.is_file() else None

    def settings(self) -> dict[str, Any]:
        if self.amount and self.ratio:
            raise InputError("Give --amount (a total) or --ratio (per unit of exposure), not both.")
        found: dict[str, Any] = {}
        for flag, given in vars(self).items():
            if given and not (flag == "claims" and self.claims_file):
                is_of_claims = flag in _OF_CLAIMS or (flag in _OF_LOSSES and self.claims_file)
                value = given[0] if isinstance(given, list) and len(given) == 1 else given
                keys = found.setdefault("claims" if is_of_claims else "policies", {})
                keys[_OF_CLAIMS.get(flag, flag)] = None if value == "none" else value
        return found


COLUMNS = Columns()


def parse_setting(text: str) -> dict[str, Any]:
    """Return the nested settings that a text such as policies.decimal=, stands for."""
    key, _, given = text.partition("=")
    names = key.strip().split(".")
    if not given or len(names) < {"portfolio": 1, "warehouse": 1, "covers": 3}.get(names[0], 2):
        raise InputError(f"--set {text}: give a key and a value, as in experience.cap=250000.")
    value = value_of(key.strip(), given)
    for name in reversed(names):
        value = {name: value}
    return dict(value)


def flags_for(settings: dict[str, Any], stated: dict[str, Any], has_claims: bool) -> str:
    """Return the flags to add for these settings. Only --set can replace what is `stated` already."""
    flags = {
        f"{'claims' if has_claims and flag in _OF_LOSSES else 'policies'}.{flag}": flag
        for flag in vars(COLUMNS)
    }
    flags |= {f"claims.{key}": flag for flag, key in _OF_CLAIMS.items()}
    words = []
    for key, value in flattened(settings).items():
        if key in flags and key not in flattened(stated):
            for column in value if isinstance(value, list | tuple) else [value or "none"]:
                words += [f"--{flags[key].replace('_', '-')}", column]
        else:
            is_plain = isinstance(value, str) and value_of(key, value) == value
            words += [
                "--set",
                f"{key}={'none' if value is None else value if is_plain else as_toml(value)}",
            ]
    return shlex.join(words)
