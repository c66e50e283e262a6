"""Terms, units and covers that make no sense, and renewals of them."""

from datetime import date

import polars as pl
import pytest
from polars.testing import assert_frame_equal

MAPPING = {
    "year": None,
    "amount": None,
    "unit": "car",
    "cover": "peril",
    "start": "from",
    "end": "to",
}
MAPPING |= {"exposure_basis": "in-force", "max_rejected": 0.5}
BOOK = """contract,car,peril,from,to,exposure,claims
A,1,fire,2021-01-01,2021-12-31,1,1
A,1,fire,2022-01-01,2022-12-31,1,0
A,2,fire,2022-07-01,2023-06-30,1,1
A,2,theft,2021-07-01,2022-06-30,1,0
A,2,theft,2022-07-01,2023-06-30,1,1
B,1,fire,2021-01-01,2021-12-31,2,0
B,1,fire,2022-01-01,2022-12-31,2,1
"""
GIVEN = {"collective_rate": 0.5, "within_variance": 0.5, "between_variance": 0.1}


@pytest.fixture
def dated(folder):
    def configured(mapping=None, rows="", **sections):
        return folder.write(BOOK + rows).configure(
            MAPPING | (mapping or {}), model=GIVEN, **sections
        )

    return configured


@pytest.mark.parametrize(
    ("row", "column", "value", "words"),
    [
        ("B,2,fire,2022-05-01,2022-04-01,1,0", "to", "2022-04-01", "ends before it starts"),
        ("B,1,fire,2022-02-01,2022-12-31,-3,0", "exposure", "-3", "negative once the rows"),
        ("B,2,fire,2022-02-01,2022-12-31,-1,0", "exposure", "-1", "negative once the rows"),
        ("B,2,,2022-02-01,2022-12-31,1,0", "peril", None, "cover is empty"),
    ],
)
def test_a_row_that_makes_no_sense_is_a_reject(dated, row, column, value, words):
    folder = dated(rows=row)
    folder.text("reprice")
    ((*place, reason),) = folder.sql(
        "select line, column_name, value, reason from rejected_rows"
    ).rows()
    assert (place, words in reason) == ([9, column, value], True)
    assert folder.sql("select rows_loaded, rows_rejected from loads").row(0) == (7, 1)
    assert folder.sql("select sum(exposure) from panel").item() == 9
    folder.warehouse.unlink()
    assert "line 9" in dated({"max_rejected": 0.01}, row).refusal()


def test_a_claim_for_an_unknown_unit_or_cover_is_a_reject(dated):
    claims = {
        "path": "c.csv",
        "contract": "contract",
        "unit": "car",
        "cover": "peril",
        "year": "day",
    }
    folder = dated({"claims": None}, claims=claims | {"max_rejected": 0.8})
    rows = "A,2,fire,2023-02-01\nA,3,fire,2022-08-01\nB,1,theft,2022-08-01\n"
    folder.write(f"contract,car,peril,day\n{rows}", "c.csv").text("reprice")
    (_, unit), (line, cover) = folder.sql("select line, reason from rejected_rows").rows()
    assert (line, 'unit "3"' in unit, 'cover "theft"' in cover) == (4, True, True)
    assert folder.sql("select contract, cover, year from panel where claims").rows() == [
        ("A", "fire", 2022)
    ]


@pytest.mark.unstored
def test_a_loss_on_a_cover_that_is_not_held_is_a_reject(folder):
    folder.write(
        "contract,year,f,t,has\nA,2021,1,0,yes\nA,2022,0,1,\nB,2021,0,1,1\nB,2022,1,0,no\n"
    )
    mapping = dict.fromkeys(["exposure", "claims", "amount"]) | {"max_rejected": 0.5}
    covers = {"fire": {"claims": "f"}, "theft": {"claims": "t", "held": "has"}}
    folder.configure(mapping, model=GIVEN, covers=covers).text("reprice")
    assert folder.sql("select line, column_name from rejected_rows").rows() == [(3, "has")]
    assert folder.sql("select year from panel where cover = 'theft'")["year"].to_list() == [
        2021,
        2021,
    ]


@pytest.mark.parametrize(
    ("covers", "words"),
    [
        ({"fier": {"model": {"name": "buhlmann"}}}, 'matches no policy row. Did you mean "fire"?'),
        ({"fire": {"premium": {"minimum": 5}}}, "It holds for all covers together"),
        ({"fire": {"claims": "claims"}}, "[covers.fire]"),
        ({"fire": {"premium": {"cost_per_claim": 5}}}, '"theft" has no amounts'),
    ],
)
@pytest.mark.unstored
def test_a_table_of_a_cover_that_cannot_apply_is_an_error(dated, covers, words):
    assert words in dated(covers=covers).refusal()


