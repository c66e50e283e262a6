"""Find totals rows. Rows that equal the sum of the others are taken as totals, and skipped.

`_gap` is that test. The rest of this module proposes rows for it, and decides whether a match
could be chance. A match is certain for a row that is labelled as a total or could not be loaded.
A row that is labelled as a total need only be near the sum.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.answers import Answer, as_it_is, setting
from credcore.compute.codes import with_texts
from credcore.compute.frames import closes_group
from credcore.compute.partitions import Spool
from credcore.errors import Finding, listed
from credcore.read.tally import merge_tallies, tally_years

_TOTAL = r"((grand|sub|sous|zwischen)[ -]?)?(tota(l|ls|lt|al|le|ux)|sum(me|a|ma)?|somme|gesamt\w*|insgesamt)"
_TOTAL_LABEL = rf"(?i)^({_TOTAL}([\s:(.*].*)?|all( years| contracts| policies)?|overall)$"
_BARE_TOTAL = rf"(?i)^{_TOTAL}[:.*]?$"  # No contract is called just "Total".
_SUBTOTAL_LABEL = r" (Total|total|TOTAL|Ergebnis)$"  # Spreadsheets label subtotals like this.
_COMPANY = r"(?i)\s(ltd|limited|plc|inc|llc|co|corp|gmbh|ag|s\.?a|[bn]\.?v|srl|spa)\.?$"
_IN_ANY_LABEL = "(?i-u)tota|sum|somme|gesamt|all|ergebnis"

_SMALL_FILE = 100_000  # People add subtotals by hand, so only files of this many rows have them.
_MOST_TOTALS = 2_000  # At most this many rows are taken to be the totals of a larger file.
_MOST_BLOCKS = 300
_MOST_SHARES = 5
_ROUNDING = 1e-5  # A total may miss by this share, since the rows were rounded after it was taken.
# A total that is out of date may miss by these shares, with a label and without one.
_STALE, _STALE_UNLABELLED = 0.1, 0.05
# A match is believed if it is less likely by chance than the first, and reported below the second.
_SURE_CHANCE, _DOUBTFUL_CHANCE = 1e-4, 1e-2
_MANY_DIGITS = 25
# A match is believed if each total stands for this many rows, and this many digits agree.
_SURE = (10, 4), (3, 6), (1.05, _MANY_DIGITS)
_DOUBTFUL = (10, 2), (2, 4)  # With these, it is asked about.
_NEARLY_HALF = (10, 2), (2, 4)  # So is a near match of this many rows, in this many figures.


def is_total_label(label: pl.Expr) -> pl.Expr:
    return label.str.contains(f"{_SUBTOTAL_LABEL}|{_TOTAL_LABEL}")


def may_have_total_labels(labels: pl.Series) -> bool:
    """Return quickly whether any label could be that of a total. False is certain, and true is not."""
    return bool(labels.str.join("").str.contains(_IN_ANY_LABEL).item())


class _Candidate(NamedTuple):
    """A candidate is a set of rows that may be totals."""

    rows: np.ndarray  # This mask is true for each of the rows.
    label: str = "contract"  # This column has their names.
    odds: float = 0.0  # Real rows, picked in this way, hold half of a file with these odds.
    levels: int = 1  # Subtotals and a grand total make two levels, and so twice the sum.


class _Match(NamedTuple):
    rows: pl.DataFrame
    label: str
    is_sure: bool = False


@dataclass
class Totals:
    """This finds the totals rows of one file, and collects their `lines` and the `warnings`."""

    file: str
    section: str
    measures: list[str]
    keep_sums: bool | None
    lines: list[int] = field(default_factory=list)
    warnings: list[Finding] = field(default_factory=list)

    def find_among_set_aside(self, rows: pl.DataFrame, tally: pl.DataFrame, wide: bool) -> None:
        """Test the rows that were rejected, have no contract, or are labelled as totals.

        `tally` has the sums of the other rows. `wide` says that a line has no year of its own.
        """
        if rows.is_empty() or (rows := rows.remove(reason="blank")).is_empty():
            return
        contract, year = pl.col("contract").fill_null(""), pl.col("year")
        label = pl.when(contract == "").then("value").otherwise(contract).fill_null("")
        is_no_contract = (pl.col("outcome") != "loaded") | label.str.contains(_BARE_TOTAL)
        is_undated = year.is_null() | ((pl.col("line") == pl.col("line").max()) & wide)
        is_large_reject = _is_as_large_as_a_year(tally.filter(pl.col("rows") > 2), self.measures)
        is_large_reject &= pl.col("outcome") == "rejected"
        rows = pl.concat([rows, tally.clear()], how="diagonal_relaxed").with_columns(
            suspect=(is_total_label(label) | (contract == "") | is_large_reject).any().over("line"),
            certain=is_total_label(label) & is_no_contract & is_undated,
            subtotal=is_total_label(label) & ~label.str.contains(_TOTAL_LABEL) & year.is_null(),
        )
        suspects = rows.filter("suspect")
        others = pl.concat([tally, rows.filter(~pl.col("suspect"))], how="diagonal_relaxed")
        is_large = _is_as_large_as_a_year(tally, self.measures)
        singles = suspects.filter((pl.col("certain") | is_large).any().over("line"))
        for single in singles.remove("subtotal").tail(_MOST_TOTALS).partition_by("line"):
            if self._nearest(single, others)[0] == 0:
                self.lines.append(single["line"][0])
        # The rest may be the totals of groups or of sheets, which add up together.
        rest = suspects.filter("certain").remove(pl.col("line").is_in(self.lines))
        self._skip_stale(rest, others, np.inf)

    def find_among_loaded(
        self, batches: Spool, tally: pl.DataFrame, labels: list[str], set_aside: pl.DataFrame
    ) -> list[int]:
        """Search the valid rows for totals, and return their lines.

        `labels` are the columns that name a row, such as its contract and its cover. The valid rows
        that were `set_aside` are named like totals. They are among the `batches` and in the `tally` too.
        """
        known = len(self.lines)
        measures, matches = [m for m in self.measures if tally[m].abs().sum()], []
        if measures and not self.keep_sums and _may_have_totals(batches, tally[measures[0]]):
            search = partial(_sum_rows, tally, measures, labels)
            matches = batches.combined(pl.DataFrame.clone, search).get()
        if not any(match.is_sure for match in matches) and (set_aside["outcome"] == "loaded").any():
            self._find_among_labelled(set_aside, tally)
        if matches and not self.lines[known:]:
            found, label, is_sure = matches[-1] if matches[-1].is_sure else matches[0]
            names = listed(f'"{name}"' for name in found[label].unique(maintain_order=True))
            fact = f"the figures of {names} match the sums of the other rows."
            self._skip_or_ask("sum_rows", found, fact, is_sure)
        return self.lines[known:]

    def _find_among_labelled(self, set_aside: pl.DataFrame, tally: pl.DataFrame) -> None:
        """Skip the labelled rows that are near the sum of the others, and ask about large ones."""
        labelled, name = set_aside.filter(outcome="loaded"), pl.col("contract")
        taken_off = tally_years(labelled).with_columns(-pl.col("rows", *self.measures))
        others, is_open = merge_tallies([tally, taken_off]), ~name.str.contains(_COMPANY)
        labelled = pl.concat([labelled, tally.clear()], how="diagonal_relaxed")
        labelled, most = labelled.with_columns(certain=False), 0 if self.keep_sums else _STALE
        proven = set_aside.filter(reason="totals")["contract"]  # These add up in other years.
        is_large = _is_as_large_as_a_year(others, self.measures, 1 - _STALE).any().over(name)
        others = pl.concat([others, set_aside.filter(outcome="rejected")], how="diagonal_relaxed")
        for own in labelled.filter(is_open, is_large).partition_by("contract"):
            self._skip_stale(own, others, np.inf if most and own["contract"][0] in proven else most)
        self._skip_stale(self.skip(labelled).filter(is_open, outcome="loaded"), others, most)
        kept = self.skip(labelled).filter(outcome="loaded")
        unclear = kept.filter(is_open)
        own, rest = (np.abs(_sums(_matrix(side, self.measures))) for side in (unclear, others))
        # A subtotal stands for several rows, and for a fair part of the file.
        if not (own >= rest * max(0.1, 2 * unclear.height / max(others["rows"].sum(), 1))).all():
            unclear = kept.filter(name.str.contains(_BARE_TOTAL))
        is_doubt = unclear.height and not self.keep_sums
        names = listed((unclear if is_doubt else kept)["contract"].unique().sort())
        fact = f"the rows of {names} are named like totals, but are not the sum of the others."
        if is_doubt:
            self._skip_or_ask("total_as_contract", unclear, fact, is_sure=False)
        elif kept.height:
            message = f"{self.file}: {fact} They are priced as contracts."
            self.warnings.append(Finding("total_as_contract", message))

    def _skip_or_ask(self, code: str, rows: pl.DataFrame, fact: str, is_sure: bool) -> None:
        fact = f"{self.file}, line {rows['line'].min()!s}: {fact}"
        if is_sure or self.keep_sums is False:
            self.lines += rows["line"].to_list()
            advice = "They were skipped as totals. If they are real rows, set keep_sums = true."
            self.warnings.append(Finding("sum_rows", f"{fact} {advice}", 0.5))
        else:
            answers = setting(self.section, keep_sums=False), as_it_is(self.section, keep_sums=True)
            self.warnings.append(Finding(code, f"{fact} Are they totals to skip?", 0.5, answers))

    def skip(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Return the rows, with the outcome "skipped" on the lines that were found to be totals."""
        is_total = pl.when(pl.col("line").is_in(self.lines))
        return (
            rows.with_columns(
                outcome=is_total.then(pl.lit("skipped")).otherwise("outcome"),
                reason=is_total.then(pl.lit("totals")).otherwise("reason"),
            )
            if self.lines
            else rows
        )

    def _nearest(self, totals: pl.DataFrame, others: pl.DataFrame) -> tuple[float, list[float]]:
        """Return the share by which `totals` miss the nearest sums that they may stand for, and those."""
        years = totals["year"].drop_nulls()
        scopes = [others.filter(pl.col("year").is_in(years.implode()))] if len(years) else []
        scopes += [others] if not len(years) or totals["line"].n_unique() > 1 else []
        # A file's own total may or may not include rows that are skipped, as by `where`.
        scopes += [scope.remove(outcome="skipped") for scope in scopes]
        if not len(years) and totals["certain"].any():  # It may be one year's, as "Total 2019" is.
            scopes += others.partition_by("year")
        stated = _matrix(totals, self.measures)
        return min(
            (_gap(stated, own), _sums(own).tolist())
            for own in (_matrix(scope, self.measures) for scope in scopes)
        )

    def _skip_stale(self, totals: pl.DataFrame, others: pl.DataFrame, most: float) -> None:
        """Skip `totals` if they miss their sums by no more than the share `most`, and report any gap."""
        if totals.is_empty():
            return
        gap, summed = self._nearest(totals, others)
        if gap > most:
            return
        self.lines += totals["line"].to_list()
        sums = zip(self.measures, _sums(_matrix(totals, self.measures)), summed, strict=True)
        given = [(m, a, b) for m, a, b in sums if totals[m].is_finite().any()]
        if gap and any(a for _, a, _ in given) and len(self.warnings) < 3:
            figures = "; ".join(f"{m} {a:,.2f} against {b:,.2f}" for m, a, b in given)
            message = (
                f"{self.file}, line {totals['line'][0]}: the totals differ from the sum of the "
                f"other rows ({figures}). Rows may be missing or doubled."
            )
            # Subtotals may be given for only some groups, or on several levels.
            is_part = gap > _STALE and not all(b < a < 1.9 * b for _, a, b in given)
            is_part &= totals["line"].n_unique() > 1 or any(
                totals.get_column("subtotal", default=[])
            )
            answers = () if is_part else (Answer(action="correct the rows or the totals"),)
            self.warnings.append(Finding("totals_differ", message, gap, answers))


