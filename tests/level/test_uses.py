"""Development in backtests, quotes, what-ifs, monitoring and the report."""

import html
import re
from datetime import date

import polars as pl
import pytest

from credcore import InputError, Rater
from credcore.rating.backtest import held_out_rates
from tests.level.books import LAST, simulated

BOOK = simulated(0, contracts=80)
AUTO = {"trend": "auto", "cap": "auto"}


@pytest.mark.unstored
@pytest.mark.parametrize(
    ("form", "is_dated", "month", "experience"),
    [
        ("listings", False, 12, AUTO),
        ("listings", True, 6, AUTO),
        ("ledger", True, 12, AUTO),
        ("triangle", False, 12, {"trend": "auto"}),
        ("listings", False, 12, {"development": [4, 1.5, 1.1]}),
        ("listings", True, 12, {"development": {12: 4, 24: 1.5}}),
        ("ledger", False, 12, {"development": "none"}),
    ],
)
def test_a_backtest_sees_only_the_valuations_known_at_each_cut_off(
    folder, form, is_dated, month, experience
):
    book = simulated(0, contracts=80, is_dated=is_dated, month=month)
    rows, day = getattr(book, form)(), pl.col("paid_on" if form == "ledger" else "valued")

    def forecasts(rows):
        book.write(folder, form, rows, experience=experience).price("--draft")
        (cover,) = folder.prices.covers
        return {
            f.year: f.rates["own"].tolist()
            for f in held_out_rates(cover.adjusted.source, cover.plan)
        }

    is_later = day > book.valued.replace(year=LAST - 2)
    changed = rows.with_columns(pl.col("amount") * (1 + is_later * (pl.int_range(pl.len()) % 3)))
    before, after = forecasts(rows), forecasts(changed)
    assert [*before] == [LAST - 2, LAST - 1, LAST]
    assert [before[year] == after[year] for year in before] == [True, True, False]


@pytest.mark.unstored
@pytest.mark.parametrize("form", ["listings", "ledger", "triangle"])
@pytest.mark.parametrize("development", ["auto", [4, 1.5, 1.1]])
def test_a_backtests_forecast_is_the_price_of_a_run_at_that_time(folder, form, development):
    experience = {"development": development, "trend": "auto"}
    BOOK.write(folder, form, experience=experience).price("--draft")
    (cover,) = folder.prices.covers
    fold = held_out_rates(cover.adjusted.source, cover.plan)[-1]
    then = simulated(0, contracts=80)
    then.policies, then.valued = then.policies.filter(pl.col("year") < LAST), date(LAST - 1, 12, 31)
    rates = then.write(folder, form, experience=experience).reprice("--draft")["rate"]
    assert fold.rates["own"] == pytest.approx(rates.to_numpy())


@pytest.mark.unstored
def test_a_year_before_the_first_listing_is_not_held_out(folder):
    rows = BOOK.listings().filter(pl.col("valued").dt.year() >= LAST - 1)
    BOOK.write(folder, "listings", rows, model={"name": "auto"}).reprice()
    assert {*folder.fit.covers[None].scores["year"]} == {LAST, None}


def own(rows, contract="C0007"):
    return rows.filter(contract=contract)


@pytest.mark.parametrize("form", ["listings", "ledger", "triangle"])
def test_a_quote_of_a_contract_is_its_price_in_the_run(folder, form):
    book = simulated(0, contracts=40, is_dated=form != "triangle", month=9)
    experience = AUTO if form != "triangle" else {"trend": "auto"}
    priced = book.write(folder, form, experience=experience).reprice()
    rows = own(getattr(book, form)())
    found = folder.rater().quote(*[rows] if form == "triangle" else (own(book.policies), rows))
    assert found["rate", "rate_se"].row(0) == pytest.approx(own(priced)["rate", "rate_se"].row(0))


