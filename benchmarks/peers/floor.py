"""Bühlmann–Straub from CSV to CSV with nothing else: no checks, no warehouse, no lineage."""

import sys

import numpy as np
import polars as pl

rows = pl.read_csv(sys.argv[1], new_columns=["contract", "year", "exposure", "claims"])
squares = (pl.col("claims") ** 2 / pl.col("exposure")).sum().alias("squares")
contracts = rows.group_by("contract").agg(pl.sum("exposure", "claims"), squares)
weight, loss = contracts["exposure"].to_numpy(), contracts["claims"].to_numpy()
mean, total = loss / weight, weight.sum()
within = (contracts["squares"].sum() - loss @ mean) / (rows.height - len(mean))
excess = weight @ (mean - loss.sum() / total) ** 2 - (len(mean) - 1) * within
z = weight / (weight + within * (total - weight @ weight / total) / excess)
rate = z * mean + (1 - z) * np.average(mean, weights=z)
contracts.select("contract", rate=rate).write_csv(sys.argv[2])
