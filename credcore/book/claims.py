"""Which rows of a claim replace each other, and which add up."""

import polars as pl

FELL = 0.9  # of an earlier valuation

_HAS_ID = pl.col("claim_id").is_not_null()


def claim_versions(rows: pl.DataFrame, payments: bool) -> pl.DataFrame:
    """For each row that has an id or a valuation: whether it `stands` and `leads`, and any doubt.

    A claim is known by its id, or else by all that places it. Its latest valuation stands, for each
    cover. Unless its rows add up, that is one row: the last of the last file. The row that leads is
    the claim, with the `total` of its payments.
    """
    adds_up, valued = ~_HAS_ID | payments, pl.col("valued")
    claim = pl.struct(
        "claim_id",
        pl.when(adds_up).then("contract_key"),
        pl.when(adds_up | valued.is_not_null()).then("cover"),
        *(pl.when(~_HAS_ID).then(name) for name in ("unit_key", "year", "first_day")),
    )
    version = pl.struct(valued.fill_null(float("-inf")), pl.col("precedence") * ~adds_up)
    rank, stands = pl.col("rank"), pl.col("stands")
    is_last = pl.struct("claim", "cover", "rank").is_last_distinct()
    ranked = (
        rows.lazy()
        .sort("precedence", "line")
        .with_columns(claim=claim.rank("dense"), rank=version.rank("dense"))
        .with_columns(stands=(rank == rank.max().over("claim")) & (adds_up | is_last))
    )
    standing = (
        ranked.filter(stands)
        .sort("year", "first_day", "precedence", "line", nulls_last=True)
        .group_by("claim")
        .agg(
            pl.first("load_id", "line").name.prefix("first_"),
            amounts=pl.col("amount").drop_nulls().sort(),
            owner=pl.min("contract_key"),
            latest=valued.max(),
            in_several_files=pl.n_unique("load_id") > 1,
        )
    )
    # A sorted list adds up to the same total on any number of threads.
    total = pl.when(pl.col("amounts").list.len() > 0).then(pl.col("amounts").list.sum())
    is_first = (pl.col("load_id") == pl.col("first_load_id")) & (
        pl.col("line") == pl.col("first_line")
    )
    doubt = (
        pl.when(stands)
        .then(pl.when(pl.col("in_several_files") & ~_HAS_ID).then(pl.lit("in several files")))
        .when(pl.col("contract_key") != pl.col("owner"))
        .then(pl.lit("moved"))
        .when(valued.eq_missing(pl.col("latest")) | payments)
        .then(pl.lit("may be a payment"))
        .when(_HAS_ID, pl.col("total") < FELL * pl.col("amount"))
        .then(pl.lit("fell"))
    )
    is_payment = _HAS_ID & payments
    return (
        ranked.join(standing.with_columns(total=total).drop("amounts"), on="claim")
        .select(
            "load_id",
            "line",
            stands,
            leads=stands & (~is_payment | is_first),
            total=pl.when(is_payment).then("total"),
            doubt=doubt,
        )
        .collect()
    )
