"""Where a run's settings and its data do not quite agree: it prices, and says so."""

from __future__ import annotations

from collections.abc import Iterator

from credcore.errors import Notice, counted, listed
from credcore.pricing.history import FULL_YEAR, Survey, Terms
from credcore.pricing.plan import SEVERITY, Plan
from credcore.pricing.run import Run
from credcore.warehouse import editions
from credcore.warehouse.session import Session

FEW = 0.2  # of the contract-years: too small a share to show that exposure is a volume
ABSURD_SHARE = 5  # a limit of 500% is a percentage that was meant


def about(run: Run, survey: Survey) -> Iterator[Notice]:
    yield from _rows(run.plan, survey, run.store.terms)
    yield from _renewals(run, survey)
    yield from _adjustments(run.plan, survey)
    yield from _idle_settings(run)


def _rows(plan: Plan, survey: Survey, terms: Terms) -> Iterator[Notice]:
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


def _renewals(run: Run, survey: Survey) -> Iterator[Notice]:
    if survey.identical_renewals:
        yield Notice(
            "identical_renewals",
            f"{counted(survey.identical_renewals, 'renewal row')} repeat another exactly, and "
            "their exposures add up. If they are duplicates, remove them.",
        )
    files = [load for load in run.loads if load.kind == "renewals"]
    years = {year for load in files for year in load.years} - {0}
    if run.store.terms.year_to_renew and (others := sorted(years - {run.rating_year})):
        yield Notice(
            "renewals_of_another_year",
            f"The renewals have rows for {listed(others)}. They price the contracts that have none "
            f"for {run.rating_year}. Check that they are the right ones.",
        )
    elif files and run.rating_year not in years and run.rating_year < run.newest_year:
        yield Notice(
            "renewals_of_another_year",
            f"Today's renewals are priced for {run.rating_year} as they stand.",
        )


def _idle_settings(run: Run) -> Iterator[Notice]:
    config, idle = run.config, []
    if unknown := {y for y in config.experience.exclude_years if y < run.rating_year} - {
        *run.observed_years
    }:
        idle.append(f"exclude_years has {listed(sorted(unknown))}, and the data does not.")
    day = config.policies.valuation_date
    if day and not config.policies.start and day.year != run.newest_year:
        idle.append(f"valuation_date is not in the data's last year, {run.newest_year}.")
    limits = {
        "max_increase": config.premium.max_increase,
        "max_total_change": config.publish.max_total_change,
    }
    idle += [
        f"{key} = {share:g} allows {share:.0%}; for {share:g}%, write {share / 100:g}."
        for key, share in limits.items()
        if share and share >= ABSURD_SHARE
    ]
    for message in idle:
        yield Notice("idle_setting", f"A setting has no effect: {message}")


def about_late_claims(session: Session, run: Run) -> Iterator[Notice]:
    day = run.config.policies.valuation_date
    if day and run.config.claims and (late := editions.claims_after(session, run.edition, day)):
        yield Notice(
            "claims_after_valuation",
            f"{counted(late, 'claim')} after valuation_date count against exposure that ends on "
            "it. Move the date, or leave them out.",
        )


def about_overrides(session: Session, run: Run) -> Iterator[Notice]:
    files = [load for load in run.loads if load.kind == "overrides"]
    if last := run.last_year_run:
        used = editions.contents(session, last["edition_id"]).load_ids
        if reused := [load.file for load in files if load.load_id in used]:
            yield Notice(
                "overrides_reused",
                f"{listed(reused)} set the same premiums for {last['rating_year']}. Check that "
                "they still hold.",
            )


def _adjustments(plan: Plan, survey: Survey) -> Iterator[Notice]:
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
