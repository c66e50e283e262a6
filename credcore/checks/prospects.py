"""The rules of a load that bear on a few risks, for a quote's rows in memory."""

from dataclasses import dataclass
from datetime import date
from typing import cast

import polars as pl

from credcore.book.doubts import Doubts
from credcore.book.earning import Earned
from credcore.checks import ALL, SHOWN_REJECTS, SOME, Checklist, Finding, Found, terms
from credcore.checks.claims import NEARLY_ALL, of_differences, of_restated
from credcore.checks.files import File, rejected
from credcore.checks.loads import of_unearned
from credcore.config import Config
from credcore.errors import counted, listed
from credcore.read.layout import Kind
from credcore.read.names import named
from credcore.read.placeholders import never_ids
from credcore.read.rules import LATE

PAIRS = 3  # of claims, which a risk does not have twice each by chance


@dataclass(frozen=True)
class Delivered:
    config: Config
    by_kind: dict[Kind, File]
    unread: list[str]  # the policies' header, if no losses were found
    contracts: pl.DataFrame
    doubts: Doubts
    earned: dict[str | None, Earned]
    claims: pl.DataFrame  # each with the policy_year that covers it, if one does
    versions: pl.DataFrame | None  # all claim rows, if some claim has several

    @property
    def files(self) -> dict[int, str]:
        return {load: file.name for load, file in enumerate(self.by_kind.values())}


DELIVERED = Checklist[Delivered]()


def check_delivered(given: Delivered) -> list[Finding]:
    return terms.impossible_terms(given) + terms.doubtful_terms(given) + DELIVERED.findings(given)


def _set_aside(file: File, rows: pl.DataFrame) -> Found:
    """`rows` have a line and a reason."""
    loaded = file.loaded
    total = int(loaded["rows"].sum())
    share = (rows.height + file.reading.rejects.height) / total
    if "amount" in rows and (amount := abs(float(loaded["amount"].sum()))):
        share = max(share, float(rows["amount"].abs().sum()) / amount)
    shown = (
        rows.sort("line")
        .head(SHOWN_REJECTS)
        .select("line", "reason", file=pl.lit(file.name), column_name=None, value=None)
    )
    size, mapping = f"{rows.height:,} of {counted(total, 'row')}", file.mapping
    yield from rejected(
        file.name,
        shown.to_dicts(),
        size,
        min(share, ALL),
        mapping.source.max_rejected,
        mapping.kind,
        is_stored=False,
    )


@DELIVERED
def rejected_rows(given: Delivered) -> Found:
    if found := [cover.rejects for cover in given.earned.values() if cover.rejects.height]:
        yield from _set_aside(given.by_kind["policies"], pl.concat(found, how="diagonal"))


@DELIVERED
def orphan_claims(given: Delivered) -> Found:
    if not given.claims["policy_year"].has_nulls():
        return
    reason = pl.format(
        'No policy row of "{}" covers {}{}{}. Add that row, or correct the claim.',
        "contract",
        pl.coalesce(pl.col("first_day").cast(pl.String), pl.col("year").cast(pl.String)),
        pl.when(pl.col("unit_key") != 0)
        .then(pl.lit(" for this claim's unit"))
        .otherwise(pl.lit("")),
        pl.format(' under the cover "{}"', "cover").fill_null(""),
    )
    orphans = given.claims.filter(pl.col("policy_year").is_null()).join(
        given.contracts, on="contract_key"
    )
    yield from _set_aside(given.by_kind["claims"], orphans.with_columns(reason=reason))


@DELIVERED
def claims_restated(given: Delivered) -> Found:
    if given.versions is None or not given.config.claims:
        return
    doubt, is_replaced = pl.col("doubt"), ~pl.col("stands")
    kinds = {"payments": "may be a payment", "fell": "fell", "moved": "moved"}
    (found,) = given.versions.select(
        rows=pl.len(),
        restated=is_replaced.sum(),
        amount=pl.col("amount").filter(is_replaced).sum(),
        in_several_files=0,
        example=pl.col("claim_id").filter(doubt == "moved").min(),
        **{name: (doubt == kind).sum() for name, kind in kinds.items()},
    ).to_dicts()
    yield from of_restated(found, given.config.claims)


