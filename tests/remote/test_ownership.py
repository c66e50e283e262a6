"""A delivery replaces its own rows and no others, and every edit of them is found."""

import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from credcore.errors import Unreachable
from credcore.remote.target import Target
from tests.folder import Folder, simulated_files
from tests.remote.test_deliveries import SQLite, billed, billing, published, to  # noqa: F401

# ruff: noqa: F811 - billing is a fixture


def shared(billing, book):
    return to(billing, url=billing.url().replace("///", f"///{book.path}/"))


def neighbour(book, seed=1):
    """Another project with the same contract ids; with seed 0, of the same data too."""
    return Folder(book.path / "other").write(simulated_files(seed)[0])


@pytest.mark.parametrize("seed", [0, 1], ids=["the same data", "other data"])
def test_another_project_of_the_same_portfolio_name_changes_nothing(book, billing, webhook, seed):
    book.configure(publish=shared(billing, book)).reprice()
    first = billed(billing)
    other = neighbour(book, seed).configure(
        publish=shared(billing, book), notify={"urls": [webhook.url]}
    )
    assert "this warehouse did not deliver" in other.run("check").err
    assert not other.warehouse.exists()
    for command in (["reprice"], ["reprice"], ["publish", "1"]):
        result = other.run(*command)
        assert (result.code, billed(billing)) == (1, first)
        assert "60 rows of default for 2023 (run-0001)" in result.err
    assert "set another portfolio" in webhook.heard[0]["message"]
    other.text("publish", "1", "--withdraw")
    assert (billed(billing), book.run("check").code) == (first, 0)

    other.configure(portfolio="vans", publish=shared(billing, book)).reprice()
    book.reprice()
    assert billed(billing) == published(book) + published(other)


def test_rows_that_took_the_place_of_its_own_are_not_its_own(book, billing):
    book.configure(publish=shared(billing, book)).reprice()
    billing.sql("delete from bills")
    neighbour(book).configure(publish=shared(billing, book)).reprice()
    theirs = billed(billing)
    assert (book.run("reprice").code, billed(billing)) == (1, theirs)


def test_a_copy_of_a_project_leaves_the_originals_later_runs_alone(book, tmp_path_factory):
    book.configure(publish=shared(billing := SQLite(book), book)).reprice()
    copy = Folder(shutil.copytree(book.path, tmp_path_factory.mktemp("copy"), dirs_exist_ok=True))
    book.reprice()
    assert (copy.run("reprice").code, billed(billing)) == (1, published(book))


def test_a_trial_of_the_same_data_that_moves_to_the_real_table_changes_nothing(book):
    book.configure(publish=shared(billing := SQLite(book), book)).reprice()
    trial, dearer = neighbour(book, seed=0), {"expenses": 0.3}
    trial.configure(publish=to(SQLite(trial)), premium=dearer).reprice()
    trial.configure(publish=shared(billing, book), premium=dearer)
    assert (trial.run("publish", "1").code, billed(billing)) == (1, published(book))


def test_a_project_keeps_its_rows_under_another_spelling_of_the_url(book):
    book.configure(publish=to(billing := SQLite(book))).reprice()
    book.configure(publish=shared(billing, book), premium={"expenses": 0.3}).reprice()
    assert billed(billing) == published(book)


@pytest.mark.services
def test_two_projects_that_deliver_at_once_do_not_mix_their_rows(book, billing):
    book.configure(portfolio="vans", publish=shared(billing, book)).reprice()
    projects = [Folder(book.path / str(seed)).write(simulated_files(seed)[0]) for seed in (1, 2)]
    # Each waits after it has read the table, so without a lock both would find it empty.
    slowly = """if True:
        import sys, time
        from credcore.cli import main
        from credcore.remote.target import Target
        replace = Target.replace
        Target.replace = lambda *arguments: time.sleep(1.5) or replace(*arguments)
        print(main(["publish", "1"]))"""
    for project in projects:
        project.configure(publish=shared(billing, book)).reprice("--draft")
    with ThreadPoolExecutor() as pool:
        codes = [*pool.map(lambda project: project.python(slowly).split()[-1], projects)]
    assert sorted(codes) == ["0", "1"]
    assert billed(billing) == published(projects[codes.index("0")]) + published(book)


def test_portfolios_that_differ_in_case_share_a_new_table(book, billing):
    for name in ("Motor", "motor", "Motor"):
        book.configure(portfolio=name, publish=to(billing)).reprice()
    assert sorted(billed(billing)) == published(book)
    assert len(billed(billing)) == 120


