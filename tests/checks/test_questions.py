"""How a doubt ends: as a question with the price of each answer, as a referral, or as a warning."""

import json
from datetime import date

import polars as pl
import pytest

from tests.folder import CLAIMS, simulated_files

BOOK = simulated_files()[0]
YEAR, AMOUNT = pl.col("year"), pl.col("amount")
IN_DAYS = BOOK.with_columns(
    exposure=pl.when(pl.int_range(pl.len()) % 4 == 0).then(120).otherwise(365)
)


def asked(folder):
    result = folder.run("reprice", "--json")
    assert result.code == 3, result
    return {question["code"]: question for question in json.loads(result.out)["questions"]}


def test_each_answer_has_the_prices_that_it_then_publishes(folder):
    (question,) = asked(folder.write(IN_DAYS).configure()).values()
    assert folder.premiums().is_empty()
    keys = [answer["settings"]["policies"] for answer in question["answers"]]
    assert keys == [{"exposure_unit": "days"}, {"exposure_unit": "volume"}]
    for own, answer in zip(keys, question["answers"], strict=True):
        premiums = folder.configure(own).reprice().filter("in_force")
        assert answer["total_premium"] == pytest.approx(premiums["premium"].sum())
        assert answer["premium"] == premiums.filter(contract=question["contract"])["premium"].item()


def test_the_terminal_shows_a_line_of_config_and_a_total_for_each_answer(folder):
    answers = asked(folder.write(IN_DAYS).configure())["exposure_unit_guessed"]["answers"]
    lines = folder.run("reprice").err.splitlines()
    for answer, unit in zip(answers, ("days", "volume"), strict=True):
        (line,) = (line for line in lines if line.strip().startswith(f'exposure_unit = "{unit}"'))
        assert f"{int(answer['total_premium']):,}" in line


def test_all_questions_come_at_once_in_the_run_its_alert_and_the_rehearsal(folder, webhook):
    settings = {"experience": {"development": [130, 110]}, "notify": {"urls": [webhook.url]}}
    folder.write(IN_DAYS).configure(**settings)
    rehearsal = folder.run("check", "--json")
    codes = {question["code"] for question in json.loads(rehearsal.out)["questions"]}
    assert (rehearsal.code, folder.warehouse.exists()) == (3, False)
    assert codes == asked(folder).keys() >= {"exposure_unit_guessed", "doubtful_development"}
    assert all(line in webhook.heard[-1]["message"] for line in ("exposure_unit", "1.3, 1.1"))


def test_the_price_without_the_copies_is_that_of_the_clean_file(folder):
    clean = folder.write(BOOK).configure().reprice().filter("in_force")["premium"].sum()
    removing, accepting = asked(folder.write(pl.concat([BOOK, BOOK.filter(YEAR == 2019)])))[
        "identical_rows"
    ]["answers"]
    assert removing["total_premium"] == pytest.approx(clean)
    assert accepting["settings"] == {"publish": {"accept": ["identical_rows"]}}
    published = folder.configure(publish=accepting["settings"]["publish"]).json("reprice")
    assert published["total_premium"] == pytest.approx(accepting["total_premium"])
    assert (published["status"], published["questions"]) == ("published", [])


def test_partitions_ask_what_one_process_asks(folder):
    folder.write(pl.concat([BOOK, BOOK.filter(YEAR == 2022)]))
    whole, split = (
        [
            answer["total_premium"]
            for answer in asked(folder.configure(**own))["identical_rows"]["answers"]
        ]
        for own in ({}, {"compute": {"partitions": 3}})
    )
    assert split == pytest.approx(whole)


def test_a_run_with_a_question_can_be_published_by_hand(folder):
    asked(folder.write(IN_DAYS).configure())
    folder.text("publish", 1)
    assert folder.premiums().height == 60


@pytest.mark.parametrize(("reserve", "is_asked"), [(0.002, False), (0.05, True)])
@pytest.mark.unstored
def test_a_doubt_is_a_question_only_if_the_prices_differ(folder, reserve, is_asked):
    folder.write(BOOK.with_columns(paid=AMOUNT, outstanding=AMOUNT * reserve).drop("amount"))
    assert bool(folder.configure({"amount": "paid"}).price()) == is_asked
    assert '"outstanding"' in folder.warnings()["reserves_left_out"]


@pytest.mark.parametrize("contracts", [60, 6_000])
def test_a_few_dirty_rows_hold_up_a_small_book_and_are_referred_in_a_large_one(
    folder, webhook, contracts
):
    rows = simulated_files(contracts=contracts)[0].with_columns(contract="P" + pl.col("contract"))
    odd = rows.filter(YEAR == 2022, pl.len().over("contract") > 3)["contract"][0]
    is_odd = (pl.col("contract") == odd) & (YEAR == 2022)
    rows = rows.with_columns(
        contract=pl.when(is_odd).then(pl.lit(odd.lower())).otherwise("contract")
    )
    folder.write(rows).configure(notify={"urls": [webhook.url], "on": "published"})
    if contracts < 100:
        assert odd in asked(folder)["respelt_ids"]["message"]
        return
    assert folder.json("reprice")["referrals"] == 1
    for file in ("warehouse.duckdb", "published.duckdb"):
        referred = folder.sql("select run_id, contract, code from referrals", file)
        assert referred.rows() == [("run-0001", odd.lower(), "respelt_ids")]
    assert "1 contract" in webhook.heard[0]["message"]