def _sum_rows(
    tally: pl.DataFrame, measures: list[str], labels: list[str], batches: list[pl.DataFrame]
) -> list[_Match]:
    """Return the valid rows that may be totals whatever their names, up to the first that are sure."""
    rows = pl.concat(map(with_texts, batches), how="diagonal").with_columns(
        pl.col(measures).fill_null(0)
    )
    rows = rows.sort("line", maintain_order=True) if rows.height <= _SMALL_FILE else rows
    filled, matches = _matrix(rows, measures).any(axis=1).sum(), list[_Match]()
    for candidate, figures, chance in _matches(rows, measures, labels):
        found = rows.filter(candidate.rows)
        addends, digits = filled / found.height - 1, _digits(found[figures])
        losses = sum(int((found[m] != 0).sum()) for m in figures if m != "exposure")
        is_sure = any(addends >= least and digits >= enough for least, enough in _SURE)
        is_sure = (is_sure or (addends >= 3 and losses >= 3)) and chance < _SURE_CHANCE
        # One cover's exposure may well equal that of two others together.
        is_sure &= measures != ["exposure"] or "cover" not in labels
        if is_sure and (candidate.label == "cover" or not _may_be_shares(rows, found)):
            return [*matches, _Match(found, candidate.label, is_sure=True)]
        if any(addends >= least and digits >= enough for least, enough in _DOUBTFUL):
            matches.append(_Match(found, candidate.label))
    if rows["contract"].min() == rows["contract"].max():
        return matches
    # The largest contract of each year may be a total that is out of date.
    largest = pl.col("contract").get(pl.col(measures[0]).abs().arg_max())
    names = rows.group_by("year" if "year" in rows else pl.lit(0)).agg(largest)["contract"]
    found = rows.filter(pl.col("contract").is_in(names.implode()))
    whole, own = _matrix(tally, measures), _matrix(tally_years(found), measures)
    if own.shape == whole.shape and np.allclose(own, whole - own, _STALE_UNLABELLED):
        count, addends = len(np.unique(own[own >= 10])), filled / found.height - 1
        if any(addends >= least and count >= enough for least, enough in _NEARLY_HALF):
            matches.append(_Match(found, "contract"))
    return matches


