"""What the files for a client show, and what they must not."""

import html
import re
from datetime import date

import pandas as pd
import polars as pl
import pytest

from tests.folder import CLAIMS, Folder, simulated_files

INTERNAL = "expected|usual|profit|expense|margin|limit|by hand|override|disclose|load|cap|credib|effect|model"


def figures_in(file):
    """Return every number in the page's source after its style sheet."""
    body = file.read_text(encoding="utf-8").partition("</style>")[2]
    return {float(n.replace(",", "")) for n in re.findall(r"(?<![\w.-])\d[\d,]*(?:\.\d+)?", body)}


@pytest.fixture(scope="module")
def renewed(tmp_path_factory):
    """Contract 005 is priced for two years. In the second, it has loadings and an override."""
    policies, claims = simulated_files()
    book = Folder(tmp_path_factory.mktemp("renewed")).write(policies).write(claims, "claims.csv")
    loadings = {"expenses": 0.2, "profit": 0.07, "risk": 0.1, "max_increase": 0.01}
    experience = {"cap": 1500, "trend": 0.1}
    settings = {"claims": CLAIMS, "prior": {"factors": ["region"]}, "experience": experience}
    last = (
        book.configure(**settings).reprice("--year", 2022).filter(contract="005")["premium"].item()
    )
    book.write("contract,premium,reason\n005,9876.54,Do not disclose\n", "overrides.csv")
    now = book.configure(**settings, premium=loadings | {"overrides": "overrides.csv"}).reprice()
    return book, last, now


@pytest.mark.parametrize("command", ["explain", "quote"])
def test_a_clients_sheet_has_its_own_figures_and_no_other(renewed, policies, claims, command):
    book, last, now = renewed
    own_rows, own_claims = (rows.filter(contract="005") for rows in (policies, claims))
    book.write(own_rows, "p.csv").write(own_claims, "c.csv")
    asked = ["explain", "005"]
    if command == "quote":
        asked = ["quote", "--policies", book.path / "p.csv", "--claims", book.path / "c.csv"]
    found = book.json(*asked, "--out", file := book.path / "sheet.html")
    premium = found["quotes"][0]["premium"] if command == "quote" else 9876.54

    modifier, sizes = now.filter(contract="005")["modifier"].item(), own_claims["amount"].sort()
    allowed = [premium, round(modifier, 3), round(100 * abs(modifier - 1), 1), 5, 2022, 2023]
    exposure = now.filter(contract="005")["exposure"].item()
    allowed += [round(100 * abs(premium / last - 1), 1), last, round(premium / exposure, 2), 1, 31]
    allowed += [*own_rows["year"], *own_rows["exposure"], *own_rows["claims"]]
    allowed += [*own_rows["amount"].round(), *sizes.round()]
    assert {premium, round(sizes[-1])} <= figures_in(file) <= {*allowed}
    visible = file.read_text(encoding="utf-8").partition("</style>")[2]
    assert re.findall(INTERNAL, visible, re.I) == []

    book.text(*asked, "--out", file, "--internal")
    internal = file.read_text(encoding="utf-8")
    assert "profit" in internal
    assert ("Do not disclose" in internal) == (command == "explain")


def words_in(file):
    body = file.read_text(encoding="utf-8").partition("</style>")[2]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def test_a_sheet_names_the_insured_its_period_its_claims_and_what_it_paid(folder):
    """The terms run from April, and the one that is valued in September is paid for in full."""
    policies = pl.DataFrame({"contract": [*"AB"], "Insured": ["Müller & Co", "Brown"]}).join(
        pl.DataFrame({"start": [date(year, 4, 1) for year in (2022, 2023, 2024)]}), how="cross"
    )
    policies = policies.with_columns(
        end=pl.col("start").dt.offset_by("1y").dt.offset_by("-1d"),
        paid=pl.col("start").dt.year() - 1000.5,
        exposure=1,
    )
    claims = "contract,no,day,amount\nA,CL-7,2022-05-02,700\nA,CL-9,2023-08-01,900\nB,CL-8,2024-06-09,800\n"
    mapping = dict.fromkeys(["year", "claims", "amount", "exposure"]) | {"premium": "paid"}
    mapping |= {"start": "start", "end": "end", "valuation_date": date(2024, 9, 15)}
    folder.write(policies).write(claims, "claims.csv").configure(
        mapping,
        claims=CLAIMS | {"year": "day", "id": "no"},
        report={"name": "Insured", "currency": "CHF"},
    )
    premium = folder.reprice().filter(contract="A")["premium"].item()
    folder.write(policies.filter(contract="A"), "p.csv").write(claims.rpartition("B,")[0], "c.csv")
    files = "--policies", folder.path / "p.csv", "--claims", folder.path / "c.csv"
    for asked in (["explain", "A"], ["quote", "--contract", "A"], ["quote", *files]):
        folder.text(*asked, "--out", file := folder.path / "sheet.html")
        for words in (
            " Müller & Co ",
            "Period of cover 1 April 2025 to 31 March 2026 Claims valued on 15 September 2024 Currency CHF",
            f"Premium for 2025 {premium:,.2f} Paid for 2024 1,023.50 Change −{1 - premium / 1023.5:.1%}",
            "CL-9 2023-08-01 900.00 CL-7 2022-05-02 700.00",
        ):
            assert words in words_in(file), asked
        assert "CL-8" not in words_in(file)


