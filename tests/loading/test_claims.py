"""Claims as policy systems export them give the prices of a clean list of claims."""

from datetime import date

import numpy as np
import polars as pl
import pytest

from tests.folder import CLAIMS, Folder, simulated_files

POLICIES, CLEAN = simulated_files(contracts=25)
CLEAN = CLEAN.with_row_index("id").with_columns(pl.format("C{}", "id").alias("id"))
BARE = {"claims": None, "amount": None}
SETTINGS = {"experience": {"cap": 3_000}, "model": {"target": "frequency-severity"}}
AMOUNT = pl.col("amount")
SHARE = pl.Series(np.random.default_rng(0).uniform(0.2, 1, CLEAN.height))


AS_THEY_STAND = {"experience": SETTINGS.get("experience", {}) | {"development": "none"}}


def written(folder, files, **keys):
    for number, rows in enumerate(files):
        folder.write(rows, f"claims{number}.csv")
    claims = CLAIMS | {"path": "claims*.csv"} | keys
    return folder.write(POLICIES).configure(BARE, claims=claims, **SETTINGS | AS_THEY_STAND)


def price(folder, files, **keys):
    return written(folder, files, **keys).reprice()["premium"].to_list()


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return pytest.approx(price(Folder(tmp_path_factory.mktemp("clean")), [CLEAN]), abs=0.011)


def valued(day, share=1.0):
    return CLEAN.with_columns(AMOUNT * share, at=pl.lit(day))


PARTS = [CLEAN.with_columns(AMOUNT * SHARE), CLEAN.with_columns(AMOUNT * (1 - SHARE))]
LATE_PARTS = PARTS[1].with_columns(pl.col("year") + 1)
EXPORTS = {
    "payments": ([pl.concat(PARTS)], {"id": "id", "payments": True}),
    "half of each claim at once": (
        [pl.concat(CLEAN.with_columns(AMOUNT * share) for share in (0.5, 0.3, 0.2))],
        {"id": "id", "payments": True, "keep_sums": True},
    ),
    "a total after each claim's payments": (
        [pl.concat([*PARTS, CLEAN]).sort("id", maintain_order=True)],
        {"id": "id", "payments": True},
    ),
    "payments in a later file and year": ([PARTS[0], LATE_PARTS], {"id": "id", "payments": True}),
    "valuations, the latest first": (
        [pl.concat([valued("30/06/2023"), valued("31/12/2022", 0.8)])],
        {"id": "id", "valued": "at"},
    ),
    "an older valuation in a later file": (
        [valued(24), valued(12, 0.8)],
        {"id": "id", "valued": "at"},
    ),
    "valuations without ids": (
        [pl.concat([valued("2022Q4", 0.7), valued("2023Q1")])],
        {"valued": "at"},
    ),
    "whole ledgers, each as at a date": (
        [pl.concat(PARTS).with_columns(at=2), PARTS[0].with_columns(at=1)],
        {"id": "id", "valued": "at", "payments": True},
    ),
    "paid and outstanding": (
        [CLEAN.select("contract", "year", paid=AMOUNT * SHARE, open=AMOUNT * (1 - SHARE))],
        {"amount": ["paid", "open"]},
    ),
    "empty once closed": (
        [
            CLEAN.select(
                "contract",
                "year",
                paid=pl.when(SHARE > 0.5).then(AMOUNT),
                open=pl.when(SHARE <= 0.5).then(AMOUNT),
            )
        ],
        {"amount": ["paid", "open"], "empty_as_zero": True},
    ),
    "a ledger's signs": ([CLEAN.with_columns(-AMOUNT)], {"negate": True}),
    "ids that are missing": (
        [CLEAN.with_columns(id=pl.when(SHARE > 0.5).then("id").otherwise(pl.lit("NULL")))],
        {"id": "id"},
    ),
    "small claims grouped": (
        [
            pl.concat(
                [
                    CLEAN.filter(AMOUNT > 2_000).with_columns(n=pl.lit(1, pl.UInt32)),
                    CLEAN.filter(AMOUNT <= 2_000)
                    .group_by("contract", "year")
                    .agg(AMOUNT.sum(), n=pl.len()),
                ],
                how="diagonal",
            )
        ],
        {"id": "id", "count": "n"},
    ),
    "two files of different claims": ([CLEAN[::2], CLEAN[1::2]], {}),
}


