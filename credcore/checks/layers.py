"""Rules about deductibles and policy limits, the curve that prices them, and the inputs of a filed plan."""

from collections.abc import Callable, Collection, Iterator
from functools import partial

import polars as pl

from credcore.answers import Answer, as_it_is
from credcore.book.covering import CONTRACT
from credcore.book.curve import LEAST_IN_TAIL
from credcore.book.history import History, last_year_rows
from credcore.book.policy_terms import has_terms, terms_of
from credcore.book.tables import CATEGORY, NUMBER
from credcore.checks import ALL, HELD, NONE, SOME, Checklist, Findings, figure, is_beyond, times
from credcore.config import TERMS
from credcore.errors import counted, listed
from credcore.rating.layering import lacks_load
from credcore.rating.prices import RatedCover

MANY_VALUES = (
    50  # A column with more is a size, such as the sum insured, and not a choice of terms.
)
MATERIAL = 0.01  # of the losses
POOLED = 0.1  # of the claims, in rows that stand for several
FAR_OFF = 1.5  # times the losses

LAYERS = Checklist[RatedCover]()
_GIVE_A_CURVE = "give limited means as curve in [experience]"


def _gathered(rated: RatedCover, work: Callable[[History], pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(rated.data.history.partitions.map(work))


def _ids(rated: RatedCover, rows: pl.DataFrame) -> list[str]:
    """Return the ids of these rows' contracts, if they are in force."""
    table = rated.rates.table.filter("in_force").join(rows, on=CONTRACT, how="semi")
    return table["contract"].sort().to_list()


def _renewing(history: History) -> pl.DataFrame | None:
    rows = history.renewals.filter("in_force", pl.col("exposure") > 0)
    return rows.select(CONTRACT).hstack(terms_of(history, rows)) if has_terms(history) else None


def renewing_terms(rated: RatedCover) -> pl.DataFrame | None:
    frames = [own for own in rated.adjusted.partitions.map(_renewing) if own is not None]
    return pl.concat(frames) if frames else None


def _past(history: History) -> pl.DataFrame:
    return terms_of(history, history.rows).unique()


def _in_words(rows: pl.DataFrame) -> str:
    deductible, limit = rows[TERMS].row(0)
    most = f"a policy limit of {limit:,.10g}" if limit < float("inf") else "no policy limit"
    return f"a deductible of {deductible:,.10g} and {most}"


def _is_mapped(rated: RatedCover) -> bool:
    return rated.data.history.policy_terms.are_mapped


def outside_the_curve(rated: RatedCover) -> Iterator[str]:
    """Yield a sentence on the renewals whose terms the curve cannot price, if there are any."""
    layers, terms = rated.fit.adjustment.layers, renewing_terms(rated)
    if terms is None or not layers:
        return
    is_unknown, known = layers.unknown(terms[TERMS])
    if is_unknown.any():
        odd = terms.filter(is_unknown)
        first, *others = map(rated.id_of, odd["contract_key"].unique(maintain_order=True).head(4))
        also = f" The terms of {listed(others)} cannot be priced either." * bool(others)
        yield f'"{first}" cannot be priced at {_in_words(odd)}. {known}{also}'


@LAYERS
def terms_outside_curve(rated: RatedCover) -> Findings:
    for said in outside_the_curve(rated):
        yield said, HELD, Answer(action=f"correct those terms, or {_GIVE_A_CURVE} that reach them")


@LAYERS
def terms_extrapolated(rated: RatedCover) -> Findings:
    layers, terms = rated.fit.adjustment.layers, renewing_terms(rated)
    if (
        layers
        and terms is not None
        and (odd := terms.filter(layers.are_extrapolated(terms[TERMS]))).height
    ):
        ids = _ids(rated, odd)
        yield (
            f"The terms of {listed(ids, most=3)} lie above those of the experience, as with "
            f"{_in_words(odd)}. Their cost is an extrapolation of the curve.",
            rated.share_of(rated.in_force.join(odd, on=CONTRACT, how="semi")),
        )


def thin_curve_of(rated: RatedCover) -> str | None:
    """Return why the claims give no curve that can tell terms apart, or None if they do."""
    layers, settings = rated.fit.adjustment.layers, rated.data.config.experience
    if not layers or isinstance(settings.curve, dict) or (layers.curve and layers.curve.tail):
        return None
    claims = counted(layers.curve.claims if layers.curve else 0, "claim")
    return f"The experience has {claims}, and a curve needs over {LEAST_IN_TAIL} below their policy limits."


@LAYERS
def thin_curve(rated: RatedCover) -> Findings:
    """Ask for a curve if terms differ. An excess_load makes up for the part above the cap."""
    layers, renewing = rated.fit.adjustment.layers, renewing_terms(rated)
    if not (layers and _is_mapped(rated)) or renewing is None:
        return
    if layers.are_alike and pl.concat([_gathered(rated, _past), renewing[TERMS]]).n_unique() < 2:
        return
    cause, answers = (
        thin_curve_of(rated),
        [Answer(action=f"{_GIVE_A_CURVE}, or set cap and excess_load")],
    )
    claims, pooled = _gathered(rated, _pooled).sum().row(0)
    if pooled > POOLED * claims and layers.curve and layers.curve.claims:
        cause = (
            f"{pooled / claims:.0%} of the claims come in rows of several, which hide their sizes."
        )
        answers = [Answer(action=f"load each claim in a row of its own, or {_GIVE_A_CURVE}")]
    elif layers.excess_load is not None:
        answers = []
    if cause:
        yield f"What do the different terms cost? {cause}", HELD if answers else SOME, *answers


def _pooled(history: History) -> pl.DataFrame:
    claims = pl.DataFrame({"amount": []}) if history.claims is None else history.claims
    count = pl.coalesce("^count$", pl.col("amount") * 0.0 + 1)
    return claims.select(claims=count.sum(), pooled=count.filter(count > 1).sum()).cast(pl.Float64)


@LAYERS
def curve_unlike_losses(rated: RatedCover) -> Findings:
    adjustment, totals = rated.fit.adjustment, rated.adjusted.totals
    if not (adjustment.layers and adjustment.layers.cap and rated.data.survey.contracts > 1):
        return
    capped = totals["amount"] / adjustment.spread
    if capped > 0 and is_beyond(
        ratio := adjustment.layers.load * capped / (capped + adjustment.excess), FAR_OFF
    ):
        yield (
            f"With the charge for losses above the cap, the experience costs {times(ratio)} what its claims "
            f"did. They have {figure(adjustment.excess)} above the cap. A few large claims, or the lack of "
            "them, may explain that. Compare the curve with the claims in the report.",
            SOME,
        )


@LAYERS
def terms_not_rated(rated: RatedCover) -> Findings:
    for name in rated.plan.unrated:
        term = rated.data.config.term_columns[name]
        yield (
            f'[prior] does not rate on "{name}", since that is the {term}, which the curve prices.',
            NONE,
        )


@LAYERS
def size_as_terms(rated: RatedCover) -> Findings:
    for name in rated.plan.unrated:
        term = rated.data.config.term_columns[name]
        if (values := _gathered(rated, _past)[term].n_unique()) > MANY_VALUES:
            yield (
                f'Does "{name}" also measure the size of a risk? It has {values:,} values, and [prior] names '
                f"it. But as the {term} it is priced by the curve alone, which gives no more claims to a "
                "larger risk.",
                HELD,
                Answer(
                    action="name a copy of the column in [prior] instead, or take it out of [prior]"
                ),
            )


@LAYERS
def empty_terms(rated: RatedCover) -> Findings:
    """Ask about a contract that has a term in some rows, and an empty cell in others."""
    for term in TERMS:
        column = getattr(rated.data.policies, term)
        if isinstance(column, str) and (
            ids := _ids(rated, _gathered(rated, partial(_half_empty, column)))
        ):
            none = "0" if term == "deductible" else '"unlimited"'
            yield (
                f'Does an empty "{column}" mean that there is no {term}? It is read so. But other rows of '
                f"{listed(ids, most=3)} have one.",
                NONE,
                Answer(
                    action=f"fill in those cells, with {none} where there is none", contracts=ids
                ),
            )


def _half_empty(column: str, history: History) -> pl.DataFrame:
    value = terms_of(history, history.rows, NUMBER.format(column)).to_series()
    rows = history.rows.select(pl.col("^(contract_key|unit_key)$")).with_columns(value=value)
    is_mixed = pl.col("value").is_nan().any() & (pl.col("value").fill_nan(0) > 0).any()
    return rows.group_by(pl.exclude("value")).agg(is_mixed).filter("value").select(CONTRACT)


@LAYERS
def claims_above_limit(rated: RatedCover) -> Findings:
    """A net amount cannot exceed its policy limit, unless costs are paid on top of that."""
    if not (
        _is_mapped(rated) and rated.data.config.has_claim_sizes and rated.data.config.basis == "net"
    ):
        return
    claims = _gathered(rated, _claims)
    cut = (claims["unlimited"] - claims["amount"]).round(2)
    if (share := float(cut.sum()) / (float(claims["unlimited"].abs().sum()) or 1)) > 0:
        answers = [Answer(action="correct the policy limits, or basis in [claims]")] * (
            share > MATERIAL
        )
        yield (
            f"{counted(int((cut > 0).sum()), 'claim')} of {listed(_owners(claims.filter(cut > 0)), most=3)} "
            f"exceed their policy limit, although the amounts are net. They count only up to it, which "
            f"leaves out {share:.1%} of the losses.",
            HELD if answers else share,
            *answers,
        )


def _claims(history: History) -> pl.DataFrame:
    assert history.claims is not None
    own = history.claims.select(*CONTRACT, "amount", "unlimited", "is_uncertain")
    return own.join(history.contracts, on=CONTRACT, maintain_order="left")


def _owners(claims: pl.DataFrame) -> list[str]:
    return claims["contract"].unique().sort().to_list()


@LAYERS
def claim_terms_unknown(rated: RatedCover) -> Findings:
    if not (_is_mapped(rated) and rated.data.config.has_claim_sizes):
        return
    if (claims := _gathered(rated, _claims).filter("is_uncertain")).height:
        ids = _owners(claims)
        answer = Answer(action="map the unit, or the date of loss, in [claims]", contracts=ids)
        yield (
            f"{counted(claims.height, 'claim')} of {listed(ids, most=3)} could belong to rows with different "
            "deductibles. Each is given their mean.",
            NONE,
            *[answer] * (rated.data.config.basis == "ground-up"),
        )


def alternatives(columns: Collection[str], history: History) -> pl.DataFrame:
    """Return the renewals of one thing that are listed several times, and differ only in their terms."""
    rows, last = history.renewals, last_year_rows(history.rows)
    unit = rows.select(pl.col("^(contract_key|unit_key)$")).columns
    if not has_terms(history) or not (rows := rows.filter(pl.len().over(unit) > 1)).height:
        return rows.select(CONTRACT).clear()
    assert history.profiles is not None
    of_terms = {form.format(name) for name in columns for form in (CATEGORY, NUMBER)}
    others = [name for name in history.profiles.columns if " " in name and name not in of_terms]
    rows = rows.join(
        last.filter(pl.len().over(unit) > 1), on=unit, how="anti", maintain_order="left"
    )
    rows = rows.hstack(terms_of(history, rows, *TERMS, *others))
    kinds = rows.group_by(*unit, "exposure", *others).agg(kinds=pl.struct(TERMS).n_unique())
    return kinds.filter(pl.col("kinds") > 1).select(CONTRACT)


def listed_as_options(rated: RatedCover) -> Iterator[tuple[str, list[str]]]:
    """Yield a question about such renewals, and their ids, if there are any."""
    if not (_is_mapped(rated) and rated.data.history.terms.from_file):
        return
    if ids := _ids(
        rated, _gathered(rated, partial(alternatives, [*rated.data.config.term_columns]))
    ):
        yield (
            f"Are the rows of {listed(ids, most=3)} options, or separate things to insure? They differ only "
            "in their terms, and would add up to one price.",
            ids,
        )


KEEP_ONE = (
    "keep one row, and compare options with `credcore quote --deductible 1000,5000`; or map unit in "
    "[policies], to tell the things apart"
)


@LAYERS
def options_added_up(rated: RatedCover) -> Findings:
    for said, ids in listed_as_options(rated):
        yield said, NONE, Answer(action=KEEP_ONE, contracts=ids)


@LAYERS
def load_not_set(rated: RatedCover) -> Findings:
    matters = rated.data.config.prior.column or rated.fit.adjustment.excess > 0
    if (
        (cap := rated.fit.adjustment.cap)
        and matters
        and lacks_load(rated.data.history, rated.data.config.experience)
    ):
        curve = f", or {_GIVE_A_CURVE}" * rated.data.config.has_claim_sizes
        yield (
            f"What do losses above the cap of {figure(cap)} cost? There is only one risk, so no book can "
            "show it, and its own large claims must not.",
            HELD,
            Answer(
                action=f"set excess_load in [experience], as a share of the capped losses{curve}"
            ),
            as_it_is("experience", excess_load=0),
        )


@LAYERS
def credibility_not_set(rated: RatedCover) -> Findings:
    model, table = rated.plan.model, rated.rates.table
    if not (rated.data.config.prior.column and rated.data.survey.contracts == 1):
        return
    is_given = model.settings.keys() & {"credibility_constant", "between_variance"}
    if not (is_given or model.name in ("limited-fluctuation", "bayes")):
        named = 'name = "buhlmann-straub" and ' * (model.name != "buhlmann-straub")
        yield (
            "How much should the risk's own losses count against its manual rate? With one risk, the "
            "data cannot show its credibility.",
            NONE,
            Answer(
                action=f"set {named}credibility_constant in [model], the expected losses that earn a "
                "credibility of 50%",
                contracts=table["contract"].to_list(),
            ),
        )


@LAYERS
def bounds_move_total(rated: RatedCover) -> Findings:
    if (bounds := rated.fit.bounds) and bounds.shortfall and rated.data.survey.contracts > 1:
        yield (
            "No factor can keep the total within min_modifier and max_modifier. The bounds are kept, and "
            f"the pure premium is {abs(bounds.shortfall):,.2f} "
            f"{'below' if bounds.shortfall > 0 else 'above'} what the rates call for. Check the level of "
            "the prior.",
            min(abs(bounds.shortfall) / (rated.total or 1), ALL),
        )
