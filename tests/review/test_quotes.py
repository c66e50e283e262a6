import hashlib
import io
from concurrent.futures import ThreadPoolExecutor
from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from credcore import InputError
from credcore.loading.project import Project
from credcore.models import registry
from tests.fleets import fleet_files, with_fleets
from tests.folder import CLAIMS, simulated_files
from tests.reference import release
from tests.store.test_releases import opened
from tests.test_docs import SHAPES

PRIOR = {"factors": ["region"], "log": ["size"]}
LOADINGS = {"expenses": 0.2, "profit": 0.05, "fixed": 10, "risk": 0.1, "minimum": 300}
FOR_COUNTS = {"poisson-mixture", "poisson-gamma", "evolutionary", "bonus-malus"}
FIGURES = "exposure observed_rate prior_rate credibility rate rate_se pure_premium modifier"


def renamed(rows, *contracts):
    rows = rows.filter(pl.col("contract").is_in(contracts)) if contracts else rows
    return rows.with_columns(contract="new " + pl.col("contract"))


def assert_priced_alike(quotes, premiums, columns=f"contract in_force {FIGURES} premium"):
    quotes = quotes.with_columns(pl.col("contract").str.strip_prefix("new "))
    own = premiums.filter(pl.col("contract").is_in(quotes["contract"].implode()))
    assert quotes.height
    assert_frame_equal(
        quotes[columns.split()], own[columns.split()], rel_tol=1e-9, abs_tol=0, check_dtypes=False
    )


@pytest.mark.parametrize("name", sorted({*registry.BUILT_IN, "auto"} - {"multivariate"}))
@pytest.mark.unstored
def test_a_contracts_own_rows_are_quoted_at_its_price(folder, name):
    policies, claims = simulated_files(contracts=24)
    folder.write(policies).write(claims, "claims.csv")
    model = {"name": name} | ({"levels": ["region", "sector"]} if "hier" in name else {})
    for target in [
        "frequency",
        "frequency-severity",
        *["cost", "severity"] * (name not in FOR_COUNTS),
    ]:
        experience = {"trend": 0.03, "cap": 4000, "development": [1.2], "count_development": [1.1]}
        settings = {"claims": CLAIMS, "prior": PRIOR, "premium": LOADINGS, "experience": experience}
        premiums = folder.configure(**settings, model=model | {"target": target}).reprice("--draft")
        rater = folder.rater()
        for contracts in ((), ("005" if target.startswith("freq") else "017",)):
            quotes = rater.quote(renamed(policies, *contracts), renamed(claims, *contracts))
            assert_priced_alike(quotes, premiums)
            assert quotes["warnings"].count() == 0
            assert quotes.filter(
                "in_force", ~pl.col("flags").str.starts_with("Its loss runs have no")
            ).is_empty()


@pytest.mark.parametrize("first", range(0, len(SHAPES), 3))
@pytest.mark.unstored
def test_each_shape_of_book_is_quoted_as_it_is_priced(folder, first):
    premiums = (
        folder.write(SHAPES[first], "book.csv").write(SHAPES[first + 1], "credcore.toml").reprice()
    )
    assert_priced_alike(folder.rater().quote(folder.path / "book.csv"), premiums)


@pytest.mark.parametrize(
    "case", [case for case in release.CASES if case.startswith(("half", "dev"))]
)
@pytest.mark.unstored
def test_dated_halves_and_excluded_years_are_quoted_as_they_are_priced(folder, case):
    premiums = release.write_book(folder).configure(**release.CASES[case]).reprice("--draft")
    config = Project.open(folder.config).config
    files = (s and folder.path / s.path[0] for s in (config.policies, config.claims))
    assert_priced_alike(folder.rater().quote(*files), premiums)


@pytest.mark.parametrize(
    "listed", [None, "contract\nF1\nF2\n", "contract,vehicle,exposure\nF1,V0,7\n"]
)
def test_fleets_are_quoted_with_their_covers_and_units(folder, listed):
    policies, claims = fleet_files(3)
    renewals = {"renewals": {"path": "renewals.csv"}} if listed else {}
    premiums = with_fleets(
        folder.write(listed or "", "renewals.csv"), policies, claims, **renewals
    ).reprice()
    rater, own = folder.rater(), premiums["contract"].to_list()
    for contracts in (own, own[:1]):
        given = [renamed(rows, *contracts) for rows in (policies, claims)]
        given += [renamed(pl.read_csv(io.StringIO(listed)), *contracts)] if listed else []
        assert_priced_alike(rater.quote(*given), premiums)
        for by, keys in (("cover", "contract cover"), ("unit", "contract cover unit")):
            shares = folder.sql(f"from {by}_premiums order by {keys.replace(' ', ', ')}")
            assert_priced_alike(rater.quote(*given, by=by), shares, f"{keys} exposure rate premium")


