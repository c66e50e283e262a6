"""Rules about the loads that a run priced, such as a file that is gone or has rows of the rating year."""

import polars as pl

from credcore.answers import Answer, Rows
from credcore.book.spellings import respellings
from credcore.book.tables import SourceRows, Tables
from credcore.checks import ALL, NONE, SOME, Checklist, Findings
from credcore.checks.premiums import Priced
from credcore.checks.questions import REFERRALS
from credcore.days import Day
from credcore.errors import Finding, counted, listed

SOURCES = Checklist[Priced]()


def gone_file(file: str, load_id: int, resting: str = "") -> Finding:
    """Warn that a missing file still counts. `resting` is a clause about the contracts that it prices."""
    message = (
        f"{file} is no longer among the files, and its rows still count{resting}. To withdraw them, "
        f"run `credcore ingest --retract {load_id}`."
    )
    return Finding("file_gone", message, SOME)


@SOURCES
def file_gone(priced: Priced) -> Findings:
    """Report a file that is gone. It may have been replaced, if a later one has several of its years."""
    loads = priced.tables.loads
    for n, load in (
        (n, load) for n, load in enumerate(loads) if load.load_id in priced.context.gone
    ):
        load_id, later = load.load_id, (own for own in loads[n + 1 :] if own.kind == load.kind)
        shared = max(({*load.years} & {*own.years} for own in later), key=len, default=set())
        is_whole = shared == {*load.years}
        action = (
            f"withdraw them{f' for {listed(sorted(shared))}' * (not is_whole)}, if a "
            "later file takes its place"
        )
        answers = [Answer(action=action, without=Rows(load.kind, load_id, sorted(shared)))] * (
            len(shared) > 1
        )
        keys = priced.tables.gather(_contracts_of_load, load_id).to_series()
        resting = priced.in_force.filter(pl.col("contract_key").is_in(keys.implode()))
        premium = float(resting["premium"].sum())
        clause = f": for {counted(resting.height, 'contract')} in force, with a premium of {premium:,.2f}"
        clause += f", such as {priced.examples(resting)}" * bool(resting.height)
        yield gone_file(load.file, load_id, clause).message, priced.share(premium), *answers


def _contracts_of_load(load_id: int, rows: SourceRows) -> pl.DataFrame:
    both = (table["load_id", "contract_key"] for table in (rows.policies, rows.counted_claims))
    return pl.concat(both).filter(load_id=load_id).select("contract_key").unique()


@SOURCES
def claims_after_valuation(priced: Priced) -> Findings:
    day = priced.config.policies.valuation_date
    if (
        day
        and priced.config.claims
        and not priced.config.policies.start
        and (late := priced.tables.gather(_claims_after, day).sum().item())
    ):
        yield (
            f"The claims files have {counted(late, 'claim')} after valuation_date, which count against "
            "exposure that ends on that day. Move the date, or leave those claims out.",
            SOME,
        )


def _claims_after(day: Day, rows: SourceRows) -> pl.DataFrame:
    return rows.claims.select(((pl.col("first_day") > day) & pl.col("is_claim")).sum())


@SOURCES
def renewals_of_another_year(priced: Priced) -> Findings:
    history, files = priced.covers[0].data.history, priced.tables.of_kind("renewals")
    years, rating = {year for load in files for year in load.years} - {0}, history.years.rating
    if history.terms.year_to_renew and (others := sorted(years - {rating})):
        is_wrong = rating not in years and rating > history.years.newest
        is_past, ahead = max(others) < rating, f"price {min(others)} with --year"
        yield (
            f"Are the renewals those of {rating}? They have rows for {listed(others)}, which price "
            f"the contracts that have none for {rating}.",
            SOME if rating in years else ALL,
            *[
                Answer({"renewals": None}, action="correct them, or remove [renewals]")
                if is_past
                else Answer(action=ahead)
            ]
            * is_wrong,
        )
    elif files and rating not in years and rating < history.years.newest:
        yield (
            f"{rating} is a past year, but it is priced for the contracts of today's renewals file.",
            SOME,
        )


@SOURCES
def respelt_levels(priced: Priced) -> Findings:
    attributes = {name for cover in priced.covers for name in cover.plan.categories}
    for name, odd in respellings(priced.tables, sorted(attributes), {}).items():
        yield (
            f"These are one level of {name}: {listed(f'{one} and {other}' for one, other in odd.items())}.",
            NONE,
        )


@SOURCES
def rejected_rows(priced: Priced) -> Findings:
    """Weigh each rejected row by its share of its contract's premium, as its loss may not be known."""
    for kind in ("policies", "claims"):
        if not (loads := [load.load_id for load in priced.tables.of_kind(kind)]):
            continue
        shares = priced.tables.gather(_rejected_shares, kind, loads)
        own = priced.in_force.join(shares, on="contract_key") if shares.height else shares
        lost = own.with_columns(lost=pl.col("share") * pl.coalesce("^premium$", 0.0))
        share = priced.share(float(lost["lost"].sum()))
        if share > getattr(priced.config, kind).max_rejected:
            yield (
                f"The rows of [{kind}] that were rejected stand for {share:.1%} of the premium, mostly "
                f"that of {priced.examples(lost.sort('lost', descending=True))}. See the view rejected_rows.",
                share,
                Answer(action="correct them, or raise max_rejected"),
            )


def _rejected_shares(kind: str, loads: list[int], rows: SourceRows) -> pl.DataFrame:
    """Return the share of each contract's rows that were rejected, where any were."""
    lost = (
        rows.unreadable.filter(pl.col("load_id").is_in(loads)).group_by("contract_key").len("lost")
    )
    kept = getattr(rows, kind)["contract_key"] if lost.height else lost["contract_key"]
    kept = kept.filter(kept.is_in(lost["contract_key"].implode())).value_counts()
    total = pl.col("lost") + pl.col("count").fill_null(0)
    return lost.join(kept, on="contract_key", how="left").select(
        "contract_key", share=pl.col("lost") / total
    )


def with_rejected_rows(tables: Tables) -> pl.DataFrame:
    """Return a referral for each contract whose price lacks a row that was rejected."""
    return (
        tables.gather(_rejected_of_contracts, tables.files)
        .unique(maintain_order=True)
        .cast(REFERRALS)
    )


def _rejected_of_contracts(files: dict[int, str], rows: SourceRows) -> pl.DataFrame:
    unplaced = rows.claims.filter("is_claim", pl.col("policy_year").is_null())
    by_code = {"rejected_rows": rows.unreadable, "orphan_claims": unplaced}
    own = pl.concat(
        t.select("contract_key", "load_id", "line").with_columns(code=pl.lit(c))
        for c, t in by_code.items()
    )
    if own.is_empty():
        return REFERRALS.to_frame()
    words = "{}, line {} was rejected, so the price leaves it out."
    file = pl.col("load_id").replace_strict(files)
    return own.join(rows.contracts, on="contract_key").select(
        "contract", "code", message=pl.format(words, file, "line")
    )
