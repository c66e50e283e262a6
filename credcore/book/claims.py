"""The claims: which of their rows count, and which policy row covers each."""

import numpy as np
import polars as pl

from credcore.book.covering import CONTRACT, UNIT, covering, packed_years
from credcore.config import Claims

FELL = 0.9  # A valuation below this share of an earlier one is marked.
LONGEST_LAG = 1_900  # A valuation above this is a year or a day, and so dates a listing.
ROW = ("load_id", "line")

# The order of a row's listing: its valuation date or, without one, the rank of its file.
LISTING = pl.coalesce("valued", LONGEST_LAG + 1 + pl.col("precedence"))
WITHDRAWN = "withdrawn"  # This marks the last row of a claim that a complete listing has dropped.
IS_PLACED = pl.col("is_claim") | pl.col("mark").eq_missing(WITHDRAWN)
_HAS_ID = pl.col("claim_id").is_not_null()


def claim_versions(rows: pl.DataFrame, settings: Claims) -> pl.DataFrame | None:
    """Return what becomes of the rows that do not simply count as one claim each, if there are any."""
    if rows.is_empty() and not settings.complete_listing:
        return None
    is_single = pl.all_horizontal(
        ~pl.col("claim_id").is_duplicated(), pl.col("reserve", "recoveries").is_null()
    )
    several = rows.filter(~(_HAS_ID & is_single))
    found = _versions(several, bool(settings.payments)) if several.height else None
    if not settings.complete_listing:
        return found
    dropped = unlisted(rows).select(*ROW, is_dropped=True)
    if found is None:
        found = dropped.select(*ROW, is_claim=True, is_current=True, mark=pl.lit(None, pl.String))
    is_dropped, is_claim = pl.col("is_dropped").fill_null(False), pl.col("is_claim").fill_null(True)
    found = found.join(dropped, on=ROW, how="full", coalesce=True).with_columns(
        is_current=pl.col("is_current").fill_null(True) & ~is_dropped,
        is_claim=is_claim & ~is_dropped,
        mark=pl.when(~is_dropped).then("mark").when(is_claim).then(pl.lit(WITHDRAWN)),
    )
    return found.drop("is_dropped")


def unlisted(rows: pl.DataFrame) -> pl.DataFrame:
    """Return the rows of the claims that the newest listing lacks, although it reaches back to their year."""
    valued, listing = LISTING, LISTING.max().over("cover")
    is_absent = valued.max().over("claim_id", "cover") < listing
    oldest = pl.col("year").filter(valued == valued.max()).min().over("cover")
    return rows.filter(_HAS_ID, is_absent, pl.col("year") >= oldest, valued > LONGEST_LAG)


def _versions(rows: pl.DataFrame, payments: bool) -> pl.DataFrame:
    """Decide which rows of a claim replace each other, and which add up.

    A claim is known by its id, or else by its contract, cover, unit and date. The rows of its latest
    valuation are current (`is_current`). Unless they add up, only the last row of the last file is.
    One current row represents the claim (`is_claim`), and has the `total` of its payments. A row that
    the checks should look at gets a `mark`. The rows of a claim share a number, `claim`. In a ledger with
    reserves or recoveries, `movement` is what each row adds to its claim.
    """
    adds_up, valued = ~_HAS_ID | payments, pl.col("valued")
    claim = pl.struct(
        "claim_id",
        pl.when(adds_up).then("contract_key"),
        pl.when(adds_up | valued.is_not_null()).then("cover"),
        *(pl.when(~_HAS_ID).then(name) for name in ("unit_key", "year", "first_day")),
    )
    version = pl.struct(valued.fill_null(float("-inf")), pl.col("precedence") * ~adds_up)
    rank, is_current = pl.col("rank"), pl.col("is_current")
    is_last = pl.struct("claim", "cover", "rank").is_last_distinct()
    ranked = (
        rows.lazy()
        .drop("claim", "movement", "is_current", "is_claim", "total", "mark")
        .sort("precedence", "line")
        .with_columns(claim=claim.rank("dense").cast(pl.Int32), rank=version.rank("dense"))
        .with_columns(is_current=(rank == rank.max().over("claim")) & (adds_up | is_last))
    )
    current = (
        ranked.filter(is_current)
        .sort("year", "first_day", "precedence", "line", nulls_last=True)
        .group_by("claim")
        .agg(
            pl.first("load_id", "line").name.prefix("first_"),
            amounts=pl.col("amount").drop_nulls().sort(),
            owner=pl.min("contract_key"),
            latest=valued.max(),
            recovered=pl.col("recoveries").drop_nulls().sort(),
        )
    )
    # A sorted list adds up to the same total on any number of threads.
    paid = pl.when(pl.col("amounts").list.len() > 0).then(pl.col("amounts").list.sum())
    total = paid - pl.col("recovered").list.sum().abs()
    movement = pl.lit(None, pl.Float64)
    if rows["reserve"].count() or rows["recoveries"].count():
        balances = _balances(ranked.filter(is_current).collect()).lazy()
        last = balances.group_by("claim").agg(pl.last("balance"))
        current = current.join(last, on="claim", how="left")
        ranked = ranked.join(balances.select(*ROW, "change"), on=ROW, how="left")
        total += pl.col("balance").fill_null(0)
        recovery = pl.col("recoveries") * pl.col("recovery_sign")
        movement = pl.sum_horizontal("amount", "change", -recovery)
    current = current.with_columns(total=total, recovery_sign=pl.col("recovered").list.sum().sign())
    is_first = (pl.col("load_id") == pl.col("first_load_id")) & (
        pl.col("line") == pl.col("first_line")
    )
    is_beside = valued.eq_missing(pl.col("latest")) & (pl.col("load_id") == pl.col("first_load_id"))
    mark = (
        pl.when(is_current)
        .then(None)
        .when(pl.col("contract_key") != pl.col("owner"))
        .then(pl.lit("moved"))
        .when(is_beside, pl.col("amount") != pl.col("total"))
        .then(pl.lit("may be a payment"))
        .when(_HAS_ID, pl.col("total") < FELL * pl.col("amount"))
        .then(pl.lit("fell"))
    )
    is_payment = _HAS_ID & payments
    return (
        ranked.join(current.drop("amounts", "recovered"), on="claim")
        .select(
            "load_id",
            "line",
            "claim",
            is_current,
            movement=movement,
            is_claim=is_current & (~is_payment | is_first),
            total=pl.when(is_payment).then("total"),
            mark=mark,
        )
        .collect()
    )


