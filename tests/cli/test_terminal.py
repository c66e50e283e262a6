"""Flags as people type them, and what a terminal or a pipe is shown."""

import json
import os
import re
import subprocess
import textwrap
from contextlib import suppress

import polars as pl
import pytest

from credcore import __version__
from credcore.cli import main, terminal
from credcore.report.exhibit import Column, Exhibit
from tests.test_docs import page

MANUAL = {
    command: {*re.findall(r"--[\w-]+", flags)}
    for command, flags in re.findall(
        r"^\| `([a-z]+)[A-Z\[\] ]*` \|[^|]*\|(.*)\|$", page("commands"), re.M
    )
}


def test_the_help_lists_each_command_and_flag_of_the_manual(capsys):
    assert len(MANUAL) >= 16
    assert (main(["--version"]), capsys.readouterr().out) == (0, f"credcore {__version__}\n")
    assert (main(["--help"]), main([])) == (0, 2)
    overview = capsys.readouterr().out
    for command, flags in MANUAL.items():
        assert re.search(rf"{command} +[A-Z]", overview)
        assert main([command, "--help"]) == 0
        assert flags | {"--config", "--json"} <= {*re.findall(r"--[\w-]+", capsys.readouterr().out)}


def test_the_help_imports_nothing_heavy(folder):
    script = "import sys, credcore.cli; credcore.cli.main(['--help']); print(*sys.modules)"
    assert not {"polars", "numpy", "duckdb", "pydantic", "prefect"} & {
        *folder.python(script).split()
    }


@pytest.mark.parametrize(
    "arguments",
    [
        ["reprice", "--year", "2020.5"],
        ["reprice", "--dra"],
        ["explain"],
        ["publish", "2", "--note", "--withdraw"],
        ["reprice", "--version"],
        ["repriec"],
        ["sql", "x", "--format", "y"],
    ],
)
def test_a_mistaken_command_line_is_bad_input(folder, arguments):
    assert "--help" in folder.refusal(*arguments)


def test_text_may_begin_with_a_hyphen_and_the_last_of_two_flags_counts(book, policies):
    book.write(policies.write_csv().replace("\n005,", "\n-7,"))
    assert book.json("reprice", "--year", 2021, "--year=2022")["rating_year"] == 2022
    assert book.json("explain", "-7")["contract"] == "-7"
    book.text("publish", 1, "--note", "-5% agreed")
    assert book.json("sql", "-- why\nselect max(note) as note from publications") == [
        {"note": "-5% agreed"}
    ]


def test_json_is_strict_ascii_and_keeps_numbers_as_numbers(priced_book):
    book = priced_book
    cells = (
        "1.50 as a, 'nan'::double as b, timestamp '2020-01-02 03:04:05' as c, [0.5] as d, 'Łó' as e"
    )
    text = book.text("sql", f"select {cells}", "--json")
    assert text.isascii()
    assert '"action": "unchanged"' in book.text("ingest", "--json")
    assert json.loads(text) == [
        {"a": 1.5, "b": None, "c": "2020-01-02 03:04:05", "d": [0.5], "e": "Łó"}
    ]


def test_a_table_lines_up_and_takes_no_text_for_markup(capsys):
    rows = [["[bold]x[/] :smile:", 1234.5, None], ["東京", 7, "a\nb"], ["", None, None]]
    terminal.table(["id", "amount", "note"], rows, indent=1)
    assert capsys.readouterr().out.splitlines() == [
        " id                    amount  note",
        " [bold]x[/] :smile:  1,234.50",
        " 東京                       7  a\\nb",
        "",
    ]


def test_an_exhibit_is_drawn_with_plain_minus_signs_and_users_text_as_it_is(capsys):
    columns = [Column("id", "text"), Column("change", "change"), Column("x", is_shown=False)]
    rows = [["[red]a−b\x1b[2J", -0.25, 1], ["c", None, 2]]
    terminal.draw(Exhibit("[b]Title", "", columns, rows, remarks=["\x1b[2J"]))
    assert capsys.readouterr().out.splitlines() == [
        "",
        "[b]Title",
        "  id               change",
        "  [red]a−b\\x1b[2J  -25.0%",
        "  c",
        "  - \\x1b[2J",
    ]


def test_a_terminal_gets_progress_bars_and_a_pipe_gets_plain_lines(book, policies):
    book.write(policies, "[red]p.csv").configure({"path": "[red]p.csv"})
    ours, theirs = pytest.importorskip("pty").openpty()
    process = book.start("reprice", "--json", stderr=theirs, env=os.environ | {"TERM": "xterm"})
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # Reading fails once the process has closed the terminal.
        while chunk := os.read(ours, 4096):
            shown += chunk
    assert json.loads(process.communicate()[0])["status"] == "published"
    assert re.search(r"Reading \[red\]p\.csv.*━.*\d%", shown.decode())
    lines = book.run("reprice").err.splitlines()
    assert all(re.fullmatch(r" *[\d.]+ s  [ -~]+", line) for line in lines)
    assert any(line.endswith("fit-model") for line in lines)


def test_a_reprice_ends_with_one_screen(book, policies):
    rows = policies.with_columns(paid=pl.col("exposure") * 300)
    book.write(rows.write_csv() + "001,2022,x,1,1,north,s1,1,1\n")
    book.configure({"premium": "paid"}, model={"name": "buhlmann"}).reprice("--year", 2022)
    done = book.spawn("reprice", stderr=subprocess.STDOUT, env=os.environ | {"COLUMNS": "80"})
    screen = "\n".join(
        [part for line in done.out.splitlines() for part in textwrap.wrap(line, 80) or [""]][-23:]
    )
    for words in (
        "run-0002: default for 2023",
        "total premium",
        "against run-0001",
        "adequacy",
        "Warning: ",
    ):
        assert words in screen
    assert "collective_rate" not in done.out
    assert "collective_rate" in book.text("reprice", "--verbose")
