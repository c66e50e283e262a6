"""Premiums in a table, read back with the database's own driver."""

import sqlite3
from contextlib import closing, nullcontext

import polars as pl
import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import oracle

from credcore import InputError
from credcore.remote import target
from tests.mysql import MySQL

COLUMNS = "portfolio, rating_year, contract, run_id, premium"
ORDER = "order by 1, 2, 3"


class SQLite:
    def __init__(self, folder):
        self.file = folder.path / "billing.db"

    def url(self):
        return "sqlite:///billing.db"

    def connect(self, autocommit=False):
        return closing(sqlite3.connect(self.file))

    def sql(self, statement):
        with closing(sqlite3.connect(self.file)) as connection, connection:
            return connection.execute(statement).fetchall()


@pytest.fixture(params=["sqlite", "postgres", "mariadb", "mysql"])
def billing(request, book):
    return SQLite(book) if request.param == "sqlite" else request.getfixturevalue(request.param)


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
    assert "portfolio, rating_year, run_id" in result.err
    assert billing.sql("select * from bills") == [("A", 1.5)]
    assert book.sql("select status from runs").item() == "published"

    billing.sql("drop table bills")
    assert "Run `credcore publish run-0001`" in book.run("check").err
    book.text("publish", "run-0001")
    assert billed(billing) == published(book)
    assert book.sql("from deliveries order by 1")["status"].to_list() == ["failed", "delivered"]


@pytest.mark.parametrize("options", ["", "?autocommit=true"])
def test_a_delivery_that_fails_halfway_keeps_the_old_rows(book, billing, monkeypatch, options):
    monkeypatch.setattr(target, "BATCH_ROWS", 10)
    options *= not isinstance(billing, SQLite)
    book.configure(publish=to(billing, url=billing.url() + options)).reprice()
    old = billed(billing)
    late = "run_id = 'run-0002' and contract >= '055'"
    if isinstance(billing, MySQL):
        rule = f"alter table bills add constraint late check (not ({late}))"
        undo = "alter table bills drop constraint late"
    else:
        rule, undo = (
            f"create unique index late on bills (rating_year) where {late}",
            "drop index late",
        )
    billing.sql(rule)
    assert book.run("reprice").code == 1
    assert billed(billing) == old
    billing.sql(undo)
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


def test_a_mysql_table_of_ones_own_may_have_a_bit_short_texts_and_rough_figures(book, either_mysql):
    book.configure(publish=to(billing := either_mysql)).reprice()
    billing.sql(
        """alter table bills modify in_force bit(1), modify premium decimal(12, 2), modify rate float,
        modify run_id char(20), modify portfolio varchar(20), modify contract varchar(3),
        add primary key (portfolio, rating_year, contract)"""
    )
    assert book.run("check").code == 0
    result = book.configure(publish=to(billing), premium={"expenses": 0.5}).run("reprice")
    assert (result.code, "edited" in result.err, book.run("check").code) == (0, False, 0)
    in_force = billing.sql("select count(*) from bills where in_force")
    assert in_force == [(book.premiums()["in_force"].sum(),)]
    billing.sql("update bills set in_force = not in_force where contract = '007'")
    assert "1 row: 007 (in_force" in book.run("check").err


def test_a_lax_mysql_neither_cuts_an_id_short_nor_garbles_it(book, policies, either_mysql):
    book.write(policies.with_columns(pl.col("contract").replace("007", "Łódź 🚚")))
    book.configure(publish=to(billing := either_mysql)).reprice()
    assert (old := billed(billing)) == published(book)
    billing.sql("alter table bills modify contract varchar(6)")
    book.write(policies.with_columns(pl.col("contract").replace("007", "007-too-long")))
    assert "too long for column" in book.run("reprice").err
    assert billed(billing) == old


@pytest.mark.parametrize(
    "change",
    [
        ["alter table bills engine = MyISAM"],
        ["rename table bills to kept", "create view bills as select * from kept"],
    ],
    ids=["MyISAM", "view"],
)
def test_a_table_without_transactions_is_refused(book, either_mysql, change):
    book.configure(publish=to(billing := either_mysql)).reprice()
    old = billed(billing)
    for statement in change:
        billing.sql(statement)
    assert "has no transactions" in book.refusal("check")
    result = book.run("reprice")
    assert (result.code, "has no transactions" in result.err, billed(billing)) == (1, True, old)


@pytest.mark.parametrize(
    ("kind", "fits"),
    [
        (oracle.NUMBER(14, 4), True),
        (oracle.NUMBER(), True),
        (oracle.NUMBER(14, 0), False),
        (oracle.NUMBER(14, -2), False),
        (sa.INTEGER(), False),
    ],
    ids=repr,
)
def test_oracles_number_is_judged_by_its_scale(kind, fits):
    with nullcontext() if fits else pytest.raises(InputError, match="drop the decimals"):
        target.require_fit("bills", target.COLUMNS | {"premium": kind})


def test_a_locked_table_does_not_hold_a_run_for_ever(book, billing):
    book.configure(publish=to(billing), compute={"lock_timeout": 0.2}).reprice()
    old = billed(billing)
    with billing.connect(autocommit=False) as billing_run:
        billing_run.cursor().execute("update bills set model = 'held'")
        result = book.run("reprice")
        billing_run.rollback()
    assert (result.code, "raise lock_timeout" in result.err, billed(billing)) == (1, True, old)
    book.text("publish", "2")
    assert billed(billing) == published(book)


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
