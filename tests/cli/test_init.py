"""`init` leads a new user from files to right prices, by flags or by questions on a terminal."""

import json
import os
import select
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import polars as pl
import pytest

from tests.folder import finish, simulated_files

CASES = Path(__file__).parents[1] / "cases" / "reading"
POLICIES = "Tomador,Ejercicio\nA,2023\nA,2024\nB,2023\nB,2024\n"
COMMAS = "contract;year;amount\nA;2020;1,200\nA;2021;0\nB;2020;0\nB;2021;2,400\n"
LEDGER = """Akte,Kunde,Wann,Stand,Bezahlt,Rückstellung,Regress
K1,A,2023-02-15,2023-02-20,0,1000,0
K1,A,2023-02-15,2023-10-20,400,500,100
K2,B,2024-03-11,2024-03-20,0,2000,0
K2,B,2024-03-11,2024-11-20,800,1400,0
"""
CLAIMS = {  # Each file has two claims, which cost 3,000 together.
    "unknown names": "Nota,Aviso,Dia,Quien,Edad,Importe\n"
    "S7,25/03/2023,15/03/2023,A,31,800\nS3,14/01/2025,20/12/2024,B,58,2200\n",
    "a date of birth and a deductible": "Quien,DOB,When,Deductible,Schade\n"
    "A,1970-05-01,2023-03-15,250,800\nB,1988-02-11,2024-12-20,1000,2200\n",
    "incurred before recoveries": "Quien,When,Paid,Reserve,Incurred USD,Recovery\n"
    "A,2023-03-15,500,400,900,100\nB,2024-12-20,200,2000,2200,0\n",
    "incurred after recoveries": "Quien,When,Paid,Reserve,Incurred USD,Recovery\n"
    "A,2023-03-15,500,400,800,100\nB,2024-12-20,200,2000,2200,0\n",
    "a ledger": LEDGER.replace("Stand", "Buchung"),
}


def totals(folder):
    folder.text("ingest")
    return folder.sql("select sum(claims), sum(amount) from panel").row(0)


def total_premium(folder):
    return folder.json("reprice")["total_premium"]


def with_claims(folder, claims):
    folder.write(POLICIES).write(claims, "claims.csv")
    return "init", folder.path / "policies.csv", "--claims", folder.path / "claims.csv"


def flags_in(message):
    """The flags of each answer that a message offers."""
    lines = (line for line in message.splitlines() if line.startswith("  --"))
    return [shlex.split(line, comments=True) for line in lines]


@pytest.mark.parametrize("name", CLAIMS)
def test_the_columns_of_a_claims_file_are_found_by_their_values(folder, name):
    folder.text(*with_claims(folder, CLAIMS[name]))
    assert totals(folder) == (2, 3_000)


def test_claims_are_not_only_counted_while_a_column_may_be_their_amount(folder):
    command = with_claims(folder, "Quien,When,Miles\nA,2023-03-15,0.8\nB,2024-12-20,2.2\n")
    assert flags_in(folder.refusal(*command)) == [["--amount", "Miles"], ["--amount", "none"]]
    assert not folder.config.exists()
    folder.text(*command, "--amount", "none")
    assert totals(folder) == (2, None)


def test_the_flags_that_a_question_names_answer_it(folder):
    command = with_claims(folder, LEDGER)
    as_payments, _ = flags_in(folder.refusal(*command))
    columns = folder.json(*command, *as_payments)["claims"]["columns"]
    assert (columns["paid_on"], columns["reserve"]) == ("Stand", "Rückstellung")
    assert totals(folder) == (2, 3_000)


def test_a_question_of_the_run_is_put_with_the_flags_that_answer_it(folder):
    folder.write(
        "policy,year,paid,os\nA,2022,900,100\nA,2023,300,800\nB,2022,2500,500\nB,2023,0,900\n"
    )
    command = "init", folder.path / "policies.csv", "--amount", "paid"
    result = folder.run(*command, "--json")
    (question,) = json.loads(result.out)["questions"]
    assert (result.code, question["code"]) == (2, "reserves_left_out")
    folder.text(*command, *flags_in(result.err)[0])
    assert totals(folder) == (None, 6_000)


def test_a_draft_is_replaced_without_force_until_it_is_edited(folder):
    command = "init", folder.write(COMMAS).path / "policies.csv"
    _, comma = flags_in(folder.refusal(*command))
    draft = folder.config.read_text()
    assert not folder.warehouse.exists()
    folder.config.write_text(draft + "# Mine\n")
    assert "--force" in folder.refusal(*command, *comma)
    folder.config.write_text(draft)
    folder.text(*command, *comma)
    assert totals(folder) == (None, pytest.approx(3.6))
    assert "--force" in folder.refusal(*command, *comma)


def test_each_flag_and_setting_reaches_the_config(folder):
    keys = {"claim-id": "Akte", "claim-contract": "Kunde", "claim-date": "Wann", "paid-on": "Stand"}
    keys |= {"amount": "Bezahlt", "reserve": "Rückstellung", "recoveries": "none"}
    flags = [f"--{flag}={column}" for flag, column in keys.items()]
    settings = ["experience.cap=none", "premium.expenses=0.2", "portfolio=motor"]
    folder.text(*with_claims(folder, LEDGER), *flags, *(f"--set={own}" for own in settings))
    config = tomllib.loads(folder.config.read_text())
    assert (config["portfolio"], config["experience"]) == ("motor", {"trend": "auto"})
    assert total_premium(folder) == pytest.approx(3_100 / 2 / 0.8)


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--premium", "Prima"], '"Prima"'),
        (["--claim-date", "Wan"], '"Wann"'),
        (["--set", "claims.colour=red"], "colour"),
        (["--set", "cap"], "--set cap"),
    ],
)
def test_a_slip_in_a_flag_is_refused_and_writes_nothing(folder, flags, said):
    assert said in folder.refusal(*with_claims(folder, CLAIMS["a ledger"]), *flags)
    assert not folder.config.exists()


