"""Policies from each kind of database, against the same rows in a file."""

import re
import sqlite3
from contextlib import closing
from datetime import date
from urllib.parse import quote

import polars as pl
import pytest

from credcore.remote import source
from tests.folder import CLAIMS, Folder, contents
from tests.mysql import MySQL
from tests.postgres import PASSWORD
from tests.server import free_port


def sqlite(folder, rows, table="motor", file="book.db"):
    """Its columns have no types, so each cell keeps its own."""
    header, rows = (rows.columns, rows.rows()) if isinstance(rows, pl.DataFrame) else rows
    with closing(sqlite3.connect(folder.path / file)) as connection, connection:
        connection.execute(f'drop table if exists "{table}"')
        connection.execute(f'create table "{table}" ({", ".join(header)})')
        connection.executemany(
            f'insert into "{table}" values ({",".join("?" * len(header))})', rows
        )
    return {"path": None, "url": f"sqlite:///{file}", "table": table}


def motor(database, **keys):
    return {
        "path": None,
        "url": database.url(),
        "table": None if "query" in keys else "motor",
    } | keys


@pytest.fixture
def from_file(tmp_path, policies):
    return Folder(tmp_path / "file").write(policies).configure().reprice()


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(source, "BATCH_ROWS", 50)


def test_sqlite_gives_the_prices_of_the_file(folder, policies, from_file, small_batches):
    assert folder.configure(sqlite(folder, policies)).reprice().equals(from_file)
    assert folder.sql("select file from lineage").item() == "[policies] table motor"


def test_policies_claims_and_renewals_come_from_a_database(book, database, policies, claims):
    renewals = policies.group_by("contract").agg(pl.col("exposure").max() * 2)
    mapping = {"claims": None, "amount": None}
    book.write(renewals, "renewals.csv")
    files = book.configure(mapping, claims=CLAIMS, renewals={"path": "renewals.csv"})
    expected = files.reprice()

    database.write(policies, "motor").write(claims, "losses").write(renewals, "renewing")
    losses = {k: v for k, v in CLAIMS.items() if k != "path"} | {"url": database.url()}
    query = "select * from losses where contract like '%' and ':x' <> '' order by amount desc;"
    schema = database.name if isinstance(database, MySQL) else "public"
    fresh = Folder(book.path / "fresh").configure(
        motor(database) | mapping,
        claims=losses | {"query": query},
        renewals={"url": database.url(), "table": f"{schema}.renewing"},
    )
    assert fresh.reprice().equals(expected)


def test_a_result_is_versioned_whatever_its_order(folder, database, policies, small_batches):
    database.write(policies, "motor")
    shuffled = "rand()" if isinstance(database, MySQL) else "random()"
    folder.configure(motor(database, query=f"select * from motor order by {shuffled}"))

    def action():
        return folder.json("ingest")["files"][0]["action"]

    assert [action(), action()] == ["new", "unchanged"]
    first = folder.reprice()
    database.sql("update motor set amount = amount + 0.01 where contract = '007' and year = 2020")
    assert [action(), action()] == ["changed", "unchanged"]
    assert not folder.reprice().equals(first)
    with database.cluster.stopped():
        assert "is identical to run-0001" in folder.text("rerun", "run-0001")


def test_moving_from_files_to_a_database_counts_no_row_twice(book, policies, from_file):
    book.reprice()
    assert book.configure(sqlite(book, policies)).reprice().equals(from_file)
    assert not {"file_shrank", "years_vanished"} & {*book.warnings()}
    assert book.configure().reprice().equals(from_file)


def test_bad_rows_are_rejected_as_a_files_are(folder, policies, small_batches):
    rows = [list(row) for row in policies.rows()]
    rows[70][2], rows[200][2] = "n.a.x", -3.5
    in_file = Folder(folder.path / "file").configure({"max_rejected": 0.1})
    in_file.write("\n".join(",".join(map(str, row)) for row in [policies.columns, *rows]))
    folder.configure(sqlite(folder, (policies.columns, rows)) | {"max_rejected": 0.1})
    assert folder.reprice().equals(in_file.reprice())
    found, expected = (f.sql("from rejected_rows order by line") for f in (folder, in_file))
    assert found["line"].to_list() == [72, 202]
    assert found["column_name", "value", "reason"].equals(
        expected["column_name", "value", "reason"]
    )


