"""Timestamps, with a zone and without, give the days on which cover really starts."""

import shutil
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from credcore import InputError
from credcore.config import Source
from credcore.errors import Ambiguous
from credcore.read.folders import Dataset
from credcore.read.layout import Mapping
from credcore.read.reading import read_file
from tests.read import files

# Simulated: three contracts whose terms start on 1 January 2022 and 2023 in Brussels. pyarrow wrote
# it as Spark does, with INT96 and no schema of its own. `entered` is some minutes after `start`.
SPARK = Path(__file__).with_name("int96.parquet")
BRUSSELS = "Europe/Brussels"
FULL_WIDTH = {digit: chr(ord(digit) + 0xFEE0) for digit in "0123456789"}
FORMS = {
    "typed": lambda utc: utc.dt.replace_time_zone(None),
    "typed in UTC": lambda utc: utc,
    "ISO": lambda utc: utc.dt.strftime("%Y-%m-%d %H:%M:%S"),
    "ISO with Z": lambda utc: utc.dt.strftime("%Y-%m-%dT%H:%M:%S%.3fZ"),
    "European": lambda utc: utc.dt.strftime("%d/%m/%Y %H:%M"),
    "American": lambda utc: utc.dt.strftime("%m/%d/%Y %I:%M:%S %p"),
    "full-width": lambda utc: FORMS["ISO"](utc).str.replace_many(FULL_WIDTH),
    "spreadsheet": lambda utc: (utc.dt.epoch("s") / 86_400 + 25_569).round(5).cast(pl.String),
}


def read(starts, ends=None, **keys):
    rows = pl.DataFrame({"start": starts, "end": date(2030, 1, 1) if ends is None else ends})
    rows = rows.with_columns(contract=pl.row_index(), claims=0)
    roles = {role: role for role in ("start", "end", "claims")}
    mapping = Mapping(
        "policies", Source(keep_sums=True, **keys), ("contract",), roles, end_inclusive=True
    )
    found = pl.concat(read_file(rows, "book", mapping).rows).sort("line")
    return found["start" if ends is None else "end"].to_list()


def some_days(seed, count=40):
    """Half are 1 January."""
    rng = np.random.default_rng(seed)
    later = rng.integers(0, 365, count) * (np.arange(count) % 2)
    return [date(2020 + n % 4, 1, 1) + timedelta(int(days)) for n, days in enumerate(later)]


def at(days, zone=None, /, **after):
    moments = pl.Series(days).cast(pl.Datetime("us")) + timedelta(**after)
    return moments.dt.replace_time_zone(zone).dt.convert_time_zone("UTC") if zone else moments


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("zone", [BRUSSELS, "Asia/Kolkata", "Australia/Sydney", "Europe/London"])
def test_midnight_further_east_gives_the_right_days_or_a_stop(form, zone):
    days = some_days(len(form))
    days = (
        [day.replace(month=7, day=1) for day in days[:20]] + days[20:] if "London" in zone else days
    )
    written = FORMS[form](at(days, zone))
    with pytest.raises(InputError, match=r'column "start": found .* Set timezone in \[policies\]'):
        read(written)
    assert read(written, timezone=zone) == days


@pytest.mark.parametrize("form", FORMS)
def test_midnight_further_west_is_the_same_day(form):
    days = some_days(1)
    written = FORMS[form](at(days, "America/New_York"))
    assert read(written) == read(written, timezone="America/New_York") == days


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("zone", [None, BRUSSELS, "America/New_York"])
def test_a_date_that_is_stored_as_a_timestamp_never_moves(form, zone):
    days = some_days(2)
    assert read(FORMS[form](at(days, "UTC")), timezone=zone) == days


@pytest.mark.parametrize("form", ["typed", "ISO", "European", "American"])
@pytest.mark.parametrize("zone", [None, BRUSSELS, "America/New_York"])
def test_local_times_are_taken_as_they_stand(form, zone):
    days = some_days(3)
    for written in (at(days, "UTC", minutes=1), at(days, "UTC", hours=12)):
        assert read(FORMS[form](written), timezone=zone) == days
    ends = FORMS[form](at(days, "UTC", days=1, seconds=-1))
    assert read([date(2019, 1, 1)] * len(days), ends, timezone=zone) == days


