"""Names that hold spaces, stand in a comment, or take two rows."""

import pytest

from itokit import files, filtering, sde

NAMES = ["Time [s]", "Subject #", "forward speed [m/s]", "bearing [rad]"]
ROWS = [["1.5", "14", "3.25", "-0.5"], ["2.5", "90", "6.5", "0.25"]]


def below(header, separator):
    return "\n".join([header, *map(separator.join, ROWS), ""])


def assert_named(log, names):
    assert log.index.name.endswith(names[0])
    assert list(log.columns) == names[1:]
    assert log.reset_index().to_numpy().tolist() == [list(map(float, row)) for row in ROWS]


@pytest.mark.parametrize("separator", [" \t ", " ", ","])
@pytest.mark.parametrize("between", ["  ", "\t", ", ", " | "])
@pytest.mark.parametrize("mark", ["# ", "%", "// ", "## Columns: ", ""])
def test_names_with_spaces_in_the_last_line_above_the_numbers(read, mark, between, separator):
    log = read(below(f"# A robot's own log\n# Measurement Data Format:\n{mark}{between.join(NAMES)} ", separator))
    assert_named(log, NAMES)


@pytest.mark.parametrize("separator", [" ", "\t", ","])
@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("# Time [s] Subject # range [m] bearing (rad)", ["Time [s]", "Subject #", "range [m]", "bearing (rad)"]),
        ("# t [s] mark id [-] far range [m] angle [rad]", ["t [s]", "mark id [-]", "far range [m]", "angle [rad]"]),
        ("# time a b c", ["time", "a", "b", "c"]),
        ("% time a b c", ["time", "a", "b", "c"]),
        ("#\ttime\ta\tb\tc", ["time", "a", "b", "c"]),
        ("# time  mark id  b  c\n# [s] [-] [m] [rad]\n# ------", ["time", "mark id", "b", "c"]),
    ],
)
def test_names_that_single_spaces_part(read, header, names, separator):
    assert_named(read(below(header, separator)), names)


@pytest.mark.parametrize("separator", [" ", ","])
def test_a_comment_gives_way_to_a_header(read, separator):
    header = f"# from  rig  number  four\n{separator.join('tabc')}\n# the time is local"
    assert_named(read(below(header, separator)), list("tabc"))


def test_names_above_further_comments_and_rows_that_end_in_a_separator(read):
    text = below(f"# {'  '.join(NAMES)}\n# Exported: today", "\t").replace("5\n", "5\t\n")
    assert_named(read(text), NAMES)


def test_words_that_cannot_be_matched_to_columns_are_reported(read):
    with pytest.warns(sde.AccuracyWarning, match="names may be shifted.*two spaces"):
        read(below("# time mark id far range angle", " "))


def test_a_robots_measurements(measured):
    log = files.read_log(measured("robot/Robot1_Measurement.dat"))
    assert [log.index.name, *log.columns] == ["Time [s]", "Subject #", "range [m]", "bearing [rad]"]
    assert [log.index[0], *log.iloc[0]] == [1248444189.599, 14, 3.787, -0.257]


@pytest.mark.parametrize(
    "header",
    [
        "Time (s);Pose;;;Gyro;;Baro;\n;W;X;Y;X;Y;p;",
        ";Pose;Pose;Pose;Gyro;Gyro;Baro\nTime (s);W;X;Y;X;Y;p",
        ";Pose;;;Gyro;;Baro\nTime (s);W;X;Y;X;Y;p",
        "Clock;Pose;;;Gyro;;Baro\nTime (s);W;X;Y;X;Y;p",
        "Time (s);Pose;;;Gyro;;Baro p\n;W;X;Y;X;Y",
    ],
)
def test_if_one_name_needs_its_group_all_get_theirs(read, header):
    log = read(f"{header}\n0;1;2;3;4;5;6\n1;1;2;3;4;5;6\n")
    assert list(log.columns) == ["Pose W", "Pose X", "Pose Y", "Gyro X", "Gyro Y", "Baro p"]
    assert log.attrs["aliases"]["W"] == "Pose W"


def test_a_group_may_stand_above_each_of_its_columns(read):
    log = read("time,Pose,Pose,Gyro,Gyro,Baro\n,W,X,X,Y,mean\n0,1,2,3,4,5\n")
    assert list(log.columns) == ["Pose W", "Pose X", "Gyro X", "Gyro Y", "Baro"]


def test_the_time_need_not_come_first_under_two_rows(read):
    log = read("Left,,time,Right,\nx,y,,x,z\n1,2,0,3,4\n1,2,1,3,4\n")
    assert (log.index.tolist(), list(log.columns)) == ([0, 1], ["Left x", "Left y", "Right x", "Right z"])


def test_names_that_need_no_group_stay_short(read):
    log = read("time,Pose,,Gyro\n,x,y,rate\n0,1,2,3\n")
    assert log.attrs["aliases"] == {"Pose x": "x", "Pose y": "y", "Gyro rate": "rate"}


def test_an_option_may_name_a_column_without_its_group(read):
    log = read("Left,,Right,\nx,tick,x,rig\n1,5,2,1\n3,6,4,1\n", time="tick", group="rig")
    assert log.index.tolist() == [5, 6]


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("time,Pose,,Gyro\n,W,X,X\n0,1,2,3\n", "w"),
        ("time,Pose,,Gyro\n,W,X,Y\n0,1,2,3\n", "Pose W"),
        ("_time,_value,_field\n0,1,temp\n", "_value"),
    ],
)
def test_a_model_finds_a_column_by_its_alias(read, text, column):
    walk = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: 1, states=1)
    sensor = filtering.Sensor("y", lambda t, x, u, p: x[0], 1, column=column)
    estimate = filtering.ExtendedKalmanFilter(walk, [sensor], filtering.Prior(0, 1)).run(read(text).iloc[:1])
    assert estimate.mean[0, 0] == pytest.approx(0.5)


def test_a_measured_header_of_two_rows(measured):
    log = files.read_log(measured("imu_turns.csv"))
    assert list(log.columns[:5]) == [*(f"Vicon Orientation {axis}" for axis in "WXYZ"), "IMU Acceleration X"]
