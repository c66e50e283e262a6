"""The Wisconsin fund's buildings, whose claims are recorded before the deductible."""

import numpy as np
import polars as pl

TOP = 250_000  # Ground-up losses are limited to this.
OTHERS = 2_500, 10_000, 25_000, 100_000


def configured(folder, data, policies=None, **sections):
    ids = {"contract": "PolicyNum", "year": "Year"}
    mapping = ids | {"path": str(data / "lgpif/WiscPropFund.csv"), "deductible": "Deduct"}
    claims = ids | {
        "path": str(data / "lgpif/CLAIMLEVEL.csv"),
        "amount": "Claim",
        "basis": "ground-up",
    }
    return folder.configure(
        dict.fromkeys(["exposure", "claims", "amount"]) | mapping | (policies or {}),
        claims=claims,
        prior={"factors": ["EntityType"], "log": ["BCcov"]},
        **sections,
    )


def relativities(folder, data):
    """Return the priced and the actual cost of 2008 to 2010 at other deductibles, relative to its own."""
    own, *others = sum(_costs(folder, data, year) for year in (2008, 2009, 2010))
    return dict(zip(OTHERS, others / own, strict=True))


def _costs(folder, data, year):
    """Return the priced and the actual cost of a year, at the members' own deductibles and at the others.

    The members are those with a deductible of at most 1,000, and the run sees only the years before.
    """
    rows = pl.read_csv(data / "lgpif/WiscPropFund.csv", infer_schema_length=None)
    rows = rows.with_columns(Limit=TOP - pl.col("Deduct"))
    members = rows.filter(pl.col("Deduct") <= 1_000, Year=year).drop("Freq", "BCClaim")
    configured(folder.write(rows), data, {"path": "policies.csv", "policy_limit": "Limit"})
    folder.text("reprice", "--year", year, "--draft")
    claims = pl.read_csv(data / "lgpif/CLAIMLEVEL.csv").drop("Deduct")
    claims = claims.join(members, on=["PolicyNum", "Year"])
    past = rows.filter(pl.col("Year") < year).join(members, on="PolicyNum", how="semi")
    losses = pl.read_csv(data / "lgpif/CLAIMLEVEL.csv").join(
        past, on=["PolicyNum", "Year"], how="semi"
    )

    def costs(deductible):
        renewals = members.with_columns(Deduct=deductible, Limit=TOP - deductible)
        paid = (pl.col("Claim").clip(upper_bound=TOP) - deductible).clip(0).sum()
        return folder.rater().quote(past, losses, renewals)["pure_premium"].sum(), claims.select(
            paid
        ).item()

    return np.array([costs(pl.col("Deduct")), *(costs(pl.lit(d)) for d in OTHERS)])
