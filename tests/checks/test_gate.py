"""What the gate holds back, what it lets pass, and the order of the warnings."""

import numpy as np
import polars as pl
import pytest

from tests.folder import simulated_files, toml
from tests.steps import asked, priced

GATE = {"zero_prices", "off_level", "one_contract", "book_shrunk"}
BOOK = simulated_files()[0]
AMOUNT, EXPOSURE = pl.col("amount"), pl.col("exposure")
NUMBER, IN_2019 = pl.col("contract").cast(pl.Int32), pl.col("year") == 2019
LAST = BOOK.filter(year=2022)["contract", "year", "exposure", "size"].with_columns(year=2023)
ONE_DAY = BOOK.head(1).with_columns(
    contract=pl.lit("x"), year=2022, exposure=1 / 365, claims=1, amount=900.0
)
LIMITS = {"max_increase": 0.1, "max_decrease": 0.1, "current_rate": "today"}
IN_YEARS = BOOK.with_columns(exposure=1.0)


def where(condition, factor):
    return pl.when(condition).then(factor).otherwise(1)


def both(*frames):
    return pl.concat(frames, how="vertical_relaxed")


HELD = {
    "no losses at all": ("zero_prices", "no losses", BOOK.with_columns(claims=0, amount=0), {}),
    "rounded away": ("zero_prices", "rounding", BOOK.with_columns(AMOUNT / 1e7), {}),
    "a year in cents": (
        "uneven_losses",
        "2019",
        BOOK.with_columns(AMOUNT * where(pl.col("year") == 2019, 100)),
        {},
    ),
    "a year's payroll in units": (
        "off_level",
        "pure premium",
        BOOK.with_columns(EXPOSURE * where(pl.col("year") == 2018, 1000)),
        {},
    ),
    "an index off its base": (
        "doubtful_trend",
        "trend",
        BOOK,
        {"experience": {"trend": dict.fromkeys(range(2018, 2023), 1) | {2023: 104}}},
    ),
    "a cost in cents": (
        "doubtful_constant",
        "cost_per_claim",
        BOOK,
        {"model": {"target": "frequency"}, "premium": {"cost_per_claim": 150_000}},
    ),
    "a rate in percent": (
        "doubtful_constant",
        "collective_rate",
        BOOK,
        {"model": {"target": "frequency", "collective_rate": 22, "between_variance": 0.01}},
    ),
    "renewals in another unit": (
        "exposure_jump",
        "in the renewals",
        BOOK,
        {"renewals": LAST.with_columns(EXPOSURE * 1000)},
    ),
    "premiums as current_rate": (
        "off_level",
        "current_rate in [premium] must",
        BOOK.with_columns(today=EXPOSURE * 330),
        {"premium": LIMITS},
    ),
    "small fleets' premiums as current_rate": (
        "off_level",
        "the whole premium",
        BOOK.with_columns(EXPOSURE / 5, today=EXPOSURE * 330),
        {"premium": LIMITS},
    ),
    "renewals in months": (
        "exposure_jump",
        "in the renewals",
        BOOK,
        {"renewals": LAST.with_columns(EXPOSURE * 12)},
    ),
    "renewals of nothing": (
        "zero_prices",
        "exposure of 0",
        BOOK,
        {"renewals": LAST.with_columns(exposure=0)},
    ),
    "a minimum in the millions": (
        "off_level",
        '"minimum"',
        BOOK,
        {"premium": {"minimum": 5e6}},
    ),
    "a newcomer's payroll": (
        "one_contract",
        "the whole book",
        BOOK,
        {"renewals": both(LAST, LAST.head(1).with_columns(contract=pl.lit("new"), exposure=1e7))},
    ),
    "a day at full weight": (
        "out_of_proportion",
        '"x"',
        both(IN_YEARS, ONE_DAY),
        {"model": {"name": "james-stein"}},
    ),
    "an age of 450 that hardly matters": (
        "one_contract",
        "age = 450",
        BOOK.with_columns(age=20 + pl.col("contract").cast(pl.Int32)),
        {
            "prior": {"numeric": ["age"]},
            "renewals": LAST.with_columns(age=pl.lit(450).extend_constant(40, LAST.height - 1)),
        },
    ),
    "a mistyped tariff": (
        "one_contract",
        "size = 4,000,000",
        BOOK,
        {
            "prior": {"column": "size"},
            "renewals": LAST.with_columns(LAST["size"].clone().scatter(0, 4e6)),
        },
    ),
    "one row of next year": (
        "book_shrunk",
        "2023",
        both(BOOK, ONE_DAY.with_columns(year=2023)),
        {},
    ),
    "a whole year mistyped": (
        "book_shrunk",
        "2042",
        BOOK.with_columns(pl.col("year").replace(2022, 2042)),
        {},
    ),
    "a stray year behind renewals": (
        "book_shrunk",
        "2032",
        both(BOOK, ONE_DAY.with_columns(year=2032)),
        {"renewals": LAST},
    ),
}
PASSED = {
    "one huge claim": (BOOK.with_columns(BOOK["amount"].clone().scatter(3, 5e7)), {}),
    "a long tail": (
        BOOK.with_columns(
            AMOUNT / pl.col("year").replace_strict({2022: 15, 2021: 5, 2020: 2}, default=1)
        ),
        {"experience": {"development": [15, 5, 2], "years": 3}},
    ),
    "high inflation": (
        BOOK.with_columns(AMOUNT * 1.6 ** (pl.col("year") - 2018)),
        {"experience": {"trend": 0.6}},
    ),
    "a tariff on another scale": (BOOK, {"prior": {"column": "size"}}),
    "one renewal, the worst risk": (
        BOOK.with_columns(AMOUNT * where(pl.col("contract") == "001", 30)),
        {"renewals": LAST.filter(contract="001")},
    ),
    "renewals of 1, for their rates": (
        BOOK.with_columns(EXPOSURE * 1e3),
        {"renewals": LAST.with_columns(exposure=1)},
    ),
    "a book in run-off": (
        BOOK.filter(pl.col("contract").cast(pl.Int32) < 60 * 0.55 ** (pl.col("year") - 2018)),
        {},
    ),
    "every fifth year": (BOOK.with_columns((pl.col("year") - 2018) * 5 + 2000), {}),
}


