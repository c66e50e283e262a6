import duckdb
import polars as pl

from credcore.components import COMPONENTS
from credcore.store import schema


def with_migration(monkeypatch, script):
    scripts = schema.scripts
    later = {"migrations": {"999_later.sql": script}}
    monkeypatch.setattr(schema, "scripts", lambda folder: scripts(folder) | later.get(folder, {}))


def test_every_view_and_column_has_a_comment(book):
    book.reprice()
    for file in ("warehouse.duckdb", "published.duckdb"):
        own = "where schema_name = 'main' and not internal"
        comments = book.sql(
            f"""select table_name, column_name, comment from duckdb_columns() {own}
            union all select view_name, null, comment from duckdb_views() {own}""",
            file,
        )
        assert "premium_components" in comments["table_name"]
        assert comments.filter(pl.col("comment").is_null()).rows() == []


def test_a_newer_format_is_refused_and_left_alone(book, monkeypatch):
    with monkeypatch.context() as later_release:
        with_migration(later_release, "create table _store.more (x integer)")
        book.reprice()
    before = book.warehouse.read_bytes()
    for command in ("reprice", "runs"):
        assert "Upgrade credcore" in book.refusal(command)
    assert book.warehouse.read_bytes() == before


def test_a_migration_keeps_a_copy_until_it_has_succeeded(book, monkeypatch):
    premiums, copy = book.reprice(), "warehouse.duckdb.before-migration"
    with monkeypatch.context() as faulty_release:
        with_migration(faulty_release, "delete from _store.premiums; select error('halfway')")
        result = book.run("runs")
    assert result.code == 1
    assert copy in result.err
    assert book.premiums().equals(premiums)
    assert book.sql("from premiums", copy).height == premiums.height

    with_migration(monkeypatch, "alter table _store.runs add column more integer")
    assert book.json("rerun", 1)["identical"]
    assert not (book.path / copy).exists()


def test_someone_elses_file_is_not_taken_for_a_warehouse(book):
    with duckdb.connect(book.warehouse) as other:
        other.execute("create table mine as select 1")
    assert "not a credcore warehouse" in book.refusal()
    assert "cannot be opened" in book.write("just text", "warehouse.duckdb").refusal()


def test_each_component_has_its_column(book):
    book.text("ingest")
    columns = book.sql("describe _store.premiums")["column_name"].to_list()
    assert {*columns} >= {*COMPONENTS}
