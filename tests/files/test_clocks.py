"""A log's time is the true one, or the log is refused with the cause."""

import datetime
import random

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itokit import files, sde

DAY = 86_400


def times(read, text, **options):
    return read(text.replace(" / ", "\n") + "\n", **options).index.tolist()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Date,Hour,y / 2026-01-01,1,1 / 2026-01-01,2,2", [0, 3600]),
        ("Date,Hour,y / 2026-01-01,24,1 / 2026-01-02,1,2", [0, 3600]),
        ("y,Minute,Date,Hour / 1,30,2026-01-01,23 / 2,0,2026-01-02,0", [0, 1800]),
        ("DATE,TIME,y / 2024-01-01,2350,1 / 2024-01-02,0000,2", [0, 600]),
        ("DATE,TIME,y / 2024-01-01,2350,1 / 2024-01-02,0,2 / 2024-01-02,10,3", [0, 600, 1200]),
        ("DATE,TIME,y / 20240101,085959,1 / 20240101,090000,2", [0, 1]),
        ("Date,Time [s],y / 2024-01-01,86340,1 / 2024-01-02,0,2 / 2024-01-02,60,3", [0, 60, 120]),
        ("Date,Time,y / 2024-01-01,100,1 / 2024-01-01,200,2 / 2024-01-02,300,3", [100, 200, 300]),
        ("DATE,TIME,y / 2024-01-01,173338,1 / 2024-01-02,173338,2", [0, DAY]),
        ("# STN,YYYYMMDD,HH,y / 260,20240131,24,1 / 260,20240201,1,2", [0, 3600]),
        ("Time,Millis,y / 10:00:00,250,1 / 10:00:00,750,2 / 10:00:01,250,3", [0, 0.5, 1]),
        ("time,y / 0,1 / 20,2 / 40,3 / 100,4", [0, 20, 40, 100]),
        ("when,y / 24/01/14 23:59:00,1 / 24/01/15 00:00:00,2", [0, 60]),
        ("when,y / 14/01/24,1 / 15/01/24,2 / 16/01/24,3", [0, DAY, 2 * DAY]),
        ("when,y / 01/02/2024 23:00,1 / 01/03/2024 00:00,2", [0, 3600]),
        ("date,y / 20240131,1 / 20240201,2", [0, DAY]),
        ("timestamp,y / 20240131235959,1 / 20240201000001,2", [0, 2]),
        ("Date;Time;y / 10/03/2004;18.00.00;2,6 / 10/03/2004;19.00.00;2", [0, 3600]),
        ("Date;Time;y / 10.03.04;10.01.01;2,6 / 10.03.04;10.01.02;2", [0, 1]),
        ("time,y / 08:00:00,1 / 09:00:00,2 / 22:00:00,3 / 23:00:00,4", [0, 3600, 50_400, 54_000]),
        ("time,y / 08:00:00,1 / 20:00:00,2 / 08:00:00,3", [0, DAY / 2, DAY]),
        ("time,y / 00:00:01,2 / 23:59:59,1", [0, 2]),
        ("time,y / 235958,1 / 235959,2 / 000000,3 / 000001,4", [0, 1, 2, 3]),
        ("Date/Time,y /  08/01  23:45:00,1 /  08/01  24:00:00,2", [0, 900]),
        ("Date/Time,y /  12/31  24:00:00,1 /  01/01  00:15:00,2", [0, 900]),
        ("Year,Month,y / 2023,12,1 / 2024,1,2", [0, 31 * DAY]),
        ("Year,DOY,Hour,y / 2023,365,23.5,1 / 2024,1,0,2", [0, 1800]),
        ("No,year,month,day,hour,y / 1,2010,1,31,23,1 / 2,2010,2,1,0,2", [0, 3600]),
        ("a,b,y / 2024-01-01 10:00,2024-01-01 11:00,1 / 2024-01-01 11:00,2024-01-01 12:00,2", [0, 3600]),
    ],
)
def test_the_clock_is_found(read, text, expected):
    log = read(text.replace(" / ", "\n") + "\n")
    assert log.index.tolist() == expected and log["y"].is_monotonic_increasing == (";2,6" not in text)


@pytest.mark.parametrize(
    ("text", "message", "options", "gap"),
    [
        ("when,y / 24/01/14,1 / 24/01/15,2", "--time-format", {"time_format": "%y/%m/%d"}, DAY),
        ("time,y / 1058,1 / 1059,2 / 1100,3 / 1101,4", "%H%M", {"time_format": "%H%M"}, 60),
        (
            "d,p,y / 2024-01-01,800,1 / 2024-01-02,900,2",
            "several units",
            {"time": "d,p", "time_format": "%Y-%m-%d %H%M"},
            90_000,
        ),
        ("a,b,y / 10:00:00,10:00:00,1 / 10:00:05,10:00:07,2", "'a', 'b' may each", {"time": 2}, 7),
        ("0,1 / 3,2", "--header 0", {"header": 0, "time": "1"}, 3),
        ("d,m,y,v / 31,1,2024,1 / 1,2,2024,2", "--time", {"time": ["d", 2, "3"], "time_format": "%d %m %Y"}, DAY),
    ],
)
def test_rival_readings_are_named_and_an_option_settles_them(read, text, message, options, gap):
    with pytest.raises(sde.InputError, match=message):
        times(read, text, **({"time": "d,p"} if text.startswith("d,p") else {}))
    assert np.diff(times(read, text, **options))[0] == gap


