"""What a second ingest makes of files that are the same, changed, renamed, gone or retracted."""

from datetime import date

import polars as pl
import pytest

from credcore.compute.runner import Runner
from credcore.jobs import jobs
from credcore.loading.project import Project
from tests.folder import CLAIMS, simulated_files

HEADER = "contract,year,exposure,claims,amount\n"
GLOB = {"path": "p*.csv"}


def cells(folder):
    return folder.sql("select contract, year, claims from panel order by all").rows()


def ingest(folder, *arguments):
    report = folder.json("ingest", *arguments)
    return [f["action"] for f in report["files"]], {w["code"] for w in report["warnings"]}


def test_loading_twice_changes_nothing(book, policies):
    assert [ingest(book)[0] for _ in range(2)] == [["new"], ["unchanged"]]
    (load,) = book.sql("from loads").iter_rows(named=True)
    assert (load["rows_loaded"], load["claims"]) == (policies.height, policies["claims"].sum())


def test_a_changed_file_replaces_its_rows_and_a_retraction_brings_them_back(folder):
    ingest(folder.write(HEADER + "A,2020,1,1,5\nA,2021,1,2,5\n").configure())
    assert ingest(folder.write(HEADER + "A,2021,1,3,5\n")) == (["changed"], {"years_vanished"})
    assert cells(folder) == [("A", 2021, 3)]
    ingest(folder, "--retract", 2, "--check")
    assert cells(folder) == [("A", 2021, 3)]
    ingest(folder, "--retract", 2)
    assert ingest(folder)[0] == ["retracted"]
    assert cells(folder) == [("A", 2020, 1), ("A", 2021, 2)]
    assert folder.sql("from loads")["status"].to_list() == ["current", "retracted"]
    assert "retracted already" in folder.refusal("ingest", "--retract", 2)


def test_keep_years_keeps_what_an_overwritten_file_gave(folder):
    ingest(folder.write(HEADER + "A,2020,1,1,5\nA,2021,1,2,5\n").configure({"keep_years": True}))
    ingest(folder.write(HEADER + "A,2021,1,3,5\nA,2022,1,0,0\n"))
    assert cells(folder) == [("A", 2020, 1), ("A", 2021, 3), ("A", 2022, 0)]


def test_a_renamed_file_counts_once_and_one_that_has_gone_still_counts(folder):
    ingest(folder.write(HEADER + "A,2020,1,1,5\n", "p1.csv").configure(GLOB))
    (folder.path / "p1.csv").rename(folder.path / "p2.csv")
    assert ingest(folder) == (["renamed"], set())
    (folder.path / "p2.csv").unlink()
    assert ingest(folder) == ([], {"file_gone"})
    assert cells(folder) == [("A", 2020, 1)]


def test_a_run_says_what_rests_on_a_file_that_has_gone(book):
    book.write("contract,year,exposure,claims,amount\nprospect,2022,9,2,2500\n", "prospect.csv")
    book.configure({"path": ["policies.csv", "prospect.csv"]}).reprice("--draft")
    premium = book.configure().reprice().filter(contract="prospect")["premium"].item()
    said = book.warnings()["file_gone"]
    assert f"for 1 contract in force, with a premium of {premium:,.2f}, such as prospect" in said
    book.text(*said.split("`")[1].split()[1:])
    assert "prospect" not in book.reprice()["contract"]


def test_of_two_files_the_later_stands_for_a_contract_year(folder):
    folder.write(HEADER + "A,2020,1,1,5\nB,2020,1,1,5\n", "p1.csv").configure(GLOB)
    assert ingest(folder.write(HEADER + "A,2020,1,4,5\n", "p2.csv"))[1] == {"overlapping_policies"}
    assert cells(folder) == [("A", 2020, 4), ("B", 2020, 1)]
    folder.configure(GLOB, model={"target": "frequency", "within_variance": "poisson"})
    assert folder.reprice()["observed_rate"].to_list() == [4, 1]


def test_one_bad_file_loads_none(folder):
    folder.write(HEADER + "A,2020,1,1,5\n", "p1.csv").configure(GLOB)
    ingest(folder)
    folder.write(HEADER + "A,2021,1,1,5\n", "p2.csv").write(HEADER + "A,2022,-1,0,0\n", "p3.csv")
    message = folder.refusal("ingest")
    assert 'p3.csv, line 2, column "exposure": found "-1"' in message
    assert "Nothing was loaded" in message
    assert cells(folder) == [("A", 2020, 1)]


