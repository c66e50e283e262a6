"""Seconds that the checks take on a simulated book, beside the steps that price it, as JSON."""

import json
import sys
import time
from dataclasses import replace
from statistics import median

from credcore.book.assembly import assemble
from credcore.book.yearly import yearly_figures
from credcore.checks.check import check
from credcore.jobs.inputs import read_inputs
from credcore.loading.project import Project
from credcore.plan import Plan
from credcore.rating.book_fit import estimate

project = Project.open(sys.argv[1])
config = project.config
tables = read_inputs(project.warehouse, Plan.of(config), project.root)


def price():
    book = assemble(tables, config)
    fit = estimate(book, config)
    return book, fit, fit.price(book)


def check_all():
    """The yearly figures are gathered with the panel, for the checks alone."""
    for part in book.covers[None].partitions:
        yearly_figures(part.rows, config.priced_loss)
    # The copies forget what the last check worked out.
    covers = [replace(cover) for cover in prices.covers]
    check(book, fit, prices._replace(covers=covers))


def seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


book, fit, prices = price()
parts = {"panel to premiums": price, "all checks, with the gate": check_all}
print(json.dumps({name: median(seconds(work) for _ in range(5)) for name, work in parts.items()}))
