"""Rules about the policy loads of an edition, taken together."""

from dataclasses import dataclass
from functools import cached_property

from credcore.book.doubts import Doubts
from credcore.checks import ALL, SOME, Checklist, Found, Refusal, figure
from credcore.config import Config
from credcore.days import Day
from credcore.errors import Caution, counted, listed
from credcore.read.placeholders import PLACEHOLDERS, is_never_an_id
from credcore.store import earned, editions, loads
from credcore.store.session import Row, Session

UNEARNED = 0.02  # of the exposure
CROWDED = 3  # times the usual number of rows
FAR = 2.0  # times the volume of every neighbouring year


@dataclass(frozen=True)
class Edition:
    session: Session
    number: int
    config: Config
    doubts: Doubts

    @cached_property
    def contested(self) -> list[Row]:
        return editions.contested(self.session, self.number)

    @cached_property
    def exposure(self) -> dict[int, float]:
        return editions.exposure_by_year(self.session, self.number, bool(self.contested))

    @cached_property
    def files(self) -> dict[int, str]:
        ledger = loads.ledger(self.session, self.config.portfolio)
        return {load.load_id: load.file for load in ledger}


LOADS = Checklist[Edition]()


@LOADS
def overlapping_policies(edition: Edition) -> Found:
    replaced = [(edition.files[n], cells) for n, cells in sorted(edition.doubts.replaced.items())]
    for file, cells in [*replaced, *(row.values() for row in edition.contested)]:
        yield (
            f"{file} replaces {counted(cells, 'contract-year')} that an earlier file gave too.",
            SOME,
        )


@LOADS
def uneven_volume(edition: Edition) -> Found:
    policies, years = edition.config.policies, list(edition.exposure)
    volumes = list(edition.exposure.values())
    is_cut_short = policies.valuation_date or (
        not policies.start
        and max(years, default=0) in earned.reach(edition.session, edition.number)
    )
    if is_cut_short and len(years) > 1:  # So the last year may well be small.
        volumes[-1] = max(volumes[-2:])
    odd = {}
    for n, volume in enumerate(volumes):
        around = [*volumes[max(n - 1, 0) : n], *volumes[n + 1 : n + 2]]
        if around and not min(around) / FAR <= volume <= max(around) * FAR:
            odd[n] = around
    for n, around in odd.items():
        # A first or last year is not odd for lying beside one that is.
        if len(around) > 1 or len(years) == 2 or not odd.keys() & {n - 1, n + 1}:
            yield (
                f"{years[n]} has an exposure of {figure(volumes[n])}, against "
                f"{' and '.join(map(figure, around))} beside it. Check that it is complete, loaded "
                "once, and in the same unit.",
                ALL if n == len(years) - 1 else max(volumes[n] / sum(volumes), 1 / len(years)),
            )


@LOADS
def missing_years(edition: Edition) -> Found:
    years = list(edition.exposure)
    if missing := sorted(set(range(min(years, default=0), max(years, default=0))) - set(years)):
        beside = (year for year in years if {year - 1, year + 1} & {*missing})
        thinnest = min(beside, key=edition.exposure.__getitem__)
        file, line = editions.first_row_of(edition.session, edition.number, thinnest)
        yield (
            f"No contract has a row in {listed(missing)}. Check for a missing file, or whether "
            f"{thinnest} is mistyped ({file}, line {line}).",
            ALL if thinnest == years[-1] else SOME,
        )


@LOADS
def unearned_exposure(edition: Edition) -> Found:
    if edition.config.policies.start and not edition.config.policies.valuation_date:
        yield from of_unearned(**editions.unearned(edition.session, edition.number))


def of_unearned(day: Day, share: float | None) -> Found:
    if share and share > UNEARNED:
        yield (
            f"{share:.0%} of the exposure is for cover after {day}, beyond which no claim is known. "
            "It counts as claim-free, which lowers the rates. Set valuation_date in [policies].",
            share,
        )


@LOADS
def placeholder_ids(edition: Edition) -> Found:
    """A word such as NA may be a contract's name. It is none if it has far more rows than others."""
    most = editions.most_rows_a_year(edition.session, edition.number, PLACEHOLDERS)
    if not any(is_never_an_id(name) or rows > CROWDED for name, rows in most.items()):
        return  # Most books of policy numbers have a 999, and the comparison reads every row.
    found = editions.rows_of_ids(edition.session, edition.number, list(most))
    plain = [row for row in found if is_never_an_id(row["contract"])]
    merged = [
        row
        for row in found
        if row["rows_a_year"] > (1 if row in plain else CROWDED) * row["usual_rows_a_year"]
    ]
    if not (doubtful := merged + [row for row in plain if row not in merged]):
        return
    first, ids = doubtful[0], listed(f'"{row["contract"]}"' for row in doubtful)
    rows = counted(sum(row["rows"] for row in doubtful), "row")
    message = (
        f"{edition.files[first['load_id']]}, line {first['line']}: in {rows} "
        f"the id is {ids}, which seems to stand for a missing one. "
    )
    if sum(row["share"] for row in merged if row in plain) > edition.config.policies.max_rejected:
        yield Refusal(f"{message}That is above max_rejected of [policies]. Fill in their ids.")
    advice = "The rows of each are priced as one contract. If they are not, fill in their ids."
    yield message + advice, sum(row["share"] for row in doubtful)


def precedence_corrected(warnings: list[Caution]) -> list[Caution]:
    """Format 1 ranked files by when they were last read, which matters only where they overlap."""
    message = (
        "An earlier release read the files again, and ranked them by name. They now count in the "
        "order in which they came, which can move prices: see `credcore diff`."
    )
    overlap = any(code in ("overlapping_policies", "claims_restated") for code, *_ in warnings)
    return [Caution("precedence_corrected", message, SOME)] * overlap
