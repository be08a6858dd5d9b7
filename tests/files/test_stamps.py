"""Times that are long numbers: stamps since 1970, and a workbook's days."""

import datetime
import io
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from itokit import sde

START = 1_700_000_000_123_456_789
DAY = 86_400


def table(header, *columns, separator=","):
    return "\n".join([header, *(separator.join(map(str, row)) for row in zip(*columns))]) + "\n"


def assert_times(log, expected, error=1e-15):
    np.testing.assert_allclose(log.index, expected, rtol=1e-12, atol=error)


@pytest.mark.parametrize("digits", [3, 6, 9])
@pytest.mark.parametrize("name", ["time", "#timestamp", "%time", "TimeStamp [{}]", "t_{}", "ts", "unix_{}", "stamp"])
def test_stamps_since_1970_are_dates(read, name, digits):
    first, gap = START // 10 ** (9 - digits), 10**digits // 200
    name = name.format({3: "ms", 6: "us", 9: "ns"}[digits])
    log = read(table(f"{name},y", range(first, first + 4 * gap, gap), range(4)))
    assert_times(log, [0, 0.005, 0.01, 0.015])
    expected = datetime.datetime(2023, 11, 14, 22, 13, 20, 123_457, datetime.UTC)
    assert abs(log.attrs["epoch"] - expected) < datetime.timedelta(milliseconds=1)


@pytest.mark.parametrize("header", ["time,seconds_elapsed,y", "timestamp_ns,seconds_elapsed,y", "time,elapsed,y"])
def test_stamps_beside_the_elapsed_time(read, header):
    log = read(table(header, [START, START + 10**7, START + 3 * 10**7], [0.25, 0.26, 0.28], [1, 2, 3]))
    assert_times(log, [0, 0.01, 0.03])


def packed(kind, stamps):
    stream, values = io.BytesIO(), np.arange(len(stamps), dtype=float)
    if kind == "mat":
        savemat(stream, {"y": values, "time": stamps})
    elif kind == "parquet":
        pytest.importorskip("pyarrow")
        pd.DataFrame({"y": values, "time": stamps}).to_parquet(stream)
    else:
        stream.write(table(f"y{kind}time", values, stamps, separator=kind).encode())
    return stream.getvalue()


@pytest.mark.parametrize("options", [{}, {"time": "time"}, {"time_unit": "ns"}], ids=str)
@pytest.mark.parametrize(
    ("kind", "integers"), [(",", "i8"), (" ", "i8"), ("mat", "i8"), ("mat", "u8"), ("parquet", "i8"), ("parquet", "u8")]
)
def test_close_stamps_keep_their_gaps(read, kind, integers, options):
    counts = np.cumsum(np.resize([1000, 1000, 7], 1500)) - 1000
    assert_times(read(packed(kind, (START + counts).astype(integers)), **options), counts / 1e9)


@pytest.mark.parametrize("odd", ["", ",\n", "# paused\n"])
@pytest.mark.parametrize("spelt", ["{}{:09}", '"{}{:09}"', "{}.{:09}"])
@pytest.mark.parametrize("place", [5, 1400])
def test_close_stamps_in_any_spelling_newest_first_and_among_odd_lines(read, spelt, odd, place):
    lines = [f"{spelt.format(1_700_000_000, 1001 * row)},{row}\n" for row in reversed(range(1500))]
    log = read("".join(["time,y\n", *lines[:place], odd, *lines[place:]]))
    assert_times(log, 1001e-9 * np.arange(1500))
    assert log["y"].tolist() == list(range(1500))


def test_close_stamps_as_decimals_in_parquet(read):
    assert_times(read(packed("parquet", [Decimal(START + 1000 * row) for row in range(3)])), [0, 1e-6, 2e-6])


