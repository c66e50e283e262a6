"""Files that come in one ingest are stored together, and each is still read and reported alone."""

import pytest
from polars.testing import assert_frame_equal

from tests.folder import Folder

HEADER = "contract,year,exposure,claims,amount,size\n"
SETTINGS = {"policies": {"path": "p*.csv", "max_rejected": 0.5}, "prior": {"log": ["size"]}}


@pytest.mark.parametrize("gathered", [10, 100_000])
def test_together_they_give_what_they_give_one_by_one(tmp_path, policies, monkeypatch, gathered):
    monkeypatch.setattr("credcore.loading.keys.ROWS_AT_LEAST", gathered)
    together, apart = (Folder(tmp_path / name).configure(**SETTINGS) for name in ("all", "each"))
    reports, rows = [], policies.select(HEADER.strip().split(","))
    for n, (start, length) in enumerate([(0, 30), (30, 25), (55, 100), (155, 20), (175, 200)]):
        text = rows.slice(start, length).write_csv() + "bad,x,1,0,0,1\n" * (n % 2)
        for folder in (together, apart):
            folder.write(text.replace(",", ";").replace(".", ",") if n == 3 else text, f"p{n}.csv")
        reports.append(apart.json("ingest")["files"][-1])
    assert together.json("ingest")["files"] == reports
    assert [report["rows_rejected"] for report in reports] == [0, 1, 0, 1, 0]
    assert_frame_equal(together.reprice(), apart.reprice(), check_exact=True)
    for table in ("contracts", "source_rows", "profiles", "profile_numbers", "rejects"):
        query = f"from _store.{table} order by all"
        assert_frame_equal(together.sql(query), apart.sql(query))


def test_each_file_shows_its_own_decimal_mark(folder):
    folder.write(f'{HEADER}A,2020,1,1,5,"1,234"\nB,2020,1,0,0,"2,5"\n', "p1.csv")
    folder.write(f'{HEADER}A,2021,1,1,5,"1,234"\nB,2021,1,0,0,2.5\n', "p2.csv")
    folder.configure(**SETTINGS).text("ingest")
    numbers = folder.sql("select numbers[1] from _store.profile_numbers order by profile")
    assert numbers.to_series().to_list() == [1.234, 2.5, 1234, 2.5]


def test_a_warning_on_ids_names_the_file_that_brought_them(folder):
    for n, name in enumerate(["007", "B", "7", "1.2E+11"]):
        folder.write(f"{HEADER}{name},{2020 + n},1,1,5,1\n", f"p{n}.csv")
    said = {
        w["code"]: w["message"] for w in folder.configure(**SETTINGS).json("ingest")["warnings"]
    }
    assert said["respelt_ids"].startswith('p2.csv, line 2: is "7" the same contract as "007"?')
    assert "1.2E+11" in said["rounded_ids"]