@pytest.mark.parametrize(
    ("renewals", "expected"),
    [
        ("contract\nA\n", [("A", "fire", "1", 1), ("A", "fire", "2", 1), ("A", "theft", "2", 1)]),
        (
            "contract,car,exposure\nA,1,2\nA,9,3\nB,,4\n",
            [
                ("A", "fire", "1", 2),
                ("A", "fire", "9", 3),
                ("A", "theft", "9", 3),
                ("B", "fire", "1", 4),
            ],
        ),
        ("contract,peril,exposure\nB,fire,5\n", [("B", "fire", "1", 5)]),
        (
            "contract,car,peril,exposure\nA,2,fire,1\nN,7,theft,3\n",
            [("A", "fire", "2", 1), ("N", "theft", "7", 3)],
        ),
    ],
)
@pytest.mark.unstored
def test_renewals_name_what_they_change(dated, renewals, expected):
    folder = dated(renewals={"path": "r.csv"}).write(renewals, "r.csv")
    folder.text("reprice")
    assert (
        folder.sql("select contract, cover, unit, exposure from unit_premiums order by all").rows()
        == expected
    )


@pytest.mark.parametrize(
    ("renewals", "words"),
    [
        ("contract\nA\nN\n", "line 3: N is new"),
        ("contract,peril\nA,flood\n", 'the cover "flood"'),
        ("contract,exposure\nA,5\n", "differ in exposure"),
    ],
)
@pytest.mark.unstored
def test_a_renewal_that_no_cover_can_price_is_refused(dated, renewals, words):
    assert words in dated(renewals={"path": "r.csv"}).write(renewals, "r.csv").refusal()


@pytest.mark.unstored
def test_one_term_that_outlasts_the_data_is_pointed_out(dated):
    rows = "".join(f"{name},1,fire,2022-01-01,2022-08-31,1,0\n" for name in "CDEF")
    folder = dated(rows=rows)
    folder.text("reprice")
    assert "valuation_date" in folder.warnings()["few_in_force"]


AT_100 = {"collective_rate": 100, "within_variance": 1, "between_variance": 0}
ONE_THING = MAPPING | {"cover": None, "unit": "contract", "claims": None, "amount": "amount"}


def renewed(folder, rows, mapping=None, **sections):
    """A's rows of 2022, beside a contract that just renews."""
    rows = "".join(f"A,2022-{first},2022-{last},{count},0\n" for first, last, count in rows)
    folder.write(f"contract,from,to,exposure,amount\nB,2022-01-01,2022-12-31,7,700\n{rows}")
    premiums = folder.configure(ONE_THING | (mapping or {}), model=AT_100, **sections).reprice(
        "--draft"
    )
    return premiums.filter(contract="A")["in_force", "exposure"].row(0)


YEAR = "01-01", "12-31"


@pytest.mark.parametrize(
    ("changes", "expected", "warning"),
    [
        ([("03-01", "12-31", -5), ("07-01", "12-31", 110)], (True, 110), None),
        ([("03-01", "12-31", -100), ("03-01", "12-31", 110)], (True, 110), None),
        ([("03-01", "12-31", -100), ("07-01", "12-31", 100)], (True, 100), None),
        ([(*YEAR, -100), (*YEAR, 80)], (True, 80), None),
        ([("03-01", "12-31", -99)], (True, 1), None),
        ([("03-01", "12-31", -100)], (False, 100), None),
        ([("03-01", "03-31", 120), ("04-01", "12-31", 100)], (True, 100), None),
        ([("03-01", "03-31", 120)], (True, 100), "temporary_changes"),
        ([("01-01", "03-31", 100)], (True, 100), "same_start"),
        ([("07-01", "12-31", 3)], (True, 3), "changes_as_movements"),
    ],
)
@pytest.mark.unstored
def test_changes_to_a_term_of_100_cars(folder, changes, expected, warning):
    assert renewed(folder, [(*YEAR, 100), *changes]) == pytest.approx(expected)
    assert {*folder.warnings()} - {"no_heterogeneity"} == {warning} - {None}
    assert bool(folder.questions) == (warning == "changes_as_movements")


def test_a_change_after_new_year_counts_in_the_year_of_its_term(folder):
    rows = "A,2021-07-01,2022-06-30,4,400\nA,2022-02-01,2022-06-30,6,0\n"
    folder.write(f"contract,from,to,exposure,amount\n{rows}").configure(ONE_THING, model=AT_100)
    assert folder.reprice()["rating_year", "exposure"].rows() == [(2022, pytest.approx(6))]
    assert "year_of_changes" in folder.warnings()


@pytest.mark.unstored
def test_a_policys_whole_life_may_be_repeated_on_each_of_its_years(folder, policies):
    plain = folder.write(policies).configure().reprice()
    dates = {"from": pl.lit("2010-05-01"), "to": pl.lit("2030-04-30")}
    dated = folder.write(policies.with_columns(**dates)).configure({"start": "from", "end": "to"})
    assert_frame_equal(dated.reprice(), plain, rel_tol=1e-12)


