"""Premiums in a table, read back with the database's own driver."""

import sqlite3
from contextlib import closing

import pytest

from credcore.remote import target
from tests.folder import Folder, simulated_files

COLUMNS = "portfolio, rating_year, contract, run_id, premium"
ORDER = "order by 1, 2, 3"


class SQLite:
    def __init__(self, folder):
        self.file = folder.path / "billing.db"

    def url(self):
        return "sqlite:///billing.db"

    def sql(self, statement):
        with closing(sqlite3.connect(self.file)) as connection, connection:
            return connection.execute(statement).fetchall()


@pytest.fixture(params=["sqlite", "postgres"])
def billing(request, book):
    return SQLite(book) if request.param == "sqlite" else request.getfixturevalue("postgres")


def to(billing, table="bills", **keys):
    return {"url": billing.url(), "table": table} | keys


def billed(billing, table="bills"):
    return billing.sql(f"select {COLUMNS} from {table} {ORDER}")


def published(book):
    return book.sql(f"select {COLUMNS} from premiums {ORDER}").rows()


def test_the_table_follows_every_publication_roll_back_and_withdrawal(book, billing):
    book.configure(publish=to(billing)).reprice("--year", 2022)
    book.reprice()
    first = billed(billing)
    assert first == published(book)
    assert {row[1] for row in first} == {2022, 2023}
    assert billing.sql(f"select * from bills {ORDER}") == book.sql(f"from premiums {ORDER}").rows()

    book.configure(publish=to(billing, approval=True), premium={"expenses": 0.5}).reprice()
    assert billed(billing) == first
    book.text("publish", "run-0003")
    doubled = [row[4] * (2 if row[1] == 2023 else 1) for row in first]
    assert [row[4] for row in billed(billing)] == pytest.approx(doubled, abs=0.0101)  # to the cent
    book.text("rerun", "run-0002")
    book.text("publish", "run-0002")
    assert billed(billing) == first
    book.text("publish", "run-0002", "--withdraw")
    assert billed(billing) == [row for row in first if row[1] == 2022]
    attempts = book.sql("select run_id, status, rows from deliveries order by delivery_id").rows()
    assert [(run[-1], rows) for run, _, rows in attempts[1:]] == [
        ("2", 60),
        ("3", 60),
        ("2", 60),
        ("2", 0),
    ]


def test_portfolios_share_a_table(book, billing):
    for name in ("fleets", "o'vans", "fleets"):
        book.configure(portfolio=name, publish=to(billing)).reprice()
    assert billed(billing) == published(book)
    assert len(billed(billing)) == 120


def test_any_table_name_is_only_a_name(book, billing):
    book.configure(publish=to(billing, 'Bills "50%" :x; drop')).reprice()
    assert billed(billing, '"Bills ""50%"" :x; drop"') == published(book)


def test_a_table_with_other_columns_is_left_alone_and_the_delivery_made_up(book, billing):
    billing.sql("create table bills as select 'A' as contract, 1.5 as price")
    result = book.configure(publish=to(billing)).run("reprice")
    assert result.code == 1
    assert "run-0001 is published for 2023, but that was not delivered" in result.err
    assert "it lacks portfolio, rating_year, run_id" in result.err
    assert billing.sql("select * from bills") == [("A", 1.5)]
    assert book.sql("select status from runs").item() == "published"

    billing.sql("drop table bills")
    assert "Run `credcore publish run-0001`" in book.run("check").err
    book.text("publish", "run-0001")
    assert billed(billing) == published(book)
    assert book.sql("from deliveries order by 1")["status"].to_list() == ["failed", "delivered"]


def test_a_delivery_that_fails_halfway_keeps_the_old_rows(book, billing, monkeypatch):
    monkeypatch.setattr(target, "BATCH_ROWS", 10)
    book.configure(publish=to(billing)).reprice()
    old = billed(billing)
    late = "run_id = 'run-0002' and contract >= '055'"
    billing.sql(f"create unique index late on bills (rating_year) where {late}")
    assert book.run("reprice").code == 1
    assert billed(billing) == old
    billing.sql("drop index late")
    book.text("reprice", "--draft")  # Any later run makes it up.
    assert billed(billing) == published(book) != old


