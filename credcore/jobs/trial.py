"""Loading and pricing the files in a copy of the warehouse, to find the questions that a run would ask."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from credcore.compute.runner import SILENT
from credcore.errors import InputError
from credcore.jobs.inputs import inputs_of
from credcore.jobs.jobs import price
from credcore.jobs.results import check_prices
from credcore.loading.incoming import read_files
from credcore.loading.ingest import store_loads
from credcore.loading.project import Project
from credcore.loading.report import IngestReport
from credcore.records import Question


class Tried(NamedTuple):
    report: IngestReport
    questions: Sequence[Question]
    failure: InputError | None = None  # why the loaded book cannot be priced


def try_out(project: Project, is_new: bool = False) -> Tried:
    """Do what a reprice would, and change nothing. Files that are refused raise an InputError.

    A project that `is_new` starts from an empty warehouse.
    """
    with project.warehouse.trial_copy(empty=is_new) as copy:
        incoming = read_files(project, copy=copy)
        loaded = store_loads(replace(incoming, is_check=not is_new))
        if refusal := loaded.report.get("refusal"):
            raise InputError(f"{refusal} `credcore ingest --check` shows the rows.")
        assert loaded.tables
        try:
            with copy.read() as session:
                inputs = inputs_of(
                    session, copy, loaded.edition, loaded.tables, incoming.plan, None
                )
            inputs = inputs.of_ingest(loaded)
            return Tried(loaded.report, check_prices(inputs, price(SILENT, inputs)).questions)
        except InputError as failure:
            return Tried(loaded.report, [], failure)
