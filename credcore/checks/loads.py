"""Rules about the rows of all policy files together."""

from collections import Counter

import polars as pl

from credcore.book.tables import SourceRows
from credcore.checks import ALL, SOME, Checklist, Findings, Refusal, figure
from credcore.checks.files import rejected
from credcore.checks.loaded import Loaded
from credcore.days import Day
from credcore.errors import counted, listed
from credcore.read.placeholders import PLACEHOLDERS, is_never_an_id

UNEARNED = 0.02  # of the exposure
REPORTING_DELAY = 90  # Cover that ends within so many days of the latest claim counts as earned.
CROWDED = 3  # times the usual number of rows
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


@POLICY_ROWS
def overlapping_policies(loaded: Loaded) -> Findings:
    replaced = loaded.tables.stacked("replaced")["load_id"]
    for load_id, count in sorted(replaced.value_counts().rows()) if len(replaced) else ():
        file = loaded.tables.files[load_id]
        yield (
            f"{file} replaces {counted(count, 'contract-year')} that an earlier file gave too.",
            SOME,
        )


@ALL_POLICY_ROWS
def uneven_volume(loaded: Loaded) -> Findings:
    policies, years, volumes = (
        loaded.config.policies,
        [*loaded.exposure],
        [*loaded.exposure.values()],
    )
    has_periods = not policies.start and max(years, default=0) in loaded.tables.earned.reach
    if (policies.valuation_date or has_periods) and len(years) > 1:  # The last year may be partial.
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
                f"{' and '.join(map(figure, around))} in the years beside it. Check that it is "
                "complete, loaded once, and in the same unit.",
                ALL if n == len(years) - 1 else max(volumes[n] / sum(volumes), 1 / len(years)),
            )


@ALL_POLICY_ROWS
def missing_years(loaded: Loaded) -> Findings:
    years = list(loaded.exposure)
    if missing := sorted(set(range(min(years, default=0), max(years, default=0))) - set(years)):
        beside = (year for year in years if {year - 1, year + 1} & {*missing})
        thinnest = min(beside, key=loaded.exposure.__getitem__)
        load_id, line = min(loaded.tables.gather(_first_row_of, thinnest).rows())
        yield (
            f"No contract has a row in {listed(missing)}. Check for a missing file, or whether "
            f"{thinnest} is mistyped ({loaded.tables.files[load_id]}, line {line}).",
            ALL if thinnest == years[-1] else SOME,
        )


def _first_row_of(year: int, rows: SourceRows) -> pl.DataFrame:
    return (
        rows.policies.select("load_id", "line", "year")
        .filter(year=year)
        .drop("year")
        .bottom_k(1, by=pl.all())
    )


@POLICY_ROWS
def unearned_exposure(loaded: Loaded) -> Findings:
    policies, day = loaded.config.policies, loaded.today
    if not (policies.start and loaded.exposure) or policies.valuation_date:
        return
    if not loaded.is_quote:  # The last claim of a few risks says nothing of where their data ends.
        day = min([day, *loaded.claim_rows["first_day"].drop_nulls().top_k(1)])
    unearned, total = loaded.tables.gather(_exposure_after, day, loaded.is_quote).sum().row(0)
    if total and (share := unearned / total) > UNEARNED:
        yield (
            f"{share:.0%} of the exposure is for cover after {day}, beyond which no claim is known. "
            "It counts as claim-free, which lowers the rates. Set valuation_date in [policies].",
            share,
        )


def _exposure_after(day: Day, is_quote: bool, rows: SourceRows) -> pl.DataFrame:
    first, last, exposure = pl.col("first_day"), pl.col("last_day"), pl.col("exposure")
    own = rows.policies.select(first, last, exposure)
    own = own.filter(first <= day) if is_quote else own  # A quote's later terms are what it prices.
    left = (last - day).dt.total_days()
    unearned = exposure * (left / ((last - first).dt.total_days() + 1)).clip(upper_bound=1)
    return own.select(unearned=unearned.filter(left > REPORTING_DELAY).sum(), total=exposure.sum())


@POLICY_ROWS
def placeholder_ids(loaded: Loaded) -> Findings:
    """Find ids such as NA that stand for a missing contract, which is shown by their many rows."""
    if (named := loaded.tables.gather(_years_of_placeholders)).is_empty():
        return
    ids = named.group_by("contract").agg(
        pl.col("load_id", "line").sort_by("load_id", "line").first(),
        pl.sum("rows"),
        most=pl.max("rows"),
        rows_a_year=pl.mean("rows"),
    )
    found = ids.sort("rows", "contract", descending=[True, False]).to_dicts()
    plain = [row for row in found if is_never_an_id(row["contract"])]
    if not (plain or any(row["most"] > CROWDED for row in found)):
        return  # Most books of policy numbers have a 999, and the comparison reads every row.
    counts = sum(loaded.tables.partitions.map(_rows_a_year), Counter())
    all_rows = loaded.tables.earned.row_count
    others, usual = counts - Counter(named["rows"]), 1
    while sum(cells for rows, cells in others.items() if rows <= usual) < 0.95 * others.total():
        usual = min(rows for rows in others if rows > usual)
    merged = [row for row in found if row["rows_a_year"] > (1 if row in plain else CROWDED) * usual]
    if not (doubtful := merged + [row for row in plain if row not in merged]):
        return
    first, rows = doubtful[0], sum(row["rows"] for row in doubtful)
    names = listed(f'"{row["contract"]}"' for row in doubtful)
    message = (
        f"{loaded.tables.files[first['load_id']]}, line {first['line']}: in {counted(rows, 'row')} "
        f"the id is {names}, which seems to be a placeholder for a missing id. "
    )
    share = sum(row["rows"] for row in merged if row in plain) / all_rows
    if share > loaded.config.policies.max_rejected and not loaded.is_quote:
        yield Refusal(f"{message}That is above max_rejected of [policies]. Fill in their ids.")
    advice = (
        "The rows of each id are priced as one contract. If they are not one, fill in their ids."
    )
    yield message + advice, rows / all_rows


def _years_of_placeholders(rows: SourceRows) -> pl.DataFrame:
    """Return a row for each cover and year of each id that may be a placeholder."""
    named = rows.contracts.filter(pl.col("contract").is_in(PLACEHOLDERS))
    if named.is_empty():
        return named
    own = rows.policies.filter(pl.col("contract_key").is_in(named["contract_key"].implode()))
    first = pl.col("load_id", "line").sort_by("load_id", "line").first()
    cells = own.group_by("contract_key", pl.col("cover").cast(pl.String), "year").agg(
        first, rows=pl.len()
    )
    return cells.join(named, on="contract_key")


def _rows_a_year(rows: SourceRows) -> Counter[int]:
    """Count the contract-years of each cover by their number of rows."""
    cells = rows.policies.group_by("contract_key", pl.col("cover").cast(pl.String), "year").len()
    return Counter(dict(cells["len"].value_counts().rows()))
