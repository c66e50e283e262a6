"""The first step of an ingest: find the files, and parse those that are new or changed."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from credcore.checks import ALL, refusals_of
from credcore.checks.files import File
from credcore.compute.threads import in_parallel
from credcore.compute.workers import LOCAL, Workers
from credcore.errors import Finding, InputError, listed
from credcore.loading import sources
from credcore.loading.changes import Change, compare
from credcore.loading.mappings import mappings_of
from credcore.loading.project import Project
from credcore.panel import as_polars
from credcore.plan import Plan
from credcore.read.layout import Kind
from credcore.read.reading import DEFAULT_BUDGET, read_file
from credcore.store import editions, loads
from credcore.store.files import Warehouse

log = logging.getLogger(__name__)

Frames = Mapping[Kind, Any]  # polars or pandas frames, in place of a section's files


@dataclass(frozen=True)
class Incoming:
    """The files that an ingest has found, with the rows of those that are new or changed."""

    project: Project
    frames: Frames
    plan: Plan
    warehouse: Warehouse
    is_check: bool  # If so, the warehouse is a copy, and a refusal is only reported.
    workers: Workers
    files: list[tuple[Change, File | None]]
    dropped: set[int]  # sources that the config has moved on from
    gone: dict[int, str]  # the loads that count although their files are no longer named


def read_files(
    project: Project,
    frames: Frames | None = None,
    copy: Warehouse | None = None,
    workers: Workers = LOCAL,
) -> Incoming:
    """Find the files, and parse the new and changed ones. A trial uses a `copy` of the warehouse."""
    plan, warehouse = Plan.of(project.config), copy or project.warehouse
    portfolio, mappings = plan.config.portfolio, mappings_of(plan)
    given = {kind: as_polars(frame) for kind, frame in (frames or {}).items() if frame is not None}
    if stray := sorted(given.keys() - mappings.keys()):
        raise InputError(f"A {stray[0]} frame needs a [{stray[0]}] section in the config.")
    ledger, current = [], set()
    if warehouse.path.exists():
        with warehouse.read() as session:
            ledger = loads.ledger(session, portfolio)
            current = editions.load_ids(session, editions.current(session, portfolio))

    changes, dropped, missing = [], set(), {}
    for kind, mapping in mappings.items():
        loaded = [load for load in ledger if load.kind == kind]
        files = sources.extracts(project, mapping, given.get(kind), loaded, workers)
        changed, gone = compare(files, mapping, loaded)
        changes += changed
        for versions in gone:
            kept = [load for load in versions if load.load_id in current]
            is_frame = versions[-1].file == sources.FRAME
            # Policy and claims files accumulate. A frame, a query, renewals and overrides are
            # replaced by the next source, and a file by the folder that it is now a part of.
            since = (load.file for load in loaded if load.load_id >= versions[-1].load_id)
            names = [*since, *(file.name for file in files)]
            gives_way = any(map(sources.is_whole, names)) or kind in ("renewals", "overrides")
            gives_way |= any(versions[-1].file.startswith(f"{file.name}/") for file in files)
            if (files and gives_way) or not (files or kept):
                dropped.add(versions[0].source_id)
            elif kept and not is_frame:
                missing[kept[-1].load_id] = versions[-1].file

    budget = min(DEFAULT_BUDGET, (warehouse.memory_bytes or float("inf")) / 8)
    read = _read_changed(changes, budget, bool(copy), workers)
    return Incoming(project, given, plan, warehouse, bool(copy), workers, read, dropped, missing)


def unloaded_files(project: Project) -> Iterator[Finding]:
    """Warn of the files that an ingest would read, for commands that use the current loads."""
    with project.warehouse.read() as session:
        ledger = loads.ledger(session, project.config.portfolio)
    changed = []
    for kind, mapping in mappings_of(Plan.of(project.config)).items():
        loaded = [load for load in ledger if load.kind == kind]
        with suppress(InputError):  # The loads can be used even if their files are gone.
            files = sources.extracts(project, mapping, None, loaded) if mapping.source.path else []
            changed += [c.file.name for c in compare(files, mapping, loaded)[0] if c.needs_reading]
    if changed:
        message = (
            f"These files or their mapping have changed since the last ingest: {listed(changed)}."
        )
        yield Finding("not_loaded", f"{message} Run `credcore ingest` to load them.", ALL)


def _read_changed(
    changes: list[Change], budget: float, is_check: bool, workers: Workers
) -> list[tuple[Change, File | None]]:
    changed = [change for change in changes if change.needs_reading]
    sizes = [change.file.size for change in changed]
    per_byte = budget / max(sum(sizes), 1)

    def read(change: Change) -> File:
        return _read(
            per_byte, is_check, workers if change.file.size >= sources.SMALL_FILE else LOCAL, change
        )

    def announced() -> Iterator[Change]:
        for change in changed:
            log.info("Reading %s", change.file.name)
            yield change

    if max(sizes, default=0) < sources.SMALL_FILE:
        files = iter(list(in_parallel(read, announced())))
    else:  # A large file keeps every core busy by itself.
        files = iter(workers.interleave((partial(read, c) for c in announced()), "read-files"))
    return [(change, next(files) if change.needs_reading else None) for change in changes]


def _read(per_byte: float, is_check: bool, workers: Workers, change: Change) -> File:
    file = change.file
    try:
        reading = read_file(file.content, file.name, change.mapping, per_byte * file.size, workers)
    finally:
        file.require_unchanged()
    read = File(file.name, change.mapping, reading)
    refusals_of(read.findings, is_check)
    return read
