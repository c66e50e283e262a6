"""What is doubtful about one quote. Each flag is a sentence on that risk's row."""

from collections.abc import Iterator, Mapping

import numpy as np
import polars as pl

from credcore.book.book import BookHistory, Years
from credcore.book.history import CATEGORY, NUMBER, build_history
from credcore.book.renewals import FULL_YEAR, renewing_contracts
from credcore.book.segments import EMPTY
from credcore.book.survey import survey
from credcore.checks import figure
from credcore.checks.level import OUT_OF_PROPORTION
from credcore.checks.rows import identical_rows, valuations_added
from credcore.checks.subjects import Book
from credcore.compute.frames import number_as_text, opens_group, sorted_by
from credcore.compute.partitions import InMemory
from credcore.errors import Caution, of_cover
from credcore.models.nodes import path_names
from credcore.panel import CONTRACT_YEAR, contract_years
from credcore.rating.quoting import Quoted, QuotedCover

Flag = tuple[pl.DataFrame, str | pl.Expr]  # the rows that raise it, and what is said of each

CHANGED = 1.5  # times the exposure with which a risk's rows end
QUIET = 5  # claims, of which a risk seldom has none

_YEAR = pl.col("year")


def flags_of(quoted: Quoted, has_losses: bool, by_year: bool) -> pl.DataFrame:
    """The contract_key and the `flags` of each risk that has any."""
    found: list[tuple[str | None, Flag]] = [(None, flag) for flag in _of_risks(quoted, has_losses)]
    for cover in quoted.covers:
        own = [*_attributes(cover), *_exposure(cover), *_rates(cover)]
        own += _losses(cover, by_year) if has_losses else ()
        found += [(cover.plan.cover, flag) for flag in own]
    said = [
        rows.select(
            pl.col("contract_key").cast(pl.Int32),
            cover=pl.lit(of_cover(name, "")),
            flag=pl.lit(words) if isinstance(words, str) else words,
        )
        for name, (rows, words) in found
        if rows.height
    ]
    if not said:
        return pl.DataFrame(schema={"contract_key": pl.Int32, "flags": pl.String})
    # What holds for several covers is said once, of the risk.
    once = pl.concat(said).group_by("contract_key", "flag", maintain_order=True)
    flags = once.agg(opening=pl.first("cover"), covers=pl.n_unique("cover"))
    flag = pl.when(covers=1).then(pl.col("opening") + pl.col("flag")).otherwise("flag")
    return (
        flags.with_columns(flags=flag).group_by("contract_key").agg(pl.col("flags").str.join(" "))
    )


def _of_risks(quoted: Quoted, has_losses: bool) -> Iterator[Flag]:
    table = quoted.premiums.table
    seen = pl.concat(cover.adjusted.rows["contract_key"] for cover in quoted.covers)
    why = (
        "It has no year of experience that the run uses"
        if has_losses
        else "No loss runs were given"
    )
    yield (
        table.filter(~table["contract_key"].is_in(seen.implode())),
        f"{why}, so it gets the rate of a new risk.",
    )
    yield (
        table.filter(~table["in_force"]),
        "Its rows end before the book's do, so it is priced as it last stood. Renewals can say what "
        "is to be insured.",
    )
    if quoted.changes is not None:
        now, before = pl.col("exposure"), pl.col("before")
        opening = pl.format('Cover "{}": ', "cover").fill_null("")
        yield (
            quoted.changes.filter((now * CHANGED < before) | (now > CHANGED * before)),
            pl.format(
                "{}It is priced for an exposure of {}, and its earlier rows end with {}.",
                opening,
                _text(now),
                _text(before),
            ),
        )
    if has_losses and (quiet := _quiet_years(quoted)) is not None:
        words = "Its loss runs have no claim in {}, where a risk like it has about {}."
        words += " Check that they are complete."
        yield quiet, pl.format(words, "years", _text(pl.col("usual").round()))


def _text(number: pl.Expr) -> pl.Expr:
    return number_as_text(number.round_sig_figs(3))


