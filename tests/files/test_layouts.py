"""The files of instruments and loggers, packed files, and long ones. All are written here."""

import bz2
import gzip
import io
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import files, sde
from itokit.files.logs import delimited, table

nan = np.nan


def labview(names, rows):
    first = "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDate\t2024/03/05\nTime\t10:00:00.5\n"
    second = (
        "Channels\t2\t\t\nSamples\t3\t3\t\nX_Dimension\tTime\tTime\t\nX0\t1,0E+0\t1,0E+0\t\nDelta_X\t0,25\t0,25\t\n"
    )
    return f"{first}***End_of_Header***\t\n\t\n{second}***End_of_Header***\t\t\t\n{names}\tComment\n{rows}"


@pytest.mark.parametrize(
    ("text", "times", "columns"),
    [
        (labview("X_Value\tA\tB", "0\t1,5\t4\n0,5\t2\t5\n"), [0, 0.5], {"A": [1.5, 2], "B": [4, 5]}),
        (labview("X_Value\tA\tB", "\t1,5\t4\n\t2\t5\n"), [1, 1.25], {"A": [1.5, 2], "B": [4, 5]}),
        (labview("X_Value\tA\tX_Value\tB", "0\t1,5\t0\t4\n2\t2\t2\t5\n"), [0, 2], {"A": [1.5, 2], "B": [4, 5]}),
        ("x-axis,1,2\nsecond,Volt,Volt\n-1E-3,+1.5E+0,4\n0,2,5\n", [-0.001, 0], {"1": [1.5, 2], "2": [4, 5]}),
        (
            "Record Length,2500,,-0.00048,-0.86,\nSample Interval,2e-6,,-0.000478,-0.8,\nSource,CH2,,-0.000476,0.1,\n"
            ",,,-0.000474,-0.86,\n",
            [-0.00048, -0.000478, -0.000476, -0.000474],
            {"CH2": [-0.86, -0.8, 0.1, -0.86]},
        ),
        (
            '"TOA5","Station","CR1000"\n"TIMESTAMP","RECORD","T_Min","T_TMn"\n"TS","RN","C",""\n"","","Min","TMn"\n'
            '"2024-03-05 10:00:00",0,1.5,"2024-03-05 09:12:00"\n"2024-03-05 11:00:00",1,"NAN","2024-03-05 10:59:00"\n',
            [0, 3600],
            {"RECORD": [0, 1], "T_Min": [1.5, nan], "T_TMn": ["2024-03-05 09:12:00", "2024-03-05 10:59:00"]},
        ),
        ("14:03:21.125 -> 1.5,2.5\n14:03:22.125 -> 2,3\n", [0, 1], {"1": [1.5, 2], "2": [2.5, 3]}),
        (
            "14:03:20.000 -> Ready\n14:03:21.5 -> a:1.5 b:2\n14:03:22.0 -> a:2 b:3\n",
            [0, 0.5],
            {"a": [1.5, 2], "b": [2, 3]},
        ),
        ("14:03:20.000 -> a,b\n14:03:21.5 -> 1.5,2\n14:03:22.0 -> 2,3\n", [0, 0.5], {"a": [1.5, 2], "b": [2, 3]}),
        (
            "#YY  MM DD hh mm WSPD  PRES\n#yr  mo dy hr mn m/s   hPa\n"
            "2024 02 01 00 00  MM MM\n2024 01 31 23 50  1.5 1013\n",
            [0, 600],
            {"WSPD": [1.5, nan], "PRES": [1013, nan]},
        ),
        (
            ",Left,,Right,\ntime,x,y,x,y\n0,1,2,3,4\n",
            [0],
            {"Left x": [1], "Left y": [2], "Right x": [3], "Right y": [4]},
        ),
        (
            "time,Left,,Right,\n,x,y,x,y\n0,1,2,3,4\n",
            [0],
            {"Left x": [1], "Left y": [2], "Right x": [3], "Right y": [4]},
        ),
        (",Left,Right\n,x,x\ntime,,\n0,1,3\n", [0], {"Left x": [1], "Right x": [3]}),
        ("time,entity,value\n0,a,1\n0,b,5\n1,a,2\n1,a,3\n", [0, 1, 1], {"a": [1, 2, 3], "b": [5, nan, nan]}),
        (
            "entity_id,state,time\nT,1,0\nT,2,2\ndoor,open,1\n",
            [0, 1, 2],
            {"T": [1, nan, 2], "door": [nan, "open", nan]},
        ),
        (
            "time,phase,value\n0,heat,1\n1,heat,2\n2,cool,3\n",
            [0, 1, 2],
            {"phase": ["heat", "heat", "cool"], "value": [1, 2, 3]},
        ),
        (
            "time,y\n" + "".join(f"{row},{row}.5\n" for row in range(100, 300)) + ",\n" * 60,
            list(range(100, 300)),
            {"y": np.arange(100, 300) + 0.5},
        ),
    ],
    ids=range(17),
)
def test_layouts(read, text, times, columns):
    log = read(text)
    assert log.index.tolist() == times
    pd.testing.assert_frame_equal(log, pd.DataFrame(columns, log.index), check_dtype=False)


