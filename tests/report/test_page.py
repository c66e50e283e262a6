import openpyxl
import polars as pl

from tests.folder import CLAIMS, Folder, simulated_files

SCRIPT = "<script>document.title = 'ran'</script>"


def test_the_report_draws_offline_and_keeps_users_text_as_text(folder, page):
    policies, claims = (f.with_columns(pl.col("contract") + SCRIPT) for f in simulated_files())
    policies = policies.with_columns(pl.col("region") + SCRIPT, paid=pl.col("exposure") * 300)
    folder.write(policies).write(claims, "claims.csv")
    folder.configure(
        {"premium": "paid"},
        portfolio=SCRIPT,
        claims=CLAIMS,
        prior={"factors": ["region"]},
        model={"name": "optimal-semilinear"},
        premium={"expenses": 0.2, "profit": 0.1},
        reinsurance={"loading": 0.5, "commission": 0.15, "min_profit": 20_000},
    )
    folder.reprice("--year", 2022)
    total = folder.json("reprice")["total_premium"]
    folder.json("backtest")
    report = folder.path / "report.html"
    folder.text("report", report)

    requests, complaints = [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error.message))
    page.goto(report.as_uri())
    assert (requests, complaints) == ([report.as_uri()], [])
    assert page.locator("script").count() == 0
    assert SCRIPT in page.title()
    assert SCRIPT in page.locator("article", has_text="Largest movers").inner_text()
    assert f"{total:,.0f}"[:5] in page.locator("header").inner_text()
    opening = page.locator("header").inner_text()
    charged = 300 * policies.filter(year=2022)["exposure"].sum()
    assert f"charged {charged:,.0f}, which is {charged / total:.1%} of its technical" in opening
    assert "In 2022," in opening
    assert SCRIPT in page.locator("article", has_text="Adequacy by region").inner_text()
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 673, "height": 1000})  # A4, within its margins
    assert page.evaluate("document.documentElement.scrollWidth") <= 673
    for title in (
        "Who would move",
        "quintile of the modifier",
        "region",
        "Spread of rate",
        "Credibility against",
        "Lift",
        "optimal function",
        "total loss",
    ):
        chart = page.locator(f'figure[aria-label*="{title}"] svg')
        assert chart.bounding_box()["height"] > 100
        assert chart.locator("path").count() > 5

    folder.text("export", folder.path / "report.xlsx")
    cells = {
        v
        for sheet in openpyxl.load_workbook(folder.path / "report.xlsx")
        for r in sheet.values
        for v in r
    }
    assert {*page.locator("h3").all_inner_texts()} <= cells


def test_the_reports_size_does_not_grow_with_the_book(tmp_path):
    sizes = []
    for contracts in (300, 15_000):
        folder = Folder(tmp_path / str(contracts)).write(simulated_files(contracts=contracts)[0])
        folder.configure().reprice()
        folder.text("report", folder.path / "report.html")
        sizes.append((folder.path / "report.html").stat().st_size)
    assert sizes[1] < 1.2 * sizes[0]
