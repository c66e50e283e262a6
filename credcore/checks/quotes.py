"""The flags of a quote. Each is a sentence about one risk, which is shown on that risk's row."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from credcore.book.assembly import Book, experience_of
from credcore.book.covering import CONTRACT
from credcore.book.history import History
from credcore.book.policy_terms import has_terms, row_terms
from credcore.book.renewals import renewing_contracts
from credcore.book.segments import EMPTY
from credcore.book.tables import CATEGORY, NUMBER
from credcore.book.turnover import FULL_YEAR
from credcore.checks import figure
from credcore.checks.layers import are_extrapolated, outside_the_curve, too_few_claims
from credcore.checks.level import OUT_OF_PROPORTION
from credcore.checks.policy_terms import KEEP_ONE, Termed, listed_as_options
from credcore.compute.frames import number_as_text, sorted_by
from credcore.errors import of_cover
from credcore.models.nodes import path_names
from credcore.panel import CONTRACT_YEAR, contract_years
from credcore.plan import Plan
from credcore.rating.fit import CoverFit
from credcore.rating.forecast import Rates
from credcore.rating.prices import Prices, RatedCover
from credcore.shortcuts import rows_where

Flagged = Iterator[tuple[pl.DataFrame, str | pl.Expr]]  # the rows that get a flag, and its words

CHANGED = 1.5  # times the exposure with which a risk's rows end
QUIET = 5  # A risk that expects so many claims seldom has none.

_YEAR = pl.col("year")


class QuotedCover(NamedTuple):
    plan: Plan
    fit: CoverFit
    rates: Rates
    policies: pl.DataFrame  # of all years, as are the claims
    claims: pl.DataFrame | None
    history: History  # of the years before the rating year
    adjusted: History
    has_claims_file: bool


def flags_of(book: Book, prices: Prices) -> pl.DataFrame:
    """Return the contract_key and the `flags` of each risk that has any."""
    covers, has_claims_file = [], bool(book.tables.of_kind("claims"))
    (rows,) = book.tables.partitions
    for rated in prices.covers:
        source = rated.adjusted.source
        given = experience_of(rated.plan, replace(source.years, rating=10_000), book.tables, rows)
        (history,) = source.partitions
        (adjusted,) = rated.adjusted.partitions
        covers.append(
            QuotedCover(
                rated.plan, rated.fit, rated.rates, *given, history, adjusted, has_claims_file
            )
        )
    has_losses = book.has_losses
    of_risks = [*_of_risks(covers, prices.premiums.table, book), *_changed_exposure(book)]
    of_risks += _unlisted(book, prices.premiums.table)
    found: list[tuple[str | None, tuple[pl.DataFrame, str | pl.Expr]]] = [
        (None, flag) for flag in of_risks
    ]
    found += [
        (cover.plan.cover, flag)
        for cover in covers
        for rule in (_attributes, _terms, _exposure, _rates, *[_losses] * has_losses)
        for flag in rule(cover)
    ]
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


def unquotable(rated: RatedCover) -> Iterator[str]:
    """Yield each reason why a cover's terms cannot be quoted. A run asks about the same things."""
    causes = [*outside_the_curve(rated)]
    if "thin_curve" not in rated.plan.config.publish.accept:
        causes += (
            f"The cost of these terms is not known. {cause}" for cause in too_few_claims(rated)
        )
    causes = [f"{cause} To quote them, reprice with a curve in [experience]." for cause in causes]
    if rated.data.history.policy_terms.are_mapped:
        causes += (f"{said} To go on, {KEEP_ONE}." for said, _ in listed_as_options(Termed(rated)))
    yield from (of_cover(rated.plan.cover, cause) for cause in causes)


def _of_risks(covers: Sequence[QuotedCover], table: pl.DataFrame, book: Book) -> Flagged:
    seen = pl.concat(cover.adjusted.rows["contract_key"] for cover in covers)
    why = (
        "It has no year of experience that the run uses"
        if book.has_losses
        else "No loss runs were given"
    )
    yield (
        rows_where(table, ~table["contract_key"].is_in(seen.implode())),
        f"{why}, so it gets the rate of a new risk.",
    )
    yield (
        rows_where(table, ~table["in_force"]),
        (
            "It is not in force when the book's data ends, so it is priced on its last rows. To "
            "price another exposure, list it in the renewals."
        ),
    )
    if book.has_losses and not book.is_stored and (quiet := _quiet_years(covers)) is not None:
        words = "Its loss runs have no claim in {}, where a risk like it has about {}."
        words += " Check that they are complete."
        yield quiet, pl.format(words, "years", _text(pl.col("usual").round()))


def _unlisted(book: Book, table: pl.DataFrame) -> Flagged:
    if book.tables.of_kind("renewals"):
        yield (
            table.join(book.tables.stacked("renewals"), on="contract_key", how="anti"),
            "It has no row in the renewals, so it is priced on its last rows. Check its id there.",
        )


def _changed_exposure(book: Book) -> Flagged:
    """Flag a listed renewal whose exposure is far from the one that its rows end with."""
    now, before = pl.col("exposure").fill_null(0), pl.col("before")
    for name, cover in book.covers.items():
        (history,) = cover.partitions
        if history.overruled is not None:
            ending = renewing_contracts(replace(history, renewals=history.overruled)).filter(
                "in_force"
            )
            both = ending.select(*CONTRACT, before="exposure").join(
                renewing_contracts(history), on=CONTRACT, how="left"
            )
            words = "{}It is priced for an exposure of {}, and its earlier rows end with {}."
            yield (
                both.filter((now * CHANGED < before) | (now > CHANGED * before)),
                pl.format(words, pl.lit(of_cover(name, "")), _text(now), _text(before)),
            )


