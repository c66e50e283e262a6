"""Ledgers with reserves and recoveries, listings, and claims without dates. The sums are made by hand."""

import pytest

from tests.folder import CLAIMS

pytestmark = pytest.mark.unstored

POLICIES = "contract,year,exposure\nA,2021,1\nA,2022,1\nB,2021,1\nB,2022,1\n"
BARE = {"claims": None, "amount": None}
MODEL = {"within_variance": 1, "between_variance": 1}
HEADER = "id,contract,year,posted,paid,os,back"
LEDGER = [
    "1,A,2021-03-01,2021-03-05,0,1000,0",
    "1,A,2021-03-01,2021-06-01,400,700,0",
    "2,B,2022-01-10,2022-02-01,0,500,0",
    "1,A,2021-03-01,2022-02-01,300,250,{sign}100",
    "2,B,2022-01-10,2022-05-01,620,0,0",
    "2,B,2022-01-10,2022-08-01,0,0,{sign}20",
]
KEYS = {"id": "id", "payments": True, "amount": "paid", "reserve": "os", "recoveries": "back"}


def losses(folder, lines, policies=POLICIES, **keys):
    folder.write(policies).write("\n".join(lines), "claims.csv")
    claims = {key: value for key, value in (CLAIMS | keys).items() if value is not None}
    folder.configure(BARE, claims=claims, model=MODEL, experience={"development": "none"}).reprice()
    return folder.sql("select contract, year, claims, amount from panel where claims > 0").rows()


@pytest.mark.parametrize("sign", ["", "-"])
@pytest.mark.parametrize("order", [range(6), range(5, -1, -1), (3, 5, 0, 4, 1, 2)])
def test_a_claim_is_its_payments_and_its_last_reserve_less_its_recoveries(folder, sign, order):
    lines = [HEADER, *(LEDGER[n].format(sign=sign) for n in order)]
    found = losses(folder, lines, **KEYS, paid_on="posted")
    assert found == [("A", 2021, 1, 400 + 300 + 250 - 100), ("B", 2022, 1, 620 - 20)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_ledger_without_dates_is_read_in_the_order_in_which_claims_close(folder, order):
    lines = [HEADER.replace("posted", "note"), *[line.format(sign="") for line in LEDGER][::order]]
    assert losses(folder, lines, **KEYS) == [("A", 2021, 1, 850), ("B", 2022, 1, 600)]


def test_a_ledger_in_no_order_is_asked_for_its_dates(folder):
    lines = [HEADER, *(LEDGER[n].format(sign="") for n in (3, 2, 0, 4, 1, 5))]
    with pytest.raises(AssertionError, match='paid_on = "posted"'):
        losses(folder, lines, **KEYS)


def test_a_list_of_claims_adds_each_reserve_and_subtracts_each_recovery(folder):
    lines = ["contract,year,paid,os,back", "A,2021,400,50,30", "A,2021,100,,", "B,2022,70,5,-10"]
    found = losses(folder, lines, amount="paid", reserve="os", recoveries="back")
    assert found == [("A", 2021, 2, 520), ("B", 2022, 1, 65)]


@pytest.mark.parametrize("keys", [{}, {"id": "id", "payments": True}])
def test_salvage_and_subrogation_are_both_subtracted(folder, keys):
    lines = ["id,contract,year,paid,Salvage,Subrogation", "1,A,2021,400,50,30", "2,B,2022,70,0,10"]
    both = ["Salvage", "Subrogation"]
    found = losses(folder, lines, amount="paid", recoveries=both, **keys)
    assert found == [("A", 2021, 1, 320), ("B", 2022, 1, 60)]
    with pytest.raises(AssertionError, match=r'recoveries = ."Salvage", "Subrogation".'):
        losses(folder, lines, amount=["paid", *both], **keys)


def test_reserves_that_would_add_up_over_a_ledger_are_asked_about(folder):
    lines = [HEADER, *(line.format(sign="") for line in LEDGER)]
    with pytest.raises(AssertionError, match='reserve = "os"'):
        losses(folder, lines, id="id", payments=True, amount=["paid", "os"])


def test_recoveries_come_off_the_amounts_of_a_policy_file(folder):
    rows = "contract,year,exposure,amount,back\nA,2021,1,90,40\nA,2022,1,0,0\nB,2022,1,70,5\n"
    folder.write(rows).configure({"claims": None, "recoveries": "back"}).reprice()
    assert folder.sql("select amount from panel")["amount"].to_list() == [50, 0, 65]


@pytest.mark.parametrize(("is_complete", "expected"), [(True, (2, 35)), (False, (3, 935))])
def test_a_claim_that_the_newest_listing_lacks_counts_unless_that_is_complete(
    folder, is_complete, expected
):
    lines = ["id,contract,year,at,amount", "1,A,2021,2021-12-31,10", "2,A,2021,2021-12-31,20"]
    lines += ["3,A,2021,2021-12-31,900", "1,A,2021,2022-12-31,15", "2,A,2021,2022-12-31,20"]
    found = losses(folder, lines, id="id", valued="at", complete_listing=is_complete)
    assert found == [("A", 2021, *expected)]


def test_a_claim_without_a_date_needs_a_contract_of_one_year(folder):
    lines = ["contract,amount", "A,10", "A,5", "B,7"]
    rows = "contract,year,exposure\nA,2021,1\nB,2022,1\nC,2021,1\n"
    assert losses(folder, lines, rows, year=None) == [("A", 2021, 2, 15), ("B", 2022, 1, 7)]
    folder.write(POLICIES)
    assert "Map year in [claims]" in folder.refusal()