def test_stamps_of_microseconds_keep_their_gaps_when_the_unit_is_given(read):
    assert_times(read(packed(",", START // 1000 + np.arange(3)), time_unit="us"), [0, 1e-6, 2e-6])


@pytest.mark.parametrize(
    "content",
    [
        packed("mat", START + 1000.0 * np.arange(9)),
        table("time,y", [f"{START + 1000 * row:.18e}" for row in range(9)], range(9)),
        "time,y\n1.70001E+12,1\n1.70001E+12,2\n1.70002E+12,3\n",
    ],
    ids=["doubles", "exponents", "spreadsheet"],
)
def test_stamps_that_were_saved_rounded_are_reported(read, content):
    with pytest.warns(sde.AccuracyWarning, match="rounded when they were saved"):
        read(content)


@pytest.mark.parametrize(
    ("name", "first", "options", "expected"),
    [
        ("time", 1_700_000_000, {}, 1_700_000_000),
        ("time", 1_700_000_000_000, {"time_unit": "ms"}, 1_700_000_000),
        ("time", 1_700_000_000_000, {"time_unit": "s"}, 1_700_000_000_000),
        ("time [ns]", 1_700_000_000_000, {}, 1_700_000_000_000),
        ("time", 1_700_000_000_000, {"time_unit": "ns"}, 1700),
    ],
)
def test_other_numbers_keep_their_origin(read, name, first, options, expected):
    assert read(table(f"{name},y", [first, first + 10], [1, 2]), **options).index[0] == expected


@pytest.mark.parametrize(
    ("first", "message"), [(1_700_000_000_000, "ms since 1970, but may be ns"), (120_000_000_000_000, "no dates")]
)
def test_counts_that_may_be_a_devices_uptime_ask_for_their_unit(read, first, message):
    text = table("timestamp,y", [first, first + 5_000_123, first + 10_000_000], range(3))
    with pytest.warns(sde.AccuracyWarning, match=f"{message}.*--time-unit"):
        read(text)
    assert np.ptp(read(text, time_unit="ns").index) == pytest.approx(0.01)


def test_seconds_and_nanoseconds_in_two_columns(read):
    log = read("seconds,nanoseconds,y\n7,250000000,1\n7,750000000,2\n8,250000000,3\n")
    assert (log.index.tolist(), list(log.columns)) == ([7.25, 7.75, 8.25], ["y"])


def workbook(days, number_format, name="time", mac=False):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1) if mac else book.epoch
    book.active.append(["y", name])
    for row, day in enumerate(days):
        book.active.append([row, day])
        book.active.cell(row + 2, 2).number_format = number_format
    book.save(stream := io.BytesIO())
    return stream.getvalue()


@pytest.mark.parametrize("rate", [400, 3000])
@pytest.mark.parametrize(
    ("first", "number_format", "error"),
    [
        (0, "mm:ss.000", 1e-9),
        (0.5, "h:mm:ss.000", 1e-9),
        (1 - 0.005 / DAY, "h:mm:ss", 1e-9),
        (0, "[h]:mm:ss.000", 1e-9),
        (0, "[ss].00", 1e-9),
        (45_000.5, "yyyy-mm-dd hh:mm:ss.000", 2e-6),
        (45_000.5, "h:mm:ss AM/PM", 2e-6),
    ],
)
def test_a_workbooks_times_are_not_rounded_to_milliseconds(read, first, number_format, error, rate):
    times = np.arange(12) / rate
    assert_times(read(workbook(first + times / DAY, number_format)), times, error)


@pytest.mark.parametrize("mac", [False, True])
@pytest.mark.parametrize("number_format", ["h:mm:ss", "h:mm", "d h:mm:ss", "mm:ss", "[h]:mm:ss"])
@pytest.mark.parametrize("hours", [[0, 13, 24, 25.5, 49], [0, 1000, 1440, 1500]], ids=["days", "months"])
def test_a_workbooks_times_run_past_24_hours(read, hours, number_format, mac):
    log = read(workbook(np.divide(hours, 24), number_format, mac=mac))
    assert log.index.tolist() == [3600 * hour for hour in hours]


@pytest.mark.parametrize(("mac", "year"), [(False, 2023), (True, 2027)])
def test_a_workbooks_dates_keep_their_calendar(read, mac, year):
    log = read(workbook([44_927.75, 44_928.25], "dd.mm.yyyy hh:mm", mac=mac))
    assert log.attrs["epoch"] == datetime.datetime(year, 1, 1 + mac, 18)


@pytest.mark.parametrize("options", [{}, {"time_unit": "h"}, {"time_unit": "ms"}, {"time_format": "serial"}], ids=str)
def test_durations_have_their_own_unit(read, options):
    assert read(workbook([0.25, 1.5], "[h]:mm:ss", "Time [h]"), **options).index.tolist() == [DAY / 4, 1.5 * DAY]
    assert read(packed("parquet", pd.to_timedelta([6, 36], "h")), **options).index.tolist() == [DAY / 4, 1.5 * DAY]


@pytest.mark.parametrize(("rate", "digits"), [(400, 11), (1, 8)])
def test_day_numbers_get_as_many_decimals_as_they_have(read, rate, digits):
    days = [f"{45_000.5 + row / rate / DAY:.{digits}f}" for row in range(2)]
    assert_times(read(table("date,y", days, range(2)), time_format="serial"), [0, 1 / rate])