def _text(number: pl.Expr) -> pl.Expr:
    return number_as_text(number.round_sig_figs(3))


def _quiet_years(covers: Sequence[QuotedCover]) -> pl.DataFrame | None:
    """Return a risk's claim-free first and last years, if several claims were expected in them."""
    years = []
    for cover in covers:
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


def _attributes(cover: QuotedCover) -> Flagged:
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
        if is_new.any():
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
            f"{name} is empty, or is too low for its logarithm to exist, and is rated as unknown.",
        )
    if basis.levels:
        known = cover.fit.nodes
        paths = profiles.select(pl.col(map(CATEGORY.format, basis.levels)).fill_null(""))
        names = path_names(paths)
        words = "is not in the experience, and starts from the collective rate."
        yield where(~names.is_in(known) & bool(known), names), about("|".join(basis.levels), words)


def _terms(cover: QuotedCover) -> Flagged:
    history, layers, config = cover.adjusted, cover.fit.adjustment.layers, cover.plan.config
    rows = history.renewals
    if history.overruled is not None and "unit_key" not in rows:
        several = history.overruled.filter(pl.len().over(CONTRACT) > 1)
        added = rows.join(several, on=CONTRACT, how="anti").join(
            history.overruled, on=CONTRACT, how="semi"
        )
        yield (
            added.group_by(CONTRACT).len().filter(pl.col("len") > 1),
            pl.format(
                "Its {} rows in the renewals add up to one price. If they are options, quote each by itself.",
                "len",
            ),
        )
    if not (layers and has_terms(history)):
        return
    terms = row_terms(history, rows)
    yield (
        rows.filter(are_extrapolated(layers, terms)),
        "Its terms lie above those of the experience, so their cost is an extrapolation.",
    )
    if config.policies.deductible is None and not isinstance(config.experience.curve, dict):
        yield (
            rows.filter(terms["deductible"] > 0),
            "The book maps no deductible, so its amounts are taken to be the whole losses.",
        )


def _exposure(cover: QuotedCover) -> Flagged:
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
    years = contract_years(sorted_by(cover.policies[*CONTRACT_YEAR, "exposure"], CONTRACT_YEAR))
    if (years["exposure"] < least).any():
        small = years.filter((pl.max("exposure") * CHANGED < least).over("contract_key"))
        yield (
            small,
            f"Its exposure is below the book's smallest, which is {figure(least)}. Check its unit.",
        )
    yield from _periods(cover)
    listed = [] if history.overruled is None else [renewing_contracts(history)]
    for rows in (years, *listed):
        yield (
            rows_where(rows, rows["exposure"] > most),
            (
                "Its exposure is above one year, and no contract's in the book is. Without renewals it "
                "is priced for one year. Check its unit."
                if is_time
                else f"Its exposure is above the book's largest, which is {figure(largest)}. Check its unit."
            ),
        )


def _periods(cover: QuotedCover) -> Flagged:
    """Flag a risk whose last year has other months or quarters than the book's last year has."""
    rows, terms = cover.policies, cover.fit.terms
    if "last_day" in rows and "duration" not in rows and not terms.in_years:
        span = (pl.max("last_day") - pl.min("first_day")).dt.total_days()
        spans = rows.filter(year=terms.last_year).group_by("contract_key").agg(span=span)
        yield (
            spans.filter((pl.col("span") * terms.annualiser / 365 - 1).abs() > 0.06),
            f"Its months or quarters of {terms.last_year} are not the book's, so its exposure may not be "
            "a year's. Give what is to be insured as renewals.",
        )


def _losses(cover: QuotedCover) -> Flagged:
    fit, settings, rows = cover.fit, cover.plan.config.experience, cover.policies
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
            pl.format(
                "Its experience of {} is not used, because the run's book has no experience of that time.",
                _YEAR,
            ),
        )
        losses = rows if cover.claims is None else cover.claims.with_columns(claims=1.0)
        yield (
            losses.filter(
                fit.rating_year <= _YEAR, pl.any_horizontal(pl.col("^(claims|amount)$") != 0)
            ),
            f"Its losses from {fit.rating_year} on are not used, since that is the year priced.",
        )
    if fit.adjustment.cap and cover.plan.config.has_claim_sizes and not cover.has_claims_file:
        past = fit.adjustment.restate(cover.history).rows
        yield (
            past.filter(pl.col("amount") > fit.adjustment.cap, pl.col("claims") > 1),
            "Its single claims were not given, so the cap treats a year's claims as equal in size.",
        )


def _rates(cover: QuotedCover) -> Flagged:
    table = cover.rates.table
    rate, prior = table["rate"], table["prior_rate"]
    yield (
        rows_where(table, table["observed_rate"] < 0),
        "Its losses add up to less than 0. Check their signs.",
    )
    yield (
        rows_where(table, (rate <= 0) & (prior > 0)),
        "The model gives it a rate of 0 or less, and 0 is used.",
    )
    yield (
        rows_where(table, rate > OUT_OF_PROPORTION * prior),
        f"Its rate is over {OUT_OF_PROPORTION} times that of a risk like it. Check its losses and exposure.",
    )