@pytest.mark.parametrize("name", HELD)
def test_a_result_that_cannot_be_right_is_held_with_its_cause(name):
    code, cause, rows, settings = HELD[name]
    assert cause in asked(rows, **settings)[code]


@pytest.mark.parametrize("name", PASSED)
def test_an_unusual_book_that_is_sound_passes(name):
    rows, settings = PASSED[name]
    assert not GATE & priced(rows, **settings).warnings.keys()


@pytest.mark.parametrize("seed", range(40))
def test_small_books_with_heavy_tails_pass(seed):
    rng = np.random.default_rng(seed)
    rows = simulated_files(seed, int(rng.integers(4, 30)), range(2019, 2022 + seed % 3))[0]
    rows = rows.with_columns(
        AMOUNT * rng.lognormal(0, 2, rows.height) * (rng.random(rows.height) < 0.5)
    )
    assert not (GATE | {"uneven_losses"}) & priced(rows).warnings.keys()


@pytest.mark.parametrize(
    ("code", "rows", "settings"),
    [
        ("most_at_a_limit", BOOK.with_columns(today=200), {"premium": LIMITS}),
        (
            "claim_sizes_differ",
            BOOK.with_columns(AMOUNT * where(pl.col("region") == "east", 5)),
            {"model": {"target": "frequency"}},
        ),
        ("years_without_losses", BOOK.with_columns(AMOUNT * where(pl.col("year") == 2022, 0)), {}),
        (
            "outlying_number",
            BOOK.with_columns(BOOK["size"].clone().scatter(0, 9_999)),
            {"prior": {"numeric": ["size"]}},
        ),
        (
            "exposure_jump",
            BOOK.with_columns(
                EXPOSURE * where((pl.col("contract") == "001") & (pl.col("year") == 2022), 100)
            ),
            {},
        ),
        (
            "claims_without_amount",
            BOOK.with_columns(AMOUNT * where(pl.col("region") == "east", 0)),
            {"mapping": {"empty_as_zero": True}},
        ),
        ("thin_exposure", both(BOOK, ONE_DAY), {}),
        ("exposure_spike", BOOK.with_columns(EXPOSURE * where(IN_2019 & (NUMBER == 1), 100)), {}),
        ("uneven_losses", BOOK.with_columns(AMOUNT * where(IN_2019 & (NUMBER < 24), 20)), {}),
        ("negative_losses", BOOK.with_columns(AMOUNT * where(IN_2019 & (NUMBER < 18), -1)), {}),
        ("years_without_losses", BOOK.with_columns(AMOUNT * where(IN_2019 & (NUMBER > 15), 0)), {}),
    ],
)
def test_what_is_only_doubtful_is_left_to_its_own_rule(code, rows, settings):
    found = priced(rows, **settings).warnings
    assert (code in found, GATE & found.keys()) == (True, set())
    assert (
        code
        not in priced(
            BOOK.with_columns(today=330), **{k: v for k, v in settings.items() if k != "premium"}
        ).warnings
    )


