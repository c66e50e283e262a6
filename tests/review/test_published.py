"""What a flow's questions get, whoever else holds published.duckdb."""

from datetime import timedelta
from pathlib import Path

import duckdb
import pytest

from credcore import InputError
from credcore.loading.project import Project
from credcore.review import published
from tests.remote.test_deliveries import SQLite, billed, to


def runs_in(frame):
    return {*frame["run_id"]}


def asked(book):
    return runs_in(published.premiums(Project.open(book.config), None))


@pytest.fixture
def held_open(monkeypatch):
    """As on Windows, published.duckdb cannot be replaced while this list has a client in it."""
    clients, replace = [], Path.replace

    def unless_held(path, target):
        if clients and Path(target).name == "published.duckdb":
            raise PermissionError(13, "Access is denied")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", unless_held)
    return clients


def test_only_the_copy_waits_while_it_cannot_be_replaced(book, held_open):
    book.configure(publish=to(billing := SQLite(book))).reprice()
    held_open.append("a dashboard")
    for command, run_id in [(["reprice"], 2), (["reprice"], 3), (["publish", "2"], 2)]:
        result, expected = book.run(*command), {f"run-000{run_id}"}
        assert (result.code, result.err.count("keeps its old prices")) == (0, 1)
        assert runs_in(book.sql("from premiums")) == {row[3] for row in billed(billing)} == expected
        assert asked(book) == expected
        assert runs_in(book.sql("from premiums", "published.duckdb")) == {"run-0001"}
    assert len([*book.path.glob("*.work/published-*")]) == 1
    assert "still has older prices" in book.text("check")
    held_open.clear()
    book.text("runs")
    assert runs_in(book.sql("from premiums", "published.duckdb")) == asked(book) == {"run-0002"}
    assert not [*book.path.glob("*.before-rebuild"), *book.path.glob("*.work/published-*")]


def test_a_rebuilt_copy_waits_too(book, held_open):
    book.reprice()
    book.write("damaged", "published.duckdb")
    held_open.append("a dashboard")
    assert "once no program holds it open" in book.run("runs").err
    assert (book.run("reprice").code, asked(book)) == (0, {"run-0002"})


@pytest.mark.parametrize("read_only", [False, True])
def test_a_notebook_may_have_the_file_open(book, read_only):
    book.configure(compute={"lock_timeout": 0}).reprice()
    with duckdb.connect(book.path / "published.duckdb", read_only=read_only) as notebook:
        assert asked(book) == {"run-0001"}
        book.text("reprice")
        assert asked(book) == {"run-0002"}
        assert notebook.sql("select distinct run_id from premiums").fetchall() == [("run-0001",)]


def test_a_query_may_give_intervals_and_names_twice(book):
    book.reprice()
    project = Project.open(book.config)
    found = published.query(
        project,
        """select run_id, run_id, $n * interval 90 minute as span, [interval 1 day] as spans,
        finished_at - started_at > interval 0 second from runs;""",
        {"n": 2},
    )
    assert found.columns[:4] == ["run_id", "run_id_2", "span", "spans"]
    assert found.rows() == [("run-0001", "run-0001", timedelta(hours=3), "[1 day]", True)]
    late = "select case when i < 900000 then i else error('late') end from range(1000000) as t(i)"
    for query in (late, "select nothing from premiums"):
        with pytest.raises(InputError, match="The query failed"):
            published.query(project, query, {})