def test_a_ledger_of_payments_is_added_up_before_the_cap(book, policies, claims):
    claims = claims.with_row_index("id")
    ledger = pl.concat(claims.with_columns(pl.col("amount") * share) for share in (0.7, 0.3))
    settings = {"claims": CLAIMS | {"id": "id", "payments": True}, "experience": {"cap": 1500}}
    premiums = book.write(ledger, "claims.csv").configure(**settings).reprice()
    assert_priced_alike(
        book.rater().quote(*(renamed(f, "005") for f in (policies, ledger))), premiums
    )


def test_limits_and_overrides_do_not_apply_and_the_warehouse_is_unchanged(book, policies):
    book.write("contract,premium,reason\n005,99,Agreed\n", "overrides.csv")
    limits = {"max_increase": 0, "max_decrease": 0, "rebalance": True, "overrides": "overrides.csv"}
    book.configure({"premium": "size"}, premium={"expenses": 0.2} | limits).reprice("--draft")
    (pure,) = book.premiums("run-0001").filter(contract="005")["pure_premium"]
    book.write(policies.filter(contract="005").drop("size"), "prospect.csv")

    def files():
        return {
            f.name: hashlib.sha256(f.read_bytes()).digest()
            for f in book.path.glob("*.duckdb*")
            if f.is_file()
        }

    before, found = files(), book.json("quote", "--policies", book.path / "prospect.csv")
    assert (found["run_id"], found["quotes"][0]["premium"]) == ("run-0001", round(pure / 0.8, 2))
    assert files() == before
    assert [*found["quotes"][0]] == [
        *book.sql("from premiums").columns,
        "deductible",
        "policy_limit",
        "flags",
    ]


@pytest.mark.parametrize("version", ["1", "1-dated"])
def test_a_run_of_format_1_is_quoted_from(tmp_path, version):
    folder = opened(version, tmp_path)
    given = [renamed(rows) for rows in simulated_files(contracts=20)]
    if version == "1-dated":
        given = [release.write_book(folder).path / name for name in ("halves.csv", "dated.csv")]
    rater = folder.rater()
    # The fit is estimated again by today's code, as in a rerun.
    rerun = folder.premiums(folder.json("rerun", rater.run_id)["run_id"])
    assert_priced_alike(rater.quote(*given), rerun, f"contract {FIGURES}")


@pytest.fixture
def rater(book):
    model = {"collective_rate": 200, "within_variance": 4e6, "between_variance": 1e5}
    book.configure(claims=CLAIMS, experience={"cap": 1e6}, model=model).reprice()
    rater = book.rater()
    book.warehouse.unlink()
    return rater


def frame(text):
    return pl.read_csv(io.StringIO(text))


def test_loss_runs_without_claims_earn_credit_and_no_loss_runs_do_not(rater, book):
    past = frame("contract,year,exposure\nP,2021,15\nP,2022,25\n")
    z = 40 / (40 + 4e6 / 1e5)
    book.write("contract,year,amount\n", "none.csv")
    for none in (frame("contract,year,amount\n"), book.path / "none.csv"):
        premium, flags = rater.quote(past, none)["premium", "flags"].row(0)
        assert premium == (1 - z) * 200 * 25
        assert "no claim in 2021, 2022, where a risk like it has about 6" in flags
    one = frame("contract,year,amount\nP,2021,12000\n")
    assert rater.quote(past, one)["premium"].item() == (z * 300 + (1 - z) * 200) * 25
    for unknown in (
        {"policies": past},
        {"policies": past.tail(1).drop("year")},
        {"renewals": past.tail(1)},
    ):
        (quote,) = rater.quote(**unknown).to_dicts()
        assert (quote["premium"], quote["credibility"]) == (200 * 25, 0)
        assert "No loss runs" in quote["flags"]


def test_a_row_for_the_rating_year_says_what_is_to_be_insured(rater):
    rows = "contract,year,exposure,claims,amount\nP,2022,40,1,12000\nP,2023,10,,\nQ,2022,40,0,0\nR,2023,3,,\n"
    quotes = rater.quote(frame(rows))
    assert quotes["premium"].to_list() == [250 * 10, 100 * 40, 200 * 3]
    assert "no year of experience" in quotes["flags"][2]
    listed = rater.quote(frame(rows), renewals=frame("contract,exposure\nP,2\n"))
    assert listed["premium"].to_list() == [250 * 2, 100 * 40, 200 * 3]


