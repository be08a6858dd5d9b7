"""A clean log, saved in the many ways that people save it."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import files, filtering, sde

CLEAN = "time,y,u\n0,1.5,1200\n0.5,,1300\n2,-0.25,1400\n"
VALUES = [[1.5, 1200], [np.nan, 1300], [-0.25, 1400]]


def assert_clean(log):
    assert log.index.tolist() == [0, 0.5, 2]
    np.testing.assert_array_equal(log.iloc[:, -2:].to_numpy(dtype=float), VALUES)


def dated(*stamps, head="when"):
    return f"{head},y,u\n" + "".join(
        f"{stamp},{line.partition(',')[2]}\n" for stamp, line in zip(stamps, CLEAN.split()[1:])
    )


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        *(CLEAN.replace(",", separator) for separator in (";", "\t", "|", ", ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", ",\n", "\n,,\n")),
        CLEAN.replace("y", "y [°C]").encode("cp1252"),
        CLEAN.replace(",", ";").replace(".", ","),
        "sep=;\n" + CLEAN.replace(",", ";").replace(".", ",").replace(";1", ";1.").replace("1.,5", "1,5"),
        'time,y,u\n0,"1,5",1200\n"0,5",NaN,1300\n2,"\u22120,25",1400',
        'time,y,u\n0,1.5,"1,200"\n0.5,N/A,"1,300"\n2,-2.5E-1,"1,400"',
        "# time  y   u\n  0  1.5  1200\n0.5  nan 1300\n 2  -0.25  1400\n",
        "Rig 4,,\nOperator,Ann,\nRate,2\n\n" + CLEAN.replace("u\n", "u\ns,m,W\n"),
        "2024-01-05\n# a note, with, commas\n" + CLEAN.replace("\n2,", "\n# paused\ntime,y,u\n2,"),
        ",Time (s),y,u\n0,0,1.5,1200\n1,0.5,,1300\n2,2,-0.25,1400\n",
        "#,TIME,y,u\n1,0,1.5,1200\n2,0.5,,1300\n3,2,-0.25,1400\n",
        "time,y,u\n2,-0.25,1400\n0,1.5,1200\n0.5,,1300\n",
        dated("2023-12-31T23:59:59Z", "2024-01-01T00:59:59.5+01:00", "2024-01-01T00:00:01Z"),
        dated("12/31/2023 11:59:59 PM", "12/31/2023 11:59:59.5 PM", "1/1/2024 12:00:01 AM"),
        dated("01.02.24 10:00:00", "01.02.24 10:00:00.500", "01.02.24 10:00:02"),
        dated("5 Mar 2024 10:00:00", "5 Mar 2024 10:00:00.5", "5 Mar 2024 10:00:02"),
        dated("23:59:59", "23:59:59.5", "00:00:01"),
        dated("31/01/2024,23:59:59", "31/01/2024,23:59:59.5", "01/02/2024,00:00:01", head="Date,Time"),
    ],
)
def test_resaved_forms_give_the_clean_result(read, content):
    assert_clean(read(content))


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (CLEAN.replace("y", "é").encode("cp1252"), "encoding", "cp1252"),
        (CLEAN.replace("time", "x"), "time", "x"),
        ("time;y\n0;1,500\n1;2,250\n", "decimal", ","),
        ("y,u\n1,2\n0,3\n", "period", 1),
        ("time,y\n01/02/2024,1\n02/02/2024,2\n", "time_format", "%d/%m/%Y"),
        ("date,y\n45000.5,1\n45001.5,2\n", "time_format", "serial"),
        ("time,y\n10:00,1\n10:30,2\n", "time_format", "%H:%M"),
        ("time,y\n2024-10-27 02:45,1\n2024-10-27 02:15,2\n", "timezone", "Europe/Paris"),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, option, value):
    with pytest.raises(sde.InputError, match=f"--{option.replace('_', '-')}"):
        read(content)
    assert read(content, **{option: value}).index[1] in (0.5, 1, 1800, 86400)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("0,1\n1,2\n", "column names"),
        (CLEAN.replace("0.5,", "#DIV/0!,"), "Line 3.*#DIV"),
        (CLEAN.replace("0.5,", ","), "Line 3.*blank"),
        (CLEAN.replace("0.5,", "oops,"), "Line 3.*'oops'"),
        ("time,y\n0,1,5\n1,2,5\n", "Line 2|names"),
        (CLEAN.replace("1.5", '"1.5'), "quote"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01\x02abcdefgh", "not a text file"),
        (b"PK\x03\x04 broken", "workbook"),
    ],
)
def test_a_broken_file_is_explained(read, content, message):
    with pytest.raises(sde.InputError, match=message):
        read(content)


def test_a_footer_is_left_out_with_a_warning(read):
    with pytest.warns(sde.AccuracyWarning, match="lines 5"):
        assert_clean(read(CLEAN + "End of log\n"))


def test_times_that_may_have_thousands_commas_give_a_warning(read):
    with pytest.warns(sde.AccuracyWarning, match="--decimal"):
        assert read("t;y\n35,820;0,5\n35,880;1\n").index[0] == 35.82


def test_headers_repeated_times_and_rows_without_readings_are_kept(read):
    log = read("t,Temp [K],note\n0,5,\n1,,door\n0,-9999,\n", missing=[-9999])
    assert (list(log.columns), log.index.tolist()) == (["Temp [K]", "note"], [0, 0, 1])
    np.testing.assert_array_equal(log["Temp [K]"], [5, np.nan, np.nan])


def test_a_model_finds_its_column_and_refuses_text_in_it(read):
    walk = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: 1, states=1)
    filter = filtering.ExtendedKalmanFilter(
        walk, [filtering.Sensor("temp", lambda t, x, u, p: x[0], 1)], filtering.Prior(0, 1)
    )
    assert filter.run(read("t,TEMP (K)\n0,1\n")).mean[0, 0] == pytest.approx(0.5)
    with pytest.raises(sde.InputError, match="'ERR' at time 0"):
        filter.run(read("t,TEMP (K)\n0,ERR\n1,2\n2,3\n"))


def test_a_workbook(tmp_path):
    book, start = openpyxl.Workbook(), datetime.datetime(2024, 3, 5, 10)
    for page in (book.active, book.create_sheet("Other")):
        page.append(["A title"])
        page.append(["When", "y", "u"])
        for time, (y, u) in zip((0, 0.5, 2), VALUES):
            page.append([start + datetime.timedelta(seconds=time), None if np.isnan(y) else y, u])
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(sde.InputError, match="--sheet"):
        files.read_log(tmp_path / "log.xlsx")
    assert_clean(files.read_log(tmp_path / "log.xlsx", sheet="Other"))


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=12),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), (" ", "."), (",", ",")]),
)
def test_whatever_pandas_writes_reads_back(read, values, style):
    frame = pd.DataFrame({"y": values}, pd.Index(np.arange(len(values)) / 2, name="time"))
    pd.testing.assert_frame_equal(read(frame.to_csv(sep=style[0], decimal=style[1])), frame, check_exact=True)


@pytest.mark.parametrize(
    ("name", "first", "last", "column", "count", "mean"),
    [
        ("logger_hobo_mx2301.csv", 0, 265_500, "Temp, (*F)", 296, 47.823142),
        ("scope_rigol_ds1054z.csv", -3e-7, -3e-7 + 299 * 5e-10, "CH1", 300, 3.085333),
        ("borehole_semicolon.csv", 35_820, 53_760, "Tf [degC]", 300, 22.262023),
    ],
)
def test_measured_logs_as_they_were_saved(measured, name, first, last, column, count, mean):
    log = files.read_log(measured(name))
    assert (len(log), log[column].count(), log[column].mean()) == (300, count, pytest.approx(mean, abs=1e-6))
    assert log.index[[0, -1]].tolist() == pytest.approx([first, last], rel=1e-12)
