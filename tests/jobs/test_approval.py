import getpass


def statuses(book):
    return book.sql("from runs")["status"].to_list()


def published(book):
    files = ("warehouse.duckdb", "published.duckdb")
    inside, beside = (book.sql("from premiums order by all", file) for file in files)
    assert inside.equals(beside)
    return sorted({*inside["run_id"]})


def test_draft_publish_and_roll_back(book):
    book.reprice()
    book.configure(publish={"approval": True}).reprice()
    assert (statuses(book), published(book)) == (["published", "draft"], ["run-0001"])
    book.text("publish", 2, "--note", "Signed")
    assert (statuses(book), published(book)) == (["superseded", "published"], ["run-0002"])
    book.text("publish", "run-0001")
    assert (statuses(book), published(book)) == (["published", "superseded"], ["run-0001"])
    record = book.sql("select run_id, published_by, note from publications").row(1)
    assert record == ("run-0002", getpass.getuser(), "Signed")


def test_a_guardrail_holds_a_run_back(book):
    book.reprice()
    book.configure(premium={"expenses": 0.2}, publish={"max_total_change": 0.15})
    result = book.run("reprice")
    assert result.code == 3
    assert "(+25.0%)" in result.err
    assert published(book) == ["run-0001"]
    assert "held back" in book.text("runs")


def test_a_backfill_stays_a_draft_under_a_later_year(book):
    for arguments in (["--year", 2021], [], ["--year", 2022]):
        book.reprice(*arguments)
    assert statuses(book) == ["published", "published", "draft"]
    assert published(book) == ["run-0001", "run-0002"]


def test_a_failed_run_and_a_rerun_cannot_be_published(book):
    book.reprice()
    book.json("rerun", 1)
    book.write("").refusal()
    assert "is a rerun" in book.refusal("publish", 2)
    assert "it is failed" in book.refusal("publish", 3)
    assert "no run" in book.refusal("publish", 4)


def test_a_year_published_by_mistake_can_be_withdrawn(book, policies):
    book.write(policies.write_csv() + "000,2042,1,0,0,north,s0,1\n")
    assert book.run("reprice").code == 3
    book.text("publish", 1)
    held = book.write(policies).run("reprice")
    assert (held.code, "publish --withdraw run-0001" in held.err) == (3, True)
    assert "not published" in book.refusal("publish", "--withdraw", 2)
    book.text("publish", "--withdraw", 1)
    assert book.premiums().is_empty()
    assert book.json("explain", "000")["run_id"] == "run-0002"
    assert book.sql("from premiums", "published.duckdb").is_empty()
    book.reprice()
    assert {*book.premiums()["rating_year"]} == {2023}
    assert book.sql("from publications")["withdrawn"].to_list() == [False, True, False]