def test_threads_may_share_a_rater_and_pandas_will_do(rater, policies, claims):
    import pandas as pd

    def quote(n):
        frames = (
            pd.DataFrame(f.filter(contract=f"{n:03d}").to_dict(as_series=False))
            for f in (policies, claims)
        )
        return rater.quote(*frames)["premium"].item()

    with ThreadPoolExecutor(4) as threads:
        assert [*threads.map(quote, range(8))] == rater.quote(policies, claims)[
            "premium"
        ].to_list()[:8]


@pytest.mark.parametrize(
    ("row", "flag"),
    [
        ({"region": "mars"}, "region = mars is not in the experience"),
        ({"size": 1e6}, "size = 1000000 lies beyond the experience"),
        ({"size": None}, "size is empty"),
        ({"sector": "s9"}, "sector = s9 is not in the experience"),
        ({"exposure": 900}, "exposure is above"),
        ({"exposure": 0.01}, "exposure is below"),
        ({"year": 2010}, "experience of 2010 is not used"),
        ({"year": 2021}, "not in force"),
        ({"amount": -50}, "less than 0"),
    ],
)
@pytest.mark.unstored
def test_what_the_experience_does_not_reach_is_flagged_on_its_row(book, policies, row, flag):
    book.configure(prior=PRIOR, model={"name": "hierarchical", "levels": ["sector"]}).reprice()
    usual = policies.filter(year=2022).head(1)
    odd = usual.with_columns(contract=pl.lit("odd"), **{name: pl.lit(v) for name, v in row.items()})
    quotes = book.rater().quote(pl.concat([usual, odd], how="vertical_relaxed"))
    assert quotes["flags"][0] is None
    assert flag in quotes["flags"][1]
    if "sector" in row:
        z, own, prior, rate = quotes["credibility", "observed_rate", "prior_rate", "rate"].row(1)
        collective = book.fit.covers[None].fit.parameters["collective_rate"]
        assert rate == pytest.approx(z * own + (1 - z) * collective * prior)


@pytest.mark.parametrize(
    ("row", "claim", "message"),
    [
        ("P,2022,abc,north,5", "", 'line 2, column "exposure": found "abc"'),
        ("P,2022,-3,north,5", "", "cannot be negative"),
        ("P,2022,3,north,tbc", "", 'line 2, column "size": found "tbc"'),
        ("P,2022,3,north,5", "P,2021,100", 'line 2, column "contract": found "P"'),
        ("P,2022,3,north,5", "P,2022,", "The number is missing"),
    ],
)
def test_a_quotes_files_are_refused_as_a_loads_are(book, row, claim, message):
    book.configure(claims=CLAIMS, prior=PRIOR).reprice()
    book.write(f"contract,year,exposure,region,size\n{row}\n", "p.csv").write(
        f"contract,year,amount\n{claim}\n", "c.csv"
    )
    assert message in book.refusal(
        "quote", "--policies", book.path / "p.csv", "--claims", book.path / "c.csv"
    )


def test_doubts_about_the_input_come_with_the_quotes(rater):
    past = frame("contract,year,exposure,claims\nP,2022,9,3\nP,2022,9,3\n")
    claims = frame("contract,year,amount\n" + "P,2022,1041\nP,2022,2052\nP,2022,3563\n" * 2)
    said = rater.quote(past.drop("claims"), claims)["warnings"].item()
    assert "exported twice" in said
    assert "same as in another row" in said
    assert "differ on 1 contract-year" in rater.quote(past.head(1), claims)["warnings"].item()
    with pytest.raises(InputError, match="not the amount"):
        rater.quote(past)


@pytest.mark.unstored
def test_new_cover_that_starts_after_the_valuation_is_priced_for_its_term(folder):
    with_fleets(folder, *fleet_files(3), premium={}).reprice()
    rater = folder.rater()
    row = {"contract": "P", "vehicle": "V", "kind": "car", "exposure": 2}
    row |= {"start": date(2024, 11, 1), "end": date(2025, 10, 31)}
    (quote,) = rater.quote(pl.DataFrame([row | {"cover": "theft"}]), by="cover").to_dicts()
    assert (quote["cover"], quote["exposure"], quote["credibility"]) == ("theft", 2, 0)
    with pytest.raises(InputError, match='Did you mean "theft"'):
        rater.quote(pl.DataFrame([row | {"cover": "thief"}]))


