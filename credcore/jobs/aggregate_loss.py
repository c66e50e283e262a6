"""Next year's total loss, and its reinsurance. scipy.stats is slow to import, so it is imported late."""

import json
import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict

import numpy as np

from credcore.checks import NONE
from credcore.components import TECHNICAL
from credcore.config import Reinsurance, Risk
from credcore.errors import Finding, InputError
from credcore.records import Record, Row
from credcore.store import aggregate_loss, figures, runs
from credcore.store.files import Warehouse
from credcore.store.runs import PricedRun
from credcore.store.session import Busy, Session

log = logging.getLogger(__name__)

SOLVENCY_LEVEL = 0.995
_CURVE_POINTS = 200


class TotalLoss(Record):
    run_id: str
    rating_year: int
    unit: str
    mean: float
    sd: float
    premium: float
    chance_of_loss: float
    expected_claims: float
    lost_mass: float
    assumptions: list[str]
    var: dict[str, float]  # by level
    tvar: dict[str, float]


class Retention(Record):
    run_id: str
    rating_year: int
    quota: float
    retention: float | None
    terms: dict[str, float | str]
    covers: list[Row]  # as in the view retention; the last is the best
    assumptions: list[str]


def total_loss(warehouse: Warehouse, run: PricedRun, levels: Iterable[float]) -> TotalLoss:
    """Calculate and store the distribution of a run's total loss."""
    from credcore.jobs.claim_model import claim_model
    from credcore.risk import aggregate

    with warehouse.read() as session:
        book = claim_model(session, run)
    total, levels = aggregate(book.frequency, book.sizes), sorted({*levels, SOLVENCY_LEVEL})
    tail = {"var": [*map(total.var, levels)], "tvar": [*map(total.tvar, levels)]}
    found = {
        "unit": book.unit,
        "mean": total.mean,
        "sd": total.sd,
        "premium": book.premium,
        "chance_of_loss": total.exceedance(book.premium),
        "expected_claims": book.frequency.mean,
        "lost_mass": total.lost_mass,
        "assumptions": book.assumptions,
    }
    curve = np.linspace(total.var(1e-4), total.var(1 - 1e-4), _CURVE_POINTS).tolist()
    with warehouse.write() as session:
        points = {"losses": curve, "exceedance": [*map(total.exceedance, curve)]}
        aggregate_loss.add_risk(session, run, **found, **points, **tail, levels=levels)
    by_level = {name: dict(zip(map(str, levels), tail[name], strict=True)) for name in tail}
    return TotalLoss.model_validate(vars(run) | found | by_level)


def best_retention(warehouse: Warehouse, run: PricedRun, settings: Reinsurance) -> Retention:
    """Calculate and store the best cover for a run's book, beside the simpler ones."""
    from credcore.jobs.claim_model import claim_model
    from credcore.risk import Terms, aggregate, compare_covers
    from credcore.risk.severity import Observed

    with warehouse.read() as session:
        book, config = claim_model(session, run), run.settings
        expenses = _expense_share(session, run) if config.has_covers else config.premium.expenses
    if not (config.has_amounts and config.has_counts):
        raise InputError(
            "Reinsurance needs claim amounts and the number of claims. Map both, preferably in a "
            "[claims] file."
        )
    premium = settings.gross_premium or book.premium
    spent = expenses + config.premium.fixed * run.contracts_in_force / (premium or 1)
    terms = Terms(
        **settings.model_dump(include={"principle", "loading", "commission", "min_profit"}),
        gross_premium=premium,
        expenses=spent if settings.expenses is None else settings.expenses,
        max_variance=settings.max_variance or (settings.max_sd or np.inf) ** 2,
    )
    covers = []
    for name, cover in compare_covers(book.frequency, book.sizes, terms).items():
        kept = Observed(
            np.minimum(cover.quota * book.sizes.amounts, cover.retention), book.sizes.shares
        )
        covers.append(
            {
                "cover": name,
                "quota": cover.quota,
                "retention": cover.retention if cover.retention < np.inf else None,
                "ceded_premium": round(cover.ceded_premium, 6) + 0.0,
                "expected_profit": cover.expected_profit,
                "mean": cover.mean,
                "sd": cover.variance**0.5,
                "skewness": cover.skewness,
                "var_995": aggregate(book.frequency, kept).var(SOLVENCY_LEVEL),
                "unmet": "max_sd"
                if cover.unmet == "max_variance" and settings.max_sd
                else cover.unmet,
            }
        )
    stated = {name: value for name, value in asdict(terms).items() if value != np.inf}
    with warehouse.write() as session:
        aggregate_loss.add_retention(session, run, covers, json.dumps(stated))
    best = vars(run) | covers[-1]
    return Retention(**best, terms=stated, covers=covers, assumptions=book.assumptions)


def _expense_share(session: Session, run: PricedRun) -> float:
    """Return the expenses' share of the whole book's premium, since each cover may have its own."""
    charged = figures.component_totals(session, run)
    return charged.get("expenses", 0) / (sum(charged.get(name, 0) for name in TECHNICAL) or 1)


def assess_risk(warehouse: Warehouse, run: PricedRun) -> TotalLoss | None:
    """Find the distribution of next year's total loss, or warn that it cannot be found."""
    with _as_warning(warehouse, run, "no_risk"):
        return total_loss(warehouse, run, (run.settings.risk or Risk()).levels)
    return None


def choose_retention(warehouse: Warehouse, run: PricedRun) -> Retention | None:
    """Find the best quota share and excess of loss, or warn that there is none."""
    with _as_warning(warehouse, run, "no_retention"):
        if terms := run.settings.reinsurance:
            return best_retention(warehouse, run, terms)
    return None


@contextmanager
def _as_warning(warehouse: Warehouse, run: PricedRun, code: str) -> Iterator[None]:
    """Turn a failure of this step into a warning, so that the run keeps its prices.

    A warning is written first and removed afterwards, in case the step is killed.
    """
    command = code.removeprefix("no_")
    unfinished = f"The {command} step did not finish. Run `credcore {command} --run {run.run_id}`."
    with _unless_busy(), warehouse.write() as session:
        runs.add_warnings(session, run, [Finding(code, unfinished, NONE)])
    refusals = []
    with _unless_busy():
        try:
            yield
        except InputError as refusal:
            refusals.append(Finding(code, str(refusal), NONE))
        with warehouse.write() as session:
            runs.remove_warning(session, run, unfinished)
            runs.add_warnings(session, run, refusals)


@contextmanager
def _unless_busy() -> Iterator[None]:
    try:
        yield
    except Busy as error:
        log.warning("Warning: the prices are saved, but their risk could not be stored. %s", error)