@DELIVERED
def doubled_claims(given: Delivered) -> Found:
    rows = given.claims if given.versions is None else given.versions
    if rows.height < 2 * PAIRS or rows["amount"].has_nulls():
        return
    alike = "contract_key", "cover", "unit_key", "year", "first_day", "amount", "claim_id", "valued"
    counts = rows.group_by(alike).len()["len"]
    if len(counts) >= PAIRS and (counts % 2 == 0).sum() >= NEARLY_ALL * len(counts):
        name = given.by_kind["claims"].name
        yield (
            f"In {name}, nearly every row comes twice, and both count. "
            "If they were delivered twice, remove one copy.",
            ALL,
        )


@DELIVERED
def claims_differ(given: Delivered) -> Found:
    if "claims" not in given.by_kind or not given.earned:
        return
    stated = pl.concat(
        (
            c.rows.select("^(contract_key|year|claims|amount)$", cover=pl.lit(name, pl.String))
            for name, c in given.earned.items()
        ),
        how="diagonal",
    )
    losses = [
        name
        for name, kind in given.config.loss_sources.items()
        if kind == "claims" and name in stated
    ]
    if not losses:
        return
    cell = "contract_key", "cover", "year"
    listed_claims = given.claims.with_columns(-pl.col(losses), year="policy_year").drop_nulls(
        "year"
    )
    gaps = pl.concat(f.select(*cell, *losses) for f in (stated, listed_claims)).group_by(cell).sum()
    gaps = gaps.with_columns(
        in_count=pl.coalesce("^claims$", pl.lit(0.0)).abs() > 1e-9,
        in_amount=pl.coalesce("^amount$", pl.lit(0.0)).abs() > 0.011,
    ).filter(pl.col("in_count") | pl.col("in_amount"))
    if gaps.height:
        found = gaps.join(given.contracts, on="contract_key").sort("contract", "year")
        sums = {"counts": pl.sum("in_count"), "amounts": pl.sum("in_amount")}
        yield from of_differences(
            found.with_columns(cells=pl.len(), share=SOME, **sums).head(3).to_dicts()
        )


@DELIVERED
def unearned_exposure(given: Delivered) -> Found:
    policies = given.config.policies
    if not policies.start or policies.valuation_date or not given.earned:
        return
    # A few risks' last claim says nothing of where their data ends.
    today, first, last = date.today(), pl.col("first_day"), pl.col("last_day")
    rows = pl.concat(c.rows["exposure", "first_day", "last_day"] for c in given.earned.values())
    to_come = ((last - today).dt.total_days() / ((last - first).dt.total_days() + 1)).clip(0, 1)
    share = rows.filter(first <= today).select(
        (pl.col("exposure") * to_come).sum() / pl.sum("exposure")
    )
    yield from of_unearned(today, cast(float, share.fill_nan(0).item()))


@DELIVERED
def losses_unused(given: Delivered) -> Found:
    if columns := [*named("amount", given.unread), *named("claims", given.unread)]:
        yield (
            f"{given.by_kind['policies'].name} has {listed(columns)}, which the run does not map, so no "
            "loss counts. Give the losses in the run's own columns, or as claims.",
            ALL,
        )
    if file := given.by_kind.get("claims"):
        late = file.reading.tally.filter(file.reading.tally["reason"] == LATE)
        if rows := late["rows"].sum():
            day = given.config.policies.valuation_date
            yield (
                f"{file.name}: {counted(int(rows), 'claim')} after {day} left out, since "
                "that is the run's valuation_date.",
                SOME,
            )


@DELIVERED
def placeholder_ids(given: Delivered) -> Found:
    if len(found := never_ids(given.contracts["contract"])):
        message = f"The id {listed(found)} seems to stand for a missing one."
        yield (
            f"{message} Its rows are priced as one risk. If they are not, fill in their ids.",
            SOME,
        )