def _balances(rows: pl.DataFrame) -> pl.DataFrame:
    """Sort a ledger's rows by time, and give each the `balance` of the reserve after it, and its `change`.

    The rows must be in the order of the files. An empty reserve means 0, unless the ledger writes its zeros.
    Then it means no change. The rows of one valuation are parts of a claim, so their reserves add up.
    """
    rows = rows.drop_nulls("reserve") if (rows["reserve"] == 0).any() else rows
    reserve = pl.col("reserve").fill_null(0)
    # The file lists the newest movements first if the dates fall or, without any, if claims reopen.
    time = (
        pl.col("paid_on").to_physical() if rows["paid_on"].count() else (reserve == 0).cast(pl.Int8)
    )
    rows = (
        rows.reverse() if rows.select(time.diff().over("claim").sign().sum()).item() < 0 else rows
    )
    balance = pl.when(pl.count("valued") > 0).then(reserve.cum_sum()).otherwise(reserve)
    rows = rows.sort("paid_on", maintain_order=True).with_columns(balance=balance.over("claim"))
    change = pl.col("balance") - pl.col("balance").shift(fill_value=0).over("claim")
    return rows.select(*ROW, "claim", "balance", change=change)


def _with_years(rows: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Give a claim without a year, which has 0, that of its contract's rows if they all have one."""
    if (claims["year"] != 0).all():
        return claims
    years = rows.group_by(CONTRACT).agg(pl.min("year"), last=pl.max("year"))
    sole = years.filter(pl.col("year") == pl.col("last")).select(*CONTRACT, sole="year")
    claims = claims.join(sole, on=CONTRACT, how="left", maintain_order="left")
    return claims.with_columns(
        year=pl.when(year=0).then(pl.col("sole").fill_null(0)).otherwise("year")
    )


def place_claims(rows: pl.DataFrame, claims: pl.DataFrame, is_dated: bool) -> pl.DataFrame:
    """Give each claim the policy_year of the row that covers it, and its position if no other row does.

    A claim that names a unit is looked for among that unit's rows. A claim without a date is covered by
    any row of its year. Claims that no row covers are left out.
    """
    rows = rows.filter(pl.col("exposure") > 0)
    placed = [claims.select(*ROW, "policy_year", "position").clear()]
    kinds = _with_years(rows, claims).with_columns(
        has_unit=pl.col("unit_key") != 0, has_day=pl.col("first_day").is_not_null() & is_dated
    )
    for (has_unit, has_day), some in kinds.group_by("has_unit", "has_day", maintain_order=True):
        by_year = {} if has_day else {"first_day": "year", "last_day": "year"}
        spans, wanted = rows.with_columns(**by_year), some.with_columns(**by_year)
        row, count = covering(spans, wanted, UNIT if has_unit else CONTRACT)
        position = rows["position"][row].set(pl.Series(count > 1), None)
        placed.append(some.select(*ROW, policy_year=rows["year"][row], position=position))
    return pl.concat(placed).drop_nulls("policy_year")


def place_in_years(rows: pl.DataFrame, claims: pl.DataFrame) -> pl.DataFrame:
    """Do quickly what `place_claims` does, for plain rows that are sorted by contract and year."""
    dated = _with_years(rows, claims)
    known, wanted = packed_years(rows), packed_years(dated)
    nearest = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    is_covered = known[nearest] == wanted if len(known) else np.zeros(len(wanted), bool)
    return claims.with_columns(policy_year=pl.when(pl.Series(is_covered)).then(dated["year"]))


def orphans(
    claims: pl.DataFrame, contracts: pl.DataFrame, units: pl.DataFrame, id_column: str | None
) -> pl.DataFrame:
    """Return the claims that no policy row covers, as rejects."""
    rows = claims.filter(pl.col("policy_year").is_null()).join(contracts, on="contract_key")
    cents = pl.col("amount").cast(pl.Decimal(38, 2))
    reason = pl.concat_str(
        pl.lit("This claim"),
        pl.format(" of {}", cents),
        pl.lit(" has no policy-year: no policy row covers "),
        pl.coalesce(pl.col("first_day", "year").cast(pl.String)),
        pl.format(' for the unit "{}"', "unit"),
        pl.format(' under the cover "{}"', "cover"),
        pl.lit(". Add that row, or correct the claim."),
        ignore_nulls=True,
    )
    undated = "This claim has no year, and its contract has none or several. Map year in [claims]."
    reason = pl.when(year=0).then(pl.lit(undated)).otherwise(reason)
    return rows.join(units, on="unit_key", how="left").with_columns(
        column_name=pl.lit(id_column, pl.String), value="contract", reason=reason
    )
