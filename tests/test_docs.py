"""The manual's examples run, and it names all that a user can set or query."""

import json
import re
import shlex
import shutil
from datetime import date
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import numpy as np
import polars as pl
import pytest

from credcore import checks, config
from credcore.cli import main
from credcore.config.operations import QUESTIONS
from credcore.errors import NOTES
from credcore.models import registry
from tests.folder import Folder
from tests.level import books as developing

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text(encoding="utf-8")


def blocks(name):
    return re.findall(r"^```(\w+)\n(.*?)^```", page(name), re.MULTILINE | re.DOTALL)


def unnamed(names, name):
    return [word for word in names if f"`{word}`" not in page(name)]


def test_the_tutorial_and_the_queries(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shell = {
        "credcore": lambda *arguments: main(arguments) and pytest.fail(capsys.readouterr().err),
        "mkdir": lambda folder: Path(folder).mkdir(),
        "cp": lambda *paths: [shutil.copy(path, paths[-1]) for path in paths[:-1]],
        "cd": monkeypatch.chdir,
    }
    for language, text in blocks("tutorial"):
        if language == "toml":
            with Path("credcore.toml").open("a") as file:
                file.write(text)
        elif language == "diff":
            lines = text.splitlines()
            old, new = ("\n".join(own[1:] for own in lines if own[0] != other) for other in "+-")
            Path("credcore.toml").write_text(Path("credcore.toml").read_text().replace(old, new))
        else:
            for command, *arguments in map(shlex.split, text.splitlines()):
                shell[command](*arguments)
    printed = " ".join(capsys.readouterr().out.split())
    assert "run-0005 is identical to run-0003" in printed
    assert "That is within chance." in printed
    folder = Folder(Path.cwd())
    adequacy = "select sum(current_premium) / sum(technical_premium) from adequacy"
    assert 0.95 < folder.sql(f"{adequacy} where run_id = 'run-0002' and in_force").item() < 1.05
    assert "Quote for Prospect firm" in Path("P001.html").read_text(encoding="utf-8")
    exec(*(text for language, text in blocks("renewal") if language == "python"), {})
    assert "P001" in capsys.readouterr().out
    assert all(folder.sql(query).height for _, query in blocks("views"))
    assert unnamed(folder.sql("show tables")["name"], "views") == []


def recipe_files():
    """Return a small simulated file for each name that the recipes use."""
    book = developing.simulated(0, contracts=120, years=5)
    later = pl.col("^(date|valued)$").dt.offset_by("1y")
    account = pl.col("contract").str.replace("C0", "A")
    policies = book.policies.select(
        account=account, year=pl.col("year") + 1, payroll=pl.col("exposure") * 1e5
    )
    policies = policies.with_columns(premium=pl.col("payroll") * 0.05, deductible=500, limit=1e6)
    claims = (
        book.listings()
        .with_columns(later)
        .select(
            "valued",
            pl.col("date").alias("loss date"),
            account=account,
            claim="id",
            paid="amount",
            reserve=0,
            recovered=0,
        )
    )
    months = pl.date_range(date(2023, 1, 1), date(2025, 9, 1), "1mo", eager=True).to_frame("month")
    groups = pl.DataFrame({"group": [*"ABCDEF"], "members": range(20, 80, 10)}).join(
        months, how="cross"
    )
    noise = pl.Series(np.random.default_rng(0).gamma(9, 1 / 9, groups.height))
    own = claims.filter(account="A007", valued=date(2025, 12, 31))
    return {
        "policies.csv": policies,
        "claims.csv": claims,
        "renewals.csv": policies.filter(year=2025).drop("year", "premium"),
        "groups.csv": groups.with_columns(
            premium=pl.col("members") * 500, claims=(pl.col("members") * 400 * noise).round(2)
        ),
        "account.csv": policies.filter(account="A007").select(
            "year", pl.col("payroll") * 10, **{"manual rate": 0.01}
        ),
        "next.csv": "payroll,manual rate\n5000000,0.01\n",
        "losses.csv": own.select("loss date", incurred="paid"),
    }


def test_the_recipes(tmp_path, monkeypatch, capsys):
    files = recipe_files()
    for number, (language, text) in enumerate(blocks("recipes")):
        if language == "toml":
            folder = Folder(tmp_path / str(number)).write(text, "credcore.toml")
            monkeypatch.chdir(folder.path)
            for name, rows in files.items():
                folder.write(rows, name)
        else:
            for _, *arguments in map(shlex.split, text.splitlines()):
                assert main(arguments) == 0, capsys.readouterr().err
    assert len([*tmp_path.glob("0/sheets/*.html")]) == 120


def test_the_python_examples(capsys):
    exec("\n".join(text for language, text in blocks("library") if language == "python"), {})
    assert "retention=1.6757" in capsys.readouterr().out


def test_every_key_and_option_is_in_the_manual():
    keys = [key for section in config.SECTIONS.values() for key in section.model_fields]
    assert unnamed(keys, "config") == []
    options = [key for name in registry.BUILT_IN for key in registry.built_in(name).model_fields]
    assert unnamed([*registry.BUILT_IN, *options], "models") == []


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", path.read_text(encoding="utf-8")):
        target = path.parent / file if file else path
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


SHAPES = [text for _, text in blocks("books")]


@pytest.mark.parametrize("first", range(0, len(SHAPES), 3))
def test_each_shape_of_book_gives_the_rows_shown(folder, first):
    book, settings, query = SHAPES[first : first + 3]
    folder.write(book, "book.csv").write(settings, "credcore.toml").text("reprice")
    shown = [re.split(" {2,}", line) for line in re.findall("^-- (.*)", query, re.MULTILINE)]
    expected = [
        [json.loads(c) if re.match(r"\d|true|false", c) else c for c in row] for row in shown
    ]
    assert [list(row) for row in folder.sql(query).rows()] == [pytest.approx(r) for r in expected]


def test_the_manual_lists_every_warning_and_no_other():
    modules = [import_module(f"credcore.checks.{m.name}") for m in iter_modules(checks.__path__)]
    lists = [
        v for module in modules for v in vars(module).values() if isinstance(v, checks.Checklist)
    ]
    codes = {code for own in lists for code in own.rules} | QUESTIONS
    for source in (ROOT / "credcore").rglob("*.py"):
        spelt = r'(?:Finding\(|OddYears\(|_as_warning\(warehouse, run,)\s*"(\w+)"'
        codes |= {*re.findall(spelt, source.read_text(encoding="utf-8"))}
    questions, notes, warnings = (
        re.findall(r"`(\w+)`", " ".join(re.findall(r"(?m)^\| (.*?) \|", part)))
        for part in page("checks").split("\n## ")[1:4]
    )
    assert sorted([*questions, *notes, *warnings]) == sorted(codes)
    assert ({*questions}, {*notes, "sum_rows"}) == (QUESTIONS, {*NOTES})
