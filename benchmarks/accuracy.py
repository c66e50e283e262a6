"""Scores on public books: CREDCORE_DATA=FOLDER python benchmarks/accuracy.py [BOOK...]

Each year is priced by a run of its own. That run is given the years before, and the year's exposures
and attributes as its renewals. The year's losses are in no file that it reads.
"""

import json
import os
import sys
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl
from measure import CREDCORE, measure, print_table
from scipy.special import xlogy


def poisson(loss, exposure, rate):
    return 2 * (xlogy(loss, loss / (exposure * rate)) - loss + exposure * rate)


def tweedie(loss, exposure, rate):
    """With the power 1.5, on thousands."""
    actual, expected = np.sqrt(loss / 1000), np.sqrt(exposure * rate / 1000)
    return 4 * (actual - expected) ** 2 / expected


def squared_error(loss, exposure, rate):
    """Weighted by exposure, in millionths."""
    return 1e6 * exposure * (loss / exposure - rate) ** 2 / exposure.sum()


FILTERS = [
    {"name": "kalman", "process": process, "likelihood": "quasi-poisson"}
    for process in ("random-walk", "ar1-mixture")
]
# With its candidates listed, `auto` leaves the tariff as it is.
PLAIN_AUTO = {
    "model": {
        "name": "auto",
        "candidates": ["buhlmann-straub", "poisson-mixture", "evolutionary", *FILTERS],
    }
}
AUTO = {"model": {"name": "auto"}}


class Book(NamedTuple):
    title: str
    file: str
    columns: dict[str, str]
    prior: dict[str, list[str]]
    baseline: dict[str, dict] | None = PLAIN_AUTO  # None is one rate for all
    ours: dict[str, dict] = AUTO
    metric: Callable = poisson
    derived: tuple[pl.Expr, ...] = ()
    claims: str | None = None
    knows_attributes: bool = True  # of the year that is priced


def added(prefix, covers):
    return pl.sum_horizontal(pl.col(prefix + cover).cast(float) for cover in covers.split())


WISCONSIN = {"contract": "PolicyNum", "year": "Year"}
BY_SIZE = {"factors": ["EntityType"], "log": ["BCcov", "Deduct"]}
TYPES = [f"Type{name}" for name in ("County", "Misc", "School", "Town", "Village")]
OF_FLEETS = (
    "PolicyAgeCateg CompanyCreation FleetMgt Area FleetSizeCateg PayFreq VehiclAge Deduc PolicyCateg "
    "BusinessType ChannelDist VehiclPower"
)
BOOKS = {
    "french": Book(
        "French motor",
        "fremotor/fremotor2freq9907b.csv",
        {"contract": "IDpol", "year": "Year", "exposure": "Expo", "claims": "NbClaim"},
        {"factors": ["Usage", "VehType", "VehPower"]},
    ),
    "counts": Book(
        "Wisconsin counts", "lgpif/WiscPropFund.csv", WISCONSIN | {"claims": "Freq"}, BY_SIZE
    ),
    "cost": Book(
        "Wisconsin cost",
        "lgpif/WiscPropFund.csv",
        WISCONSIN | {"amount": "BCClaim"},
        BY_SIZE,
        baseline={},
        ours={"experience": {"cap": "auto"}},
        metric=tweedie,
        claims="lgpif/CLAIMLEVEL.csv",
    ),
    "six": Book(
        "Six covers summed",
        "lgpif/six_covers.csv",
        WISCONSIN | {"claims": "Freq"},
        {"numeric": [*TYPES, "IsRC", "lnDeductBC", "Buildings", "Equipment", "Vehicles"]},
        derived=(
            added("Freq", "BC IM PN PO CN CO").cast(int).alias("Freq"),
            added("Coverage", "BC").log1p().alias("Buildings"),
            added("Coverage", "IM").log1p().alias("Equipment"),
            added("Coverage", "PN PO CN CO").log1p().alias("Vehicles"),
        ),
    ),
    "fleets": Book(
        "Fleets",
        "pg16/pg16pol.csv",
        {
            "contract": "PolicyID",
            "unit": "LicNb",
            "year": "Year",
            "exposure": "Exposure",
            "claims": "ClaimNb",
        },
        {"factors": OF_FLEETS.split()},
        baseline=None,
        knows_attributes=False,
    ),
    "workers": Book(
        "Workers' compensation",
        "workerscomp/WorkersComp.csv",
        {"contract": "CL", "year": "YR", "exposure": "PR", "amount": "LOSS"},
        {},
        baseline={},
        metric=squared_error,
    ),
}


def totals(book, rows):
    columns = book.columns
    exposure = pl.col(columns["exposure"]).cast(float) if "exposure" in columns else pl.lit(1.0)
    loss = pl.col(columns.get("claims") or columns["amount"]).cast(float)
    rows = rows.select(contract=columns["contract"], loss=loss, exposure=exposure)
    return rows.group_by("contract").sum().filter(pl.col("exposure") > 0).sort("contract")


