"""`init` holds its guesses against the rows, and what it writes loads."""

import polars as pl
import pytest

from tests.folder import simulated_files
from tests.read.files import guess, read_as_guessed

BOOK = simulated_files(contracts=8)[0]["contract", "year", "exposure", "claims", "amount"]
USUAL = {name: name for name in BOOK.columns}
AMOUNT, NUMBER = pl.col("amount"), pl.col("contract").cast(pl.Int32)
LAGS = pl.DataFrame({"Dev Lag": [1, 2]})
FILES = {
    "a number for each row": (
        BOOK.rename({"contract": "fleet"}).with_row_index("id"),
        {"contract": "fleet"},
    ),
    "an unnamed key behind row numbers": (
        BOOK.rename({"contract": "firm"}).with_row_index("X"),
        {"contract": "firm"},
    ),
    "a year of birth": (
        BOOK.select(1960 + NUMBER.alias("born"), pl.all()).rename(
            {"literal": "born", "year": "season"}
        ),
        {"year": "season"},
    ),
    "a word under a number's name": (BOOK.select(pl.lit("high").alias("expo"), pl.all()), {}),
    "paid and reserved": (
        BOOK.drop("amount").with_columns(
            Paid=BOOK["amount"] / 4, Reserve=(BOOK["amount"] * 0.75).replace(0, None)
        ),
        {"amount": ["Paid", "Reserve"]},
    ),
    "an amount that is 0 without claims": (
        BOOK.rename({"amount": "claimcst0"}).with_columns(worth=1_000 * NUMBER + 0.5),
        {"amount": "claimcst0"},
    ),
    "incurred beside paid and numbered factors": (
        BOOK.rename({"amount": "Incurred USD"}).with_columns(Paid=7, F1=0.5, F2=0.7),
        {"amount": "Incurred USD"},
    ),
    "a ledger": (BOOK.with_columns(-AMOUNT), {}),
    "empty for no loss": (BOOK.with_columns(pl.col("claims", "amount").replace(0, None)), {}),
    "a triangle": (
        BOOK.join(LAGS, how="cross").with_columns(AMOUNT * pl.col("Dev Lag") / 2),
        {"valued": "Dev Lag"},
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_the_guess_reads_the_book(csv, name):
    rows, columns = FILES[name]
    rows.write_csv(csv)
    found = guess(csv)
    assert found.columns == USUAL | columns
    loaded, _ = read_as_guessed(csv, found)
    loaded = loaded.filter(valued=2) if "valued" in columns else loaded
    totals = loaded.height, loaded["exposure"].sum(), loaded["amount"].sum()
    assert totals == pytest.approx((BOOK.height, BOOK["exposure"].sum(), BOOK["amount"].sum()))


def test_init_writes_a_config_with_the_columns_and_the_settings_that_it_guessed(folder):
    rows = FILES["paid and reserved"][0].with_columns(-pl.col("Paid", "Reserve"))
    folder.write(rows.join(LAGS, how="cross")).text("init", folder.path / "policies.csv")
    folder.text("ingest")
    totals = folder.sql("select count(*), sum(exposure), sum(amount) from panel").row(0)
    assert totals == pytest.approx((BOOK.height, BOOK["exposure"].sum(), BOOK["amount"].sum()))


def test_every_column_of_numbers_or_dates_that_is_left_out_is_named(csv):
    scores = {f"score{n}": n for n in range(1, 41)}
    others = {"Recoveries": 0, "Cancelled": None, "seen": pl.lit("2020-05-17"), "doors": 4}
    BOOK.with_columns(**others, **scores, colour=pl.lit("red")).write_csv(csv)
    (found := guess(csv)).note_unused()
    (note,) = found.notes
    assert note.split('"')[1::2] == [*others, "score1", "score40"]


def answers(found):
    return {q.code: [answer.settings["policies"] for answer in q.answers] for q in found.questions}


PLAIN = BOOK.drop("exposure")
PARTS = pl.min_horizontal(1, pl.col("exposure") / 15).alias("vigencia")
RATIOS = PLAIN.select("contract", "year", ratio=AMOUNT / 1e4)
CELLS = pl.DataFrame({"zone": [1, 1, 2, 2], "bonus": [1, 2, 1, 2], "claims": [3, 0, 1, 5]})
QUESTIONS = {
    "two columns of years": (
        BOOK.rename({"year": "a"}).with_columns(b=pl.col("a") - 3 - NUMBER),
        {"year": [{"year": "a"}, {"year": "b"}]},
    ),
    "a loss cost": (
        BOOK.rename({"amount": "Loss Cost"}),
        {"amount": [{"amount": "Loss Cost"}, {"ratio": "Loss Cost"}]},
    ),
    "a mean claim": (
        BOOK.rename({"amount": "AvgCost"}),
        {"amount": [{"amount": "AvgCost"}, {"amount": None}]},
    ),
    "parts of a year": (
        BOOK.with_columns(PARTS).drop("exposure"),
        {"exposure": [{"exposure": "vigencia"}, {"exposure": None}]},
    ),
    "a ratio beside a size": (
        RATIOS.with_columns(Umsatz=BOOK["exposure"]),
        {"exposure": [{"exposure": "Umsatz"}, {"exposure": None}]},
    ),
    "months without an id": (
        pl.DataFrame({"Year": [2021, 2021, 2022, 2022], "Month": [1, 7, 1, 7], "Loss": 5}),
        {"contract": [{"contract": None}]},
    ),
    "the cells of a tariff": (CELLS, {"contract": [{"contract": ["zone", "bonus"]}]}),
    "numbered periods": (
        CELLS.rename({"zone": "policy", "bonus": "wave"}),
        {"year": [{"year": "wave"}, {"contract": ["policy", "wave"]}]},
    ),
}


@pytest.mark.parametrize("name", QUESTIONS)
def test_it_asks_what_the_rows_leave_open_and_each_answer_settles_it(name):
    rows, expected = QUESTIONS[name]
    assert answers(guess(rows)) == expected
    for answer in next(iter(expected.values())):
        assert answers(guess(rows, **answer)) == {}


def test_rows_on_any_day_are_claims_but_rows_on_anniversaries_are_not():
    def dated(day):
        return PLAIN.select("contract", Date=pl.date("year", 3, day), Cost=AMOUNT + 1)

    assert guess(dated(NUMBER + 1)).questions == []
    assert [q.code for q in guess(dated(pl.int_range(pl.len()) % 28 + 1)).questions] == ["contract"]


def test_a_premium_is_the_exposure_only_of_a_ratio():
    of_ratios, of_amounts = (guess(rows.with_columns(GWP=900)).roles for rows in (RATIOS, PLAIN))
    assert (of_ratios["exposure"], of_ratios["premium"]) == ("GWP", "GWP")
    assert ("exposure" in of_amounts, of_amounts["premium"]) == (False, "GWP")


def test_covers_side_by_side_may_have_names_of_several_words():
    names = {"claims": "Number of claims", "amount": "Amount of claims"}
    covers = {c: {r: f"{n} {c}" for r, n in names.items()} for c in ("Glass", "Third party")}
    columns = {name: role for own in covers.values() for role, name in own.items()}
    assert guess(BOOK.select("contract", "year", **columns)).covers == covers