def _gap(totals: np.ndarray, others: np.ndarray) -> float:
    """Return the largest share by which a figure of `totals` misses its sum over `others`.

    It is 0 if they add up. Both have a column for each figure. NaN stands for a cell without a number.
    """
    is_given = np.isfinite(totals).any(axis=0)
    stated, summed = _sums(totals)[is_given], _sums(others)[is_given]
    if not stated.any():
        return 1.0
    gaps = np.abs(stated - summed) / np.maximum(np.abs([stated, summed]).max(axis=0), 1e-9)
    return float(gaps.max(where=~_agree(stated, summed), initial=0))


def _agree(stated: np.ndarray, summed: np.ndarray) -> np.ndarray:
    """Compare figures, allowing for the rounding of each stated one to its last digit."""
    unit = np.where(stated % 1 == 0, 1, np.where(stated.round(1) == stated, 0.1, 0.01))
    rounding = np.minimum(unit / 2, 0.01 * np.abs(stated))
    return np.asarray(np.abs(stated - summed) <= rounding + _ROUNDING * np.abs(stated))


def _sums(values: np.ndarray) -> np.ndarray:
    return np.asarray(values.sum(axis=0, where=np.isfinite(values)))


def _matrix(rows: pl.DataFrame, figures: list[str]) -> np.ndarray:
    columns = [rows[name].to_numpy() for name in figures]
    return np.array(columns, float).reshape(len(figures), rows.height).T


