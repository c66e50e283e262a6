"""What the commands print and export is UTF-8."""

import os

import polars as pl


def test_output_is_utf8_whatever_the_locale_and_a_flag_adds_the_mark(book, policies):
    book.write(policies.with_columns(pl.col("contract").replace("000", "Łódź"))).reprice()
    query = "sql", "select max(contract) as id from premiums", "--format", "csv"
    done = book.spawn(*query, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, encoding="utf-8")
    assert done.out == "id\nŁódź\n"
    assert book.text(*query, "--bom") == "\ufeff" + done.out
    for flags, start in (([], b'"po'), (["--bom"], b"\xef\xbb\xbf")):
        book.text("export", book.path / "out.csv", *flags)
        assert (book.path / "out.csv").read_bytes()[:3] == start