def test_a_claim_on_a_day_of_cover_is_named_with_its_share_of_the_variation():
    rows = both(BOOK, ONE_DAY)
    rate = AMOUNT.sum() / EXPOSURE.sum()
    squares = rows.select(EXPOSURE * (AMOUNT / EXPOSURE - rate) ** 2).to_series()
    said = priced(rows).warnings["thin_exposure"]
    assert said.startswith('"x" has 900 on an exposure of 0.00274 in 2022')
    assert f"{squares[-1] / squares.sum():.0%} of the book's variation" in said


def test_a_known_result_can_be_accepted_and_old_prices_stay_until_then(book, policies):
    published = book.reprice()
    book.write(policies.with_columns(-AMOUNT))
    both_codes = ["zero_prices", "negative_losses"]
    assert f"accept = {toml(both_codes)}" in book.held_back("zero_prices")
    assert book.premiums().equals(published)
    assert [own["code"] for own in book.json("reprice", "--draft")["questions"]] == both_codes
    book.configure(publish={"accept": ["zero_prices"]}).held_back("negative_losses")
    assert book.configure(publish={"accept": both_codes}).json("reprice")["status"] == "published"
    assert "zero_prices" in book.warnings()
    assert 'Did you mean "off_level"?' in book.configure(publish={"accept": ["level"]}).refusal()


@pytest.mark.unstored
def test_a_minimum_does_not_hide_a_ledgers_signs(book, policies):
    book.write(policies.with_columns(-AMOUNT)).configure(premium={"minimum": 50})
    assert "negate = true" in book.held_back("negative_losses")


@pytest.mark.unstored
def test_a_book_that_cannot_be_fitted_names_the_cause(book, policies):
    book.write(policies.with_columns(-AMOUNT)).configure(prior={"factors": ["region"]})
    assert "negate = true" in book.refusal()


@pytest.mark.parametrize(("empty", "order"), [(1, 1), (150, -1)])
def test_warnings_come_in_order_of_the_money_that_they_concern(book, policies, empty, order):
    unexposed = policies.head(empty).with_columns(
        pl.col("year") - 9, exposure=None, claims=0, amount=0.0
    )
    summary = (
        book.write(both(policies, unexposed))
        .configure(premium={"profit": -0.05})
        .json("reprice", "--draft")
    )
    codes = [warning["code"] for warning in summary["warnings"]]
    assert codes == list(book.warnings())
    assert [c for c in codes if c != "held_back"] == ["doubtful_share", "empty_exposure"][::order]


def test_balance_that_undoes_a_slope_is_pointed_out():
    rows = BOOK.with_columns(AMOUNT * 1.2 ** (pl.col("year") - 2018))
    assert (
        "undoes the model's slope"
        in priced(rows, model={"name": "regression", "balance": True}).warnings["off_balance"]
    )


def test_many_small_risks_beside_fleets_keep_their_own_atom():
    rng, is_fleet = np.random.default_rng(0), np.arange(3000) // 3 < 600
    exposure = np.where(is_fleet, 500, 1.0)
    claims = rng.poisson(exposure * np.where(is_fleet, 0.002, 0.1))
    rows = pl.DataFrame(
        {
            "contract": (np.arange(3000) // 3 + 1000).astype(str),
            "year": np.arange(3000) % 3,
            "exposure": exposure,
            "claims": claims,
        }
    )
    rates = priced(rows, mapping={"amount": None}, model={"name": "poisson-mixture"})["rate"]
    assert 0.04 < rates[600:].mean() < 0.12