def test_max_rejected_is_also_a_share_of_the_losses(book, policies):
    book.write(policies.write_csv() + "Z,2020,0,1,9000000,north,s0,1\n")
    assert "of the amount" in book.refusal("ingest")


def test_an_orphan_claim_is_rejected_until_its_policy_comes(folder):
    folder.write("contract,year,exposure\nA,2020,1\n")
    folder.write("contract,year,amount\nA,2020,5\nA,2020,5\nB,2020,7.5\n", "claims.csv")
    folder.configure({"claims": None, "amount": None}, claims=CLAIMS | {"max_rejected": 0.5})
    assert ingest(folder)[1] == {"orphan_claims"}
    assert folder.sql("select line, amount from rejected_rows").rows() == [(4, 7.5)]
    ingest(folder.write("contract,year,exposure\nA,2020,1\nB,2020,1\n"))
    assert cells(folder) == [("A", 2020, 2), ("B", 2020, 1)]
    assert folder.sql("from rejected_rows").is_empty()


@pytest.mark.parametrize(("key", "claims", "amount"), [({}, 5, 31), ({"id": "id"}, 3, 20)])
def test_claims_files_add_up_unless_an_id_restates(folder, key, claims, amount):
    folder.write("contract,year,exposure\nA,2020,1\n")
    folder.write("id,contract,year,amount\n1,A,2020,5\n3,A,2020,6\n", "c1.csv")
    folder.write("id,contract,year,amount\n1,A,2020,5\n2,A,2020,9\n3,A,2020,6\n", "c2.csv")
    folder.configure({"claims": None, "amount": None}, claims=CLAIMS | {"path": "c?.csv"} | key)
    assert ("overlapping_claims" in ingest(folder)[1]) == (not key)
    assert folder.sql("select claims, amount from panel").row(0) == (claims, amount)


def test_check_shows_what_would_change_and_changes_nothing(book, policies):
    book.text("ingest", "--check")
    assert not book.warehouse.exists()
    ingest(book)
    before = book.warehouse.read_bytes()
    book.write(policies.filter((pl.col("year") != 2020) | (pl.col("contract") < "005")))
    result = book.run("ingest", "--check")
    assert "would replace load 1" in result.out
    assert "separator comma" in result.out
    assert "2020 has an exposure of" in result.err
    assert book.warehouse.read_bytes() == before


def test_portfolios_share_a_warehouse_and_nothing_else(book, policies):
    motor = book.configure(portfolio="motor").reprice()
    book.write(policies.with_columns(pl.col("amount") * 2), "fire.csv")
    fire = book.configure({"path": "fire.csv"}, portfolio="it's fire").reprice()
    assert fire["rate"].to_list() == pytest.approx((2 * motor["rate"]).to_list())
    for file in ("warehouse.duckdb", "published.duckdb"):
        assert book.sql("from premiums", file).height == 2 * motor.height


