"""Whether a published year's prices were right, on the loads of today."""

from collections.abc import Sequence

from credcore.checks import ranked
from credcore.checks.outcomes import OUTCOME
from credcore.compute.scratch import temporary_folder
from credcore.errors import Finding, InputError, listed
from credcore.jobs.inputs import Inputs, read_inputs
from credcore.jobs.monitoring import monitor, monitored_book, watched
from credcore.loading.incoming import unloaded_files
from credcore.loading.project import Project
from credcore.plan import Plan
from credcore.rating.outcome import Outcome
from credcore.store import editions, runs

# These warnings about the loads may explain why a year's losses look too low or too high.
_OF_THE_LOSSES = ("years_without_claims", "claims_cut_short", "doubled_claims", "unearned_exposure")


def outcome_of(
    project: Project, year: int | None, by: Sequence[str]
) -> tuple[Outcome, list[Finding]]:
    """Test a published year's prices. By default it is the latest such year that has data."""
    warehouse, plan = project.warehouse, Plan.of(project.config)
    with temporary_folder() as scratch:
        inputs = read_inputs(warehouse, plan, scratch)
        with warehouse.read() as session:
            priced = _run_of(runs.published(session, plan.config.portfolio), inputs, year)
            of_loads = editions.warnings(session, inputs.edition.edition_id)
        by = by or watched(inputs)
        outcome = monitor(inputs, monitored_book(inputs, priced, by), priced, by).outcome
    of_losses = (warning for warning in of_loads if warning.code in _OF_THE_LOSSES)
    return outcome, ranked([*unloaded_files(project), *of_losses, *OUTCOME.warnings(outcome)])


def _run_of(
    published: dict[int, runs.PricedRun], inputs: Inputs, year: int | None
) -> runs.PricedRun:
    if not published or (year is not None and year not in published):
        known = f" There are prices for {listed(published)}." * bool(published)
        raise InputError(
            f"No prices are published{f' for {year}' * (year is not None)} to be monitored.{known}"
        )
    if year is None:
        year = inputs.monitored.rating_year if inputs.monitored else min(published)
    if year not in inputs.years.observed:
        raise InputError(
            f"{published[year].run_id} priced {year}, and no data of that year has come yet: the loads "
            f"end in {inputs.years.last}. When it has, run `credcore ingest`, and then this command again."
        )
    return published[year]