def _is_as_large_as_a_year(
    tally: pl.DataFrame, measures: list[str], share: float = 0.99
) -> pl.Expr:
    sums = {m: tally[m].abs().filter(tally[m] != 0).to_list() for m in measures}
    large = (pl.col(m).fill_nan(0).abs() >= share * min(sums[m]) for m in measures if sums[m])
    return pl.any_horizontal(pl.lit(False), *large).fill_null(False)


def _may_have_totals(batches: Spool, sums: pl.Series) -> bool:
    """Return whether a file is worth searching. A large one is if some row is large enough."""
    if batches.height <= _SMALL_FILE:
        return batches.height > 1
    return any(
        batches.map(partial(_reaches, sums.name, abs(float(sums.sum())) / (2 * _MOST_TOTALS)))
    )


def _reaches(name: str, least: float, rows: pl.DataFrame) -> bool:
    return name in rows and (rows[name].abs() >= least).any()


def _matches(
    rows: pl.DataFrame, measures: list[str], labels: list[str]
) -> Iterator[tuple[_Candidate, list[str], float]]:
    """Yield each candidate that adds up, the figures that agree, and the probability of that by chance."""
    losses = [m for m in measures if m != "exposure"] or measures
    for candidate in _candidates(rows, measures, losses, labels):
        # All covers of a contract may have the same exposure, and then so has their total.
        figures = measures if candidate.label == "contract" else losses
        values, is_total = _matrix(rows, figures), candidate.rows
        if is_total.all() or _gap(values[is_total], candidate.levels * values[~is_total]):
            continue
        gaps = [np.abs(_sums(values[is_total]) - candidate.levels * _sums(values[~is_total]))]
        totals, others = rows.filter(is_total), rows.filter(~is_total)
        if candidate.odds and "year" in rows and _years_repeat(totals, figures):
            # If one year adds up by chance, so do all.
            is_first = pl.col("year") == totals["year"].min()
            totals, others = totals.filter(is_first), others.filter(is_first)
        if candidate.levels == 1 and (by_year := _sums_by_year(totals, others, figures)):
            is_chance = (
                _digits(totals[figures]) < _MANY_DIGITS or _digits(totals[figures].sum()) < 8
            )
            if is_chance and not _agree(*by_year).all():
                continue
            gaps.append(np.abs(np.subtract(*by_year)))
        grain, own_grain = _grain(pl.concat([totals, others])[figures]), _grain(totals[figures])
        # Any long list has a place where it halves to within one row. Real totals come far closer.
        step = totals.select(pl.col(figures).abs().replace(0, None).median().fill_null(0)).row(0)
        misses = (np.maximum(gap, grain) for gap in gaps)
        chance = candidate.odds * min(np.prod(miss / np.maximum(step, miss)) for miss in misses)
        rounding = np.where(own_grain > grain, own_grain * np.sqrt(totals.height), grain / 2)
        if chance < _SURE_CHANCE or (chance < _DOUBTFUL_CHANCE and (gaps[0] <= rounding).all()):
            yield candidate, figures, float(chance)


