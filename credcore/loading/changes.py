"""How each source differs from what was loaded before."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest

from credcore.book.tables import Load
from credcore.loading.mappings import fingerprint
from credcore.loading.sources import Extract, is_query
from credcore.read.layout import Mapping


def versions_by_source(loads: Iterable[Load]) -> list[list[Load]]:
    sources: dict[int, list[Load]] = {}
    for load in loads:
        sources.setdefault(load.source_id, []).append(load)
    return list(sources.values())


def corrects(earlier: Load, sha256: str, mapping: str) -> bool:
    """Return whether this file and its mapping are those of the load `earlier`, time zones aside.

    Such a file is read again after an upgrade, or a change of time zone. A year that only the earlier
    load has was then misread, and so must not be kept.
    """
    zones = dict.fromkeys(["timezone", "source_timezone"])
    is_alike = json.loads(earlier.mapping) | zones == json.loads(mapping) | zones
    return earlier.sha256 == sha256 and is_alike


def current_years(versions: list[Load], keep_years: bool) -> Iterator[tuple[int, int, list[int]]]:
    """For each current load of one file, yield its origin, its id and the years for which it counts.

    The origin is the first load of the same content, so a file that is read again keeps its precedence.
    """
    by_year: dict[int, int] = {}
    came, content = {}, versions[0]
    loaded = [load for load in versions if not load.retracted]
    for load, later in zip_longest(loaded, loaded[1:]):
        content = content if content.sha256 == load.sha256 else load
        came[load.load_id] = content.load_id
        if not (later and corrects(load, later.sha256, later.mapping)):
            by_year = (by_year if keep_years else {}) | dict.fromkeys(load.years, load.load_id)
    for load_id in {*by_year.values()}:
        yield came[load_id], load_id, sorted(year for year in by_year if by_year[year] == load_id)


@dataclass(frozen=True)
class Change:
    """One file beside its earlier loads, which decide what an ingest does with it."""

    file: Extract
    mapping: Mapping
    versions: list[Load]  # its earlier loads, under this name or a former one

    @property
    def renamed_from(self) -> str | None:
        return (
            self.versions[-1].file
            if self.versions and self.versions[-1].file != self.file.name
            else None
        )

    @property
    def replaces(self) -> Load | None:
        return next((load for load in reversed(self.versions) if not load.retracted), None)

    @property
    def action(self) -> str:
        if (
            self.versions
            and self.versions[-1].retracted
            and self.versions[-1].sha256 == self.file.sha256
        ):
            return "retracted"
        if self.replaces is None:
            return "new"
        was = self.replaces.sha256, self.replaces.mapping
        if self.replaces.outdated or was != (self.file.sha256, fingerprint(self.mapping)):
            return "changed"
        return "renamed" if self.renamed_from else "unchanged"

    @property
    def needs_reading(self) -> bool:
        return self.action in ("new", "changed")


def compare(
    files: Sequence[Extract], mapping: Mapping, loaded: list[Load]
) -> tuple[list[Change], list[list[Load]]]:
    """Return how each file differs from its last load, and the loads of files that are gone."""
    by_name = {versions[-1].file: versions for versions in versions_by_source(loaded)}
    same_name = [by_name.pop(file.name, None) for file in files]
    changes = []
    for file, versions in zip(files, same_name, strict=True):
        # A section has one query, so another table is a new version of it.
        twins = (
            name
            for name, gone in by_name.items()
            if gone[-1].sha256 == file.sha256 or (is_query(name) and is_query(file.name))
        )
        twin = next(twins, "")
        changes.append(Change(file, mapping, versions or by_name.pop(twin, [])))
    return changes, list(by_name.values())
