"""Parse numbers as people write them. All numbers in a file must use the same decimal mark."""

from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

import polars as pl

from credcore.answers import setting
from credcore.errors import Ambiguous

Mark = Literal[".", ","]
MARKS = ".", ","

_EMPTY = ["", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "null", "none", "nil", "<na>", r"\n", "."]
_EMPTY += ["-", "--", "–", "—", "?", "-nan"]
_CODES = "USD|EUR|GBP|CHF|[CA][AU]D|JPY|[SND][EOK]K|PLN|CZK|HUF|RON|NZD|HKD|SGD|INR|CNY|ZAR|BRL|MXN"
_CURRENCY = rf"(?:US|NZ|HK|[ACRS])?\p{{Sc}}|(?i:euros?|{_CODES})|Fr\.|kr\.?|Rs\.?|zł|Kč"
_SAME = {"€": "EUR", "£": "GBP", "₹": "INR"}
# The suffix m means a million only in an amount. Elsewhere it may mean months or metres.
_POWERS = {"%": -2, "k": 3, "thousand": 3, "mn": 6, "mio": 6, "mio.": 6, "million": 6, "bn": 9}
_POWERS_OF_MONEY = _POWERS | {"m": 6}
_SUFFIX = r"(?i)\s*(%|k|thousand|mn|mio\.?|million|bn|m)$"
# East Asian keyboards type these characters in full width.
NARROWED = {chr(ord(c) + 0xFEE0): c for c in "0123456789.,-/"}
_GAPS = r"\s'’"
# Nobody groups digits before an exponent, so its mark is a decimal one in any file.
_SCIENTIFIC = r"^\d+([.,]\d*)?[eE][+-]?\d+$"


def _grammar(mark: Mark) -> str:
    other = "," if mark == "." else r"\."
    grouped = rf"[1-9]\d{{0,2}}(({other}\d{{3}})+|([{_GAPS}]\d{{3}})+)"
    lakhs = r"|[1-9]\d?(,\d\d)+,\d{3}" if mark == "." else ""
    return rf"^(({grouped}{lakhs}|\d+)(\{mark}\d*)?|\{mark}\d+)$".replace(r"\,", ",")


def is_empty(text: pl.Expr) -> pl.Expr:
    return (
        text.str.replace(_CURRENCY, "")
        .str.strip_chars()
        .str.to_lowercase()
        .is_in(_EMPTY)
        .fill_null(True)
    )


def _split_sign(texts: pl.Series) -> pl.DataFrame:
    """Split each distinct text into its digits, its sign and a suffix such as k. Drop any currency."""
    bare = pl.col("text").str.replace_many(NARROWED).str.replace(_CURRENCY, "")
    bare = bare.str.replace_all("[−–—]", "-").str.strip_chars().str.strip_prefix("'")
    # The dash in 1200,- means no cents. In a ledger, DR marks a positive amount and CR a negative one.
    bare = bare.str.replace(r"(\d)[.,]--?$", "$1").str.replace(r"(?i)\s*dr$", "")
    bare = bare.str.replace(r"(?i)\s*cr$", "-")
    negative = pl.col("bare").str.extract_groups(r"^(?:\((.*)\)|-(.*)|(.*)-)$").struct
    inside = pl.coalesce(negative.field("1"), negative.field("2"), negative.field("3"))
    unsigned = pl.coalesce("inside", pl.col("bare").str.strip_prefix("+")).str.strip_chars()
    return (
        pl.DataFrame({"text": texts.drop_nulls().unique(maintain_order=True)})
        .with_columns(bare=bare)
        .with_columns(inside=inside)
        .select(
            "text",
            digits=unsigned.str.replace(_SUFFIX, ""),
            suffix=unsigned.str.extract(_SUFFIX).str.to_lowercase(),
            sign=pl.when(pl.col("inside").is_null()).then(1.0).otherwise(-1.0),
        )
    )