def test_the_contract_of_a_rejected_row_stays_in_force_and_is_referred(folder):
    is_bad = (pl.col("contract") == "003") & (YEAR == 2022)
    rows = BOOK.with_columns(amount=pl.when(is_bad).then(pl.lit("n/a")).otherwise(AMOUNT))
    found = folder.write(rows).configure().reprice().filter(contract="003")
    assert found["in_force", "exposure"].row(0) == (True, BOOK.filter(is_bad)["exposure"].item())
    assert folder.sql("select contract, code from referrals").rows() == [("003", "rejected_rows")]


def test_a_doubt_about_one_cover_is_answered_for_that_cover(folder):
    in_cents = AMOUNT * pl.when(YEAR == 2019).then(100).otherwise(1)
    rows = pl.concat(
        [
            BOOK.with_columns(peril=pl.lit("fire")),
            BOOK.with_columns(in_cents, peril=pl.lit("theft")),
        ]
    )
    folder.write(rows).configure({"cover": "peril"})
    answer = asked(folder)["uneven_losses"]["answers"][0]
    assert answer["settings"] == {"covers": {"theft": {"experience": {"exclude_years": [2019]}}}}
    summary = folder.configure({"cover": "peril"}, **answer["settings"]).json("reprice")
    assert summary["total_premium"] == pytest.approx(answer["total_premium"])


def test_a_stated_valuation_date_is_asked_about_once_the_claims_run_on(folder):
    policies, claims = simulated_files()
    days = claims.with_columns(year=pl.date("year", 1 + pl.int_range(pl.len()) % 12, 15))
    mapping = {"claims": None, "amount": None, "valuation_date": date(2021, 12, 31)}
    folder.write(policies).write(days, "claims.csv")
    folder.configure(mapping, claims={"path": "claims.csv", **{n: n for n in days.columns}})
    assert "2022-12-15" in asked(folder)["claims_after_valuation"]["message"]


LARGE = simulated_files(contracts=200)[0].with_columns(
    pl.col("exposure", "amount") * pl.when(contract="003").then(50).otherwise(1)
)
IS_ITS_LAST = (pl.col("contract") == "003") & (YEAR == 2022)


@pytest.mark.unstored
def test_a_rejected_row_is_weighed_by_its_contracts_premium(folder):
    folder.write(
        LARGE.with_columns(amount=pl.when(IS_ITS_LAST).then(pl.lit("?")).otherwise(AMOUNT))
    )
    assert "mostly that of 003" in folder.configure().held_back("rejected_rows")
    folder.configure({"max_rejected": 0.2}).reprice()


@pytest.mark.unstored
def test_an_empty_exposure_does_not_end_a_cover_unasked(folder):
    rows = LARGE.with_columns(
        pl.when(~IS_ITS_LAST).then("exposure"), pl.col("claims", "amount") * ~IS_ITS_LAST
    )
    assert "the cover of 003" in folder.write(rows).configure().held_back("empty_exposure")


@pytest.mark.unstored
def test_a_term_that_ends_a_longer_one_is_weighed_although_it_is_not_in_force(folder):
    rows = [f"{c},{y}-01-01,{y}-12-31,{n}" for n, c in enumerate("ABC") for y in range(2019, 2023)]
    rows += ["X,2019-01-01,2022-12-31,1", "X,2020-06-01,2021-05-31,1"]
    folder.write("\n".join(["contract,from,to,claims", *rows]))
    mapping = dict.fromkeys(["year", "exposure", "amount"]) | {"start": "from", "end": "to"}
    folder.configure(mapping | {"unit": "contract"}).held_back("term_cut_short")


@pytest.mark.unstored
def test_large_contracts_that_all_lack_the_last_month_are_asked_about(folder):
    rows = [
        f"{n},{year}-{month:02},{100 if n < 3 else 5},1,{50 + n * month}"
        for n in range(40)
        for year in (2021, 2022)
        for month in range(1, 13)
        if n >= 3 or (year, month) != (2022, 12)
    ]
    folder.write("\n".join(["contract,year,exposure,claims,amount", *rows]))
    assert "Is 2022 complete?" in folder.configure().held_back("part_of_the_periods")


