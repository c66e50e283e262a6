"""Whether a published year's prices were right, on the loads of today."""

from collections.abc import Sequence
from dataclasses import replace

from credcore.checks import ranked
from credcore.checks.outcomes import OUTCOME
from credcore.compute.scratch import temporary_folder
from credcore.errors import Caution, InputError, listed
from credcore.jobs.inputs import require_stored, resolve_inputs
from credcore.jobs.monitoring import monitor, watched
from credcore.loading.delivery import unloaded_files
from credcore.loading.project import Project
from credcore.rating.plan import Plan
from credcore.store import editions, runs
from credcore.store.monitoring import Outcome

# What a load warns of, and would make a year's losses look too low or too high.
_OF_THE_LOSSES = ("years_without_claims", "claims_cut_short", "doubled_claims", "unearned_exposure")


def outcome_of(
    project: Project, year: int | None, by: Sequence[str]
) -> tuple[Outcome, list[Caution]]:
    """By default, of the latest published year that has data."""
    warehouse, portfolio = project.warehouse, project.config.portfolio
    with warehouse.read() as session:
        published = runs.published(session, portfolio)
        require_stored(session, plan := Plan.of(project.config))
        inputs = resolve_inputs(session, warehouse, plan, None)
        doubts = [w for w in editions.warnings(session, inputs.edition) if w.code in _OF_THE_LOSSES]
    if not published or (year is not None and year not in published):
        known = f" There are for {listed(published)}." * bool(published)
        raise InputError(
            f"No prices are published{f' for {year}' * (year is not None)} to be monitored.{known}"
        )
    if year is None:
        year = inputs.monitored.rating_year if inputs.monitored else min(published)
    if year not in inputs.years.observed:
        raise InputError(
            f"{published[year].run_id} priced {year}, and no data of that year has come yet: the loads "
            f"end in {inputs.years.last}. When it has, run `credcore ingest`, and then this again."
        )
    with temporary_folder() as scratch:
        found = monitor(replace(inputs, scratch=scratch), published[year], by or watched(inputs))
    return found.outcome, ranked(
        [*unloaded_files(project), *doubts, *OUTCOME.warnings(found.outcome)]
    )