def test_a_table_that_ignores_case_keeps_the_first_portfolio(book, either_mysql):
    book.configure(portfolio="Motor", publish=to(either_mysql)).reprice()
    either_mysql.sql(
        "alter table bills convert to character set utf8mb4 collate utf8mb4_general_ci"
    )
    first = billed(either_mysql)
    result = book.configure(portfolio="motor", publish=to(either_mysql)).run("reprice")
    assert (result.code, billed(either_mysql)) == (1, first)
    assert 'does not tell "Motor" from "motor"' in result.err


@pytest.mark.parametrize("contract", ["'by hand'", "contract"], ids=["a new id", "a second row"])
def test_a_row_that_billing_added_is_never_deleted(book, billing, contract):
    book.configure(publish=to(billing)).reprice()
    columns = "portfolio, rating_year, run_id, premium, pure_premium"
    billing.sql(
        f"insert into bills (contract, {columns}) select {contract}, {columns} from bills "
        "where contract = '007'"
    )
    before = billed(billing)
    for command in (["check"], ["reprice"], ["publish", "2", "--withdraw"]):
        assert (book.run(*command).code, billed(billing)) == (1, before)


CANCELLING = "case contract when '007' then 100 when '011' then -100 else 0 end"
EDITS = {
    f"update bills set premium = premium + {CANCELLING}": "edited 2 rows: 007 (premium is",
    "update bills set premium = premium + 0.01 where contract = '011'": "edited 1 row: 011 (premium",
    "update bills set in_force = not in_force where contract < '020'": "edited 20 rows: 000 (in_force",
    "update bills set rate = null where contract = '003'": "edited 1 row: 003 (rate",
    "update bills set premium = premium + 1": "edited 60 rows",
    "delete from bills where contract = '007'": "deleted 1 row: 007",
    "delete from bills": "lacks the prices for 2023",
}


def test_the_rehearsal_names_each_contract_that_differs(book, billing):
    book.configure(publish=to(billing)).reprice()
    for edit, words in EDITS.items():
        assert book.run("check").code == 0
        billing.sql(edit)
        result = book.run("check")
        assert (result.code, words in result.err) == (1, True), result.err
        restored = book.run("publish", "1")
        assert (restored.code, words in restored.err) == (0, "lacks" not in words)
        assert billed(billing) == published(book)


def test_a_table_that_was_itself_restored_is_brought_up_to_date(book):
    book.configure(publish=to(billing := SQLite(book))).reprice()
    backup = billing.file.read_bytes()
    book.configure(publish=to(billing), premium={"expenses": 0.5}).reprice()
    billing.file.write_bytes(backup)
    assert "`credcore publish run-0002`" in book.run("check").err
    book.text("publish", "2")
    assert billed(billing) == published(book)


def test_a_commit_whose_answer_was_lost_is_recognised(book, monkeypatch):
    commit = Target.commit

    def cut_off(target):
        commit(target)
        raise Unreachable("The connection was cut off.")

    book.configure(publish=to(billing := SQLite(book)))
    with monkeypatch.context() as patch:
        patch.setattr(Target, "commit", cut_off)
        assert "has either its old rows or the new" in book.run("reprice").err
    book.configure(publish=to(billing), premium={"expenses": 0.5}).reprice()
    assert billed(billing) == published(book)
    assert book.sql("from deliveries")["status"].to_list() == ["unfinished", "delivered"]


def test_a_row_that_comes_during_a_delivery_stays(book, postgres, monkeypatch):
    book.configure(publish=to(postgres)).reprice()
    old, replace = billed(postgres), Target.replace

    def interrupted(*arguments):
        postgres.sql("insert into bills (portfolio, rating_year) values ('default', 2023)")
        replace(*arguments)

    monkeypatch.setattr(Target, "replace", interrupted)
    assert book.run("reprice").code == 1
    assert billed(postgres) == [*old, ("default", 2023, None, None, None)]


@pytest.mark.parametrize("files", [["warehouse"], ["warehouse", "published"]], ids=" and ".join)
def test_after_a_backup_is_restored_the_tables_later_prices_are_named_and_kept(book, files):
    book.configure(publish=to(billing := SQLite(book))).reprice("--year", 2022)
    old = billed(billing)
    backup = {file: file.read_bytes() for file in (book.path / f"{n}.duckdb" for n in files)}
    book.configure(publish=to(billing), premium={"expenses": 0.5}).reprice("--year", 2022)
    book.reprice()
    later = billed(billing)
    for file, content in backup.items():
        file.write_bytes(content)
    said = book.run("check").err
    assert "has 60 rows of default for 2023 (run-0003" in said
    assert "for 2022 (run-0002" in said
    assert (book.run("publish", "1").code, billed(billing)) == (1, later)
    billing.sql("delete from bills")
    book.text("publish", "1")
    assert (billed(billing), book.run("check").code) == (old, 0)
