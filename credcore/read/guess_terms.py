"""Find the columns of deductibles and policy limits for `credcore init`, and ask what the amounts are."""

from typing import Any

from credcore.config import TERMS
from credcore.read import vetting
from credcore.read.choices import Guess, quoted
from credcore.read.names import named


def find_terms(policies: Guess, claims: Guess | None, stated: dict[str, Any]) -> None:
    """Map the terms if a curve can price them, which takes single claims or a given one."""
    losses = claims if claims and "amount" in claims.roles else None
    if (
        not (losses or isinstance(stated.get("experience", {}).get("curve"), dict))
        or policies.covers
    ):
        if found := [
            c for role in TERMS for c in named(role, policies.unused()) if policies.is_open(role)
        ]:
            advice = (
                "Map them under each cover"
                if policies.covers
                else "A file of single claims, or a curve, could price them"
            )
            policies.notes.append(
                f"Terms are not priced, so {quoted(found)} is left out. {advice}."
            )
        return
    for role in TERMS:
        policies.take_named(
            role, among=[c for c in policies.unused() if _are_amounts(policies, role, c)]
        )
    losses = losses or policies
    is_stated = any("basis" in stated.get(section, {}) for section in ("policies", "claims"))
    deductible = policies.roles.get("deductible") or policies.stated.get("deductible")
    if deductible and not is_stated:
        losses.ask(
            "basis",
            f"are the amounts before or after the deductible ({deductible})?",
            losses.answer("after: they are net, and what the insurer pays", basis="net"),
            losses.answer("before: they are ground-up, and the whole losses", basis="ground-up"),
        )


def _are_amounts(policies: Guess, role: str, column: str) -> bool:
    """Test that a column has no shares of the sum insured, flags or codes."""
    if not named(role, [column]):
        return False
    texts = vetting.filled(policies.sample[column])
    return (
        bool((vetting.numbers(texts).fill_nan(0) > 10).any()) and not texts.str.contains("%").any()
    )