def scattered(seed, count, unit, hours=(0, 24)):
    """Lengths of time within these hours of a day, in whole multiples of `unit` seconds."""
    low, high = (hour * 3_600 // unit for hour in hours)
    seconds = np.random.default_rng(seed).integers(low, high, count) * unit
    return pl.Series(seconds * 1_000_000).cast(pl.Duration("us"))


@pytest.mark.parametrize("count", [1, 3, 40, 2_000])
@pytest.mark.parametrize("unit", [60, 900, 3_600])
def test_local_times_of_loss_are_not_questioned(count, unit):
    for seed in range(10):
        days = some_days(seed, count + 1)[1:]
        written = at(days) + scattered(seed, count, unit, (0, 24) if seed % 2 else (8, 19))
        assert read(written) == read(written, timezone=BRUSSELS, source_timezone=BRUSSELS) == days


@pytest.mark.parametrize("share", [0.2, 0.48])
@pytest.mark.parametrize("minute", [0, 1])
def test_renewals_at_midnight_show_the_zone_of_new_business_too(share, minute):
    days = some_days(6, 1_000)
    is_new = pl.Series(np.arange(1_000) >= 1_000 * share)
    local = (
        at(days) + (scattered(6, 1_000, 1, (0, 2)) * is_new.cast(int)) + timedelta(minutes=minute)
    )
    written = FORMS["ISO"](local.dt.replace_time_zone(BRUSSELS).dt.convert_time_zone("UTC"))
    with pytest.raises(InputError, match="Set timezone"):
        read(written)
    assert read(written, timezone=BRUSSELS) == days


def test_timestamps_may_follow_plain_dates():
    days = some_days(7, 400)
    written = pl.concat(
        [pl.Series(days[:150]).cast(pl.String), FORMS["ISO"](at(days[150:], BRUSSELS))]
    )
    assert read(written, timezone=BRUSSELS) == days


def test_scattered_times_that_may_be_in_either_year_need_their_own_zone():
    days = some_days(8, 200)
    local = (at(days) + scattered(8, 200, 1)).dt.replace_time_zone("Asia/Tokyo")
    written = FORMS["ISO"](local.dt.convert_time_zone("UTC"))
    with pytest.raises(Ambiguous) as stop:
        read(written, timezone="Asia/Tokyo")
    assert [keys["source_timezone"] for keys in files.settings_of(stop.value)] == [
        "UTC",
        "Asia/Tokyo",
    ]
    assert read(written, timezone="Asia/Tokyo", source_timezone="UTC") == days


def test_terms_that_start_at_four_in_the_afternoon_need_one_answer():
    written = at(days := some_days(4), hours=16)
    with pytest.raises(InputError, match="16:00"):
        read(written)
    assert read(written, timezone="UTC") == days
    assert read(written, timezone="Australia/Perth", source_timezone="Australia/Perth") == days
    assert read(written.dt.replace_time_zone("Australia/Sydney")) == days


def test_a_few_rows_stop_a_load_only_at_the_end_of_a_month():
    assert read(at([date(2021, 3, 14)] * 2, hours=14, minutes=30)) == [date(2021, 3, 14)] * 2
    with pytest.raises(InputError, match="2020-12-31 23:00"):
        read(at([date(2021, 1, 1)] * 2, hours=-1))


def test_midnight_as_a_third_zone_shows_it_is_a_stop_even_with_the_key():
    days = [date(2020 + n, 1, 1) for n in range(4)]
    exported = (
        at(days, BRUSSELS).dt.convert_time_zone("America/New_York").dt.replace_time_zone(None)
    )
    with pytest.raises(InputError, match="Set source_timezone"):
        read(exported, timezone=BRUSSELS)
    assert read(exported, timezone=BRUSSELS, source_timezone="America/New_York") == days


@pytest.mark.parametrize("zone", [BRUSSELS, "Asia/Kolkata", "Asia/Tokyo", "Australia/Sydney"])
def test_a_stop_offers_a_zone_that_gives_the_right_days(zone):
    written = FORMS["ISO with Z"](at(days := some_days(9), zone))
    with pytest.raises(Ambiguous) as stop:
        read(written)
    east, as_written = files.settings_of(stop.value)
    assert read(written, **east) == days
    assert read(written, **as_written) == [day - timedelta(1) for day in days]


@pytest.mark.parametrize(("hours", "is_asked"), [((0, 1), True), ((8, 12), False)])
def test_times_in_utc_are_a_doubt_if_many_may_be_in_the_next_month(hours, is_asked):
    entered = at(some_days(10, 200), BRUSSELS) + scattered(10, 200, 1, hours)
    rows = pl.DataFrame({"year": entered}).with_columns(contract=pl.row_index(), claims=0)
    _, reading = files.read(rows, exposure=None, amount=None)
    answers = [{"timezone": BRUSSELS}, {"timezone": "UTC"}]
    assert files.doubts(reading) == ({"time_zone": answers} if is_asked else {})


def test_a_term_may_end_at_any_hour():
    ends = [date(2020 + n % 4, 12, 31) for n in range(40)]
    assert read([date(2019, 1, 1)] * 40, at(ends, hours=23)) == ends


def test_a_text_with_another_offset_is_a_day_in_the_stated_zone():
    exported = at(days := some_days(5), BRUSSELS).dt.convert_time_zone("America/New_York")
    assert read(exported.dt.strftime("%Y-%m-%d %H:%M:%S%:z"), timezone=BRUSSELS) == days


@pytest.mark.parametrize("path", ["book[1].parquet", "parts"])
def test_sparks_int96_is_in_utc(tmp_path, path):
    (tmp_path / "parts").mkdir()
    for name in ("book[1].parquet", "parts/part-0.parquet"):
        shutil.copy(SPARK, tmp_path / name)
    source = Dataset.at(tmp_path / path, path) if path == "parts" else tmp_path / path
    keys = dict.fromkeys(["year", "exposure", "amount"])
    dated = keys | {"start": "start", "end": "end", "valuation_date": date(2023, 12, 31)}
    assert "2022-12-31 23:00 UTC" in files.refusal(source, **dated)
    for mapping in (dated, keys | {"year": "entered"}):
        rows, _ = files.read(source, timezone=BRUSSELS, **mapping)
        by_year = rows.group_by("year").agg(pl.len(), pl.sum("claims")).sort("year")
        assert by_year.rows() == [(2022, 3, 3), (2023, 3, 6)]
        assert rows["start"].unique().sort().to_list() == [date(2022, 1, 1), date(2023, 1, 1)]