def parse_numbers(texts: pl.Series, mark: Mark | None, is_money: bool = False) -> pl.Series:
    """Return the value of each text. An empty text gives null, and one that is not a number gives NaN."""
    mark = mark or "."
    if texts.str.contains(r"^[0-9]+(\.[0-9]+)?$" if mark == "." else r"^[0-9]+$").all():
        return texts.cast(pl.Float64, strict=False)
    digits = pl.col("digits")
    ungrouped = digits.str.replace_all(f"[{_GAPS}{',' if mark == '.' else '.'}]", "")
    plain = (
        pl.when(digits.str.contains(_SCIENTIFIC))
        .then(digits)
        .when(digits.str.contains(_grammar(mark)))
        .then(ungrouped)
    )
    powers = {word: f"e{n}" for word, n in (_POWERS_OF_MONEY if is_money else _POWERS).items()}
    scaled = plain + pl.col("suffix").replace(powers).fill_null("")
    value = scaled.str.replace(",", ".").cast(pl.Float64, strict=False) * pl.col("sign") + 0.0
    values = _split_sign(texts).select(
        "text", value=pl.when(~is_empty(pl.col("text"))).then(value.fill_null(float("nan")))
    )
    return texts.replace_strict(
        values["text"], values["value"], default=None, return_dtype=pl.Float64
    )


def currency_marks(texts: pl.Series) -> set[str]:
    return {*texts.str.extract(rf"(\p{{Sc}}|{_CODES})").drop_nulls().unique()}


def currencies(marks: Iterable[set[str]]) -> list[str]:
    """Return the currencies that have these marks. A sign and its code, such as $ and USD, count as one."""
    found = {mark for some in marks for mark in some}
    found -= {_SAME[sign] for sign in found & _SAME.keys()}
    if found & {"$", "¥", "￥"}:
        found -= {code for code in found if code.endswith(("D", "Y", "BRL", "MXN"))}
    return sorted(found)


class MarkVotes(NamedTuple):
    """What some numbers show of the decimal mark."""

    points: int
    commas: int
    either: dict[str, str]  # For each mark, this says where a number first has it in either role.

    @classmethod
    def of(cls, name: str, lines: pl.Series, texts: pl.Series) -> "MarkVotes":
        if (with_marks := texts.filter(texts.str.contains("[.,．，]"))).is_empty():
            return cls(0, 0, {})
        if with_marks.str.contains(r"^-?[0-9]+\.[0-9][0-9]?$").all():  # These are quick to tell.
            return cls(len(with_marks), 0, {})
        digits, point, comma, either = pl.col("digits"), pl.col("point"), pl.col("comma"), {}
        marked = (
            _split_sign(with_marks)
            .filter(digits.str.contains("[.,]"))
            .with_columns(
                point=digits.str.contains(_grammar(".")), comma=digits.str.contains(_grammar(","))
            )
        )
        for mark in MARKS:
            found = marked.filter(point, comma, digits.str.contains(mark, literal=True))["text"]
            if len(found):
                line = lines[texts.index_of(found[0]) or 0]
                either[mark] = f'line {line}, column "{name}": found "{found[0].strip()}"'
        return cls(
            marked.filter(point & ~comma).height, marked.filter(comma & ~point).height, either
        )


def detect_mark(
    votes: Sequence[MarkVotes], file: str, section: str, point_is_usual: bool
) -> Mark | None:
    """Return the decimal mark that most unambiguous numbers have, or None if no number has a mark.

    Ambiguous is raised if the numbers do not settle it. With `point_is_usual`, a number such as 1.234
    is taken to have a decimal point.
    """
    point, comma = sum(own.points for own in votes), sum(own.commas for own in votes)
    either = {m: f"{file}, {place}" for own in reversed(votes) for m, place in own.either.items()}
    # A few numbers with the other mark are rejected later. If both marks are common, a number such
    # as 1,234 could have either.
    if point != comma and (not either or min(point, comma) * 20 < max(point, comma)):
        return "." if point > comma else ","
    if not either and not point:
        return None
    if point_is_usual and "," not in either and point >= comma:
        return "."
    cause = (
        f"{either.get(',') or either['.']}. Its mark may separate decimals or thousands"
        if either
        else f"{file} has as many numbers with a decimal point as with a decimal comma"
    )
    raise Ambiguous(
        f'{cause}, so the decimal mark is not clear. Set decimal = "." or decimal = "," in '
        f"[{section}].",
        *(setting(section, decimal=mark) for mark in MARKS),
    )