def _candidates(
    rows: pl.DataFrame, measures: list[str], losses: list[str], labels: list[str]
) -> Iterator[_Candidate]:
    """Yield the places where people put totals."""
    contracts, is_small = rows["contract"], rows.height <= _SMALL_FILE
    has_several = is_small and contracts.min() != contracts.max()
    if has_several:
        yield from _beside_their_blocks(rows, measures)
    for label in labels:  # These are all rows under the name of the largest one.
        largest = rows[(measures if label == "contract" else losses)[0]].abs().arg_max() or 0
        yield _Candidate(rows[label].eq_missing(rows[label][largest]).to_numpy(), label)
    if not is_small:
        return
    values = _matrix(rows, measures)
    if has_several and may_have_total_labels(contracts):
        yield _Candidate(rows.select(is_total_label(pl.col("contract"))).to_series().to_numpy())
    for key in (name for name in rows.columns if name in ("contract", "year", "id")):
        last = closes_group(rows, list({"contract", key})).to_numpy()
        misses = np.diff(np.cumsum(values * (1 - 2 * last)[:, None], 0)[last], axis=0, prepend=0)
        each_adds_up = _agree(values[last], values[last] + misses).all()
        yield _Candidate(last, odds=0 if each_adds_up else 1)
    if has_several:
        # Real ids have digits.
        is_a_name = contracts.str.contains(r"\d").ne_missing(True).to_numpy()
        yield _Candidate(is_a_name, odds=is_a_name.mean())
    if first := _first_half(values):
        at_one_end = (np.arange(rows.height) >= first) == (first > rows.height / 2)
        # In a file that is sorted by size, a few rows at one end always hold half.
        is_sorted = any(rows[measures[0]].is_sorted(descending=down) for down in (False, True))
        yield _Candidate(at_one_end, odds=1 if is_sorted else at_one_end.mean())
    if has_several:
        sizes = rows.group_by("contract").agg(pl.col(measures).sum())
        sizes = sizes.sort(*measures, "contract", descending=True)
        if count := _first_half(_matrix(sizes, measures)):
            are_largest = contracts.is_in(sizes["contract"].head(count).implode())
            yield _Candidate(are_largest.to_numpy(), odds=1)


def _first_half(values: np.ndarray) -> int:
    """Return how many rows at the top add up to the rest, or 0 if no number of them does."""
    running = np.cumsum(values, axis=0)
    middles = np.flatnonzero(_agree(running, running[-1] - running).all(axis=1))
    return int(middles[0]) + 1 if len(middles) else 0