@pytest.mark.parametrize("label", ["2022Q{quarter}", "2022-{last:02d}-{day}"])
@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"exposure_basis": "in-force"}, [(True, 6), (False, 6), (True, 6)]),
        ({}, [(True, 24), (False, 8), (True, 24)]),
        ({"valuation_date": date(2022, 12, 15)}, [(True, 24), (False, 8), (True, 24)]),
    ],
)
@pytest.mark.unstored
def test_contracts_that_join_or_leave_between_quarters(folder, label, keys, expected):
    quarters = {"A": (1, 2, 3), "LEFT": (1,), "NEW": (3,)}
    rows = "".join(
        f"{name},{label.format(quarter=n, last=3 * n, day=30 + (n == 1))},6,1,100\n"
        for name, own in quarters.items()
        for n in own
    )
    found = folder.write(f"contract,year,exposure,claims,amount\n{rows}").configure(
        keys, model=AT_100
    )
    assert found.reprice()["in_force", "exposure"].rows() == [
        pytest.approx(row) for row in expected
    ]
    assert ("joiners_and_leavers" in folder.warnings()) == ("exposure_basis" not in keys)


def test_a_cover_side_by_side_can_be_dropped_in_mid_term_or_by_a_later_file(folder):
    header = "contract,from,to,f,t,has\n"
    rows = "A,2022-01-01,2022-12-31,9,9,1\nA,2022-07-01,2022-12-31,0,0,0\n"
    folder.write(f"{header}{rows}B,2022-01-01,2022-12-31,9,9,1\nC,2022-01-01,2022-12-31,9,9,1\n")
    folder.write(f"{header}B,2022-01-01,2022-12-31,9,0,0\n", "policies_restated.csv")
    covers = {"fire": {"amount": "f"}, "theft": {"amount": "t", "held": "has"}}
    mapping = ONE_THING | {"path": "policies*.csv", "exposure": None, "amount": None}
    assert folder.configure(mapping, model=AT_100, covers=covers).reprice()[
        "premium"
    ].to_list() == [100, 100, 200]
    theft = "select contract, exposure from panel where cover = 'theft' order by all"
    assert folder.sql(theft).rows() == [("A", pytest.approx(181 / 365)), ("C", 1)]


def test_no_limit_is_measured_against_a_rate_for_a_day(folder):
    rows = "A,2021,365,1,100\nA,2022,365,1,100\n"
    settings = {"model": AT_100, "premium": {"max_increase": 0.1}}
    folder.write(f"contract,year,exposure,claims,amount\n{rows}")
    for_a_day = settings | {"model": AT_100 | {"collective_rate": 0.3}}
    folder.configure({"exposure_unit": "volume"}, **for_a_day).reprice("--year", 2022)
    assert (
        folder.configure({"exposure_unit": "days"}, **settings).reprice()["premium"].item() == 100
    )
    assert "no_limits" in folder.warnings()


@pytest.mark.unstored
def test_a_listed_unit_that_had_lapsed_keeps_its_own_tariff(folder):
    rows = "A,1,2022-01-01,2022-12-31,100,0\nA,2,2022-01-01,2022-03-31,500,1\n"
    folder.write(f"contract,car,from,to,tariff,amount\n{rows}").write(
        "contract,car\nA,1\nA,2\n", "r.csv"
    )
    sections = {"prior": {"column": "tariff"}, "renewals": {"path": "r.csv"}}
    folder.configure(
        ONE_THING | {"unit": "car", "exposure": None},
        model=AT_100 | {"collective_rate": 1},
        **sections,
    )
    assert folder.reprice()["premium"].item() == 600


@pytest.mark.parametrize(("theft", "renews"), [({"held": "has"}, 1), ({"exposure": "has"}, 4)])
@pytest.mark.unstored
def test_quarters_of_covers_side_by_side_renew_in_one_way(folder, theft, renews):
    rows = "".join(f"{c},2022Q{n},9,{has},{has}\n" for c, has in ("A1", "B0") for n in range(1, 5))
    covers = {"fire": {"amount": "f"}, "theft": {"amount": "t"} | theft}
    folder.write(f"contract,year,f,t,has\n{rows}")
    folder.configure(dict.fromkeys(["exposure", "claims", "amount"]), model=AT_100, covers=covers)
    assert folder.reprice()["premium"].to_list() == [100 + 100 * renews, 100]


@pytest.mark.parametrize("years", [(2021, 2022), (2020, 2021, 2022)])
@pytest.mark.unstored
def test_a_seasonal_vehicle_has_not_left(folder, years):
    rows = [
        f"F{fleet},V{n},{year},{0.5 if n > 1 and not fleet else 1},10"
        for fleet in range(30)
        for n in range(8)
        for year in years
    ]
    folder.write("\n".join(["contract,car,year,exposure,amount", *rows]))
    found = folder.configure(
        {"unit": "car", "claims": None}, model=AT_100 | {"collective_rate": 10}
    )
    assert found.reprice().filter(contract="F0")["exposure"].item() == 2 + 6 * 0.5
