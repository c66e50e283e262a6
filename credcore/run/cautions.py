"""Where a run's settings and its data do not quite agree: it prices, and says so."""

from collections.abc import Iterable, Iterator

from credcore.config import Config
from credcore.errors import Notice, counted, listed
from credcore.experience.adjustment import Adjusted
from credcore.experience.book import BookHistory, Survey, Years
from credcore.experience.history import History
from credcore.experience.panels import SEVERITY
from credcore.experience.renewals import FULL_YEAR, RenewalTerms
from credcore.panel import contract_years
from credcore.pricing.plan import Plan
from credcore.warehouse import editions
from credcore.warehouse.loads import Load
from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import Session

FEW = 0.2  # of the contract-years: too small a share to show that exposure is a volume
ABSURD_SHARE = 5  # a limit of 500% is a percentage that was meant


def about(plan: Plan, history: BookHistory, loads: Iterable[Load] = ()) -> Iterator[Notice]:
    yield from _rows(plan, history.survey, history.terms)
    yield from _renewals(history, [load for load in loads if load.kind == "renewals"])
    yield from _adjustments(plan, history.survey)
    yield from _idle_settings(plan.config, history.years)


def _rows(plan: Plan, survey: Survey, terms: RenewalTerms) -> Iterator[Notice]:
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


def _renewals(history: BookHistory, files: list[Load]) -> Iterator[Notice]:
    survey, rating_year = history.survey, history.years.rating
    if survey.identical_renewals:
        yield Notice(
            "identical_renewals",
            f"{counted(survey.identical_renewals, 'renewal row')} repeat another exactly, and "
            "their exposures add up. If they are duplicates, remove them.",
        )
    years = {year for load in files for year in load.years} - {0}
    if history.terms.year_to_renew and (others := sorted(years - {rating_year})):
        yield Notice(
            "renewals_of_another_year",
            f"The renewals have rows for {listed(others)}. They price the contracts that have none "
            f"for {rating_year}. Check that they are the right ones.",
        )
    elif files and rating_year not in years and rating_year < history.years.newest:
        yield Notice(
            "renewals_of_another_year",
            f"Today's renewals are priced for {rating_year} as they are.",
        )


def _idle_settings(config: Config, years: Years) -> Iterator[Notice]:
    idle = []
    excluded = {year for year in config.experience.exclude_years if year < years.rating}
    if unknown := excluded - {*years.observed}:
        idle.append(f"exclude_years has {listed(sorted(unknown))}, and the data does not.")
    day = config.policies.valuation_date
    if day and not config.policies.start and day.year != years.newest:
        idle.append(f"valuation_date is not in the data's last year, {years.newest}.")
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


def about_late_claims(session: Session, config: Config, edition: int) -> Iterator[Notice]:
    day = config.policies.valuation_date
    if day and config.claims and (late := editions.claims_after(session, edition, day)):
        yield Notice(
            "claims_after_valuation",
            f"{counted(late, 'claim')} after valuation_date count against exposure that ends on "
            "it. Move the date, or leave them out.",
        )


def about_overrides(session: Session, loads: list[Load], last: PricedRun) -> Iterator[Notice]:
    used = editions.load_ids(session, last.edition_id)
    if reused := [x.file for x in loads if x.kind == "overrides" and x.load_id in used]:
        yield Notice(
            "overrides_reused",
            f"{listed(reused)} set the same premiums for {last.rating_year}. Check that they still "
            "hold.",
        )


def no_limits(last_year: int) -> Notice:
    return Notice(
        "no_limits",
        f"No comparable run is published for {last_year}, so no change is limited. current_rate in "
        "[premium] can name a column of today's rates.",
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


def about_severity(plan: Plan, adjusted: Adjusted) -> Iterator[Notice]:
    if SEVERITY in plan.legs and (amount := sum(adjusted.partitions.map(_amount_without_claims))):
        yield Notice(
            "amount_without_claims",
            f"Amounts of {amount:,.2f} are in years without a claim count, and are not priced. "
            'target = "cost" takes them in.',
        )


def _amount_without_claims(history: History) -> float:
    return float(contract_years(history.rows).filter(claims=0)["amount"].to_numpy().sum())