def _quiet_years(quoted: Quoted) -> pl.DataFrame | None:
    """The years before a risk's first claim, or after its last, if it would usually have had several."""
    years = []
    for cover in quoted.covers:
        fit, rows, rates = cover.fit, cover.adjusted.rows, cover.rates.table
        size = 1.0 if cover.plan.target == "frequency" else fit.mean_claim
        if not size or "claims" not in rows:
            return None
        place = np.searchsorted(rates["contract_key"], rows["contract_key"]).clip(
            max=rates.height - 1
        )
        frequency = fit.book_frequency or rates["prior_rate"][place] / size
        years.append(
            rows[*CONTRACT_YEAR, "claims"].with_columns(usual=rows["exposure"] * frequency)
        )
    table = pl.concat(years)
    if float(table["usual"].filter(table["claims"] == 0).sum()) < QUIET:
        return None
    with_claims = _YEAR.filter(pl.col("claims") > 0)
    is_outside = ~_YEAR.is_between(with_claims.min(), with_claims.max()).fill_null(False)
    quiet = table.filter(is_outside.over("contract_key")).group_by("contract_key")
    return quiet.agg(
        pl.sum("usual"), years=_YEAR.unique().sort().cast(pl.String).str.join(", ")
    ).filter(pl.col("usual") >= QUIET)


def _attributes(cover: QuotedCover) -> Iterator[Flag]:
    history, basis = cover.adjusted, cover.fit.legs[0].basis
    if (profiles := history.profiles) is None:
        return

    def where(is_odd: pl.Series, values: pl.Series) -> pl.DataFrame:
        if not is_odd.any():
            return pl.DataFrame()
        rows = pl.concat(f["contract_key", "profile"] for f in (history.renewals, history.rows))
        rows = rows.filter(is_odd[rows["profile"]])
        return rows.with_columns(value=values[rows["profile"]])

    def about(name: str, words: str) -> pl.Expr:
        return pl.lit(f"{name} = ") + pl.col("value") + pl.lit(f" {words}")

    prior = basis.prior
    for name in prior.settings.factors if prior else ():
        assert prior and prior.tariff
        levels = profiles[CATEGORY.format(name)].fill_null("")
        is_new = ~levels.is_in(list(prior.tariff.design.levels[name]))
        words = "is not in the experience, and gets the factor's average relativity."
        yield where(is_new, levels.replace("", EMPTY)), about(name, words)
    for name, (low, high) in prior.ranges.items() if prior else ():
        assert prior
        numbers = profiles[NUMBER.format(name)].fill_null(float("nan"))
        texts = numbers.cast(pl.String).str.strip_suffix(".0")
        is_missing = numbers.is_nan() | ((numbers <= 0) & (name in prior.settings.log))
        words = f"lies beyond the experience, {figure(low)} to {figure(high)}: its rate is extrapolated."
        yield where(~is_missing & ((numbers < low) | (numbers > high)), texts), about(name, words)
        yield (
            where(is_missing, texts),
            f"{name} is empty, or has no logarithm, and is rated as unknown.",
        )
    if basis.levels:
        tables = (found for key, found in cover.fit.parameters.items() if key.endswith("node_rate"))
        known = [node for table in tables if isinstance(table, Mapping) for node in table]
        paths = profiles.select(pl.col(map(CATEGORY.format, basis.levels)).fill_null(""))
        names = path_names(paths)
        words = "is not in the experience, and starts from the collective rate."
        yield where(~names.is_in(known) & bool(known), names), about("|".join(basis.levels), words)


def _exposure(cover: QuotedCover) -> Iterator[Flag]:
    fit, history = cover.fit, cover.history
    if not fit.exposures:
        return
    least, largest = fit.exposures
    is_time = fit.terms.in_years and largest <= FULL_YEAR
    most = (
        max(largest, 1) * FULL_YEAR
        if is_time or fit.terms.as_of
        else largest * FULL_YEAR * fit.terms.annualiser
    )
    years = contract_years(
        sorted_by(cover.given.policies[*CONTRACT_YEAR, "exposure"], CONTRACT_YEAR)
    )
    if (years["exposure"] < least).any():
        small = years.filter((pl.max("exposure") * CHANGED < least).over("contract_key"))
        yield (
            small,
            f"Its exposure lies below the experience, whose least is {figure(least)}. Check its unit.",
        )
    yield from _periods(cover)
    for rows in (years, renewing_contracts(history)):
        yield (
            rows.filter(rows["exposure"] > most),
            (
                "Its exposure is above one year, and no contract's in the book is. Without renewals it "
                "is priced for one year. Check its unit."
                if is_time
                else f"Its exposure lies beyond the experience, whose largest is {figure(largest)}. "
                "Check its unit."
            ),
        )