def test_postgres_types_keep_their_meaning(folder, postgres):
    postgres.sql("""create table motor as
        select (10000000000000000000001 + n)::numeric as id, gen_random_uuid() as key,
            date '2020-01-01' as start, '{}'::jsonb as extra, array[n] as list, interval '1 day' as span,
            case when n = 1 then date 'infinity' else date '2022-12-31' end as stop,
            (n * n * 100.25)::numeric(12, 2) as amount, null::text as nothing
        from generate_series(1, 3) as n""")
    terms = dict.fromkeys(["year", "exposure", "claims"]) | {"start": "start", "end": "stop"}
    folder.configure(motor(postgres, contract="id", valuation_date=date(2022, 12, 31)) | terms)
    folder.text("reprice")
    found = folder.sql(
        "select contract, sum(exposure), sum(amount) from panel group by 1 order by 1"
    )
    assert found.rows() == [
        (f"1000000000000000000000{n + 1}", pytest.approx(3), pytest.approx(n * n * 100.25))
        for n in (1, 2, 3)
    ]


def test_any_table_name_is_only_a_name(folder, database, policies, from_file):
    name = 'Motor "50%"; drop table motor --.x'
    database.write(policies, "motor").write(policies, name)
    assert folder.configure(motor(database, table=name)).reprice().equals(from_file)
    assert database.sql("select count(*) from motor") == [(policies.height,)]


WRITING = [
    "delete from motor returning *",
    "with gone as (delete from motor returning *) select * from gone",
    "with one as (select 1) delete from motor",
    "select * from motor; commit; delete from motor; commit",
    "select ';' -- '\n; commit; delete from motor; commit",
    "commit; delete from motor; commit",
    "drop table motor",
    "truncate table motor",
    "/* select */ truncate table motor",
    "/*! truncate table motor */",
    "set statement tx_read_only = 0 for truncate table motor",
    "begin not atomic set session transaction read write; truncate table motor; end",
    "pragma journal_mode = wal",
]


def test_a_source_is_only_read(folder, database, policies):
    database.write(policies, "motor")
    for query in WRITING:
        assert "[policies] query" in folder.configure(motor(database, query=query)).refusal("check")
        assert database.sql("select count(*) from motor") == [(policies.height,)], query


def test_a_sqlite_source_is_only_read(folder, policies):
    keys, before = sqlite(folder, policies), (folder.path / "book.db").read_bytes()
    for query in WRITING:
        folder.configure(keys | {"table": None, "query": query})
        assert "[policies] query" in folder.refusal("check")
        assert (folder.path / "book.db").read_bytes() == before, query


def test_a_select_writes_no_file(folder, either_mysql, policies):
    either_mysql.write(policies, "motor")
    query = f"select * from motor into outfile '{folder.path / 'book.txt'}'"
    assert "It was not run" in folder.configure(motor(either_mysql, query=query)).refusal("check")
    assert not (folder.path / "book.txt").exists()


def test_a_function_cannot_write_even_to_a_table_without_transactions(
    folder, either_mysql, policies
):
    either_mysql.write(policies, "motor").sql("alter table motor engine = MyISAM")
    either_mysql.sql("create function tidy() returns int begin delete from motor; return 1; end")
    assert "READ ONLY" in folder.configure(motor(either_mysql, query="select tidy()")).refusal()
    assert either_mysql.sql("select count(*) from motor") == [(policies.height,)]


def test_a_select_may_have_comments_and_semicolons_in_its_texts(
    folder, database, policies, from_file
):
    database.write(policies, "motor")
    own = "# it's; all\n" if isinstance(database, MySQL) else ""
    odd = r"'it\'s;'" if own else r"$x$it's;$x$ || e'\';'"
    query = f"""-- the fleet's rows; all of them
        {own}/* don't; */ WITH own AS (select * from motor)
        select *, {odd} as odd from own where region <> 'a'';b' ; -- the end"""
    assert folder.configure(motor(database, query=query)).reprice().equals(from_file)


CUT_OFF = """select *, case when row_number() over () = 200
    then pg_terminate_backend(pg_backend_pid()) end from motor"""
