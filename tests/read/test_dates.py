from datetime import date, timedelta

import polars as pl
import pytest

from credcore.read.dates import parse_dates, parse_years

DAYS = [date(1969, 1, 1) + timedelta(n) for n in range(0, 36_500, 17)]


@pytest.mark.parametrize(
    ("order", "form"),
    [
        *(
            (order, form)
            for order in ("dmy", "mdy")
            for form in ("%Y-%m-%d", "%Y%m%d", "%d %b %y", "%B %d, %Y")
        ),
        ("dmy", "%d.%m.%Y %H:%M"),
        ("dmy", "%d%b%Y"),
        ("mdy", "%m/%d/%y"),
        ("ymd", "%y/%m/%d"),
        ("ymd", "%d/%m/%Y"),
    ],
)
def test_what_strftime_wrote_is_read_back(order, form):
    texts = pl.Series([day.strftime(form) for day in DAYS])
    assert parse_dates(texts, order).to_list() == DAYS
    assert parse_years(texts, order).to_list() == [day.year for day in DAYS]


def test_ordinals_and_a_spreadsheets_days():
    texts = pl.Series(["3rd Sept 2019", "43830", "2958465"])
    assert parse_dates(texts, "serial").to_list() == [
        date(2019, 9, 3),
        date(2019, 12, 31),
        date.max,
    ]


@pytest.mark.parametrize(
    "text", ["29/02/2019", "1/13/2019", "1/1/219", "2019/21", "43830", "-2019", "1 2 3 4", ""]
)
def test_what_is_no_date_is_no_year(text):
    assert parse_years(pl.Series([text]), "dmy").item() is None
