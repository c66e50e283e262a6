"""Rules about the deductibles and policy limits that the files give, and about the claims under them."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import polars as pl

from credcore.answers import Answer, setting
from credcore.book.covering import CONTRACT
from credcore.book.history import History, last_year_rows
from credcore.book.policy_terms import row_terms
from credcore.book.tables import CATEGORY, NUMBER
from credcore.checks import ALL, HELD, NONE, Checklist, Findings, figure, is_beyond, times
from credcore.checks.layers import in_words
from credcore.config import TERMS, Config
from credcore.errors import counted, listed
from credcore.rating.prices import RatedCover

# A column with more values than this is a size, such as the sum insured, and not a choice of terms.
MANY_VALUES = 50
MATERIAL = 0.01  # of the losses
SEVERAL, MANY = 3, 20  # claims, and different sizes
TINY = 1e-3  # of the median claim
JUMP, COLLAPSE = 4, 20  # times the cost at the expiring terms: of the book, and of one contract
SLIVER = 0.1  # of the ground-up losses
_CORRECT_THEM = "correct their unit, or their columns"
KEEP_ONE = (
    "keep one row, and compare options with `credcore quote --deductible 1000,5000`; or map unit in "
    "[policies], to tell the things apart"
)
_DEDUCTIBLE, _LIMIT = map(pl.col, TERMS)


@dataclass(frozen=True)
class Termed:
    """A rated cover whose config maps a deductible or a policy limit."""

    rated: RatedCover

    @property
    def config(self) -> Config:
        return self.rated.data.config

    def gathered(self, work: Callable[[History], pl.DataFrame]) -> pl.DataFrame:
        return pl.concat(self.rated.data.history.partitions.map(work))

    def ids(self, rows: pl.DataFrame) -> list[str]:
        """Return the ids of these rows' contracts, if they are in force."""
        table = self.rated.rates.table.filter("in_force").join(rows, on=CONTRACT, how="semi")
        return table["contract"].sort().to_list()

    @cached_property
    def past(self) -> pl.DataFrame:
        """The distinct terms of the experience."""
        return self.gathered(_past).unique().sort(TERMS)

    @cached_property
    def claims(self) -> pl.DataFrame | None:
        return self.gathered(_claims) if self.config.has_claim_sizes else None


def _past(history: History) -> pl.DataFrame:
    return row_terms(history, history.rows).unique()


def _claims(history: History) -> pl.DataFrame:
    assert history.claims is not None
    claims = history.claims.select(*CONTRACT, *TERMS, "amount", "unlimited", "is_uncertain")
    return claims.join(history.contracts, on=CONTRACT, maintain_order="left")


def _owners(claims: pl.DataFrame) -> list[str]:
    return claims["contract"].unique().sort().to_list()


POLICY_TERMS = Checklist[Termed]()


@POLICY_TERMS
def terms_not_rated(termed: Termed) -> Findings:
    for name in termed.rated.plan.unrated:
        term = termed.config.term_columns[name]
        yield (
            f'[prior] does not rate on "{name}", since that is the {term}, which the curve prices.',
            NONE,
        )


@POLICY_TERMS
def size_as_terms(termed: Termed) -> Findings:
    for name in termed.rated.plan.unrated:
        term = termed.config.term_columns[name]
        if (values := termed.past[term].n_unique()) > MANY_VALUES:
            yield (
                f'Does "{name}" also measure the size of a risk? It has {values:,} values, and [prior] names '
                f"it. But as the {term} it is priced by the curve alone, which gives no more claims to a "
                "larger risk.",
                HELD,
                Answer(
                    action="name a copy of the column in [prior] instead, or take it out of [prior]"
                ),
            )


@POLICY_TERMS
def empty_terms(termed: Termed) -> Findings:
    """Ask about a contract that has a term in some rows, and an empty cell in others."""
    for term in TERMS:
        column = getattr(termed.config.policies, term)
        if isinstance(column, str) and (
            ids := termed.ids(termed.gathered(partial(_half_empty, term, column)))
        ):
            none = "0" if term == "deductible" else '"unlimited"'
            yield (
                f'Does an empty "{column}" mean that there is no {term}? The run assumes so, but other '
                f"rows of {listed(ids, most=3)} have one.",
                NONE,
                Answer(
                    action=f"fill in those cells, with {none} where there is none", contracts=ids
                ),
            )