def test_time_that_starts_again_is_reported_and_can_be_grouped(read):
    text = "time,y\n" + "".join(f"{time},{row}\n" for row, time in enumerate([0, 1, 2, 3, 0, 1, 2]))
    with pytest.warns(sde.AccuracyWarning, match="starts again on line 6.*--group 'run'"):
        read(text)
    assert [run["y"].tolist() for _, run in read(text, group="run").groupby("run")] == [[0, 1, 2, 3], [4, 5, 6]]
    with pytest.warns(sde.AccuracyWarning, match="--group 'rig'"):
        read("t,rig,y\n0,a,1\n1,a,2\n0,b,3\n1,b,4\n")


def test_dates_that_many_rows_share_are_reported(read):
    text = "Date,Period,y / 2024-01-01,22,1 / 2024-01-01,23,2 / 2024-01-02,0,3 / 2024-01-02,1,4"
    with pytest.warns(sde.AccuracyWarning, match="share each date"):
        times(read, text)
    assert times(read, text, time="Date,Period") == [0, 3600, 7200, 10_800]


@pytest.mark.parametrize("step", [1, -1])
def test_the_hour_that_comes_twice(read, step):
    hours = ["01:00", "01:30", "02:00", "02:30", "02:00", "02:30", "03:00"]
    text = " / ".join(["time,y", *[f"2024-10-27 {hour},{row}" for row, hour in enumerate(hours)][::step]])
    log = read(text.replace(" / ", "\n"), timezone="Europe/Paris")
    assert log.index.tolist() == (1800 * log["y"]).tolist() == list(range(0, 12_600, 1800))


def test_a_workbook_with_a_date_beside_a_time(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "y"])
    for row in range(6):
        book.active.append([datetime.date(2024, 3, 5 + row // 2), datetime.time(6 + 12 * (row % 2)), row])
    book.save(tmp_path / "log.xlsx")
    assert files.read_log(tmp_path / "log.xlsx").index.tolist() == [row * DAY / 2 for row in range(6)]


DATES = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y", "%y/%m/%d", "%d.%m.%y"]
DATES += ["%y-%m-%d", "%d %b %Y", "%d-%b-%y", "%b %d %Y", "%-d/%-m/%Y", "%-m/%-d/%y", "%Y%m%d"]
CLOCKS = {"%H:%M:%S": 1, "%H:%M": 60, "%I:%M:%S %p": 1, "%-H:%M:%S.%f": 0.25, "%H.%M.%S": 1}
NUMBERS = {"%H%M": 60, "%H%M%S": 1, "%-H%M": 60}


def spelling(choose):
    """Return the names and the formats of a random clock's columns, and its resolution."""
    date, (clock, resolution), (number, coarse) = choose(DATES), choose([*CLOCKS.items()]), choose([*NUMBERS.items()])
    return choose(
        [
            ({choose(["when", "Timestamp", "time"]): f"{date.replace('%Y%m%d', '%Y-%m-%d')} {clock}"}, resolution),
            ({"Date": date, "Time": clock}, resolution),
            ({"Time": clock, "Date": date}, resolution),
            ({"DATE": date, "TIME": number}, coarse),
            ({"date": date, "hour": "%-H"}, 3600),
            ({"date": date, "hh": "%H", "mm": "%M"}, 60),
            ({"Year": "%Y", "Month": "%-m", "Day": "%-d", "Hour": "%-H", "Minute": "%-M", "Second": "%-S"}, 1),
            ({"date": date}, DAY),
        ]
    )


@pytest.mark.slow
@settings(max_examples=600)
@given(st.integers(0, 2**32))
def test_a_random_clock_gives_the_true_times_or_a_refusal_that_names_an_option(read, seed):
    choose = (source := random.Random(seed)).choice
    columns, resolution = spelling(choose)
    step = choose([gap for gap in (0.25, 1, 10, 60, 600, 3600, 6 * 3600, DAY, 7 * DAY) if gap >= resolution])
    gaps = [step * choose([1, 1, 1, 2, 7] if seed % 3 == 0 else [1]) for _ in range(choose([1, 2, 5, 30, 100]))]
    midnight = datetime.datetime(2001, 1, 1) + datetime.timedelta(days=source.randrange(10_000))
    start = choose([-step, -3 * step, source.randrange(int(DAY / resolution)) * resolution])
    elapsed = np.append(0, np.cumsum(gaps))
    moments = [midnight + datetime.timedelta(seconds=start + each) for each in elapsed.tolist()]
    rows = [[*(moment.strftime(form) for form in columns.values()), str(row)] for row, moment in enumerate(moments)]
    shift, separator = source.randrange(2), choose(",;\t")
    lines = [separator.join(row[-shift:] + row[:-shift]) for row in [[*columns, "y"], *rows[:: choose([1, 1, -1])]]]
    try:
        log = read("\n".join([*choose([[], ["Rig 4"]]), *lines]))
    except sde.InputError as error:
        assert "--time" in str(error) and "%Y-%m-%d %H:%M:%S" not in " ".join(columns.values()), lines[:4]
    else:
        assert (log.index.tolist(), log["y"].tolist()) == (elapsed.tolist(), list(range(len(rows)))), lines[:4]