def test_a_file_cut_short_is_pointed_out(book, policies):
    ingest(book)
    assert ingest(book.write(policies.head(policies.height // 2)))[1] == {"file_shrank"}


@pytest.mark.parametrize("form", ["{}", "POL{}", "P-2020-{}"])
def test_ids_that_lost_their_zeros_are_pointed_out(folder, form):
    padded, plain, other = map(form.format, ["007", "7", "70"])
    ingest(folder.write(f"{HEADER}{padded},2020,1,1,5\n", "p1.csv").configure(GLOB))
    assert ingest(folder.write(f"{HEADER}{other},2021,1,1,5\n", "p2.csv"))[1] == set()
    assert ingest(folder.write(f"{HEADER}{plain},2021,1,1,5\n", "p2.csv"))[1] == {"respelt_ids"}
    assert cells(folder) == [(padded, 2020, 1), (plain, 2021, 1)]


@pytest.mark.unstored
def test_a_claim_id_that_is_not_unique_over_the_book_is_refused(book):
    claims = simulated_files()[1].with_columns(id=pl.int_range(pl.len()).over("contract"))
    book.write(claims, "claims.csv").configure(claims=CLAIMS | {"id": "id"})
    assert "share their id with a claim of another contract" in book.refusal()


def test_cover_beyond_the_claims_asks_for_a_valuation_date_which_skips_later_claims(folder):
    folder.write("contract,from,to\nA,2020-07-01,2021-06-30\nA,2021-07-01,2022-06-30\n")
    monthly = "".join(f"A,2021-{month:02}-{day},5\n" for month in range(1, 12) for day in (10, 20))
    folder.write(f"contract,year,amount\n{monthly}A,2021-12-20,7\n", "claims.csv")
    dated = dict.fromkeys(["year", "exposure", "claims", "amount"]) | {"start": "from", "end": "to"}
    assert ingest(folder.configure(dated, claims=CLAIMS))[1] == {"unearned_exposure"}
    ingest(folder.configure(dated | {"valuation_date": date(2021, 11, 30)}, claims=CLAIMS))
    assert cells(folder) == [("A", 2020, 12), ("A", 2021, 10)]
    assert (
        folder.sql("from load_totals where reason = 'after valuation_date'")["amount"].item() == 7
    )


def test_a_frame_and_the_files_replace_each_other(book, policies):
    from_files = book.reprice()
    fewer = policies.filter(pl.col("contract") != "005")
    jobs.ingest(Project.open(book.config), Runner(), frames={"policies": fewer})
    assert book.sql("from panel").height == fewer.height
    assert book.configure({"path": None}).reprice().height == from_files.height - 1
    assert book.configure().reprice().equals(from_files)


@pytest.mark.parametrize(
    ("section", "main_is_gone"), [("policies", False), ("policies", True), ("claims", False)]
)
def test_a_correction_keeps_its_precedence_when_the_files_are_read_again(
    folder, section, main_is_gone
):
    rows = "id,contract,year,exposure,claims,amount,region\n1,A,2020,1,1,{},north\n"

    def amount(attributes, **how):
        files = {"path": "x_*.csv", **how}
        if section == "policies":
            folder.configure(files, prior={"factors": attributes})
        else:
            folder.configure(claims=CLAIMS | files | {"id": "id"})
        ingest(folder)
        return folder.sql("select amount from panel").item()

    folder.write(rows.format(0)).write(rows.format(5_264), "x_main.csv")
    assert amount(["region"] * main_is_gone) == 5_264
    folder.write(rows.format(23_316), "x_correction.csv")
    assert amount(["region"] * main_is_gone) == 23_316
    if main_is_gone:
        (folder.path / "x_main.csv").unlink()
    assert amount(["region"], decimal=".") == 23_316
    folder.write(rows.format(7), "x_main.csv")  # New content does come later.
    assert amount(["region"], decimal=".") == 7
    for delivered in (8, 23_316):  # So does content that the file has had before.
        folder.write(rows.format(delivered), "x_correction.csv")
        assert amount(["region"], decimal=".") == delivered


def test_a_pricing_setting_changes_no_row_that_counts(book, policies):
    correction = policies.filter(contract="005").with_columns(pl.col("amount") + 5_000)
    ingest(book.configure({"path": "policies*.csv"}))
    before = book.write(correction, "policies-correction.csv").reprice()
    book.configure({"path": "policies*.csv"}, prior={"factors": ["region"]}).reprice("--draft")
    assert book.sql("from loads").height == 4
    assert book.configure({"path": "policies*.csv"}).reprice().equals(before)
    assert before.filter(contract="005")["observed_rate"].item() == pytest.approx(
        correction["amount"].sum() / correction["exposure"].sum()
    )


def wide(years, cells):
    header = ",".join(f"e{year},n{year}" for year in years)
    return f"contract,{header}\n" + "".join(f"{name},{row}\n" for name, row in cells.items())


WIDE = {"layout": "wide", "year": None, "amount": None, "exposure": "e{year}", "claims": "n{year}"}


def test_each_year_of_overlapping_wide_files_counts_once(folder):
    """The middle file replaces a year of the first, and has its other year replaced by the last."""
    for first, exposure in ((2021, 10), (2022, 20), (2023, 40)):
        rows = {"a": f"{exposure},1,{exposure},1", "b": f"{exposure},9,{exposure},9"}
        folder.write(wide([first, first + 1], rows), f"p{first}.csv")
    first, again = (folder.configure(GLOB | WIDE).reprice("--draft") for _ in range(2))
    assert first["observed_rate"].to_list() == pytest.approx([4 / 110, 36 / 110])
    assert first.equals(again)


def test_each_contradicted_year_of_a_wide_row_is_a_reject(folder):
    rows = {"a": "-1,0,-2,0,5,1"} | {f"c{n}": f"5,{n},5,1,5,2" for n in range(5)}
    folder.write(wide([2021, 2022, 2023], rows)).configure(WIDE | {"max_rejected": 0.5})
    folder.text("ingest")
    assert folder.sql("select value from rejected_rows order by all").rows() == [("-1",), ("-2",)]
