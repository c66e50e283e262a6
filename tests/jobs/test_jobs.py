"""Whole runs, from files to stored premiums."""

import tomllib

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore.book.assembly import assemble
from credcore.book.panels import panel_of
from credcore.jobs.inputs import read_inputs
from credcore.loading.project import Project
from credcore.plan import COST, Plan
from tests.folder import CLAIMS
from tests.reference.release import CASES, write_book

NO_LOSSES = {"claims": None, "amount": None}
EXPOSURE = np.array([[10.0, 12, 11], [20, 20, 22], [5, 6, 8]])
SIZES = [  # by contract and year
    [[400, 900], [5000], [300, 300, 700]],
    [[250], [], [600]],
    [[800, 1200, 300], [950, 1500], [2500, 900]],
]


def test_a_small_book_worked_step_by_step(folder):
    today = np.array([260.0, 130, 500])
    rows = [
        f"{c},{2020 + t},{EXPOSURE[n, t]},{today[n]}" for n, c in enumerate("ABC") for t in range(3)
    ]
    folder.write("\n".join(["contract,year,exposure,today", *rows, "A,2019,9,260"]))
    claims = [
        f"{c},{2020 + t},{size}"
        for c, years in zip("ABC", SIZES, strict=True)
        for t, sizes in enumerate(years)
        for size in sizes
    ]
    folder.write("\n".join(["contract,year,amount", *claims, "A,2019,99999"]), "claims.csv")
    loadings = {"expenses": 0.2, "profit": 0.05, "fixed": 50, "risk": 0.1, "minimum": 2500}
    folder.configure(
        NO_LOSSES,
        claims=CLAIMS,
        experience={"years": 3, "trend": 0.05, "development": [1.3, 1.1], "cap": 2000},
        premium=loadings | {"max_increase": 0.25, "max_decrease": 0.2, "current_rate": "today"},
    )

    # Develop and trend to 2023, cap each claim, and spread the excess.
    factor = np.array([1.05**3, 1.1 * 1.05**2, 1.3 * 1.05])
    full = sum(sum(sizes) * factor[t] for years in SIZES for t, sizes in enumerate(years))
    capped = np.array(
        [[sum(min(s * factor[t], 2000) for s in year) for t, year in enumerate(c)] for c in SIZES]
    )
    loss = capped * full / capped.sum()
    # Bühlmann–Straub.
    weight = EXPOSURE.sum(axis=1)
    own = loss.sum(axis=1) / weight
    within = np.sum(EXPOSURE * (loss / EXPOSURE - own[:, None]) ** 2) / 6
    excess = weight @ (own - full / weight.sum()) ** 2 - 2 * within
    between = excess / (weight.sum() - weight @ weight / weight.sum())
    z = weight / (weight + within / between)
    rate = z * own + (1 - z) * (z @ own / z.sum())
    error = np.sqrt(between * (1 - z) * (1 + (1 - z) / z.sum()))
    # Loadings on the latest volume, then the limits, then the minimum.
    volume = EXPOSURE[:, -1]
    technical = ((rate + 0.1 * error) * volume + 50) / 0.75
    limited = np.clip(technical, 0.8 * today * volume, 1.25 * today * volume)
    assert np.sign(limited - technical).tolist() == [0, 1, -1]
    assert limited.min() < 2500

    priced = folder.reprice()
    assert priced["rate"].to_numpy() == pytest.approx(rate, rel=1e-12)
    assert priced["premium"].to_list() == np.maximum(limited, 2500).round(2).tolist()


def test_limits_are_against_last_years_published_premium_and_overrides_come_last(book):
    book.write("contract,premium,reason\n003,1234.5,Agreed\nZZ,1,Gone\n", "overrides.csv")
    last = book.reprice("--year", 2022)
    limits = {"max_increase": 0.05, "max_decrease": 0.02, "overrides": "overrides.csv"}
    both = book.configure(premium=limits).reprice().join(last, on="contract")
    change = (
        pl.col("premium") / pl.col("exposure") * pl.col("exposure_right") / pl.col("premium_right")
    )
    changes = both.filter(pl.col("contract") != "003").select(change).to_series()
    assert (changes.min(), changes.max()) == pytest.approx((0.98, 1.05), abs=1e-4)
    assert both.filter(contract="003")["premium"].item() == 1234.5
    assert "ZZ" in book.warnings()["override_unused"]
    assert "overrides.csv" in book.sql("from lineage")["file"]
    for file in ("warehouse.duckdb", "published.duckdb"):
        gaps = """select abs(sum(value) - max(premium)) from premium_components
            join premiums using (run_id, contract) group by run_id, contract"""
        assert book.sql(gaps, file).to_series().max() < 1e-9