@pytest.mark.parametrize("development", [{12: 4, 24: 2, 36: 1.25}, [4, 2, 1.25]])
def test_a_loss_run_is_developed_from_its_own_valuation(folder, development):
    BOOK.write(folder, "listings", experience={"development": development}).reprice("--draft")
    policies = pl.DataFrame({"contract": "N", "year": [LAST - 2, LAST - 1, LAST], "exposure": 1})
    claims = pl.DataFrame({"id": [1, 2], "contract": "N", "amount": 100}).with_columns(
        date=pl.Series([date(LAST - 2, 5, 1), date(LAST - 1, 5, 1)])
    )
    folder.write(policies, "new.csv").write(claims, "run.csv")

    def observed(*flags):
        files = "--policies", folder.path / "new.csv", "--claims", folder.path / "run.csv"
        return folder.json("quote", "--run", 1, *files, *flags)["quotes"][0]["observed_rate"]

    assert observed() == pytest.approx((125 + 200) / 3)
    # A year earlier, the last year had not begun. Half a year earlier, half of it had passed.
    assert observed("--valued", f"{LAST - 1}-12-31") == pytest.approx((200 + 400) / 2)
    assert observed("--valued", f"{LAST}-06-30") == pytest.approx((100 / 0.65 + 100 / 0.375) / 2.5)
    folder.write(claims.with_columns(valued=date(LAST - 1, 12, 31)), "run.csv")
    assert observed() == pytest.approx((200 + 400) / 2)
    with pytest.raises(InputError, match="line 3, has a claim of 2023-05-01"):
        Rater.open(folder.config, 1).quote(policies, claims, valued=date(LAST - 1, 1, 31))


def test_each_scenario_is_the_run_with_its_settings(folder):
    BOOK.write(folder, "listings").text("ingest")
    flags = "--set", "experience.development=none,auto", "--set", "experience.trend=0,auto"
    scenarios = folder.json("compare", *flags, "--backtest")["scenarios"]
    for scenario in scenarios:
        settings = {key.split(".")[1]: value for key, value in scenario["settings"].items()}
        total = BOOK.write(folder, "listings", experience=settings).json("reprice", "--draft")
        assert scenario["total_premium"] == pytest.approx(total["total_premium"])
    assert scenarios[0]["total_premium"] < 0.85 * scenarios[2]["total_premium"]


def test_monitoring_develops_last_year_by_todays_triangle(folder):
    book, then = (simulated(0, contracts=300) for _ in range(2))
    then.policies, then.valued = then.policies.filter(pl.col("year") < LAST), date(LAST - 1, 12, 31)
    then.write(folder, "listings", experience={"cap": 3000}).reprice()
    summary = book.write(folder, "listings", experience={"cap": 3000}).json("reprice")
    assert "last_year_missed" not in [warning["code"] for warning in summary["warnings"]]
    listed = book.listing(book.valued).filter(pl.col("date").dt.year() == LAST)["amount"]
    factor = (
        "select to_ultimate from development where run_id = 'run-0002' and age = 12 order by basis"
    )
    capped, counts = folder.sql(factor)["to_ultimate"]
    found = folder.json("monitor")
    assert found["capped"] == pytest.approx(listed.clip(upper_bound=3000).sum() * capped)
    assert found["claims"] == pytest.approx(len(listed) * counts)
    assert found["actual"] == pytest.approx(found["expected"], rel=0.15)


@pytest.mark.unstored
@pytest.mark.parametrize("other", [date(LAST + 1, 6, 30), BOOK.valued])
def test_each_risk_of_a_quote_has_its_own_valuation(folder, other):
    BOOK.write(folder, "listings").reprice()
    days = {"C0007": date(LAST, 3, 31), "C0008": other}
    files = [(own(BOOK.policies, c), own(BOOK.listings([day]), c)) for c, day in days.items()]
    alone = pl.concat(folder.rater().quote(*given) for given in files)
    together = folder.rater().quote(*map(pl.concat, zip(*files, strict=True)))
    assert together["rate"].to_list() == pytest.approx(alone["rate"].to_list())
    with pytest.raises(InputError, match="still to come"):
        folder.rater().quote(*files[0], valued=date(2252, 12, 31))