def test_signals_that_share_several_columns_are_reported(read):
    with pytest.warns(sde.AccuracyWarning, match="'sensor' names several signals"):
        read("time,sensor,low,high\n0,a,1,2\n0,b,3,4\n1,a,1,2\n1,b,3,4\n")


def test_a_formula_without_a_stored_value_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["t", "x", "y"], [0, 1, "=2*B2"], [1, None, "=2*B3"]):
        book.active.append(row)
    book.save(tmp_path / "log.xlsx")
    with pytest.warns(sde.AccuracyWarning, match="formulas in the cells C2, C3 have no stored value"):
        files.read_log(tmp_path / "log.xlsx")


def zipped(content, *names):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names or ["log.csv"]:
            archive.writestr(name, content)
    return stream.getvalue()


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packed_text_is_read_within_a_limit(read, pack, monkeypatch):
    packed = pack(("t;y\n" + "".join(f"{row};0,5\n" for row in range(2000))).encode("utf-16"))
    assert read(packed)["y"].sum() == 1000
    with pytest.raises(sde.InputError, match=r"damaged|not a readable"):
        read(packed[:-30])
    monkeypatch.setattr(table, "MOST_UNPACKED", 20_000)
    with pytest.raises(sde.InputError, match="unpacks to more than"):
        read(packed)


def test_a_zip_of_several_files_is_refused(read):
    with pytest.raises(sde.InputError, match="holds 2 files"):
        read(zipped("t,y\n0,1\n", "a.csv", "b.csv"))


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0, 0.5, 2], name="t"),
        pd.to_timedelta([0, 0.5, 2], "s"),
        pd.Timestamp("2024-03-31 01:59:59", tz="Europe/Paris") + pd.to_timedelta([0, 0.5, 2], "s"),
    ],
    ids=["numbers", "durations", "dates"],
)
def test_parquet(read, index, monkeypatch):
    pytest.importorskip("pyarrow")
    content = pd.DataFrame(
        {"y": [1.5, nan, 3], "on": [True, False, True], "note": ["a", None, "c"]}, index
    ).to_parquet()
    expected = pd.DataFrame({"y": [1.5, nan, 3], "on": [1.0, 0, 1], "note": ["a", nan, "c"]}, [0, 0.5, 2])
    pd.testing.assert_frame_equal(read(content), expected, check_names=False, check_dtype=False)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(sde.InputError, match="pip install pyarrow"):
        read(content)


ODD_CELLS = [
    "",
    "NaN",
    "n/a",
    "ERR",
    "1 234",
    "true",
    "\u22121",
    "1e3",
    '"two\nlines"',
    " 7 ",
    "#DIV/0!",
    "1.5",
    '"1,5"',
]
ODD_LINES = ["", "# paused", "HEADER", "EMPTY", "Rig 4", "9999"]


@given(
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), (" ", ".")]),
    st.booleans(),
    st.lists(st.tuples(st.integers(30, 119), st.sampled_from(ODD_CELLS)), max_size=3),
    st.lists(st.tuples(st.integers(30, 121), st.sampled_from(ODD_LINES)), max_size=2),
    st.sampled_from([{}, {"period": 1}]),
)
@pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")
def test_a_file_in_blocks_reads_as_it_does_whole(read, style, dated, cells, lines, options):
    (separator, mark), header = style, style[0].join(["time", "y", "n", "note"])
    rows = [
        [f"2024-03-05T10:{row // 60:02}:{row % 60:02}" if dated else str(row), f"{row}{mark}25", str(row), "ok"]
        for row in range(120)
    ]
    for row, cell in cells:
        rows[row][1 + row % 3] = cell
    text = list(map(separator.join, rows))
    for row, line in lines:
        text.insert(row, {"HEADER": header, "EMPTY": 3 * separator}.get(line, line))

    def outcome():
        try:
            return read("\n".join(["Rig 4", header, *text, ""]), **options).to_csv()
        except sde.InputError as error:
            return str(error)

    whole = outcome()
    with pytest.MonkeyPatch.context() as patch:
        for name, size in {"_HEAD": 150, "_HEAD_LINES": 1, "_BLOCK": 200}.items():
            patch.setattr(delimited, name, size)
        assert outcome() == whole


def test_a_long_file_keeps_every_digit_and_names_the_line_of_a_fault(read):
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 2)) * [1, 1e-4], columns=["x", "y"])
    text = frame.rename_axis("time").to_csv()
    np.testing.assert_array_equal(read(text), frame)
    with pytest.raises(sde.InputError, match="Line 19002: the time column"):
        read(text.replace("\n19000,", "\noops,"))


@pytest.mark.parametrize("names", ["y", "x,y"])
def test_empty_lines_at_the_end_of_a_long_log_are_no_rows(read, names):
    rows = [",".join([str(row)] * len(names.split(","))) for row in range(9000)]
    log = read("\n".join([names, *rows]) + "\n\n\n", period=1)
    assert log["y"].tolist() == list(range(9000))