@pytest.mark.parametrize("export", EXPORTS)
@pytest.mark.unstored
def test_an_export_prices_as_the_clean_list(folder, expected, export):
    files, keys = EXPORTS[export]
    assert price(folder, files, **keys) == expected
    totals = folder.sql("select sum(claims)::bigint, sum(amount) from panel").row(0)
    assert totals == pytest.approx((CLEAN.height, CLEAN["amount"].sum()))
    assert [code for code in folder.warnings() if "claim" in code] == []


def test_turning_payments_on_needs_no_new_file(folder, expected):
    written(folder, [pl.concat(PARTS)], id="id").held_back("claims_restated")
    assert "payments = true" in folder.warnings()["claims_restated"]
    assert price(folder, [], id="id", payments=True) == expected
    assert folder.json("rerun", 1)["identical"]


@pytest.mark.unstored
def test_payments_that_are_taken_for_valuations_are_asked_about(folder):
    written(folder, [pl.concat([valued(1, 0.9), valued(2, 0.1)])], id="id", valued="at")
    assert "payments = true in [claims] and remove valued" in folder.held_back("claims_restated")
    rows = pl.concat([valued(1, 0.4), valued(2, 0.6)]).rename({"at": "TxDate"})
    written(folder, [rows], id="id", valued="TxDate")
    assert '"TxDate"' in folder.held_back("claim_rows_counted")


@pytest.mark.unstored
def test_columns_that_are_left_out_are_asked_about(folder):
    written(folder, [pl.concat(PARTS).rename({"id": "Claim No"})])
    assert '50% of them repeat a "Claim No"' in folder.held_back("claim_rows_counted")
    written(folder, [CLEAN.with_columns(claim_count=1 + (SHARE > 0.5).cast(int))])
    assert 'count = "claim_count"' in folder.held_back("claim_rows_counted")


@pytest.mark.unstored
def test_an_empty_part_of_an_amount_is_rejected_under_its_own_name(folder):
    folder.write(POLICIES).write(CLEAN.with_columns(open=None), "claims.csv")
    refusal = folder.configure(BARE, claims=CLAIMS | {"amount": ["amount", "open"]}).refusal()
    assert (
        'column "open": found "". The number is missing. Write 0 for no loss, or set empty_as'
        in refusal
    )


@pytest.mark.unstored
def test_a_row_of_equal_claims_counts_as_those_in_functions_of_each_claim(folder):
    model = {"name": "semilinear", "functions": ["claim:cap:1500"], "within_covariance": "poisson"}
    count = pl.int_range(pl.len()) % 3 + 1
    rows = CLEAN.select("contract", "year", "amount", n=count)
    singles = rows.select("contract", "year", AMOUNT.repeat_by("n")).explode("amount")
    folder.write(POLICIES).write(singles, "claims.csv").configure(BARE, claims=CLAIMS, model=model)
    expected = folder.reprice()["rate"].to_list()
    folder.write(rows.with_columns(AMOUNT * pl.col("n")), "claims.csv")
    found = folder.configure(BARE, claims=CLAIMS | {"count": "n"}, model=model).reprice()
    assert found["rate"].to_list() == pytest.approx(expected)


@pytest.mark.unstored
def test_a_triangle_prices_as_its_latest_diagonal(folder):
    expected = folder.write(POLICIES).configure().reprice()["premium"].to_list()
    rows = POLICIES.join(pl.DataFrame({"lag": range(1, 6)}), how="cross")
    age = 2023 - pl.col("year")
    known = pl.col("lag") <= age
    rows = rows.with_columns(
        pl.when(known).then(AMOUNT * pl.col("lag") / age), pl.when(known).then("claims")
    )
    folder.write(rows.sample(fraction=1, shuffle=True, seed=0))
    found = folder.configure(
        {"valued": "lag", "empty_as_zero": True}, experience={"development": "none"}
    ).reprice()
    assert found["premium"].to_list() == pytest.approx(expected, abs=0.011)
    assert folder.warnings() == {}
    own = 0.3 ** pl.col("lag")  # Each period pays less than the one before.
    steps = rows.filter(known).with_columns(
        AMOUNT * age / pl.col("lag") * own / own.sum().over("contract", "year"),
        pl.col("claims") * (pl.col("lag") == 1),
    )
    assert folder.write(steps).reprice()["premium"].to_list() == pytest.approx(expected, abs=0.011)
    assert folder.warnings().keys() == {"incremental_triangle"}
    folder.write(rows.with_columns(AMOUNT / pl.col("lag") ** 1.4))
    assert "incremental = true" in folder.held_back("valuations_fall")


