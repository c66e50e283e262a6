"""Where a run's settings and its data do not quite agree: it prices, and says so."""

from __future__ import annotations

from collections.abc import Iterator

from credcore.errors import Notice, counted
from credcore.pricing.history import FULL_YEAR, Survey, Terms
from credcore.pricing.plan import SEVERITY, Plan

FEW = 0.2  # of the contract-years: too small a share to show that exposure is a volume


def about_rows(plan: Plan, survey: Survey, terms: Terms) -> Iterator[Notice]:
    policies = plan.config.policies
    if survey.identical_rows:
        yield Notice(
            "identical_rows",
            f"{counted(survey.identical_rows, 'policy row')} repeat another row of the same "
            "contract and year exactly, and are added to it. If they are duplicates, remove them.",
        )
    is_guessed = not (terms.in_years or policies.exposure_unit)
    if is_guessed and survey.over_a_year < FEW * survey.contract_years:
        yield Notice(
            "exposure_unit_guessed",
            f"Exposure is above {FULL_YEAR} in only {survey.over_a_year:,} of "
            f"{counted(survey.contract_years, 'contract-year')}. That makes it a volume, so each "
            "contract is priced at its latest exposure, and not for a full year. Set "
            'exposure_unit = "years" or "volume" in [policies].',
        )
    if terms.annualiser > 1 and not (policies.exposure or policies.start):
        yield Notice(
            "unearned_exposure",
            f"valuation_date cuts {terms.last_year} short, but each of its rows counts as a full "
            "year, which lowers the rates. Map exposure, or start and end, unless development "
            "makes up for it.",
        )


def about_adjustments(plan: Plan, survey: Survey) -> Iterator[Notice]:
    config, experience = plan.config, plan.config.experience
    sizes_differ = SEVERITY in plan.legs or survey.longest > 1.05 * survey.shortest
    if experience.cap and not config.has_claim_sizes and sizes_differ:
        yield Notice(
            "cap_on_years",
            "Without a [claims] file the cap applies to each contract's year. It cuts contracts "
            "with much exposure or many claims more than others, whatever their risk.",
        )
    if experience.trend and plan.model.has_slope:
        yield Notice(
            "trend_and_slope",
            "A trend is set, and the model has a slope of its own, which now follows only what "
            "the trend leaves.",
        )
    prices_amounts = config.has_amounts and not config.premium.cost_per_claim
    if experience.count_development and prices_amounts and not experience.development:
        yield Notice(
            "amounts_not_developed",
            "count_development raises the number of claims but not their total amount, which the "
            "premium rests on. Set development too.",
        )


def about_severity(unattached: float) -> Iterator[Notice]:
    if unattached:
        yield Notice(
            "amount_without_claims",
            f"Amounts of {unattached:,.2f} stand in years without a claim count, and are not "
            'priced. target = "cost" takes them in.',
        )