def _beside_their_blocks(rows: pl.DataFrame, measures: list[str]) -> Iterator[_Candidate]:
    """Yield the subtotals, if the rows fall into blocks that all end, or all begin, with their sum."""
    keys, values = rows.select(pl.col("^(year|cover)$")).columns, _matrix(rows, measures)
    numbered = rows.with_row_index()
    groups = numbered.partition_by(keys) if keys else [numbered]
    for direction in (1, -1):
        is_total = np.zeros(rows.height, bool)
        for group in groups:
            positions = group["index"].to_numpy()[::direction]
            if not (ends := _ends_of_blocks(values[positions])):
                break
            is_total[positions[ends]] = True
        else:
            names = rows["contract"].filter(is_total)
            if rows["contract"].is_in(names.implode()).sum() == len(names):  # No real row has one.
                yield from (_Candidate(is_total, levels=levels) for levels in (1, 2))


def _ends_of_blocks(values: np.ndarray) -> list[int]:
    """Return the rows that each equal the sum of the block above, and any grand total below them.

    The list is empty unless every row belongs to a block.
    """
    before, ends, start = np.cumsum(values, axis=0) - values, list[int](), 0
    while start < len(values) and len(ends) < _MOST_BLOCKS:
        if start == len(values) - 1 and ends and _agree(values[-1], values[ends].sum(0)).all():
            return [*ends, start]
        rest, sums = values[start + 1 :], before[start + 1 :] - before[start]
        places = np.flatnonzero(_agree(rest, sums).all(axis=1) & rest.any(axis=1))
        if not len(places):
            return []
        # Two equal rows are a row and its subtotal only if no longer block fits.
        ends.append(start + 1 + int(places[int(places[0] == 0 and len(places) > 1)]))
        start = ends[-1] + 1
    return ends if start == len(values) else []


def _years_repeat(rows: pl.DataFrame, figures: list[str]) -> bool:
    """Return whether each contract has about the same share of every year's figures."""
    shares = rows.select("contract", pl.col(figures) / pl.col(figures).sum().over("year"))
    spread = shares.group_by("contract").agg(
        (pl.all().max() < 1.05 * pl.all().min()) & (pl.len() > 1)
    )
    return bool(spread[figures].to_numpy().all())


def _sums_by_year(
    totals: pl.DataFrame, others: pl.DataFrame, figures: list[str]
) -> list[np.ndarray]:
    """Return the sums of both sides by year, or nothing unless they have the same years."""
    if "year" not in totals or {*totals["year"].unique()} != {*others["year"].unique()}:
        return []
    sums = (
        side.group_by("year").agg(pl.col(figures).sum()).sort("year") for side in (totals, others)
    )
    return [_matrix(side, figures) for side in sums]


def _digits(figures: pl.DataFrame) -> int:
    """Count the significant digits of all distinct figures."""
    texts = figures.unpivot()["value"].round(2).unique().cast(pl.String)
    return int(texts.str.replace_all(r"\D", "").str.strip_chars("0").str.len_bytes().sum())


def _grain(figures: pl.DataFrame) -> np.ndarray:
    """Return the unit to which each column is rounded, which is at least a cent."""
    cents = (pl.all().abs() * 100).round().cast(pl.Int64, strict=False).fill_null(0)
    return np.asarray(np.maximum(np.gcd.reduce(figures.select(cents).to_numpy()), 1) / 100)


def _may_be_shares(rows: pl.DataFrame, totals: pl.DataFrame) -> bool:
    """Return whether rows that equal the sum of the rest may be real, as in a 50% share of each claim."""
    others = rows.join(totals, on="line", how="anti")
    if not totals["contract"].is_in(others["contract"].implode()).any():
        return False
    if totals.select("^(contract|year|id|start|cover|unit)$").is_duplicated().any():
        return True
    if "amount" not in totals:
        return False
    keys = [own.name for own in totals.select("^(contract|year|id)$") if own.count()]
    wholes = totals.filter(pl.col("amount") != 0).unique(keys, maintain_order=True)
    parts = others.filter(pl.col("amount") != 0).join(wholes, on=keys)
    shares = (parts["amount"] / parts["amount_right"]).round(2)
    return 0 < shares.n_unique() <= min(_MOST_SHARES, len(shares) / 4)
