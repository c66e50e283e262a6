"""`init` holds its guesses against the rows, and what it writes loads."""

import json

import polars as pl
import pytest

from credcore import InputError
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


def test_likely_columns_that_are_left_out_are_named(csv):
    BOOK.with_columns(Recoveries=0, CancellationDate=None, colour=1).write_csv(csv)
    (note,) = guess(csv).notes
    assert note.endswith('"Recoveries", "CancellationDate".')


def test_it_asks_which_of_two_dates_is_the_year(folder):
    folder.write(BOOK.rename({"year": "a"}).with_columns(b=pl.col("a") - 3 - NUMBER))
    message = folder.refusal("init", folder.path / "policies.csv")
    assert ('"a", "b"' in message, "--year" in message, folder.config.exists()) == (
        True,
        True,
        False,
    )


def test_it_asks_whether_a_loss_cost_is_a_total():
    rows = BOOK.with_columns(AMOUNT / pl.col("exposure")).rename({"amount": "Loss Cost"})
    with pytest.raises(InputError, match="--ratio"):
        guess(rows)
    loaded, _ = read_as_guessed(rows, guess(rows, ratio="Loss Cost"))
    assert loaded["amount"].sum() == pytest.approx(BOOK["amount"].sum())


def test_it_says_what_a_config_still_needs_in_order_to_load(folder):
    folder.write("contract;year;amount\nA;2020;1,200\nA;2021;0\n")
    result = folder.run("init", folder.path / "policies.csv", "--json")
    assert (result.code, "Set decimal" in json.loads(result.out)["error"]) == (2, True)
    assert (folder.config.exists(), folder.warehouse.exists()) == (True, False)
