"""The report and the sheets, as a browser shows them."""

import math
import re
import shutil

import openpyxl
import polars as pl
import pytest
from playwright.sync_api import sync_playwright

from tests.fleets import fleet_files, with_fleets
from tests.folder import CLAIMS, Folder, simulated_files

SCRIPT = "<script>document.title = 'ran'</script>"


@pytest.fixture(scope="module")
def browser():
    """Playwright runs an event loop in this thread, so it must end before other modules' tests."""
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--disable-quic"]
        yield playwright.chromium.launch(executable_path=chromium, args=quiet)


@pytest.fixture
def page(browser):
    with browser.new_page() as page:
        yield page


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
        backtest={"years": 1},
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
    assert f"{charged:,.0f}" in opening and f"{charged / total:.1%}" in opening
    assert "2022: actual / expected" in opening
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
        "larger total loss",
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


def with_covers(path, count):
    policies = pl.concat(
        simulated_files(n)[0].with_columns(peril=pl.lit(f"c{n:02}")) for n in range(count)
    )
    folder = (
        Folder(path).write(policies).configure({"cover": "peril"}, prior={"factors": ["region"]})
    )
    for year in (2022, 2023):
        folder.reprice("--year", year)
    folder.text("report", folder.path / "report.html")
    return folder


def test_the_report_opens_with_one_page_and_does_not_grow_with_the_covers(tmp_path, page):
    few, many = (with_covers(tmp_path / str(count), count) for count in (4, 12))
    assert (many.path / "report.html").stat().st_size < 1.2 * (
        few.path / "report.html"
    ).stat().st_size
    many.text("report", report := many.path / "report.html", "--cover", "c11")
    page.goto(report.as_uri())
    assert {title[:3] for title in page.locator("h3").all_inner_texts() if title[3] == ":"} == {
        "c11"
    }
    assert "exposure" in page.locator("header svg").text_content()
    page.evaluate("document.querySelectorAll('section').forEach(own => own.remove())")
    assert pages(page) == 1

    many.text("export", file := many.path / "report.xlsx")
    sheets = (
        sheet for sheet in openpyxl.load_workbook(file) if sheet.title not in ("Premiums", "Covers")
    )
    texts = {
        cell for sheet in sheets for row in sheet.values for cell in row if isinstance(cell, str)
    }
    assert "c00: Parameters" in texts
    assert [text for text in texts if re.fullmatch(r"[+−-]?[\d,]+\.\d+%?|[\d,]{5,}", text)] == []


def rows_of(page, title):
    """Return the cells of each row of the table with this text, keyed by the row's first cell."""
    rows = page.locator("article, section", has_text=title).last.locator("tbody tr")
    cells = rows.evaluate_all("rows => rows.map(row => [...row.cells].map(c => c.innerText))")
    return {first: others for first, *others in cells}


def number(text):
    return float(re.sub("[×,+ ]", "", text).replace("−", "-"))


def pages(page):
    return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4")))


def test_a_sheet_adds_up_and_a_quote_of_the_same_rows_has_the_same(book, claims, page):
    prior = {"factors": ["region"], "log": ["size"]}
    book.configure(
        claims=CLAIMS,
        prior=prior,
        experience={"cap": 1500, "trend": 0.1},
        premium={"expenses": 0.2},
    )
    last, now = (book.reprice("--year", year).filter(contract="005") for year in (2022, 2023))
    book.text("explain", "005", "--internal", "--out", file := book.path / "sheet.html")
    page.goto(file.as_uri())
    assert page.locator("header > *").first.inner_text().startswith("Internal")
    built = {
        name.partition(":")[0]: number(cells[-1])
        for name, cells in rows_of(page, "base rate").items()
    }
    tariff = math.prod(built[name] for name in ("base rate", "region", "size"))
    assert (tariff, built["tariff rate"]) == pytest.approx([now["prior_rate"].item()] * 2, rel=2e-3)
    assert built["tariff rate"] * built["modifier"] * built["exposure"] == pytest.approx(
        now["pure_premium"].item(), rel=2e-3
    )
    *steps, premium = (number(cells[0]) for cells in rows_of(page, "From expected claims").values())
    assert (sum(steps), premium) == pytest.approx([now["premium"].item()] * 2, abs=0.021)
    before, *moves, after = (number(cells[0]) for cells in rows_of(page, "Why it moved").values())
    assert (before, before + sum(moves)) == pytest.approx(
        (last["premium"].item(), after), abs=0.031
    )
    own = claims.filter(contract="005").with_columns(
        now=pl.col("amount") * 1.1 ** (2023 - pl.col("year"))
    )
    largest = page.locator("article", has_text="The cap is 1,500").locator("tbody tr").first
    year, amount, restated = own.sort("now").tail(1)["year", "amount", "now"].row(0)
    assert [*map(number, largest.locator("td").all_inner_texts())] == [
        year,
        round(amount),
        round(restated),
        1500,
    ]

    # The terminal shows the same rows.
    lines = {" ".join(line.split()) for line in book.text("explain", "005").splitlines()}
    for title in ("From expected claims", "Why it moved", "record does", "usual losses"):
        rows = [" ".join([name, *cells]).strip() for name, cells in rows_of(page, title).items()]
        assert len(rows) > 2
        assert {row.replace("−", "-") for row in rows} <= lines

    shown = [rows_of(page, title) for title in ("base rate", "usual losses", "The cap is")]
    book.write(
        pl.read_csv(book.path / "policies.csv", infer_schema=False).filter(contract="005"), "p.csv"
    )
    book.write(claims.filter(contract="005"), "c.csv")
    book.text(
        "quote",
        "--policies",
        book.path / "p.csv",
        "--claims",
        book.path / "c.csv",
        "--internal",
        "--out",
        file,
    )
    page.goto(file.as_uri())
    assert page.title() == "Quote for 005"
    assert [rows_of(page, title) for title in ("base rate", "usual losses", "The cap is")] == shown


@pytest.fixture(scope="module")
def large_fleet(tmp_path_factory):
    def merged(rows):
        """A third of the fleets become one, and each cover three."""
        is_merged = pl.col("contract").str.slice(1).cast(int) % 3 == 0
        rows = rows.with_columns(
            vehicle=pl.col("contract") + pl.col("vehicle") + "<i>",
            contract=pl.when(is_merged).then(pl.lit(SCRIPT)).otherwise("contract"),
        )
        return pl.concat(rows.with_columns(pl.col("cover") + n) for n in ("", " 2", " 3"))

    policies, claims = map(merged, fleet_files(0, 30))
    folder = Folder(tmp_path_factory.mktemp("fleet"))
    with_fleets(folder, policies.with_columns(pl.col("kind") + "<b>"), claims)
    for year in (2024, 2025):
        folder.text("reprice", "--year", year)
    return folder


@pytest.mark.parametrize("flags", [[], ["--internal"]], ids=["client", "internal"])
def test_a_large_fleets_sheet_takes_two_pages_and_keeps_users_text_as_text(
    page, large_fleet, flags
):
    folder = large_fleet
    folder.text("explain", SCRIPT, *flags, "--out", file := folder.path / "sheet.html")
    page.goto(file.as_uri())
    assert page.locator("script, i, b").count() == 0
    assert page.locator("h1").inner_text() == f"Renewal of {SCRIPT}"
    *units, whole = (
        number(cells[-1]) for cells in rows_of(page, "shared among the units").values()
    )
    premium = folder.premiums().filter(contract=SCRIPT, rating_year=2025)["premium"].item()
    assert (len(units), sum(units), whole) == pytest.approx((11, premium, premium))
    assert pages(page) <= 2