@pytest.mark.parametrize("partitions", [1, 3])
def test_every_contract_in_force_gets_the_sheet_that_it_would_get_alone(
    book, policies, claims, partitions
):
    odd = pl.col("contract").replace({"001": "../a/b", "002": "CON", "003": "ab", "004": "AB"})
    book.write(policies.with_columns(odd)).write(claims.with_columns(odd), "claims.csv")
    settings = {"compute": {"partitions": partitions}}
    book.configure(claims=CLAIMS, **settings).run("reprice", "--draft")
    in_force = book.premiums("run-0001").filter("in_force")
    for flags in ([], ["--internal"]):
        book.text("explain", "--all", "--out", sheets := book.path / "sheets", *flags)
        assert len({file.name.casefold() for file in sheets.iterdir()}) == in_force.height
        book.text("explain", "CON", "--out", alone := book.path / "alone.html", *flags)
        assert (sheets / "CON_.html").read_bytes() == alone.read_bytes()
    assert "It is a draft" in words_in(alone)


@pytest.mark.parametrize("name", ["quotes.csv", "quotes.parquet", "quotes.xlsx"])
def test_a_table_of_quotes_has_no_rates_unless_it_is_internal(priced_book, name):
    book, premiums = priced_book, priced_book.premiums()["premium"]
    read = {"csv": pd.read_csv, "parquet": pl.read_parquet, "xlsx": pd.read_excel}
    tables = []
    for flags in ([], ["--internal"]):
        book.text(
            "quote", "--policies", book.path / "policies.csv", "--out", book.path / name, *flags
        )
        tables.append(read[name.partition(".")[2]](book.path / name))
        assert tables[-1]["premium"].to_list() == pytest.approx(premiums.to_list())
    hidden = "model observed_rate prior_rate credibility rate rate_se pure_premium flags"
    assert {*tables[1].columns} - {*tables[0].columns} == {*hidden.split()}


def test_a_premium_that_is_a_number_of_expected_claims_is_internal(book):
    expected = book.configure({"amount": None}).reprice().filter(contract="005")["premium"].item()
    for flags in ([], ["--internal"]):
        book.text("explain", "005", "--out", sheet := book.path / "sheet.html", *flags)
        table = book.path / "quotes.csv"
        book.text("quote", "--policies", book.path / "policies.csv", "--out", table, *flags)
        assert (round(expected, 4) in figures_in(sheet)) == bool(flags)
        assert ("premium" in pl.read_csv(table)) == bool(flags)


@pytest.mark.parametrize(
    ("mapping", "words"),
    [
        ({"exposure_basis": "in-force"}, "paid for 2022 1,000.00"),
        ({"exposure_basis": "earned", "premium_basis": "annual"}, "paid for 2022 1,000.00"),
        ({"exposure_basis": "earned"}, "paid for part of 2022 1,000.00 a full year"),
    ],
)
def test_a_year_that_is_valued_before_its_end_shows_what_was_paid(book, policies, mapping, words):
    book.write(policies.with_columns(paid=1000))
    book.configure(mapping | {"premium": "paid", "valuation_date": date(2022, 9, 30)})
    book.run("reprice")
    book.text("explain", "005", "--out", file := book.path / "sheet.html")
    own = book.premiums("run-0001").filter(contract="005")
    change = f"{own['premium'].item() / own['current_premium'].item() - 1:+.1%}".replace("-", "−")
    assert words in words_in(file)
    assert re.search(rf" rate \S+ {re.escape(change)} ", words_in(file))
