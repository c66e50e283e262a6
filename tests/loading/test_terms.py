"""Terms, units and covers that make no sense, and renewals of them."""

import pytest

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
        ({"fire": {"claims": "claims"}}, "Remove one or the other"),
        ({"fire": {"premium": {"cost_per_claim": 5}}}, '"theft" has no amounts'),
    ],
)
def test_a_table_of_a_cover_that_cannot_apply_is_an_error(dated, covers, words):
    assert words in dated(covers=covers).refusal()


@pytest.mark.parametrize(
    ("renewals", "expected"),
    [
        ("contract\nA\n", [("A", "fire", "1", 1), ("A", "fire", "2", 1), ("A", "theft", "2", 1)]),
        ("contract,peril,exposure\nB,fire,5\n", [("B", "fire", "1", 5)]),
        (
            "contract,car,peril,exposure\nA,2,fire,1\nN,7,theft,3\n",
            [("A", "fire", "2", 1), ("N", "theft", "7", 3)],
        ),
    ],
)
def test_renewals_name_what_they_change(dated, renewals, expected):
    folder = dated(renewals={"path": "r.csv"}).write(renewals, "r.csv")
    folder.text("reprice")
    assert (
        folder.sql("select contract, cover, unit, exposure from unit_premiums order by all").rows()
        == expected
    )


@pytest.mark.parametrize(
    ("renewals", "words"),
    [("contract\nA\nN\n", "line 3: N is new"), ("contract,peril\nA,flood\n", 'the cover "flood"')],
)
def test_a_renewal_that_no_cover_can_price_is_refused(dated, renewals, words):
    assert words in dated(renewals={"path": "r.csv"}).write(renewals, "r.csv").refusal()


def test_one_term_that_outlasts_the_data_is_pointed_out(dated):
    rows = "".join(f"{name},1,fire,2022-01-01,2022-08-31,1,0\n" for name in "CDEF")
    folder = dated(rows=rows)
    folder.text("reprice")
    assert "valuation_date" in folder.warnings()["few_in_force"]
