"""A finished run's fit."""

from typing import NamedTuple

from credcore.book.assembly import assemble
from credcore.book.outline import Calendar
from credcore.compute.scratch import temporary_folder
from credcore.jobs.inputs import read_inputs
from credcore.plan import Plan
from credcore.rating.book_fit import Fit, estimate
from credcore.rating.estimate import CoverEstimate
from credcore.rating.fit import CoverFit
from credcore.store import editions, runs
from credcore.store.files import Warehouse
from credcore.store.session import Session


def stored_fits(session: Session, run: runs.PricedRun) -> dict[str | None, CoverFit] | None:
    """Read each cover's stored fit. Return None if one is missing, as with a user's own model."""
    stored = runs.fits(session, run)
    is_whole = len(stored) == len(runs.covers(session, run))
    return (
        {name: CoverFit.from_json(stored[name]) for name in sorted(stored, key=str)}
        if is_whole
        else None
    )


class RunFit(NamedTuple):
    fit: Fit
    calendar: Calendar  # by which the rows of that fit were earned


def fit_of(warehouse: Warehouse, run: runs.PricedRun) -> RunFit:
    """Read the run's fit or, if it was not stored, estimate it again."""
    plan = Plan.of(run.settings)
    with warehouse.read() as session:
        fits, calendar = stored_fits(session, run), editions.find(session, run.edition_id).calendar
    if fits is None:
        with temporary_folder() as scratch:
            book = assemble(
                read_inputs(warehouse, plan, scratch, run), plan.config, run.rating_year
            )
            fits = {name: cover.fit for name, cover in estimate(book, plan.config).covers.items()}
            calendar = book.tables.earned.calendar
    return RunFit(Fit(plan, {name: CoverEstimate(fit) for name, fit in fits.items()}), calendar)