def _half_empty(term: str, column: str, history: History) -> pl.DataFrame:
    cell, value = row_terms(history, history.rows, NUMBER.format(column), term)
    rows = history.rows.select(pl.col("^(contract_key|unit_key)$"))
    flags = rows.with_columns(is_empty=cell.is_nan(), has_one=value.is_finite() & (value > 0))
    return (
        flags.group_by(rows.columns)
        .agg(pl.all().any())
        .filter("is_empty", "has_one")
        .select(CONTRACT)
    )


@POLICY_TERMS
def doubtful_terms(termed: Termed) -> Findings:
    """Ask about terms that seem to be shares, or in another unit, or in each other's column."""
    yield from _unlike_the_expiring(termed)
    yield from _unlike_the_claims(termed)


def _unlike_the_expiring(termed: Termed) -> Findings:
    """Ask if the new terms change the cost far too much, for the whole book or for some contracts."""
    rated = termed.rated
    moved = (
        rated.rates.table.filter("in_force")
        .select(*CONTRACT, "on_terms")
        .join(rated.in_force, on=CONTRACT)
        .with_columns(expiring=pl.col("pure") / pl.col("on_terms"))
    )
    change = rated.total / (float(moved["expiring"].sum()) or 1)
    if rated.total and is_beyond(change, JUMP):
        yield (
            f"Are the renewals' terms right? They cost {times(change)} the expiring ones.",
            HELD,
            Answer(action=_CORRECT_THEM),
        )
    elif ids := termed.ids(moved.filter(~pl.col("on_terms").is_between(1 / COLLAPSE, COLLAPSE))):
        collapsed = moved.filter(pl.col("on_terms") < 1 / COLLAPSE)
        yield (
            f"Are the new terms of {listed(ids, most=3)} right? They multiply or divide the price by more "
            f"than {COLLAPSE}.",
            min(float(collapsed["expiring"].sum()) / (rated.total or 1), ALL),
            Answer(action=_CORRECT_THEM, contracts=ids),
        )


def _unlike_the_claims(termed: Termed) -> Findings:
    """Ask if a deductible is tiny beside the claims, or if the policy limits cut away nearly all of them."""
    if (
        termed.claims is None
        or (claims := termed.claims.filter(pl.col("unlimited") > 0)).is_empty()
    ):
        return
    typical = float(np.median(claims["unlimited"].to_numpy()))
    tiny = termed.past.filter(_DEDUCTIBLE > 0, min(TINY * typical, 50) > _DEDUCTIBLE)
    paid = float(claims["amount"].sum()) / float(claims["unlimited"].sum())
    are_most_cut = (claims["amount"] < claims["unlimited"]).sum() > claims.height / 2
    if tiny.height:
        yield (
            f"Is {tiny['deductible'][0]:g} a deductible in money? The median claim is {figure(typical)}.",
            HELD,
            Answer(action="write each deductible as an amount, in the unit of the claims"),
        )
    elif paid < SLIVER and are_most_cut:
        yield (
            f"Is {in_words(termed.past)} right? The policy limits leave {paid:.1%} of the losses.",
            HELD,
            Answer(action=_CORRECT_THEM),
        )