def test_a_users_own_table_may_have_more_columns_but_none_that_lose_digits(book, postgres):
    book.configure(publish=to(postgres)).reprice()
    postgres.sql(
        "alter table bills add added timestamp default now(), alter premium type numeric(12, 2)"
    )
    postgres.sql("alter table bills alter in_force type smallint using in_force::int")
    postgres.sql('alter table bills rename contract to "Contract"')
    total = book.reprice()["premium"].round(2).sum()
    assert float(postgres.sql("select sum(premium) from bills")[0][0]) == pytest.approx(total)
    assert book.run("check").code == 0
    postgres.sql("alter table bills alter credibility type numeric(4, 1)")
    result = book.run("reprice")
    assert (result.code, 'Table "bills" rounds credibility by' in result.err) == (0, True)
    postgres.sql("alter table bills alter rate type integer")
    assert "would drop the decimals" in book.run("reprice").err
    postgres.sql("alter table bills alter exposure type money using exposure::numeric")
    assert "column exposure: its type is money" in book.run("check").err


@pytest.mark.parametrize(
    "edit",
    [
        "update bills set in_force = false where contract < '020'",
        "update bills set premium = premium + 1",
        "delete from bills where contract = '007'",
        "delete from bills",
    ],
)
def test_the_rehearsal_finds_an_edited_table(book, billing, edit):
    book.configure(publish=to(billing)).reprice()
    assert book.run("check").code == 0
    billing.sql(edit)
    assert book.run("check").code == 1
    book.text("publish", "1")
    assert book.run("check").code == 0


def test_a_locked_table_does_not_hold_a_run_for_ever(book, postgres):
    book.configure(publish=to(postgres), compute={"lock_timeout": 0.2}).reprice()
    with postgres.connect(autocommit=False) as billing_run:
        billing_run.execute("lock table bills")
        result = book.run("reprice")
    assert result.code == 1
    assert "lock timeout" in result.err


@pytest.mark.parametrize("files", [["warehouse"], ["warehouse", "published"]], ids=" and ".join)
def test_after_a_backup_is_restored_the_tables_other_prices_are_named(book, files):
    book.configure(publish=to(billing := SQLite(book))).reprice("--year", 2022)
    old = billed(billing)
    backup = {file: file.read_bytes() for file in (book.path / f"{n}.duckdb" for n in files)}
    book.configure(publish=to(billing), premium={"expenses": 0.5}).reprice("--year", 2022)
    book.reprice()
    for file, content in backup.items():
        file.write_bytes(content)
    said = book.run("check").err
    assert "has 60 rows of default for 2023 (run-0003" in said
    assert "for 2022 (run-0002" in said
    assert "has 60 rows of default for 2023" in book.run("publish", "1").err
    billing.sql("delete from bills where rating_year = 2023")
    assert (billed(billing), book.run("check").code) == (old, 0)


def test_two_projects_of_one_portfolio_name_are_told_of_each_other(book, billing, webhook):
    shared = to(billing) | {"url": billing.url().replace("///", f"///{book.path}/")}
    book.configure(publish=shared).reprice()
    other = Folder(book.path / "other").write(simulated_files(seed=1)[0])
    said = other.configure(publish=shared, notify={"urls": [webhook.url]}).run("reprice").err
    assert "had 60 rows of default for 2023 (run-0001" in said
    assert webhook.titles == ["default: look at the table bills"]
    assert "the same portfolio name" in book.run("check").err


def test_a_roll_back_without_the_tables_config_says_so_and_is_made_up(book):
    book.configure(publish=to(billing := SQLite(book))).reprice()
    old = billed(billing)
    book.configure(publish=to(billing), premium={"expenses": 0.5}).reprice()
    assert 'Table "bills" keeps its old prices' in book.configure().run("publish", "1").err
    assert "was not delivered" in book.configure(publish=to(billing)).run("check").err
    assert 'Table "bills"' not in book.run("reprice", "--draft").err
    assert billed(billing) == old


def test_a_new_table_gets_what_is_already_published(book):
    book.reprice("--year", 2022)
    book.configure(publish=to(billing := SQLite(book)))
    assert "lacks the prices for 2022" in book.text("check")
    book.reprice()
    assert billed(billing) == published(book)
