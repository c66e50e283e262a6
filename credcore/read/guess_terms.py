"""Find the columns of deductibles and policy limits for `credcore init`, and ask what the amounts are."""

from typing import Any

from credcore.config import TERMS
from credcore.errors import listed
from credcore.read import vetting
from credcore.read.choices import Guess, quoted
from credcore.read.layout import folded
from credcore.read.names import named


def find_terms(policies: Guess, claims: Guess | None, stated: dict[str, Any]) -> None:
    """Map the terms if a curve can price them, which takes single claims or a given one."""
    _find_charges(policies)
    losses = claims if claims and "amount" in claims.roles else None
    roles = [role for role in TERMS if policies.is_open(role)]
    if not (losses or isinstance(stated.get("experience", {}).get("curve"), dict)):
        if found := [column for role in roles for column in named(role, policies.unused())]:
            policies.notes.append(f"Without single claims or a curve, {quoted(found)} is left out.")
        return
    for role in roles:
        for cover, own in policies.covers.items():
            found = _of_cover(policies, cover, role, policies.unused())
            if found and _are_amounts(policies, found[0]):
                own[role] = found[0]
        found = named(role, policies.unused())
        policies.take_named(
            role, among=[column for column in found if _are_amounts(policies, column)]
        )
    losses = losses or policies
    is_stated = any("basis" in stated.get(section, {}) for section in ("policies", "claims"))
    tables = policies.roles, policies.stated, *policies.covers.values()
    deductibles = {own.get("deductible") for own in tables} - {None, 0}
    if deductibles and not is_stated:
        losses.ask(
            "basis",
            f"are the amounts before or after the deductible ({listed(sorted(map(str, deductibles)))})?",
            losses.answer("after: they are net, and what the insurer pays", basis="net"),
            losses.answer("before: they are ground-up, and the whole losses", basis="ground-up"),
        )


def _of_cover(policies: Guess, cover: str, role: str, columns: list[str]) -> list[str]:
    """Return the columns that are named for this role and this cover, such as "fire_deductible"."""
    rest = {column: folded(column).replace(folded(cover), "", 1) for column in columns}
    return [column for column, own in rest.items() if own != folded(column) and named(role, [own])]


def _find_charges(policies: Guess) -> None:
    """If each cover has a column of premiums, none of them is the whole contract's."""
    columns = [*policies.columns_of("premium"), *policies.unused()]
    found = {cover: _of_cover(policies, cover, "premium", columns) for cover in policies.covers}
    if found and all(found.values()) and "premium" not in policies.stated:
        policies.roles.pop("premium", None)
        for cover, (column, *_) in found.items():
            policies.covers[cover]["charged"] = column


def _are_amounts(policies: Guess, column: str) -> bool:
    """Test that a column has no shares of the sum insured, flags or codes."""
    texts = vetting.filled(policies.sample[column])
    return (
        bool((vetting.numbers(texts).fill_nan(0) > 10).any()) and not texts.str.contains("%").any()
    )