FAULTS = [
    ({"url": "mysql+mysqldb://u:p@127.0.0.1/x"}, 2, "pip install mysqlclient"),
    ({"url": "postgresql+psycopg2://u:p@127.0.0.1/x"}, 2, "pip install psycopg2-binary"),
    ({"url": "nosuch://u:p@127.0.0.1/x"}, 2, "SQLAlchemy does not know"),
    ({"url": "${NOT_SET}"}, 2, "needs the environment variable NOT_SET"),
    ({"url": "sqlite:///gone.db"}, 2, "there is no such file"),
    ({"url": "book.db"}, 2, "[policies] url"),
    ({"table": "moter"}, 2, 'no table "moter". Did you mean "motor"?'),
    ({"query": "select * form motor"}, 2, 'syntax error at or near "form"'),
    ({"query": "select * from motor where false"}, 2, "gives no rows"),
    ({"query": "select contract, year from motor"}, 2, 'has no column "exposure"'),
    ({"query": "select *, year from motor"}, 2, '"year"'),
    ({"query": "select *, 1 / (200 - row_number() over ()) from motor"}, 2, "division by zero"),
    ({"query": CUT_OFF}, 1, "the connection was cut off"),
]


@pytest.mark.parametrize(("keys", "code", "words"), FAULTS, ids=[fault[2] for fault in FAULTS])
def test_a_fault_is_one_message_and_loads_nothing(
    folder, postgres, policies, small_batches, keys, code, words
):
    postgres.write(policies, "motor")
    folder.configure(motor(postgres)).text("ingest")
    result = folder.configure(motor(postgres, **keys)).run("ingest")
    (message,) = (line for line in result.err.splitlines() if not line.startswith(" "))
    assert (result.code, words in message) == (code, True), message
    assert folder.sql("select count(*) from loads").item() == 1
    assert not (folder.path / "gone.db").exists()


@pytest.mark.parametrize("typed", ["wr0ng-w0rd", "wr0ng@w0rd", "wr0ng/w0rd", "wr0ng?w0rd=1#"])
def test_a_wrong_password_is_named_but_not_shown(folder, database, typed):
    error = folder.configure(motor(database, url=database.url(typed))).refusal()
    assert re.search("(authentication failed|Access denied) for user .pricing", error)
    assert "wr0ng" not in error + folder.warehouse.read_bytes().decode("latin-1")
    assert "w0rd" not in error + str(folder.sql("from runs").rows())


@pytest.mark.parametrize("tail", ["S3CRET", "S3CRET=T4IL", "S3CRET&sslmode=T4IL"])
def test_nothing_after_a_question_mark_is_stored(book, database, tail):
    url = f"{database.url()}?password=a&{tail}"
    book.configure(publish={"url": url, "table": "bills"})
    said = "".join(book.run(command).err for command in ("reprice", "check"))
    book.text("report", book.path / "report.html")
    said += book.configure(motor(database, url=url)).run("reprice").err
    names = ["warehouse.duckdb", "published.duckdb", "report.html"]
    stored = b"".join(contents(book.path / name) for name in names).decode("latin-1")
    assert f"{database.name}?***" in stored
    assert not re.search("S3CRET|T4IL", said + stored)


@pytest.mark.parametrize("scheme", ["postgresql", "mysql", "mariadb"])
def test_a_database_that_is_down_is_no_fault_of_the_input(folder, scheme):
    url = f"{scheme}://pricing:{PASSWORD[:6]}@127.0.0.1:{free_port()}/book"
    result = folder.configure({"path": None, "url": url, "table": "motor"}).run("reprice")
    assert result.code == 1
    assert "pricing:***@127.0.0.1" in result.err
    assert "that the database is up" in result.err


def test_init_takes_a_url_and_keeps_the_variable(folder, database, policies, from_file):
    database.write(policies, "motor")
    assert "either --table or --query" in folder.refusal("init", database.url())
    folder.text("init", database.url(), "--table", "motor", "--set=experience.trend=0")
    assert f'url = "{database.url()}"' in folder.config.read_text()
    assert folder.reprice()["premium"].equals(from_file["premium"])