def test_a_cover_that_was_not_valued_again_keeps_its_amount(folder):
    folder.write(
        "contract,year,peril\n"
        + "".join(f"{c},{y},{p}\n" for c in "AB" for y in (1, 2) for p in "xy")
    )
    folder.write(
        "id,contract,year,peril,at,amount\nk,A,1,x,1,7\nk,A,1,y,1,50\nk,A,1,x,2,9\n", "claims.csv"
    )
    claims = CLAIMS | {"id": "id", "valued": "at", "cover": "peril"}
    folder.configure(BARE | {"exposure": None, "cover": "peril"}, claims=claims).text("ingest")
    assert folder.sql("select cover, sum(amount) from panel group by 1 order by 1").rows() == [
        ("x", 9),
        ("y", 50),
    ]


@pytest.mark.unstored
def test_valuations_that_may_count_twice_are_asked_about(folder):
    written(folder, [valued(1), valued(1, 1.1)], valued="at")
    assert 'id = "id"' in folder.held_back("overlapping_claims")
    rows = pl.concat([valued(1), valued(2, 1.1)]).rename({"at": "As At"})
    written(folder, [rows, CLEAN[:1]], id="id", payments=True)
    assert '"As At"' in folder.held_back("claim_rows_counted")


@pytest.mark.unstored
def test_a_later_window_with_more_claims_overlaps_where_amounts_agree(folder):
    rows, year = CLEAN.drop("id"), pl.col("year")
    written(folder, [rows.filter(year <= 2021, SHARE < 0.7), rows.filter(year >= 2021)])
    assert "of 2021 that claims0.csv has too" in folder.held_back("overlapping_claims")


DATED = CLEAN.with_columns(year=pl.date("year", 1 + pl.int_range(pl.len()) % 12, 1 + SHARE * 27))
DAY = pl.col("year")
ORPHAN = CLEAN.head(1).with_columns(contract=pl.lit("9999"), amount=1.0)
SLIPS = {
    "a limit on rows": (
        "claims_cut_short",
        'after "014"',
        pl.concat([CLEAN.filter(pl.col("contract") < "015"), ORPHAN]),
        {},
    ),
    "an early end": ("claims_cut_short", "after 2022-03", DATED.filter(date(2022, 4, 1) > DAY), {}),
    "a late start": (
        "claims_cut_short",
        "before 2018-10",
        DATED.filter(date(2018, 10, 1) <= DAY),
        {},
    ),
    "some payments twice": (
        "doubled_payments",
        "exported twice",
        pl.concat([*PARTS, PARTS[1].tail(30)]),
        {"id": "id", "payments": True},
    ),
    "a sum beside its parts": (
        "amounts_overlap",
        '"amount" is the sum',
        CLEAN.with_columns(a=AMOUNT * SHARE, b=AMOUNT * (1 - SHARE)),
        {"amount": ["a", "amount", "b"]},
    ),
    "salvage without a sign": (
        "recoveries_added",
        '"Salvage"',
        CLEAN.with_columns(Salvage=AMOUNT / 10),
        {"amount": ["amount", "Salvage"]},
    ),
}


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.unstored
def test_a_slip_in_an_export_is_asked_about(folder, slip):
    code, cause, rows, keys = SLIPS[slip]
    assert cause in written(folder, [rows], **keys).held_back(code)


@pytest.mark.unstored
@pytest.mark.parametrize("day", [date(2015, 2, 1), date(2025, 11, 1)])
def test_a_claim_with_a_mistyped_year_leaves_no_months_without_claims(folder, day):
    stray = DATED.head(1).with_columns(year=day, amount=1.0)
    written(folder, [pl.concat([DATED, stray])]).reprice()
    assert "claims_cut_short" not in folder.warnings()


@pytest.mark.unstored
def test_payments_beside_a_column_that_has_no_text_are_loaded(folder, expected):
    pl.concat(PARTS).with_columns(notes=[1, 2]).write_parquet(folder.path / "c.parquet")
    assert price(folder, [], path="c.parquet", id="id", payments=True) == expected


@pytest.mark.unstored
def test_claims_that_end_with_the_exposure_ask_only_for_that_day(folder):
    earned = pl.col("exposure") / pl.when(year=2022).then(4).otherwise(1)
    rows = DATED.filter(date(2022, 4, 1) > DAY).with_columns(Salvage=-AMOUNT / 10)
    folder.write(POLICIES.with_columns(earned)).write(rows, "claims.csv")
    folder.configure(BARE, claims=CLAIMS | {"amount": ["amount", "Salvage"]})
    assert 'valuation_date = "2022-03-31"' in folder.held_back("uneven_volume")
    assert folder.warnings().keys() == {"uneven_volume"}
