"""Find the header of a file, and the column that has each role, such as year or exposure."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date
from difflib import get_close_matches
from functools import lru_cache
from itertools import pairwise, zip_longest
from typing import Literal, NamedTuple

import polars as pl

from credcore.answers import Answer
from credcore.config import Source
from credcore.config.files import LOSS_KEYS
from credcore.days import JANUARY
from credcore.errors import Finding, InputError, listed, suggest
from credcore.read import limits, overrides
from credcore.read.cells import MERGED
from credcore.read.dates import parse_years

Kind = Literal["policies", "claims", "renewals", "overrides"]
Titles = tuple[str, ...]  # These stand above one column, from the top down.
NUMBERS = ("exposure", "claims", "amount", "ratio")
MONEY = ("premium", "reserve", "recoveries")  # These numbers may be empty.
AGREED = ("credit", "expires")  # An override may have these numbers.
DATES = ("start", "end")
CLAIM_DATES = ("paid_on", "reported")
TIMES = ("year", "valued", *DATES, *CLAIM_DATES)
_HEADER_ROWS = 3
YEAR = re.compile(r"(?i)(FY ?)?(?<!\d)(?P<first>(19|20)\d\d)([/-]\d\d(\d\d)?)?(?!\d)")
_FIGURE = re.compile(r"\W*\d[\d\W]*")


@dataclass(frozen=True)
class Mapping:
    """A mapping says how one kind of file is read: its columns, their roles and its format."""

    kind: Kind
    source: Source
    contract: tuple[str, ...] = ()
    roles: dict[str, str] = field(default_factory=dict)  # This gives the column for each role.
    attributes: tuple[str, ...] = ()
    optional: tuple[str, ...] = ()  # A file may lack these columns.
    wide: bool = False
    dated: bool = False  # The day of a claim matters, and not only its year.
    empty_as_zero: bool = False
    negate: bool = False
    end_inclusive: bool | None = None
    usual_end_inclusive: bool | None = None  # For a quote, this is how the book's files were read.
    valuation_date: date | None = None
    claims_end: date | None = None  # Claims should not run on long after this day.
    year_starts: str = JANUARY
    only_year: int | None = None  # All rows get this year if the file has none.
    is_written: bool = False  # Exposure is given for the whole term, and not as earned.
    # If each cover has columns of its own, this gives their roles by cover.
    covers: dict[str, dict[str, str]] = field(default_factory=dict)
    named_sheets: tuple[str, ...] = ()  # The config names these sheets, so they need no warning.
    # The book has these terms, and [renewals] names no column for them.
    unnamed_terms: tuple[str, ...] = ()
    rating_year: int | None = None  # In a quote, rows from this year on need no losses.

    @property
    def section(self) -> str:
        """Return the section of the config that has this file's format settings."""
        return "policies" if self.kind == "overrides" else self.kind

    @property
    def is_ledger(self) -> bool:
        """Return whether the rows are movements, which add up to claims."""
        return bool(getattr(self.source, "payments", False))

    @property
    def all_roles(self) -> set[str]:
        return {*self.roles}.union(*self.covers.values())

    @property
    def columns(self) -> dict[str, str]:
        """Return the column for every role. Parts of a key, filters and attributes are numbered."""
        return {
            **{f"contract {n}": name for n, name in enumerate(self.contract)},
            **self.roles,
            **{f"where {n}": name for n, name in enumerate(self.source.where)},
            **{f"attribute {n}": name for n, name in enumerate(self.attributes)},
        }


class Slice(NamedTuple):
    """A slice gives the position of each role's column.

    A long file has one slice. A file with columns for each year or cover has a slice for each.
    """

    positions: dict[str, int]
    year: int | None = None
    cover: str | None = None


def is_number(role: str) -> bool:
    return role.split()[0] in (*NUMBERS, *MONEY, *AGREED)


@lru_cache(4096)
def folded(name: str) -> str:
    """Normalise a column name, so that case, spacing and underscores do not matter."""
    plain = unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("_", " ")
    return " ".join(plain.casefold().split())


class Header(NamedTuple):
    named: int  # The header has this many of the mapped columns.
    width: int
    rows: range  # These are its positions among the file's first rows.
    names: list[str]