def test_scenarios_are_scored_on_developed_losses_whichever_comes_first(folder):
    BOOK.write(folder, "listings").text("ingest")
    found = folder.json("compare", "--set", "experience.development=none,auto", "--backtest")
    undeveloped, developed = (scenario["scores"][0]["deviance"] for scenario in found["scenarios"])
    assert developed < undeveloped


@pytest.mark.unstored
def test_a_mid_year_listing_names_its_own_day_for_valuation_date(folder):
    book = simulated(0, contracts=80, is_dated=True, month=6)
    book.write(folder, "listings", policies={"valuation_date": None})
    assert f'valuation_date = "{book.valued}"' in folder.held_back("unearned_exposure")


@pytest.mark.parametrize("form", ["triangle", "payments", "claims"])
def test_init_finds_the_development_of_monthly_health_data(folder, form):
    shares = pl.DataFrame({"lag": [0, 1, 2, 3], "share": [0.1, 0.6, 0.2, 0.1]})
    months = pl.date_range(date(LAST - 2, 1, 1), date(LAST, 12, 1), "1mo", eager=True)
    groups = pl.DataFrame({"group": ["A", "B", "C"], "member_months": [100, 170, 160]})
    policies = groups.join(months.to_frame("month"), how="cross")
    rows = policies.join(shares, how="cross").with_columns(
        paid_month=pl.col("month").dt.offset_by(pl.format("{}mo", "lag")),
        paid=400 * pl.col("member_months") * pl.col("share"),
    )
    rows = rows.filter(pl.col("paid_month") <= months[-1]).drop("lag", "share")
    rows = rows.with_columns(pl.col("month", "paid_month").dt.strftime("%Y-%m"))
    arguments = []
    if form != "triangle":
        claims = rows.drop("member_months")
        folder.write(
            claims.with_row_index("claim_id") if form == "claims" else claims, "claims.csv"
        )
        rows, arguments = policies, ["--claims", folder.path / "claims.csv"]
    folder.write(rows).text("init", folder.path / "policies.csv", *arguments)
    assert folder.json("reprice")["total_premium"] == pytest.approx(430 * 12 * 400, rel=0.015)


def test_monitoring_takes_premium_at_the_level_that_the_run_knew(folder):
    rows = pl.DataFrame({"year": range(2021, 2025), "exposure": 1000.0, "amount": 600})
    mapping, changes = {"contract": None, "claims": None}, {date(2023, 1, 1): 0.2}
    folder.write(rows[:3]).configure(mapping, experience={"rate_changes": changes, "trend": 0})
    rate = folder.reprice()["rate"].item()
    changes[date(2024, 1, 1)] = 0.1
    folder.write(rows).configure(mapping, experience={"rate_changes": changes}).text("ingest")
    assert folder.json("monitor")["expected"] == pytest.approx(rate * 1000 / 1.05)


def test_the_report_shows_the_selection_and_a_line_that_replaces_it(folder):
    experience = {"trend": "auto"}
    book = simulated(0, contracts=80, is_dated=True, month=6)
    rates = book.write(folder, "listings", experience=experience).reprice()["rate"]
    folder.text("report", page := folder.path / "report.html")
    text = page.read_text()
    for title in (
        "Triangle of amounts",
        "Development of claim counts",
        "Yearly index of the losses",
    ):
        assert title in text
    lines = re.findall(r">((?:count_)?development(?:_method)? = [^<]*)<", html.unescape(text))
    assert len(lines) == 3
    settings = folder.config.read_text().replace(
        "experience = {", f"experience = {{{', '.join(lines)}, "
    )
    given = folder.write(settings, "credcore.toml").reprice()["rate"]
    assert given.to_list() == pytest.approx(rates.to_list(), rel=1e-3)
    assert "development_estimated" not in folder.warnings()