def test_an_override_needs_a_reason(book):
    book.write("contract,premium,reason\n003,1234.5,\n", "o.csv")
    assert "o.csv, line 2" in book.configure(premium={"overrides": "o.csv"}).refusal()


@pytest.mark.parametrize(
    "case",
    [
        "bayes",
        "bayes, claims",
        "half years",
        "half years, claims by year",
        "half years, dated claims",
    ],
)
def test_the_view_panel_is_the_panel_that_is_priced(folder, case):
    write_book(folder).configure(**CASES[case])
    settings = tomllib.loads(folder.config.read_text())["policies"]
    later = pl.read_csv(folder.path / settings["path"], infer_schema=False).filter(contract="005")
    folder.write(later.with_columns(exposure=pl.lit("3.25")), "revised.csv")
    mapping = CASES[case].get("policies", {}) | {"path": [settings["path"], "revised.csv"]}
    folder.configure(**CASES[case] | {"policies": mapping}).text("reprice", "--draft")

    project = Project.open(folder.config)
    inputs = read_inputs(project.warehouse, Plan.of(project.config), folder.path)
    (history,) = assemble(inputs, project.config).covers[None].partitions
    panel = panel_of(history, COST)
    ids = history.ids(panel.contracts).gather(panel.contract_of_row)
    columns = {
        "year": panel.year,
        "exposure": panel.exposure,
        "claims": panel.claims,
        "amount": panel.loss,
    }
    shown = folder.sql(
        "select contract, year, exposure, claims::double as claims, amount from panel order by all"
    )
    assert shown.filter(contract="005")["exposure"].min() >= 3.25
    assert_frame_equal(
        pl.DataFrame({"contract": ids, **columns}), shown, check_dtypes=False, rel_tol=1e-13
    )


@pytest.mark.parametrize("case", ["half years, dated claims", "renewals and limits"])
def test_partitions_of_the_warehouse_give_the_premiums_of_the_whole_book(folder, case):
    whole = write_book(folder).configure(**CASES[case]).reprice()
    split = folder.configure(**CASES[case], compute={"partitions": 7}).reprice()  # Some are empty.
    assert_frame_equal(split, whole, rel_tol=1e-10, abs_tol=0)
    assert folder.json("rerun", 2)["identical"]


def test_a_book_beyond_the_memory_limit_is_split(book, monkeypatch):
    monkeypatch.setattr("credcore.loading.editions.BYTES_PER_ROW", 10**7)
    book.configure(compute={"memory_limit": "2GiB"}).reprice()
    rows = book.sql("from panel").height
    assert book.sql("select partitions from _store.runs").item() == 2 * rows * 10**7 // 2**31 + 1
    assert 'a size, such as "8GB"' in book.configure(compute={"memory_limit": "8"}).refusal()


def test_kalman_gives_a_split_book_the_premiums_of_the_whole(book):
    whole = book.configure(model={"name": "kalman"}).reprice()
    split = book.configure(model={"name": "kalman"}, compute={"partitions": 3}).reprice()
    assert_frame_equal(split, whole, rel_tol=1e-9, abs_tol=0)
    assert book.sql("select partitions from _store.runs")["partitions"].to_list() == [1, 3]


@pytest.mark.unstored
def test_a_backfill_sees_only_the_years_before_it(book, claims):
    settings = {"experience": {"trend": 0.03, "cap": 3000}, "prior": {"factors": ["region"]}}
    bare = {"claims": None, "amount": None}
    book.configure(bare, **settings, claims=CLAIMS, model={"name": "auto"})
    before = book.reprice("--year", 2022)
    more = claims.filter(year=2022).head(40).with_columns(amount=50_000.0)
    assert (
        book.write(pl.concat([claims, more]), "claims.csv").reprice("--year", 2022).equals(before)
    )


def test_a_backtest_stores_its_scores_and_no_premium(book):
    best, *_ = book.json("backtest")["scores"]
    least = "select model, value from backtests where year is null and metric = 'deviance' order by 2, 1"
    assert book.sql(least).row(0) == (best["model"], best["deviance"])
    assert book.sql("from premium_history").is_empty()
