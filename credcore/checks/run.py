"""All the checks of a run, with each cover's warnings weighed by its share of the premium."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from credcore.checks import ALL, HELD, gate
from credcore.checks.large_claims import LARGE_CLAIMS
from credcore.checks.losses import LOSSES
from credcore.checks.outliers import OUTLIERS
from credcore.checks.premiums import PREMIUMS, Priced
from credcore.checks.rates import RATES, of_model
from credcore.checks.rows import ROWS
from credcore.checks.settings import SETTINGS
from credcore.checks.subjects import Book, Rated
from credcore.checks.tariff import TARIFF, Gaps
from credcore.errors import Caution, InputError, of_cover


def check_book(book: Book) -> list[Caution]:
    return [*ROWS.warnings(book), *SETTINGS.warnings(book), *LOSSES.warnings(book)]


def check_prices(priced: Priced, of_loads: Sequence[Caution] = ()) -> list[Caution]:
    """The gate looks for causes among the warnings `of_loads` too."""
    by_cover = {rated.rates.cover: _check_cover(rated, of_loads) for rated in priced.covers}
    total = sum(rated.total for rated in priced.covers)
    shares = {rated.rates.cover: rated.total / total for rated in priced.covers if total}
    return [*named(by_cover, shares), *PREMIUMS.warnings(priced), *gate.OF_BOOK.warnings(priced)]


def _check_cover(rated: Rated, of_loads: Sequence[Caution]) -> list[Caution]:
    gaps = Gaps.of(rated)
    found = [
        *check_book(rated.book),
        *(TARIFF.warnings(gaps) if gaps else ()),
        *(of_model(*notice) for notice in rated.fit.warnings),
        *RATES.warnings(rated),
        *LARGE_CLAIMS.warnings(rated),
        *OUTLIERS.warnings(rated),
    ]
    return found + gate.OF_COVER.warnings(gate.Cover(rated, gaps, [*found, *of_loads]))


def named(
    by_cover: Mapping[str | None, Iterable[Caution]], shares: Mapping[str | None, float]
) -> Iterator[Caution]:
    """A warning that holds for all of several covers is about the book."""
    said = [{warning.message for warning in warnings} for warnings in by_cover.values()]
    for cover, warnings in by_cover.items():
        for code, message, share in warnings:
            if all(message in messages for messages in said):
                yield Caution(code, message, share)
            else:
                weight = ALL if share == HELD else shares.get(cover, ALL)
                yield Caution(code, of_cover(cover, message), share * weight)


@contextmanager
def naming_causes(book: Book) -> Iterator[None]:
    """Where a book cannot be fitted, say what is wrong with all of it: that is often why."""
    try:
        yield
    except InputError as refusal:
        causes = []
        with suppress(InputError):  # The settings may be what is refused.
            causes = [warning.message for warning in check_book(book) if warning.share >= ALL]
        raise InputError(" This may be why: ".join([str(refusal), *causes[:1]])) from None
