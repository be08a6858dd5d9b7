"""Logs with one reading in each row, as databases write them."""

import itertools

import numpy as np
import pytest

from itokit import sde

TIMES = [f"2024-03-05T10:00:0{second}Z" for second in range(4)]


def influx(tags, tables, result="_result"):
    """Return annotated tables that have the same tags. Each is a field, its tags' values and its readings."""
    more = len(tags)
    lines = [
        "#group,false,false,true,true,false,false,true,true" + ",true" * more,
        "#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,dateTime:RFC3339,double,string,string"
        + ",string" * more,
        f"#default,{result},,,,,,," + "," * more,
        ",".join([",result,table,_start,_stop,_time,_value,_field,_measurement", *tags]),
    ]
    for number, (field, cells, readings) in enumerate(tables):
        for time, reading in zip(itertools.cycle(TIMES), readings):
            lines.append(
                ",".join([f",,{number},2024-03-05T00:00:00Z,2024-03-06T00:00:00Z,{time},{reading},{field},air", *cells])
            )
    return "\r\n".join([*lines, "", ""])


def columns(log):
    return {name: column.dropna().tolist() for name, column in log.items()}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (influx([], [("temp", [], [1, 2]), ("hum", [], [3, 4])]), {"temp": [1, 2], "hum": [3, 4]}),
        (influx(["host"], [("temp", ["a"], [1, 2])]), {"temp": [1, 2]}),
        (
            influx(["rack", "site"], [("t", ["1", "x"], [1, 2]), ("t", ["2", "x"], [3, 4]), ("h", ["1", "x"], [5])]),
            {"t 1": [1, 2], "t 2": [3, 4], "h 1": [5]},
        ),
        (
            influx(["host"], [("t", ["a"], [1, 2])]) + influx(["host"], [("t", ["b"], [3, 4])]),
            {"t a": [1, 2], "t b": [3, 4]},
        ),
        (
            influx(["host"], [("t", ["a"], [1, 2]), ("t", ["b"], [3])])
            + influx(["host", "unused"], [])
            + influx(["door", "host"], [("state", ["back", "a"], ['"open, wide"', "shut"])])
            + influx([], [("on", [], ["true", "false"])]),
            {"t a": [1, 2], "t b": [3], "state a": ["open, wide", "shut"], "on": [1, 0]},
        ),
        (
            influx([], [("t", [], [1, 2])], "mean") + influx([], [("t", [], [3, 4])], "max"),
            {"t mean": [1, 2], "t max": [3, 4]},
        ),
        (
            influx(["p", "q"], [("t", ["a", ""], [1, 2]), ("t", ["", "a"], [3]), ("t", ["", ""], [4])]),
            {"_field=t p=a": [1, 2], "_field=t q=a": [3], "_field=t": [4]},
        ),
    ],
    ids=["fields", "one field", "tags", "two tables", "unlike tables", "results", "alike tags"],
)
@pytest.mark.parametrize("annotated", [True, False])
def test_influxdb_gives_a_column_for_each_field_and_set_of_tags(read, text, expected, annotated):
    if not annotated:
        lines, result = [], ""
        for line in text.split("\n"):
            result = line.split(",")[1] if line.startswith("#default") else result
            lines += [] if line.startswith("#") else [line.replace(",,", f",{result},", line.startswith(",,"))]
        text = "\n".join(lines)
    log = read(text)
    assert (log.index.tolist(), columns(log)) == ([0, 1], expected)


def test_long_tables_of_influxdb_name_the_line_of_a_fault(read):
    text = influx([], [("t", [], range(400))]) + influx(["host"], [("h", ["a"], range(400))])
    assert {name: sorted(cells) for name, cells in columns(read(text)).items()} == {
        name: [*range(400)] for name in "th"
    }
    with pytest.raises(sde.InputError, match="Line 809"):
        read(text.replace(f"{TIMES[3]},399,h", "oops,399,h"))


def test_unlike_tables_of_influxdb_keep_the_gaps_of_close_stamps(read):
    log = read("_time,_value,_field\n1700000000000000001,1,a\n\nhost,_field,_value,_time\nx,b,2,1700000000000001001\n")
    assert (log.index.tolist(), columns(log)) == ([0, 1e-6], {"a": [1], "b": [2]})