def split(book, rows, year, data, folder):
    """Write the past and the renewals. Return what then happened, with the past's rate."""
    columns, own_year = book.columns, pl.col(book.columns["year"]).cast(int)
    past = rows.filter(own_year < year)
    last = rows.filter(own_year == year).join(past, on=columns["contract"], how="semi")
    past.write_csv(folder / "past.csv")
    actual, before = totals(book, last), totals(book, past)
    known = [columns["contract"], columns.get("exposure"), *chain(*book.prior.values())]
    renewals = last.select(filter(None, known))
    if not book.knows_attributes:
        renewals = actual.select(**{columns[role]: role for role in ("contract", "exposure")})
    renewals.write_csv(folder / "renewals.csv")
    if book.claims:
        claims = pl.read_csv(data / book.claims, infer_schema=False)
        claims.join(past, on=[*WISCONSIN.values()], how="semi").write_csv(folder / "claims.csv")
    return actual.with_columns(rate=before["loss"].sum() / before["exposure"].sum())


def toml(value):
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {toml(item)}' for key, item in value.items())} }}"
    return f"[{', '.join(map(toml, value))}]" if isinstance(value, list) else json.dumps(value)


def priced(book, settings, actual, folder):
    sections = {
        "policies": {"path": "past.csv", **book.columns},
        "renewals": {"path": "renewals.csv"},
        "prior": book.prior,
        **(
            {"claims": {"path": "claims.csv", **WISCONSIN, "amount": "Claim"}}
            if book.claims
            else {}
        ),
        **settings,
    }
    (folder / "credcore.toml").write_text(
        "".join(f"{s} = {toml(keys)}\n" for s, keys in sections.items())
    )
    measure(*CREDCORE, "reprice", "--direct", cwd=folder)
    measure(*CREDCORE, "export", "rates.parquet", cwd=folder)
    rates = pl.read_parquet(folder / "rates.parquet", columns=["contract", "rate"])
    return actual.drop("rate").join(rates, on="contract", how="left", maintain_order="left")


def terms(book, rows, year, data):
    """Each contract's score, for the baseline and for us: as it stands, and scaled to the actual total."""
    with TemporaryDirectory(prefix="credcore-") as folder:
        actual = split(book, rows, year, data, Path(folder))
        found = {"contract": actual["contract"]}
        for name, settings in (("baseline", book.baseline), ("ours", book.ours)):
            own = actual if settings is None else priced(book, settings, actual, Path(folder))
            loss, exposure, rate = own["loss", "exposure", "rate"].to_numpy().T
            found[name] = book.metric(loss, exposure, rate)
            found[f"{name} levelled"] = book.metric(
                loss, exposure, rate * loss.sum() / (exposure @ rate)
            )
    return pl.DataFrame(found)


def figures(table):
    """The standard error of a change is the delta method's, over contracts."""
    table = table.group_by("contract").sum()
    for kind in ("", " levelled"):
        baseline, ours = table[f"baseline{kind}"].to_numpy(), table[f"ours{kind}"].to_numpy()
        ratio = ours.sum() / baseline.sum()
        error = np.linalg.norm(ours - ratio * baseline) / baseline.sum()
        yield from [f"{baseline.sum():,.1f}"] * (not kind)
        yield from (
            f"{ours.sum():,.1f}",
            f"{ratio - 1:+z.2%} ± {100 * error:.2f}".replace("-", "−"),
        )


def scores(book, data):
    """Every year that has two before it; in a book of two years, the second."""
    rows = pl.read_csv(data / book.file, infer_schema=False).with_columns(book.derived)
    years = rows[book.columns["year"]].cast(int).unique().sort().to_list()
    by_year = {year: terms(book, rows, year, data) for year in years[2:] or years[1:]}
    by_year |= {"all": pl.concat(by_year.values())} if len(by_year) > 1 else {}
    for n, (year, table) in enumerate(by_year.items()):
        yield [book.title * (n == 0), year, *figures(table)]


if __name__ == "__main__":
    if not os.environ.get("CREDCORE_DATA"):
        sys.exit(
            "Set CREDCORE_DATA to the folder of public data sets; docs/accuracy.md lists them."
        )
    if {*sys.argv[1:]} - BOOKS.keys():
        sys.exit(f"The books are: {', '.join(BOOKS)}.")
    data = Path(os.environ["CREDCORE_DATA"]).absolute()
    print_table(
        ["Book", "Year", "Baseline", "Score", "Change", "Levelled", "Change"],
        [row for name in sys.argv[1:] or BOOKS for row in scores(BOOKS[name], data)],
    )