def test_a_change_to_a_running_term_is_not_taken_for_next_years_cover(folder):
    policies, claims = fleet_files(3)
    with_fleets(folder, policies, claims).reprice()
    rater = folder.rater()
    fleet = policies.filter(pl.col("end") > date(2025, 3, 1))["contract"][0]
    own, losses = renamed(policies, fleet), renamed(claims, fleet)
    added = own.sort("end").tail(1).with_columns(vehicle=pl.lit("late"), start=date(2025, 2, 1))
    before, after = (rater.quote(rows, losses) for rows in (own, pl.concat([own, added])))
    assert after["premium"].item() == before["premium"].item()
    assert all(part in after["warnings"].item() for part in ("line 16", "1 row"))
    late = losses.head(1).with_columns(day=date(2024, 12, 1))
    assert (
        "1 claim after 2024-09-30" in rater.quote(own, pl.concat([losses, late]))["warnings"].item()
    )
    assert rater.quote(own, losses.drop("vehicle"))["premium"].item() == pytest.approx(
        before["premium"].item(), rel=0.1
    )


GIVEN = {"collective_rate": 100, "within_variance": 1, "between_variance": 0}


def test_two_half_years_to_come_are_a_year_and_dates_are_read_like_the_books(folder):
    folder.write("contract,start,end,amount\nA,01/02/2022,31/01/2023,5\n")
    mapping = dict.fromkeys(["year", "exposure", "claims"]) | {"start": "start", "end": "end"}
    folder.configure(mapping, model=GIVEN).reprice()
    rater = folder.rater()
    halves = frame("contract,start,end\nP,2023-01-01,2023-06-30\nP,2023-07-01,2023-12-31\n")
    assert rater.quote(halves)["premium"].item() == 100
    (quote,) = rater.quote(frame("contract,start,end\nP,01/02/2023,01/04/2023\n")).to_dicts()
    assert quote["exposure"] == pytest.approx(60 / 365)  # The book's end dates are covered.
    assert 'read like the book: date_order = "dmy"' in quote["warnings"]


@pytest.mark.unstored
def test_quarters_are_priced_for_a_year_or_flagged(folder):
    header = "contract,year,exposure,amount\n"
    quarters = [f"A,2022Q{n},3,300\n" for n in range(1, 5)]
    folder.write(header + "".join(quarters)).configure({"claims": None}, model=GIVEN).reprice()
    rater = folder.rater()
    assert (
        rater.quote(frame(header + "".join(quarters) + "A,2023Q1,3,0\n"))["premium"].item() == 1200
    )
    assert rater.quote(frame(header + "N,2023Q1,3,\n"))["premium"].item() == 1200
    assert (
        "quarters of 2022 are not the book's"
        in rater.quote(frame(header + "".join(quarters[:2])))["flags"].item()
    )


@pytest.mark.unstored
def test_a_prospect_needs_only_the_columns_of_its_own_covers_and_years(folder):
    folder.write("contract,E2022,fire2022,theft2022\nA,5,5,7\n")
    mapping = dict.fromkeys(["year", "claims", "amount"]) | {
        "layout": "wide",
        "exposure": "E{year}",
    }
    covers = {name: {"amount": name + "{year}"} for name in ("fire", "theft")}
    folder.configure(mapping, covers=covers, model=GIVEN).text("reprice", "--draft")
    quote = folder.rater().quote(frame("contract,E2022,E2023,fire2022\nP,5,6,0\n"), by="cover")
    assert quote["cover", "premium"].rows() == [("fire", 600)]


def test_losses_in_a_column_that_the_run_does_not_map_are_named(rater):
    assert (
        "has incurred, which"
        in rater.quote(frame("contract,year,exposure,incurred\nP,2022,9,500\n"))["warnings"].item()
    )


def test_a_rejected_row_is_named_and_not_said_to_be_in_the_warehouse(rater, policies, claims):
    bad = claims.head(1).with_columns(amount=pl.lit("pending"))
    given = pl.concat([bad, claims.cast({"amount": pl.String})])
    warning = rater.quote(policies, given)["warnings"][0]
    assert 'line 2, column "amount": found "pending"' in warning
    assert "rejected_rows" not in warning


def test_a_risk_that_the_renewals_leave_out_is_flagged(rater, policies, claims):
    given = (rows.filter(pl.col("contract").is_in(["001", "002"])) for rows in (policies, claims))
    flags = rater.quote(*given, renewals=pl.DataFrame({"contract": ["002"]}))["flags"].fill_null("")
    assert flags.str.contains("no row in the renewals").to_list() == [True, False]


@pytest.mark.unstored
def test_the_books_own_exposure_is_not_flagged_once_it_is_on_levelled(book, policies):
    index = {year: 1.5 ** (year - 2018) for year in range(2018, 2024)}
    book.configure(experience={"exposure_index": index}).reprice("--draft")
    assert not book.rater().quote(policies)["flags"].str.contains("Check its unit").any()
