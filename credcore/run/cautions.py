"""Where a run's settings and its data do not quite agree: it prices, and says so."""

from collections.abc import Iterable, Iterator

from credcore import days
from credcore.config import Config
from credcore.errors import Notice, counted, listed
from credcore.experience.adjustment import Adjusted
from credcore.experience.book import BookHistory, Years
from credcore.experience.history import History
from credcore.experience.panels import SEVERITY
from credcore.experience.survey import Survey
from credcore.panel import contract_years
from credcore.pricing.forecast import Rates
from credcore.pricing.plan import Plan
from credcore.run.row_cautions import about_rows
from credcore.warehouse import editions
from credcore.warehouse.loads import Load
from credcore.warehouse.runs import PricedRun
from credcore.warehouse.session import Session

ABSURD_SHARE = 5  # a limit of 500% is a percentage that was meant


def about(plan: Plan, history: BookHistory, loads: Iterable[Load] = ()) -> Iterator[Notice]:
    yield from about_rows(plan.config.policies, history)
    yield from _renewals(history, [load for load in loads if load.kind == "renewals"])
    yield from _adjustments(plan, history.survey)
    yield from _idle_settings(plan.config, history.years)


def about_lapses(history: BookHistory, rates: Rates) -> Iterator[Notice]:
    in_force, seen = int(rates.table["in_force"].sum()), history.survey.in_last_year
    if history.terms.as_of and not history.terms.from_file and in_force < seen / 2:
        yield Notice(
            "few_in_force",
            f"Only {in_force:,} of the {counted(seen, 'contract')} of {history.years.last} are on "
            f"cover on {history.terms.as_of}, and count as in force. If the data ends on another "
            "day, set valuation_date in [policies].",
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
    if (
        day
        and not config.policies.start
        and days.year_of(day, config.policies.first_day_of_year) != years.newest
    ):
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
    if experience.cap and not config.has_claim_sizes and (sizes_differ or config.prior.columns):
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
