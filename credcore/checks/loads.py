"""Rules about the rows of all policy files together."""

from collections import Counter
from collections.abc import Iterator

import polars as pl

from credcore import days
from credcore.answers import Answer, Rows, setting
from credcore.book.tables import SourceRows
from credcore.checks import ALL, SOME, Checklist, Findings, figure
from credcore.checks.files import rejected
from credcore.checks.loaded import Loaded
from credcore.errors import counted, listed

SHRUNK = 0.9  # of the rows that a year had
STRAY = 0.05  # of the rows of the largest year
FAR = 2.0  # times the volume of every neighbouring year

POLICY_ROWS = Checklist[Loaded]()
ALL_POLICY_ROWS = Checklist[Loaded]()  # These rules need a whole book, so a quote goes without.


@POLICY_ROWS
def rejected_rows(loaded: Loaded) -> Findings:
    for load in loaded.with_rejects("policies"):
        netted, unreadable = loaded.rejects(load)
        count = netted.height + unreadable.height
        of_losses = (
            float(netted[name].abs().sum()) / total
            for name in ("claims", "amount")
            if (total := getattr(load, name))
        )
        share = min(max([count / load.rows, *of_losses]), ALL)
        size = f"{count:,} of {counted(load.rows, 'row')} ({share:.2%} of the rows or losses)"
        limit, shown = loaded.config.policies.max_rejected, loaded.first_rejects(load)
        yield from rejected(load.file, shown, size, share, limit, "policies", not loaded.is_quote)


@ALL_POLICY_ROWS
def uneven_volume(loaded: Loaded) -> Findings:
    years, volumes = [*loaded.exposure], [*loaded.exposure.values()]
    if (loaded.config.policies.valuation_date or loaded.periods) and years[1:]:
        # The last year may be partial.
        volumes[-1] = max(volumes[-2:])
    odd = {}
    for n, volume in enumerate(volumes):
        around = [*volumes[max(n - 1, 0) : n], *volumes[n + 1 : n + 2]]
        if around and not min(around) / FAR <= volume <= max(around) * FAR:
            odd[n] = around
    for n, around in odd.items():
        # A first or last year is not reported just because its only neighbour is odd.
        if len(around) > 1 or len(years) == 2 or not odd.keys() & {n - 1, n + 1}:
            yield (
                f"{years[n]} has an exposure of {figure(volumes[n])}, against "
                f"{' and '.join(map(figure, around))} in the years beside it.",
                ALL if n == len(years) - 1 else max(volumes[n] / sum(volumes), 1 / len(years)),
            )


@ALL_POLICY_ROWS
def missing_years(loaded: Loaded) -> Findings:
    years = list(loaded.exposure)
    rows = sum(map(Counter, loaded.tables.earned.rows.values()), Counter())
    if missing := sorted(set(range(min(years, default=0), max(years, default=0))) - set(years)):
        thinnest = min(
            (year for year in years if {year - 1, year + 1} & {*missing}), key=rows.__getitem__
        )
        message = f"No contract has a row in {listed(missing)}."
        if rows[thinnest] > max(STRAY * max(rows.values()), 1) or max(rows.values()) == 1:
            yield f"{message} Check for a missing file.", SOME
            return
        first = (
            loaded.tables.gather(_first_row_of, thinnest).sort("load_id", "line").row(0, named=True)
        )
        yield (
            f"{loaded.place(first)}: is {thinnest} a mistyped year? It has "
            f"{counted(rows[thinnest], 'row')}. {message}",
            ALL,
            Answer(action="correct the year", without=Rows("policies", years=[thinnest])),
        )


def _first_row_of(year: int, rows: SourceRows) -> pl.DataFrame:
    return (
        rows.policies.select("load_id", "line", "year")
        .filter(year=year)
        .drop("year")
        .bottom_k(1, by=pl.all())
    )


def _versions(loaded: Loaded) -> Iterator[tuple[str, str, Counter[int], Counter[int]]]:
    """For each kind of file that has changed, yield its changed files, and its rows by year then and now."""
    for kind in ("policies", "claims") if (before := loaded.before) else ():
        assert before
        then = [load for load in before.loads if load.kind == kind and not load.retracted]
        now, known = loaded.tables.of_kind(kind), {load.sha256 for load in then}
        old, new = (
            sum(
                (Counter({y: before.rows[load.load_id][y] for y in load.years}) for load in own),
                Counter(),
            )
            for own in (then, now)
        )
        if changed := [load.file for load in now if load.sha256 not in known]:
            yield kind, listed(changed), old, new


def _newly_late(loaded: Loaded, kind: str, old: Counter[int]) -> Counter[int]:
    """Count the rows that the year of valuation_date loses because that date has moved back."""
    day, before = loaded.config.policies.valuation_date, loaded.before
    if not (day and before and day < (before.valuation_date or days.OPEN_END)):
        return Counter()
    year = days.year_of(day, loaded.config.policies.first_day_of_year)
    late = sum(before.late.get(load.load_id, 0) for load in loaded.tables.of_kind(kind))
    # Skipped rows are not counted by year, so take off those that the later years had.
    of_later_years = sum(rows for later, rows in old.items() if later > year)
    return Counter({year: max(late - of_later_years, 0)})


@ALL_POLICY_ROWS
def file_shrank(loaded: Loaded) -> Findings:
    """Report years that have lost rows. With a new year, the export may only leave out lapsed contracts."""
    for kind, files, old, new in _versions(loaded):
        kept = new + _newly_late(loaded, kind, old)
        if years := sorted(year for year in new if kept[year] < SHRUNK * old[year]):
            had, has = (sum(rows[year] for year in years) for rows in (old, kept))
            is_doubt = loaded.before and loaded.before.run_id and max(new) <= max(old)
            yield (
                f"Is {files} complete? There are now {counted(has, 'row')} for "
                f"{listed(years)}, where there were {had:,}.",
                (had - has) / old.total(),
                *[Answer(action="export it again")] * bool(is_doubt),
            )


@ALL_POLICY_ROWS
def years_vanished(loaded: Loaded) -> Findings:
    """Report years that no file has any more. The oldest may just have left a rolling window.

    If the newest is gone, the run prices an earlier year than the published one, and stays a draft for that.
    """
    for kind, files, old, new in _versions(loaded):
        if vanished := sorted(old.keys() - new.keys()):
            is_window = max(vanished) < min(new) and min(new) in old
            is_doubt = (
                loaded.before
                and loaded.before.run_id
                and not is_window
                and min(vanished) < max(new)
            )
            yield (
                f"{files} no longer holds {listed(vanished)}, so those rows no longer count. "
                "With keep_years they would.",
                len(vanished) / len(old),
                *[setting(kind, keep_years=True)] * bool(is_doubt),
            )
