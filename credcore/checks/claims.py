"""Rules about the rows of all claims files together."""

import polars as pl

from credcore import days
from credcore.answers import Answer, as_it_is, setting
from credcore.book.claims import LISTING, unlisted
from credcore.book.tables import SourceRows, ranked_by
from credcore.checks import ALL, LITTLE, SOME, Checklist, Findings, Refusal, describe_reject
from credcore.checks.files import too_many
from credcore.checks.loaded import Loaded
from credcore.config import Claims
from credcore.errors import counted, listed
from credcore.read.names import is_incurred

MOST = 0.5
# A listing seems complete if it has this share of the earlier claims, or lacks fewer than so many.
COMPLETE, FEW = 0.9, 5

CLAIM_ROWS = Checklist[Loaded]()  # These rules need all claims in one place, and no policy row.
CLAIMS_AND_POLICIES = Checklist[Loaded]()


def _settings(loaded: Loaded) -> Claims:
    assert loaded.config.claims
    return loaded.config.claims


@CLAIM_ROWS
def claims_restated(loaded: Loaded) -> Findings:
    rows, settings = loaded.claim_rows, _settings(loaded)
    if not rows["mark"].count():
        return
    marks, replaced = dict(rows["mark"].value_counts().rows()), rows.filter(~pl.col("is_current"))
    if (moved := marks.get("moved", 0)) > max(2, settings.max_rejected * rows.height):
        example = rows.filter(mark="moved")["claim_id"].sort()[0]
        yield Refusal(
            f"{moved:,} of {counted(rows.height, 'claim')} share their id with a claim of another "
            f'contract, such as "{example}", which would replace them. The column id in [claims] must '
            "name one claim of the whole book. Map another column, or none."
        )
    # Valuations are meant to replace each other, and mostly rise.
    mostly_fall = marks.get("fell", 0) > MOST * replaced.height and not any(
        map(is_incurred, settings.amounts)
    )
    if settings.payments is None and ("may be a payment" in marks or mostly_fall):
        worth = f" ({replaced['amount'].sum():,.2f} in all)" * bool(replaced["amount"].count())
        valued = [setting("claims", valued=c) for c in [loaded.unmapped("claims", "valued")] if c]
        yield (
            "Are the rows of a claim payments, which add up? Later rows of the same id replace "
            f"{counted(replaced.height, 'claim row')}{worth}.",
            replaced.height / rows.height,
            *(
                valued
                or [
                    setting(
                        "claims", payments=True, **({"valued": None} if settings.valued else {})
                    )
                ]
            ),
            as_it_is("claims", payments=False),
        )


@CLAIM_ROWS
def claims_unlisted(loaded: Loaded) -> Findings:
    """Ask about claims that the newest listing lacks. If it lacks many, it lists only the open ones."""
    rows, settings = loaded.claim_rows, _settings(loaded)
    has_listings = settings.valued or (
        len(loaded.tables.of_kind("claims")) > 1 and not settings.payments
    )
    if (
        loaded.is_quote
        or not (settings.id and has_listings)
        or settings.complete_listing is not None
    ):
        return
    rows = ranked_by(loaded.tables.precedence, rows)
    absent = (
        unlisted(rows).filter("is_claim").sort(pl.col("amount").abs(), "claim_id", descending=True)
    )
    earlier = (
        absent.height + rows.filter(LISTING.n_unique().over("claim_id") > 1)["claim_id"].n_unique()
    )
    if absent.height and (renumbered := _renumbered(rows)).height:
        yield (
            f"Were claims given new ids? {counted(renumbered.height, 'claim')}, such as "
            f"{listed(renumbered['claim_id'].sort().head(3))}, leave the listings just as new ones with "
            "the same contract and date of loss appear. Both count.",
            renumbered.height / earlier,
            setting("claims", complete_listing=True),
            Answer(action="give each claim one id in all listings"),
        )
    elif 0 < absent.height <= max((1 - COMPLETE) * earlier, min(FEW - 1, MOST * earlier)):
        yield (
            f"Were the claims that the newest listing lacks withdrawn? It lacks {absent.height:,} of "
            f"{earlier:,}, such as {listed(absent['claim_id'].head(3))}. They count at their last valuation.",
            absent.height / earlier,
            setting("claims", complete_listing=True),
            as_it_is("claims", complete_listing=False),
        )


