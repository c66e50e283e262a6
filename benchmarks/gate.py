"""Seconds that the checks take on a simulated book, beside the steps that price it, as JSON."""

import json
import sys
import time
from statistics import median

from credcore.book.adjustment import adjust_experience
from credcore.book.book import build_panel
from credcore.book.yearly import yearly_figures
from credcore.checks.premiums import Priced
from credcore.checks.run import check_prices
from credcore.checks.subjects import Book, Rated
from credcore.jobs.inputs import read_rows, resolve_inputs
from credcore.loading.project import Project
from credcore.rating.estimate import fit_model
from credcore.rating.forecast import forecast_rates
from credcore.rating.plan import Plan
from credcore.rating.premium import AgreedPrices, price_contracts
from credcore.rating.rating import fit_prior
from credcore.store import runs

project = Project.open(sys.argv[1])
plan = Plan.of(project.config)
with project.warehouse.read() as session:
    inputs = resolve_inputs(session, project.warehouse, plan, runs.find(session, "1"))
(cover,) = inputs.covers
rows = read_rows(inputs, cover)


def price():
    history = build_panel(rows, plan.config, cover.years)
    adjusted = adjust_experience(history, plan.config.experience)
    fit = fit_model(adjusted, fit_prior(adjusted, plan), plan).fit
    rates = forecast_rates(fit, adjusted.partitions, plan)
    return history, adjusted, fit, rates, price_contracts([rates], plan, AgreedPrices())


def check():
    """The yearly figures are gathered with the panel, for the checks alone."""
    history.partitions.map(
        lambda part: yearly_figures(part.rows, plan.config.priced_loss, part.rows["year"])
    )
    check_prices(Priced(plan.config, [Rated(Book(plan, history), adjusted, fit, rates)], premiums))


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


history, adjusted, fit, rates, premiums = price()
parts = {"panel to premiums": price, "all checks, with the gate": check}
print(json.dumps({name: median(seconds(work) for _ in range(5)) for name, work in parts.items()}))