def test_a_book_that_cannot_be_priced_yet_gets_a_config_and_a_note(folder):
    folder.write("IDpol,ClaimNb,Exposure\n1,0,0.5\n3,2,1\n5,1,0.7\n")
    assert "poisson-mixture" in folder.json("init", folder.path / "policies.csv")["notes"][-1]


AS_THEY_STAND = "--set=experience.trend=0", "--set=experience.development=none"


@pytest.fixture
def loss_run(folder):
    """The file has 60 claims of three years, which cost 293,000 together."""
    return Path(shutil.copy(CASES / "init-claims-alone" / "lossrun.csv", folder.path))


def test_each_answer_about_a_list_of_claims_prices_its_mean_year(folder, loss_run):
    answers = flags_in(folder.refusal("init", loss_run))
    assert answers == [["--claim-contract", "none"], ["--claim-contract", "Cause"]]
    for flags in answers:
        (folder.path / "lossrun-policies.csv").unlink(missing_ok=True)
        folder.warehouse.unlink(missing_ok=True)
        folder.text("init", loss_run, *flags, "--force", *AS_THEY_STAND)
        assert total_premium(folder) == pytest.approx(293_000 / 3)


def on_a_terminal(folder, file, *typed):
    """Run init on a pseudo-terminal, type each text at a prompt, and return the exit code."""
    ours, theirs = pytest.importorskip("pty").openpty()
    process = folder.start(
        "init", file, *AS_THEY_STAND, stdin=theirs, stdout=theirs, stderr=subprocess.PIPE
    )
    try:
        for text in typed:
            seen = b""
            while not seen.endswith((b"3): ", b"2): ", b"file: ")):
                assert select.select([ours], [], [], 60)[0], seen
                seen += os.read(ours, 65_536)
            os.write(ours, text.encode())
        return finish(process).code
    finally:
        process.kill()
        os.close(ours)
        os.close(theirs)


def test_a_terminal_leads_from_a_list_of_claims_to_its_policy_file(folder, loss_run):
    folder.write("Year,Vehicles\n2021,10\n2022,10\n2023,10\n2024,10\n", "fleet.csv")
    folder.write(loss_run.read_text().replace("\n2022-01", "\n2021-01"), "lossrun.csv")
    assert on_a_terminal(folder, loss_run, "9\n", "1\n", "fleet.csv\n") == 0
    assert total_premium(folder) == pytest.approx(293_000 / 4)


def test_a_terminal_asks_until_nothing_is_open(folder):
    rows = "A;2020;1,200;300\nA;2021;0;0\nB;2020;0;0\nB;2021;2,400;100\n"
    folder.write(f"contract;year;Indemnity Paid;Expense Paid\n{rows}")
    assert on_a_terminal(folder, "policies.csv", "3\n", "2\n") == 0
    assert totals(folder) == (None, pytest.approx(403.6))


@pytest.mark.parametrize(
    ("answer", "shares"), [("1\n", [9, 12, 7, 10]), ("2\n", [1, 1, 1, 1])], ids=["premium", "row"]
)
def test_a_terminal_leads_from_one_period_to_the_books_rate(folder, answer, shares):
    assert on_a_terminal(folder, CASES / "init-numbered-factors" / "book.csv", answer) == 0
    expected = [2_000 * share / sum(shares) for share in shares]
    assert folder.reprice().sort("contract")["pure_premium"].to_list() == pytest.approx(expected)


def test_a_terminal_offers_a_model_for_one_period_of_counts(folder):
    folder.write(simulated_files()[0].filter(pl.col("year") == pl.max("year")).drop("amount"))
    assert on_a_terminal(folder, "policies.csv", "1\n") == 0
    assert tomllib.loads(folder.config.read_text())["model"]["name"] == "poisson-mixture"
    assert folder.json("reprice")["status"] == "published"


def test_the_end_of_input_leaves_no_config(folder):
    assert on_a_terminal(folder.write(COMMAS), "policies.csv", "\x04") == 2
    assert not folder.config.exists()


def test_a_long_list_of_claims_alone_gets_policies_for_all_its_years(folder):
    number = pl.int_range(60_000, eager=True)
    claims = pl.DataFrame({"account": number % 7, "year": 2020 + number // 26_000, "paid": number})
    folder.write(claims.with_columns(account=pl.format("A{}", "account")), "claims.csv")
    folder.text("init", folder.path / "claims.csv", "--claim-contract", "account")
    assert pl.read_csv(folder.path / "claims-policies.csv").height == 7 * 3


def test_a_size_under_an_unknown_name_is_asked_about(folder):
    folder.write(simulated_files()[0].select("contract", "year", "amount", VEH_CNT="exposure"))
    answers = flags_in(folder.refusal("init", folder.path / "policies.csv"))
    assert answers == [["--exposure", "VEH_CNT"], ["--exposure", "none"]]