def test_a_signals_shorter_names_are_its_aliases(read):
    assert read(influx([], [("t", [], [1, 2])])).attrs["aliases"]["_value"] == "t"
    assert read("_time,_value,_field,sensor\n0,1,t,a\n0,2,t,b\n").attrs["aliases"] == {"a": "t a", "b": "t b"}


@pytest.mark.parametrize(
    "names",
    [
        ["_time", "_field", "place", "_value"],
        ["time", "sensor", "place", "value"],
        ["time", "measurement", "host", "value"],
        ["time", "variable", "device_id", "reading"],
    ],
    ids=",".join,
)
@pytest.mark.parametrize("by_time", [True, False])
def test_signals_are_told_apart_in_any_order_of_rows_and_columns(read, names, by_time):
    series = itertools.product(["temp", "hum"], ["attic", "cellar"])
    rows = [[time, field, tag, 10 * number + time] for number, (field, tag) in enumerate(series) for time in range(3)]
    rows = sorted(rows) if by_time else rows
    for order in itertools.permutations(range(4)):
        log = read("\n".join(",".join(str(row[place]) for place in order) for row in [names, *rows]))
        found = {" ".join(sorted(name.split())): cells for name, cells in columns(log).items()}
        assert found == {
            "attic temp": [0, 1, 2],
            "cellar temp": [10, 11, 12],
            "attic hum": [20, 21, 22],
            "cellar hum": [30, 31, 32],
        }


def alternating(name):
    """Return two signals in which a column alternates, and no two readings share a time."""
    rows = (f"{row},{row},{'ab'[row % 2]},{'xy'[row // 2 % 2]},{row}\n" for row in range(16))
    return f"id,time,sensor,{name},value\n{''.join(rows)}"


def test_a_column_that_may_be_a_tag_is_settled_by_its_name(read):
    with pytest.warns(sde.AccuracyWarning, match="'colour' keeps changing.*name it 'tag'.*name it 'note'"):
        read(alternating("colour"))
    assert list(read(alternating("tag")).columns) == ["a x", "b x", "a y", "b y"]
    np.testing.assert_array_equal(read(alternating("note"))["b"].dropna(), range(1, 16, 2))


def test_a_device_that_is_replaced_stays_one_signal(read):
    rows = (f"{time},{field},{'old' if time < 2 else 'new'},{time}\n" for time in range(4) for field in "ab")
    assert columns(read("time,field,device,value\n" + "".join(rows))) == {"a": [0, 1, 2, 3], "b": [0, 1, 2, 3]}


def test_hosts_that_share_several_columns_are_reported(read):
    with pytest.warns(sde.AccuracyWarning, match="'host' names several signals"):
        read("_time,_measurement,host,temp,hum\n0,m,a,1,2\n0,m,b,3,4\n1,m,a,1,2\n1,m,b,3,4\n")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("time,station,value / 0,1,5 / 0,2,6 / 1,1,7 / 1,2,8", ["1", "2"]),
        ("time,sensor,place,value / 0,t,a,1 / 0,t,b,2 / 0,h,a,3 / 0,h,b,4", ["t a", "t b", "h a", "h b"]),
        ("table,_time,_value,_field / 0,0,1,a / 0,1,2,a / 1,0,3,a / 1,1,4,a", ["a 0", "a 1"]),
        ("_time,_value,_field,y / 0,1,a,3.5 / 1,2,a,4.5", ["_value", "_field", "y"]),
        ("time,zone,y / 0,a,1 / 1,b,2 / 2,a,3 / 3,b,4", ["zone", "y"]),
        ("time;sensor;room;value / 0,5;t;a;1,5 / 0,5;t;b;2,5 / 0,5;h;a;1,5 / 1,5;t;b;2,5", ["t a", "t b", "h a"]),
        ("time,id,value / 0,1,5 / 1,2,6 / 2,3,7", ["id", "value"]),
    ],
)
def test_only_what_labels_signals_parts_them(read, text, names):
    assert list(read(text.replace(" / ", "\n")).columns) == names
