import duckdb
import numpy as np
import polars as pl
import pytest

from credcore.components import COMPONENTS
from credcore.store import keys, schema
from credcore.store.files import Warehouse
from credcore.store.inserts import inserting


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


@pytest.mark.parametrize("bad_seeds", [0, 2])
def test_equal_ids_and_only_those_share_a_code_even_where_hashes_collide(monkeypatch, bad_seeds):
    real = pl.Series.hash
    monkeypatch.setattr(
        pl.Series, "hash", lambda s, seed: real(s, seed) * (2**61 if seed < bad_seeds else 1)
    )
    ids = np.random.default_rng(0).integers(80, size=500).astype(str)
    book = keys.Codebook(pl.DataFrame({"id": ["79"]}))
    codes = [book.codes(batch) for batch in pl.DataFrame({"id": ids}).iter_slices(70)]
    assert book.values["id"].to_list() == list(dict.fromkeys(["79", *ids]))
    assert book.values["id"][np.concatenate(codes)].to_list() == ids.tolist()


def test_each_component_has_its_column(book):
    book.text("ingest")
    columns = book.sql("describe _store.premiums")["column_name"].to_list()
    assert {*columns} >= {*COMPONENTS}


@pytest.mark.parametrize("odd", ["5", "0", "07", "+7", "-7", "7 A", "", str(10**17), str(2**63)])
def test_policy_numbers_have_the_keys_of_their_texts(folder, monkeypatch, odd):
    monkeypatch.setattr(keys, "_BLOCK", 20)
    rng = np.random.default_rng(0)
    ranges = [(500, 600), (0, 550), (550, 1_200), (0, 20), (10**9, 10**9 + 9), (0, 1_300)]
    batches = [[*rng.integers(*ends, 100).astype(str)] for ends in ranges]
    batches[3][50] = odd
    with Warehouse(folder.warehouse).write() as session:
        with inserting(session) as inserts:
            found = keys.Keys(inserts, "default", "contract")
            codes = [found.codes(pl.Series("contract", batch)) for batch in batches]
            given = found.store_new()[np.concatenate(codes)]
        stored = dict(session.frame("select contract_key, contract from _store.contracts").rows())
    ids = np.concatenate(batches).tolist()
    assert [stored.get(key, "") for key in given] == ids
    assert [*stored.values()] == sorted({*ids} - {""})
