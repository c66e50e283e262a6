"""Development on Schedule P: CREDCORE_DATA=FOLDER python benchmarks/development.py

Each line of business is a book, and each company a contract. A run is given the triangles as they were at
the end of a year, and prices the next accident year.
"""

import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl
from accuracy import tweedie
from measure import print_table

from credcore.cli import main

LOSSES = {"paid": pl.col("CumPaidLoss"), "case": pl.col("IncurLoss") - pl.col("BulkLoss")}
METHODS = {
    "Gross-up": 'development_method = "gross-up"',
    "Undeveloped": 'development = "none"',
    "Cape Cod": 'development_method = "cape-cod"',
    "The default": "",
}
CUT_OFFS = range(1990, 1997)
CONFIG = """[policies]
path = "past.csv"
contract = "company"
year = "year"
exposure = "premium"
amount = "loss"
valued = "lag"
[experience]
"""


def triangles(data, loss):
    """The companies that have a premium in every year."""
    rows = pl.read_csv(data / "schedule_p/clrd.csv").select(
        line="LOB",
        company=pl.col("GRCODE").cast(pl.String),
        year="AccidentYear",
        lag="DevelopmentLag",
        premium="EarnedPremNet",
        loss=loss,
        incurred="IncurLoss",
    )
    return rows.filter((pl.min("premium") > 0).over("line", "company"))


def outcomes(rows):
    """Each company's own estimate of its ultimate losses, at the last valuation."""
    last = rows.filter(pl.col("lag") == pl.max("lag").over("year"))
    return last.select("company", "year", "premium", loss=pl.col("incurred").clip(0))


def rates(past, settings):
    with TemporaryDirectory(prefix="credcore-") as name:
        config, out = Path(name, "credcore.toml"), Path(name, "rates.parquet")
        past.drop("line", "incurred").write_csv(Path(name, "past.csv"))
        config.write_text(CONFIG + settings)
        for command in (["reprice", "--direct", "--draft"], ["export", str(out), "--run", "1"]):
            with redirect_stdout(StringIO()), redirect_stderr(StringIO()) as said:
                code = main([*command, "--config", str(config)])
            if code not in (0, 3):
                sys.exit(said.getvalue())
        return pl.read_parquet(out).select(company="contract", rate="rate")


def scores(rows):
    """Each company's deviance under each method, with its forecast and its outcome."""
    found = []
    for (line,), own in rows.group_by("line", maintain_order=True):
        for cut_off in CUT_OFFS:
            past = own.filter(pl.col("year") + pl.col("lag") - 1 <= cut_off)
            actual = outcomes(own).filter(year=cut_off + 1)
            for name, settings in METHODS.items():
                both = actual.join(rates(past, settings), on="company")
                loss, premium, rate = both["loss", "premium", "rate"].to_numpy().T
                figures = {"deviance": tweedie(loss, premium, rate), "forecast": premium * rate}
                found.append(both.with_columns(**figures, method=pl.lit(name), line=pl.lit(line)))
    sums = pl.concat(found).group_by("method", "line", "company")
    return sums.agg(pl.sum("deviance", "forecast", "loss")).sort("line", "company")


def figures(table, name):
    own, baseline = (table.filter(method=m)["deviance"].to_numpy() for m in (name, "Gross-up"))
    ratio = own.sum() / baseline.sum()
    error = np.linalg.norm(own - ratio * baseline) / baseline.sum()
    forecast, loss = table.filter(method=name)["forecast", "loss"].sum().row(0)
    change = f"{ratio - 1:+.1%} ± {100 * error:.1f}".replace("-", "−")
    return [f"{own.sum():,.1f}", change if error else "", f"{forecast / loss:.2f}"]


if __name__ == "__main__":
    if not os.environ.get("CREDCORE_DATA"):
        sys.exit(
            "Set CREDCORE_DATA to the folder of public data sets; docs/accuracy.md lists them."
        )
    data = Path(os.environ["CREDCORE_DATA"])
    tables = [scores(triangles(data, loss)) for loss in LOSSES.values()]
    print_table(
        ["", *(title for name in LOSSES for title in (name.capitalize(), "Change", "Level"))],
        [[name, *(own for table in tables for own in figures(table, name))] for name in METHODS],
    )
