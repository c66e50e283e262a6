"""Credits in the overrides file, by hand."""

import polars as pl
import pytest

HEADER = "contract,premium,credit,by,expires,reason\n"
LOADINGS = {"expenses": 0.2, "overrides": "o.csv"}


def premiums(book, rows, *arguments, **settings):
    book.write(HEADER + rows, "o.csv")
    return dict(
        book.configure(premium=LOADINGS | settings)
        .reprice(*arguments)["contract", "premium"]
        .rows()
    )


def test_a_credit_takes_its_share_off_until_it_expires(book):
    plain = premiums(book, "")
    rows = "001,,10%,Desk,2023,Alarm\n002,,-0.05,,,Debit\n003,,20%,,2022,Over\n003,7777,,,,Agreed\n"
    expected = {"001": plain["001"] * 0.9, "002": plain["002"] * 1.05, "003": 7777}
    assert premiums(book, rows + "004,,50%,,2022,Over\n") == pytest.approx(
        plain | expected, abs=0.011
    )
    found = book.json("explain", "001")
    assert found["components"]["credit"] == pytest.approx(-0.1 * plain["001"], abs=0.01)
    assert (found["override"]["by"], found["override"]["expires"]) == ("Desk", 2023)
    book.text("report", report := book.path / "report.html")
    listed = report.read_text(encoding="utf-8").partition("Credits and overrides")[2]
    assert [word in listed for word in ("Alarm", "Debit", "Agreed", ">Over<")] == [True] * 3 + [
        False
    ]


def test_a_credit_stops_at_the_minimum(book):
    least = round(premiums(book, "")["001"] * 0.95)
    assert premiums(book, "001,,10%,,,Alarm\n", minimum=least)["001"] == least


@pytest.mark.parametrize("base", ["published", "charged"])
def test_credits_do_not_compound_through_the_change_limits(book, policies, base):
    """With no change allowed, a credit that goes on leaves the rate as it is, and one that ends is undone."""
    rows = "001,,10%,,,Alarm\n002,,10%,,2022,Once\n"
    book.write(HEADER + rows, "o.csv").configure(premium=LOADINGS)
    last = book.reprice("--year", 2022).select(
        "contract", per_unit=pl.col("premium") / pl.col("exposure")
    )
    paid = policies.join(last, on="contract", how="left").with_columns(
        paid=pl.col("per_unit") * pl.col("exposure")
    )
    mapping, frozen = (
        {"premium": "paid"} if base == "charged" else {},
        {"max_increase": 0, "max_decrease": 0},
    )
    now = (
        book.write(paid)
        .configure(mapping, premium=LOADINGS | frozen)
        .reprice()
        .join(last, on="contract")
    )
    changes = dict(
        now.select("contract", pl.col("premium") / pl.col("exposure") / pl.col("per_unit")).rows()
    )
    assert [changes[n] for n in ("001", "002", "003")] == pytest.approx([1, 1 / 0.9, 1], abs=1e-5)
    assert "1 override that also applied in 2022" in book.warnings()["overrides_reused"]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (HEADER + "001,,10,,,Why\n", 'line 2, column "credit": found "10". A credit is a share'),
        (HEADER + "001,,-10,,,Why\n", "A credit is a share"),
        (HEADER + "001,,10% CR,,,Why\n", "A credit is a share"),
        (HEADER + "001,900,10%,,,Why\n", "either a premium or a credit"),
        (HEADER + "001,,,,,Why\n", "either a premium or a credit"),
        (HEADER + "001,,10%,,,\n", "needs a reason"),
        (
            HEADER + "001,,10%,,2023-06-30,Why\n",
            'column "expires": found "2023-06-30". This is not a year',
        ),
        (HEADER + "001,,10%,,23,Why\n", "Write the last rating year in full"),
        (HEADER + "001,,10%,,,Why\n001,,5%,,2024,Why\n", "lines 2, 3: contract 001 has several"),
        ("contract,credit,Expiry,reason\n001,10%,2022,Why\n", 'Call it "expires"'),
        ("contract,premium,Discount,reason\n001,,10%,Why\n", 'Call it "credit"'),
        ("contract,price,reason\n001,900,Why\n", 'needs a column "premium" or "credit"'),
    ],
)
def test_an_unclear_override_is_refused(book, text, said):
    assert said in book.write(text, "o.csv").configure(premium=LOADINGS).refusal()


def test_a_credit_with_a_digit_too_many_is_asked_about(book):
    book.write("Contract;Credit;Reason\n001;90,0 %;Meant 9%\n", "o.csv").configure(premium=LOADINGS)
    book.held_back("doubtful_override")


def test_a_credit_that_was_in_the_first_charged_premium_is_given_as_an_expired_row(book, policies):
    book.write(policies.with_columns(paid=pl.col("exposure") * 270))
    book.configure({"premium": "paid"}, premium=LOADINGS | {"max_increase": 0, "max_decrease": 0})
    book.write(f"{HEADER}001,,10%,,,Alarm\n", "o.csv").held_back("credit_on_charged")
    for credit, rate in (("0%", 243), ("10%", 270)):
        rows = f"{HEADER}001,,10%,,,Alarm\n001,,{credit},,2022,Alarm\n"
        own = book.write(rows, "o.csv").reprice().filter(contract="001")
        assert (own["premium"] / own["exposure"]).item() == pytest.approx(rate, abs=0.01)
    assert book.sql("select amount from loads where kind = 'overrides'")["amount"].count() == 0


def test_a_credit_that_goes_beyond_a_limit_is_asked_about(book, policies):
    """The charged rate is the technical one, so no limit holds it unless it includes the credit."""
    own = book.configure(premium={"expenses": 0.2}).reprice("--draft")
    own = own.select("contract", paid=pl.col("premium") / pl.col("exposure"))
    book.write(policies.join(own, on="contract").with_columns(pl.col("paid") * pl.col("exposure")))
    book.configure({"premium": "paid"}, premium=LOADINGS | {"max_decrease": 0.05})
    book.write(f"{HEADER}001,,4%,,,Alarm\n", "o.csv").reprice("--draft")
    assert "credit_on_charged" not in book.warnings()
    assert "001" in book.write(f"{HEADER}001,,20%,,,Alarm\n", "o.csv").held_back(
        "credit_on_charged"
    )
