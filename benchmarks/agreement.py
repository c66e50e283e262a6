"""Fail unless two files hold the same rates: python benchmarks/agreement.py OURS.parquet THEIRS.csv"""

import sys

import polars as pl

ours, theirs = (
    pl.read_parquet(sys.argv[1]),
    pl.read_csv(sys.argv[2], schema_overrides={"contract": pl.String}),
)
both = ours.join(theirs, on="contract", how="full")
gap = (both["rate_right"] / both["rate"] - 1).abs()
if gap.has_nulls() or not (gap < 1e-8).all():
    sys.exit(f"The rates differ by up to {gap.max():.1e}, and {gap.null_count():,} have no match.")
