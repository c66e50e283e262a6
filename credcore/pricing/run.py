"""One run: the record that it freezes, and the store through which its steps hand on their work."""

from __future__ import annotations

import hashlib
import json
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Literal

import polars as pl

from credcore import __version__
from credcore.errors import CredcoreError, InputError, Notice, listed
from credcore.models import registry
from credcore.models.base import Structure
from credcore.pricing.experience import Adjusted, Adjustment
from credcore.pricing.history import History, Terms
from credcore.pricing.parts import Parts
from credcore.pricing.plan import Plan
from credcore.pricing.rating import LegBook
from credcore.pricing.runner import PARTITIONS_AT_ONCE, Runner
from credcore.warehouse import editions, loads, publication, runs
from credcore.warehouse.files import Warehouse
from credcore.warehouse.loads import Load
from credcore.warehouse.session import Session

BYTES_PER_ROW = 350  # at the peak of a run, with room to spare
ROWS_PER_PARTITION = 5_000_000
PRICING_SECTIONS = {"experience", "prior", "model", "backtest", "premium"}


class Store:
    """Each step fills in its part. Nothing here goes through Prefect."""

    history: Parts[History]
    terms: Terms
    adjusted: Adjusted
    books: list[LegBook]
    structures: list[Structure]
    priced: pl.DataFrame

    def __init__(self) -> None:
        self.parameters: dict[str, float | Mapping[str, float]] = {}
        self.warnings: list[Notice] = []
        self.scores: pl.DataFrame | None = None


class Run:
    """Steps work from this record alone, never from the config file or the source files."""

    edition: int
    overrides_edition: int  # the same, but for the trials of a diff
    loads: list[Load]
    observed_years: list[int]  # before the rating year
    newest_year: int  # of age 0 in development: a backfill's years are older than that
    rating_year: int
    adjustment: Adjustment
    partitions: int
    last_year_run: runs.Record | None

    def __init__(
        self, warehouse: Warehouse, plan: Plan, runner: Runner, record: runs.Record
    ) -> None:
        self.warehouse, self.plan, self.runner = warehouse, plan, runner
        self.config = plan.config
        self.id: str = record["run_id"]
        self.number: int = record["run_no"]
        self.store = Store()
        self.scratch = warehouse.scratch(plan.config.portfolio)
        self.draft = False
        self.year_was_asked = False

    def freeze(self, edition: int, year: int | None, replayed: runs.Record | None = None) -> None:
        """Fix the loads, the rating year and last year's run; a rerun takes those it replays."""
        with self.warehouse.write() as session:
            contents = self.settle(session, edition, year, replayed)
            runs.update(
                session,
                self.number,
                edition_id=edition,
                rating_year=self.rating_year,
                experience_years=self.adjustment.years,
                partitions=self.partitions,
                last_year_run=self.last_year_run and self.last_year_run["run_id"],
                input_hash=self._input_hash(contents),
            )

    def settle(
        self, session: Session, edition: int, year: int | None, replayed: runs.Record | None
    ) -> editions.Contents:
        rows, portfolio = editions.rows_by_year(session, edition), self.config.portfolio
        self.edition = self.overrides_edition = edition
        self.year_was_asked = year is not None
        self.rating_year = _rating_year(list(rows), year)
        years = self.observed_years = [seen for seen in rows if seen < self.rating_year]
        valuation = self.config.policies.valuation_date
        self.newest_year = (
            max(min(max(rows), valuation.year), years[-1]) if valuation else max(rows)
        )
        self.adjustment = Adjustment.of(
            self.config.experience, years, self.rating_year, self.newest_year
        )
        contents = editions.contents(session, edition)
        self.loads = [x for x in loads.ledger(session, portfolio) if x.load_id in contents.load_ids]
        if replayed is None:
            self.partitions = self._partitions(sum(rows[seen] for seen in years))
            self.last_year_run = runs.published(session, portfolio).get(self.rating_year - 1)
        else:
            self.partitions, last = replayed["partitions"], replayed["last_year_run"]
            self.last_year_run = runs.find(session, last) if last else None
        return contents

    def _partitions(self, rows: int) -> int:
        compute = self.config.compute
        count = (
            max(2 * (compute.workers or 2), -(-rows // ROWS_PER_PARTITION))
            if compute.scheduler
            else 1
        )
        if compute.memory_bytes and rows * BYTES_PER_ROW > compute.memory_bytes:
            if not self.plan.model.splits:
                raise InputError(
                    f"{rows:,} rows do not fit in memory_limit, and the model "
                    f'"{self.config.model.name}" cannot be split. Raise the limit, or choose one '
                    'that can, such as "buhlmann-straub".'
                )
            at_once = PARTITIONS_AT_ONCE * rows * BYTES_PER_ROW
            count = max(count, int(at_once / compute.memory_bytes) + 1)
        return compute.partitions or count

    def _input_hash(self, contents: editions.Contents) -> str:
        policies = self.config.policies
        inputs = [
            [
                [
                    x.kind,
                    x.sha256,
                    x.mapping,
                    sorted(y for n, y in contents.standing if n == x.load_id),
                ]
                for x in self.loads
            ],
            self.config.model_dump(mode="json", include=PRICING_SECTIONS, exclude_defaults=True),
            [self.rating_year, policies.exposure_unit, str(policies.valuation_date)],
            self.last_year_run["result_hash"]
            if self.last_year_run and self.config.premium.has_limits
            else None,
        ]
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()


def _rating_year(years: list[int], asked: int | None) -> int:
    if not years:
        raise InputError("No policy load stands: each was retracted. Load a new or changed file.")
    if asked is not None and not years[0] < asked <= years[-1] + 50:
        raise InputError(
            f"The year {asked} cannot be priced from the years {listed(years)}. Choose one after "
            f"{years[0]}, and not far beyond {years[-1]}."
        )
    return years[-1] + 1 if asked is None else asked


def library_versions(plan: Plan) -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "polars", "duckdb")}
    return {
        "credcore": __version__,
        "python": platform.python_version(),
        **libraries,
        **registry.plugin_versions(plan.model_names),
        "machine": platform.machine(),
    }


@contextmanager
def open_run(
    warehouse: Warehouse,
    plan: Plan,
    runner: Runner,
    kind: Literal["reprice", "rerun", "backtest"],
    rerun_of: str | None = None,
) -> Iterator[Run]:
    """Hold the portfolio, and record the run: as failed, if the block does not finish it."""
    config = plan.config
    with warehouse.exclusive(config.portfolio):
        with warehouse.write() as session:
            runs.bury(session, config.portfolio)
            publication.settle(warehouse, session)
            record = runs.start(
                session,
                portfolio=config.portfolio,
                kind=kind,
                model=config.model.name,
                target=plan.target,
                config=config.model_dump_json(exclude_none=True),
                versions=json.dumps(library_versions(plan)),
                flow_run_id=runner.flow_run_id,
                rerun_of=rerun_of,
            )
        run = Run(warehouse, plan, runner, record)
        try:
            yield run
        except BaseException as error:
            # If this write fails too, the next command finds the run dead.
            with (
                suppress(CredcoreError, OSError),
                replace(warehouse, patience=2).write() as session,
            ):
                cause = str(error) if isinstance(error, CredcoreError) else repr(error)
                runs.fail(session, run.number, cause)
                runs.add_warnings(session, run.number, run.store.warnings)
            raise