def _periods(cover: QuotedCover) -> Iterator[Flag]:
    """Months or quarters that add up are annualised as the book's were."""
    rows, terms = cover.given.policies, cover.fit.terms
    if "last_day" in rows and "duration" not in rows and not terms.in_years:
        span = (pl.max("last_day") - pl.min("first_day")).dt.total_days()
        spans = rows.filter(year=terms.last_year).group_by("contract_key").agg(span=span)
        yield (
            spans.filter((pl.col("span") * terms.annualiser / 365 - 1).abs() > 0.06),
            f"Its months or quarters of {terms.last_year} are not the book's, so its exposure may not be "
            "a year's. Renewals can say what is to be insured.",
        )


def _losses(cover: QuotedCover, by_year: bool) -> Iterator[Flag]:
    fit, settings, rows = cover.fit, cover.plan.config.experience, cover.given.policies
    used = fit.adjustment.years
    if not {*rows["year"].unique()} <= {*used}:
        # The window and the excluded years are meant, and the rating year is what is priced.
        is_meant = _YEAR.is_in([*used, *settings.exclude_years]) | (fit.rating_year <= _YEAR)
        is_meant |= (used[0] > _YEAR) & bool(settings.years)
        years = (
            rows.filter(~is_meant)
            .group_by("contract_key")
            .agg(_YEAR.unique().sort().cast(pl.String).str.join(", "))
        )
        yield (
            years,
            pl.format("Its experience of {} is not used: the run has none of that time.", _YEAR),
        )
        losses = rows if cover.given.claims is None else cover.given.claims.with_columns(claims=1.0)
        yield (
            losses.filter(
                fit.rating_year <= _YEAR, pl.any_horizontal(pl.col("^(claims|amount)$") != 0)
            ),
            f"Its losses from {fit.rating_year} on are not used, since that is the year priced.",
        )
    if by_year and fit.adjustment.cap:
        past = fit.adjustment.restate(cover.history).rows
        yield (
            past.filter(pl.col("amount") > fit.adjustment.cap, pl.col("claims") > 1),
            "Without its claims, the cap takes those of a year to be of equal size.",
        )


def _rates(cover: QuotedCover) -> Iterator[Flag]:
    table = cover.rates.table
    rate, prior = table["rate"], table["prior_rate"]
    yield (
        table.filter(table["observed_rate"] < 0),
        "Its losses add up to less than 0. Check their signs.",
    )
    yield (
        table.filter((rate <= 0) & (prior > 0)),
        "The model gives it a rate of 0 or less, and 0 is used.",
    )
    yield (
        table.filter(rate > OUT_OF_PROPORTION * prior),
        f"Its rate is over {OUT_OF_PROPORTION} times that of a risk like it. Check its losses and exposure.",
    )


def repeated_rows(quoted: Quoted) -> Iterator[Caution]:
    """The rules of a run about rows that may count twice."""
    for cover in quoted.covers:
        rows, fit = cover.history.rows, cover.fit
        place = [*CONTRACT_YEAR, *rows.select(pl.col("^unit_key$")).columns]
        if opens_group(rows, place).all() or ("unit_key" in rows and fit.terms.as_of):
            continue
        history, last = build_history(cover.given), fit.terms.last_year
        found = survey(last, None, cover.plan.config.priced_loss, history)
        years = Years(fit.adjustment.years, last, fit.rating_year, last)
        book = Book(cover.plan, BookHistory(InMemory(history), years, found, fit.terms))
        for rule in (identical_rows, valuations_added):
            yield from (
                Caution(rule.__name__, *said) for said in rule(book) if isinstance(said, tuple)
            )