def find_header(rows: Sequence[Sequence[str]], mapping: Mapping) -> Header | None:
    """Return the header among a file's first rows, or None if they are all empty.

    The header is the first row with the most mapped names. If no row has any, it is the first row
    that has as many filled cells as a typical row. Rows of group titles above it are part of it.
    """
    patterns = [_pattern(name) for name in mapping.columns.values()]
    patterns += [_pattern(name) for roles in mapping.covers.values() for name in roles.values()]
    headers = [_header_ending_at(n, rows, patterns) for n in range(len(rows))]
    if not (widths := sorted(header.width for header in headers if header.width)):
        return None
    usual = widths[len(widths) // 2]
    best = max(headers, key=lambda header: (header.named, header.named or header.width >= usual))
    for longer in headers[best.rows.stop :]:
        if longer.rows.start <= best.rows.start and longer.named >= best.named:
            best = longer
    return best._replace(width=min(usual, best.width))


def _header_ending_at(
    last: int, rows: Sequence[Sequence[str]], patterns: list[re.Pattern[str]]
) -> Header:
    """Take a row as the header, with those rows above it that are needed to name its columns."""
    titles: list[Titles] = [
        () if cell.strip() in ("", MERGED) else (cell.strip(),) for cell in rows[last]
    ]
    header = _header(titles, range(last, last + 1), patterns)
    for top in reversed(range(max(last + 1 - _HEADER_ROWS, 0), last)):
        upper = [cell.strip() for cell in rows[top]]
        if not (_are_titles(upper) and _are_titles(rows[last])):
            break
        joined = _under_groups(upper, titles)
        longer = _header(joined, range(top, last + 1), patterns)
        # A note beside the table has neither a title nor a value below it.
        below = zip_longest(joined, titles, *rows[last + 1 : last + 4])
        distinct = len({both for both, *cells in below if both and any(cells)})
        is_needed = distinct > max(len({*filter(None, row)} - {MERGED}) for row in (upper, titles))
        # The title of the whole table may be merged too, but it starts above the first column.
        is_group = MERGED in upper and next(filter(None, joined)) in titles
        if not (is_needed or is_group or longer.named > header.named):
            break
        header, titles = longer, joined
    return header


def _are_titles(row: Sequence[str]) -> bool:
    figures = (cell.strip() for cell in row if _FIGURE.fullmatch(cell))
    return any(row) and all(map(YEAR.fullmatch, figures))


def _under_groups(upper: list[str], lower: Sequence[Titles]) -> list[Titles]:
    """Put each title of `upper` before those of the columns that it spans.

    If no cell is merged, a title spans the empty cells after it. Where groups repeat the same
    titles, the last is taken to be no wider than the others.
    """
    starts = [n for n, title in enumerate(upper) if title]
    end = len(lower) if MERGED not in upper else 0
    if end > starts[-1] > starts[0] and lower[starts[-1]] in lower[: starts[-1]]:
        end = starts[-1] + max(b - a for a, b in pairwise(starts))
    joined, group = list[Titles](), Titles()
    for n, (title, own) in enumerate(zip_longest(upper, lower)):
        if title != MERGED and (title or not own or n >= end):
            group = (title,) if title else ()
        joined.append(group + (own or ()))
        group = group if own else ()
    return joined


def _header(columns: Sequence[Titles], rows: range, patterns: list[re.Pattern[str]]) -> Header:
    """Name each column by its titles, with any year last, unless the mapping names it otherwise."""
    lowest, names = Counter(titles[-1:] for titles in columns), []
    for titles in columns:
        others = [*titles[-1:] * (lowest[titles[-1:]] == 1), " ".join(titles)] if titles[1:] else []
        mapped = (name for name in others if any(p.fullmatch(folded(name)) for p in patterns))
        year_last = sorted(titles, key=lambda title: bool(YEAR.fullmatch(title)))
        names.append(next(mapped, " ".join(year_last)))
    cells = [folded(name) for name in names[: limits.COLUMNS]]
    named = sum(any(map(pattern.fullmatch, cells)) for pattern in patterns)
    filled = sum(map(bool, names))
    # R and pandas leave the name of their column of row numbers empty.
    return Header(named, filled + (filled == len(names) - 1 > 1 and not names[0]), rows, names)


def no_header(file: str) -> InputError:
    return InputError(f"{file} is empty. It needs a header and at least one row.")


def no_rows(file: str, kind: str = "") -> InputError:
    advice = " If there were no claims, give it one row with an amount of 0." * (kind == "claims")
    return InputError(f"{file} has a header but no rows. Export it again.{advice}")


def _pattern(name: str) -> re.Pattern[str]:
    return re.compile(re.escape(folded(name)).replace(re.escape("{year}"), r"(.*\d.*?)", 1))


def find_slices(file: str, header: Sequence[str], mapping: Mapping) -> list[Slice]:
    """Return the file's slices. A renewals file without any cover's columns has one, for all covers."""
    own = {name for roles in mapping.covers.values() for name in roles.values()}
    is_given = not {*map(folded, own)}.isdisjoint(map(folded, header))
    if not mapping.covers or (own and not is_given and mapping.kind == "renewals"):
        return _slices(file, header, mapping)
    slices = []
    for cover, roles in mapping.covers.items():
        # If a renewals file says whether a cover is held, it need not give the cover's exposure.
        optional = (*mapping.optional, *([roles.get("exposure", "")] if "held" in roles else []))
        optional = optional if mapping.kind == "renewals" else ()
        shared = {r: name for r, name in mapping.roles.items() if r.split()[0] not in roles}
        alone = replace(mapping, roles=shared | roles, optional=optional)
        slices += [part._replace(cover=cover) for part in _slices(file, header, alone)]
    return slices


def has_column(header: Sequence[str], name: str) -> bool:
    return name in header or any(map(_pattern(name).fullmatch, map(folded, header)))


def _slices(file: str, header: Sequence[str], mapping: Mapping) -> list[Slice]:
    if len(header) > limits.COLUMNS:
        raise InputError(
            f"{file} has {len(header):,} columns; the limit is {limits.COLUMNS:,}. Export only the "
            "columns that are needed."
        )
    fixed: dict[str, int] = {}
    by_year = {}
    for role, name in mapping.columns.items():
        if mapping.wide and "{year}" in name:
            by_year[role] = _year_columns(file, header, name)
            found = list(by_year[role].values())
        else:
            found = [n for n, cell in enumerate(header) if cell.strip() == name]
            found = found or [n for n, cell in enumerate(header) if folded(cell) == folded(name)]
            if len(found) > 1:
                raise InputError(
                    f'{file} has {len(found)} columns called "{name}". Rename the others.'
                )
            fixed |= {role: found[0]} if found else {}
        if not found and name not in mapping.optional:
            names = [cell.strip() for cell in header if cell.strip()]
            hint = suggest(name, names)
            raise InputError(
                f'{file} has no column "{name}", which the {mapping.kind} need as '
                f"{role.split()[0]}. "
                + (f"{hint} " if hint.startswith("Did") else "")
                + f"Its columns are: {listed((name[:40] for name in names), most=40)}."
            )
    if mapping.kind == "overrides":
        overrides.require_columns(file, header, fixed)
    if not fixed.keys() >= set(DATES):  # A start is of no use without an end, and the reverse.
        fixed = {role: n for role, n in fixed.items() if role not in DATES}
    if not by_year:
        return [Slice(fixed)]
    years = sorted(set().union(*by_year.values()))
    for role, columns in by_year.items():
        needed = [y for y in years if role == "exposure" or y < (mapping.rating_year or y + 1)]
        if missing := [year for year in needed if year not in columns]:
            raise InputError(
                f'{file} has no column "{mapping.columns[role]}" for {listed(missing)}, although '
                "it has other columns for that year. Add the column, or remove that year."
            )
    return [
        Slice(fixed | {role: at[year] for role, at in by_year.items() if year in at}, year)
        for year in years
    ]


def unread_years(
    file: str, header: Sequence[str], slices: list[Slice], mapping: Mapping
) -> Iterator[Finding]:
    """Report the columns of a wide file that are named for a year that is not read.

    One that resembles a mapped name is a doubt, unless it may be next year's exposure or premium.
    """
    years = {part.year for part in slices if part.year}
    read = {position for part in slices for position in part.positions.values()}
    others = (YEAR.search(cell.strip()) for n, cell in enumerate(header) if n not in read)
    unread = [year for year in others if year and int(year["first"]) not in years]
    if not (years and unread):
        return
    stems = {
        folded(name.replace("{year}", "")): role.startswith(LOSS_KEYS)
        for roles in (mapping.roles, *mapping.covers.values())
        for role, name in roles.items()
        if "{year}" in name
    }
    misspelt = [
        year
        for year in unread
        for stem in get_close_matches(folded(year.string.replace(year[0], "")), stems, 1, 0.65)
        if stems[stem] or int(year["first"]) < max(years)
    ]
    yield Finding(
        "unread_years",
        f"{file}: the columns {listed(year.string for year in misspelt or unread)} are named for "
        "a year but were not read, since they do not match the names in [policies].",
        1 / len(years),
        (Answer(action="name them like those of the other years"),) if misspelt else (),
    )


def _year_columns(file: str, header: Sequence[str], template: str) -> dict[int, int]:
    columns: dict[int, int] = {}
    matches = (_pattern(template).fullmatch(folded(cell)) for cell in header)
    years = pl.Series([match and match[1] for match in matches], dtype=pl.String)
    for position, year in enumerate(parse_years(years, "dmy")):
        if year is not None:
            if year in columns:
                raise InputError(f'{file} has two columns "{template}" for {year}. Rename one.')
            columns[year] = position
    return columns