def test_init_takes_a_sqlite_file(folder, policies, from_file):
    sqlite(folder, policies)
    folder.text(
        "init",
        folder.path / "book.db",
        "--query",
        "select * from motor",
        "--set=experience.trend=0",
    )
    assert folder.reprice()["premium"].equals(from_file["premium"])


@pytest.mark.parametrize(
    "written",
    [
        "id::numeric(20, 2)",
        "case when id % 100 = 7 and year = 2020 then id * 1.0 else id end",
        "case when id % 100 = 7 then 7.50 else id end",
    ],
)
def test_long_ids_with_decimals_stay_apart(
    folder, postgres, policies, from_file, small_batches, written
):
    postgres.write(policies, "motor")
    rows = "select *, 20230000000000000 + contract::numeric as id from motor"
    query = f"select *, {written} as number from ({rows}) as numbered"
    found = folder.configure(motor(postgres, query=query, contract="number")).reprice()
    assert "20230000000000059" in found["contract"]
    assert found["premium"].sort().to_list() == pytest.approx(from_file["premium"].sort().to_list())


def test_a_locked_source_does_not_hold_a_run_for_ever(folder, database, policies):
    database.write(policies, "motor")
    folder.configure(motor(database), compute={"lock_timeout": 0.2})
    with database.connect(autocommit=False) as refill:
        refill.cursor().execute("lock table motor" + " write" * isinstance(database, MySQL))
        result = folder.run("reprice")
    assert (result.code, "raise lock_timeout" in result.err) == (1, True)


def test_mysql_types_keep_their_meaning(folder, either_mysql):
    either_mysql.sql(
        """create table motor (id bigint unsigned, year year, exposure decimal(6, 3), claims bit(3),
        amount float, shift time, photo blob, extra json)"""
    )
    either_mysql.sql(
        """insert into motor values (18446744073709551615, 2021, 0.125, 5, 0.1, '8:00', 'x', '{}'),
        (18446744073709551614, 2022, 2, 0, 0, null, null, null)"""
    )
    folder.configure(motor(either_mysql, contract="id")).text("ingest")
    assert folder.sql(
        "select contract, year, exposure, claims, amount from panel order by 2"
    ).rows() == [
        ("18446744073709551615", 2021, 0.125, 5, 0.1),
        ("18446744073709551614", 2022, 2, 0, 0),
    ]


@pytest.mark.parametrize("server_zone", ["+00:00", "+01:00", "SYSTEM"])  # which is New York's
def test_a_mysql_timestamp_is_an_instant(folder, either_mysql, policies, from_file, server_zone):
    new_year = pl.datetime("year", 1, 1, time_zone="Europe/Brussels")
    # These are afternoons and nights, in winter and in summer, so no usual time shows the zone.
    later = new_year + pl.duration(days=pl.row_index() % 2 * 200, minutes=pl.row_index())
    in_utc = {
        name: moment.dt.convert_time_zone("UTC").dt.replace_time_zone(None)
        for name, moment in {"start": new_year, "later": later}.items()
    }
    either_mysql.write(policies.with_columns(**in_utc), "motor")
    url = f"{either_mysql.url()}?init_command={quote(f'set time_zone = {server_zone!r}')}"
    result = folder.configure(motor(either_mysql, url=url, year="start")).run("reprice")
    if server_zone == "+01:00":
        assert folder.premiums().equals(from_file)
    else:
        assert (result.code, "Set timezone in [policies]" in result.err) == (2, True)
    for column in in_utc:
        folder.configure(motor(either_mysql, url=url, year=column, timezone="Europe/Brussels"))
        assert folder.reprice().equals(from_file)


def test_rows_lost_on_the_way_from_files_to_a_query_are_named(book, policies):
    book.reprice()
    query = {"table": None, "query": "select * from motor where year > 2018 and contract < '030'"}
    book.configure(sqlite(book, policies) | query | {"keep_years": True}).held_back("file_shrank")
    later = policies.filter(pl.col("year") > 2018)
    counts = (
        f"{later.filter(pl.col('contract') < '030').height} rows for 2019, 2020, 2021, "
        f"2022, where there were {later.height}"
    )
    assert counts in book.warnings()["file_shrank"]
    assert "no longer holds 2018" in book.warnings()["years_vanished"]