def _renumbered(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the claims that seem to go on under a new id.

    Such a claim is dropped by the very listing that first has a twin of it: a claim with the same contract
    and date of loss. Twins also occur by chance, so most of the claims that the listing drops must have one.
    """
    place = "contract_key", "cover", "first_day"
    rows = rows.drop_nulls(["claim_id", "first_day"]).with_columns(number=LISTING.rank("dense"))
    claims = rows.group_by("claim_id", *place).agg(first=pl.min("number"), last=pl.max("number"))
    twins = claims.join(claims.select(*place, "first").unique(), on=place, nulls_equal=True).filter(
        pl.col("first_right") > pl.col("first")
    )
    is_replaced = pl.col("first_right") == pl.col("last") + 1
    replaced = twins.filter(is_replaced).unique("claim_id")
    # Chance gives a twin to claims that stay listed, too.
    staying = twins.filter(pl.col("first_right") <= pl.col("last"))["first_right"].value_counts()
    found = []
    for (last,), own in replaced.group_by("last"):
        dropped = claims.filter(last=last).height
        kept = claims.filter(pl.col("first") <= last, pl.col("last") > last).height
        by_chance = staying.filter(first_right=last + 1)["count"].sum() / (kept or 1)
        found += [own] * (own.height >= max(FEW, dropped * max(MOST, 2 * by_chance)))
    return pl.concat([replaced.clear(), *found])


@CLAIM_ROWS
def orphan_claims(loaded: Loaded) -> Findings:
    limit = _settings(loaded).max_rejected
    for load in loaded.with_rejects("claims"):
        orphans, unreadable = loaded.rejects(load)
        given = pl.concat(
            [loaded.claims.filter(load_id=load.load_id)["amount"], unreadable["amount"]]
        )
        lost = pl.concat([orphans["amount"], unreadable["amount"]])
        of_amount = float(lost.abs().sum()) / (float(given.abs().sum()) or 1)
        share = max(len(lost) / len(given), of_amount)
        if share > limit:
            size = (
                f"{len(lost):,} of {counted(len(given), 'claim')} ({of_amount:.2%} of the amount)"
            )
            refusal, policies = (
                too_many(loaded.first_rejects(load), size, limit, "claims"),
                loaded.config.policies,
            )
            if load.year_form == "dates" and not (policies.start or policies.year_starts):
                refusal.verdict += (
                    " If policy years do not begin in January, set year_starts in [policies]."
                )
            yield refusal
        worth = f", {orphans['amount'].sum():,.2f} in all," * bool(orphans["amount"].count())
        first = orphans.sort("line").row(0, named=True) | {"file": load.file}
        where = (
            f"The first: {describe_reject(first)}"
            if loaded.is_quote
            else "See the view rejected_rows."
        )
        yield (
            f"{load.file}: the prices leave out {counted(orphans.height, 'claim')}{worth} that no policy "
            f"row covers. {where}",
            of_amount or share,
        )


@CLAIMS_AND_POLICIES
def claims_differ(loaded: Loaded) -> Findings:
    config = loaded.config
    is_in_both = {
        "claims": config.maps("claims"),
        "amount": config.maps("amount") or config.maps("ratio"),
    }
    losses = [
        name for name, kind in config.loss_sources.items() if kind == "claims" and is_in_both[name]
    ]
    if not losses or (gaps := loaded.tables.gather(_differences, losses)).is_empty():
        return
    examples = listed(
        f"{contract} in {year}"
        for contract, year in gaps["contract", "year"].sort(pl.all()).head(3).rows()
    )
    # The two may well be of different days, which shows mostly in the last year.
    sizes = loaded.claim_totals.select(pl.col(losses).sum().clip(lower_bound=1e-9)).row(0)
    of_all, of_earlier = (
        max(abs(float(some[name].sum())) / size for name, size in zip(losses, sizes, strict=True))
        for some in (gaps, gaps.filter(pl.col("year") < max(loaded.exposure)))
    )
    yield (
        f"The claims files and the policy file differ on {counted(gaps.height, 'contract-year')} "
        f"({gaps['in_count'].sum():,} in count, {gaps['in_amount'].sum():,} in amount), such as "
        f"{examples}. The claims files are used.",
        min(of_all, ALL),
        *[Answer(action="correct one of them, or map no losses in [policies]")]
        * (of_all > SOME or of_earlier > LITTLE),
    )


def _differences(losses: list[str], rows: SourceRows) -> pl.DataFrame:
    """Return the contract-years whose losses in the policy file are not those of the claims files."""
    cell = "contract_key", pl.col("cover").cast(pl.String), "year"
    figures = [
        (pl.col(n).cast(pl.Float64) if n in losses else pl.lit(None, pl.Float64)).alias(n)
        for n in ("claims", "amount")
    ]
    stated = rows.policies.select(*cell, *figures)
    covers = stated.group_by("cover").agg(
        has_count=pl.count("claims") > 0, has_amount=pl.count("amount") > 0
    )
    listed_claims = rows.counted_claims.with_columns(year="policy_year").drop_nulls("year")
    both = (
        stated.filter(pl.any_horizontal(pl.col(losses) != 0)),
        listed_claims.select(*cell, *(-f for f in figures)),
    )
    gaps = (
        pl.concat(both)
        .group_by("contract_key", "cover", "year")
        .agg(pl.sum("claims", "amount"), size=pl.col("amount").abs().max())
    )
    gaps = gaps.join(covers, on="cover", nulls_equal=True).with_columns(
        in_count=pl.col("has_count") & (pl.col("claims").abs() > 1e-9),
        in_amount=pl.col("has_amount")
        & (pl.col("amount").abs() > 0.011 + 1e-9 * pl.col("size").fill_null(0)),
    )
    return gaps.filter(pl.col("in_count") | pl.col("in_amount")).join(
        rows.contracts, on="contract_key"
    )


@CLAIMS_AND_POLICIES
def year_start_unknown(loaded: Loaded) -> Findings:
    """Warn if claims have dates, but neither dates of cover nor year_starts gives their policy year."""
    if loaded.is_quote or loaded.config.policies.start or loaded.config.policies.year_starts:
        return
    of_policies, of_claims = (
        {load.year_form for load in loaded.tables.of_kind(k)} for k in ("policies", "claims")
    )
    if "dates" in of_claims and ("split" in of_policies or loaded.marks.rows["starts_midyear"]):
        yield (
            "On which day does a policy year begin? It seems not to be 1 January, and yet dated "
            "claims go by calendar year. 1 July is only an example.",
            SOME,
            setting("policies", year_starts="07-01"),
            as_it_is("policies", year_starts=days.JANUARY),
        )