POLICIES, LOSSES = simulated_files(contracts=120)
NUMBER = pl.int_range(pl.len())
DATED = LOSSES.with_columns(year=pl.date("year", 1, 1) + pl.duration(days=NUMBER * 37 % 365))
PAYMENTS = DATED.with_columns(id=NUMBER, posted=YEAR + pl.duration(days=9))
EXPORTS = {
    "a column of currencies": (
        "mixed_currencies",
        [
            DATED.with_columns(
                Ccy=pl.when(NUMBER < 900).then(pl.lit("EUR")).otherwise(pl.lit("SEK"))
            )
        ],
        {},
    ),
    "two valuations without ids": (
        "claim_rows_counted",
        [pl.concat([DATED.with_columns(AMOUNT * 0.8), DATED])],
        {},
    ),
    "the first ids": ("claims_cut_short", [DATED.filter(pl.col("contract") > "020")], {}),
    "the last year's last ids": (
        "claims_cut_short",
        [DATED.remove(pl.col("contract") > "080", YEAR.dt.year() == 2022)],
        {},
    ),
    "ledgers that overlap": (
        "overlapping_claims",
        [PAYMENTS.filter(YEAR.dt.year() <= 2020), PAYMENTS.filter(date(2020, 7, 1) <= YEAR)],
        {"id": "id", "payments": True, "paid_on": "posted"},
    ),
    "a claim gone from the newest file": (
        "claims_unlisted",
        [PAYMENTS, PAYMENTS.filter(AMOUNT.rank(descending=True) > 5)],
        {"id": "id"},
    ),
}


def with_claims(folder, files, **keys):
    for number, rows in enumerate(files):
        folder.write(rows, f"c{number}.csv")
    claims = CLAIMS | {"path": "c?.csv"} | keys
    return folder.write(POLICIES).configure({"claims": None, "amount": None}, claims=claims)


@pytest.mark.parametrize("name", EXPORTS)
@pytest.mark.unstored
def test_a_doubtful_export_is_asked_about(folder, name):
    code, files, keys = EXPORTS[name]
    with_claims(folder, files, **keys).held_back(code)


@pytest.mark.parametrize(
    ("files", "advice"),
    [
        ([DATED, DATED.top_k(60, by="amount").with_columns(AMOUNT + 1)], "take c1.csv out"),
        (
            [DATED.filter(YEAR.dt.year() <= 2020), DATED.filter(date(2020, 7, 1) <= YEAR)],
            "from c0.csv",
        ),
    ],
)
@pytest.mark.unstored
def test_the_answer_to_an_overlap_gives_the_clean_total(folder, files, advice):
    clean = with_claims(folder, [DATED]).reprice().filter("in_force")["premium"].sum()
    (question,) = with_claims(folder, files).price()
    assert advice in question.answers[0].advice
    assert question.answers[0].total_premium == pytest.approx(clean)


@pytest.mark.unstored
def test_no_answer_leaves_a_year_out_that_the_contracts_renew_with(folder):
    in_months = pl.col("exposure") * pl.when(YEAR == 2022).then(12).otherwise(1)
    said = folder.write(POLICIES.with_columns(in_months)).configure().held_back("uneven_volume")
    assert "exclude_years" not in said


@pytest.mark.unstored
def test_one_last_exposure_in_thousands_is_asked_about(folder):
    in_thousands = pl.col("exposure") / pl.when(IS_ITS_LAST).then(1_000).otherwise(1)
    rows = POLICIES.with_columns(in_thousands, pl.col("claims", "amount") * ~IS_ITS_LAST)
    assert '"003"' in folder.write(rows).configure().held_back("exposure_jump")


@pytest.mark.unstored
def test_days_of_cancellation_are_asked_about_unless_they_end_the_terms(folder):
    cancelled = pl.when(YEAR == 2022, NUMBER % 3 == 0).then(date(2022, 5, 31))
    rows = POLICIES.with_columns(
        start=pl.date("year", 1, 1), end=pl.date("year", 12, 31), Cancelled=cancelled
    )
    folder.configure({"year": None, "start": "start", "end": "end", "exposure_basis": "in-force"})
    assert '"Cancelled"' in folder.write(rows).held_back("term_cut_short")
    folder.write(rows.with_columns(end=pl.coalesce("Cancelled", "end"))).reprice()


@pytest.mark.unstored
def test_last_months_without_any_loss_are_asked_about(folder):
    months = POLICIES.join(pl.DataFrame({"month": range(1, 13)}), how="cross")
    is_known = (YEAR < 2022) | (pl.col("month") < 11)
    rows = months.with_columns(
        pl.col("claims", "amount") * is_known, year=pl.date("year", "month", 1)
    )
    assert "2022-11-01" in folder.write(rows.drop("month")).configure().held_back(
        "years_without_losses"
    )


def test_a_row_with_next_years_estimate_is_not_taken_as_a_year_without_claims(folder):
    year = date.today().year
    rows = "".join(
        f"{year - n},100,{amount}\n" for n, amount in ((3, 900), (2, 0), (1, 700), (0, 0))
    )
    folder.write(f"year,exposure,amount\n{rows}").configure({"contract": None, "claims": None})
    if date.today() < date(year, 12, 31):
        assert f"Are the rows of {year} what is to be insured?" in folder.held_back(
            "unearned_exposure"
        )
    folder.write(f"year,exposure,amount\n{rows}{year + 1},100,0\n").held_back("unearned_exposure")