@POLICY_TERMS
def doubtful_basis(termed: Termed) -> Findings:
    """Ask if the claims contradict the stated basis, or show a policy limit that includes the deductible."""
    if (claims := termed.claims) is None or not (
        claims := claims.filter(_DEDUCTIBLE > 0, ~pl.col("is_uncertain"))
    ).height:
        return
    is_net, paid = termed.config.basis == "net", pl.col("unlimited")
    other = setting("claims", basis="ground-up" if is_net else "net")
    gap = (paid - _LIMIT + _DEDUCTIBLE).round(2)
    piled, is_varied = claims.filter(gap == 0).height, claims["unlimited"].n_unique() >= MANY
    just_above = claims.filter(paid.is_between(_DEDUCTIBLE, 2 * _DEDUCTIBLE)).n_unique("unlimited")
    if piled >= SEVERAL and is_varied and claims.filter(gap > 0).is_empty():
        subtract = Answer(
            action="take the deductible off each policy limit, if the limit includes it"
        )
        at = "their policy limit" + " less their deductible" * is_net
        yield (
            f"Why do {piled:,} claims stop at {at}? None is larger.",
            HELD,
            subtract,
            *[other] * (not is_net),
        )
    elif is_net and just_above >= MANY and claims.filter(paid < _DEDUCTIBLE).is_empty():
        yield (
            "Are the amounts net? Many lie just above their deductible, and none below it.",
            ALL,
            other,
        )


@POLICY_TERMS
def claims_above_limit(termed: Termed) -> Findings:
    """A net amount cannot exceed its policy limit, unless costs are paid on top of that."""
    if (claims := termed.claims) is None or termed.config.basis != "net":
        return
    cut = (claims["unlimited"] - claims["amount"]).round(2)
    if (share := float(cut.sum()) / (float(claims["unlimited"].abs().sum()) or 1)) > 0:
        answers = [Answer(action="correct the policy limits, or basis in [claims]")] * (
            share > MATERIAL
        )
        over = claims.filter(cut > 0)
        yield (
            f"The amounts are net, but the policy limit is exceeded by {counted(over.height, 'claim')} of "
            f"{listed(_owners(over), most=3)}. They count only up to it, which leaves out {share:.1%} of the "
            "losses.",
            HELD if answers else share,
            *answers,
        )


@POLICY_TERMS
def claim_terms_unknown(termed: Termed) -> Findings:
    if termed.claims is not None and (claims := termed.claims.filter("is_uncertain")).height:
        ids = _owners(claims)
        answer = Answer(action="map the unit, or the date of loss, in [claims]", contracts=ids)
        yield (
            f"{counted(claims.height, 'claim')} of {listed(ids, most=3)} could belong to rows with different "
            "terms. Each gets their mean deductible and highest policy limit, and stays out of the curve.",
            NONE,
            *[answer] * (termed.config.basis != "net"),
        )


def _alternatives(by_terms: Collection[str], history: History) -> pl.DataFrame:
    """Return the renewals of one thing that are listed several times, and differ only in their terms."""
    rows, last = history.renewals, last_year_rows(history.rows)
    unit = rows.select(pl.col("^(contract_key|unit_key)$")).columns
    assert history.profiles is not None
    forms = CATEGORY, NUMBER
    attributes = history.profiles.select(pl.col(f"^{form.format('.*')}$") for form in forms).columns
    others = sorted({*attributes} - {form.format(name) for name in by_terms for form in forms})
    rows = rows.filter(pl.len().over(unit) > 1)
    rows = rows.join(
        last.filter(pl.len().over(unit) > 1), on=unit, how="anti", maintain_order="left"
    )
    rows = rows.hstack(row_terms(history, rows, *TERMS, *others))
    kinds = rows.group_by(*unit, "exposure", *others).agg(kinds=pl.struct(TERMS).n_unique())
    return kinds.filter(pl.col("kinds") > 1).select(CONTRACT)


def listed_as_options(termed: Termed) -> Iterator[tuple[str, list[str]]]:
    """Yield a question about such renewals, and their ids, if there are any."""
    config = termed.config
    by_terms = [
        *config.term_columns,
        *filter(None, [config.prior.column, config.premium.current_rate]),
    ]
    if termed.rated.data.history.terms.from_file and (
        ids := termed.ids(termed.gathered(partial(_alternatives, by_terms)))
    ):
        yield (
            f"Are the rows of {listed(ids, most=3)} options, or separate things to insure? They differ only "
            "in their terms, and would add up to one price.",
            ids,
        )


@POLICY_TERMS
def options_added_up(termed: Termed) -> Findings:
    for said, ids in listed_as_options(termed):
        yield said, NONE, Answer(action=KEEP_ONE, contracts=ids)
