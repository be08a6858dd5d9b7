"""MAT files, units of time, and the date of time 0."""

import datetime
import io
import struct
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from itokit import files, sde

TIMES, VALUES = np.arange(4) / 3, np.array([1e-300, np.nan, -2.5, np.pi])


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("nested", [False, True])
def test_vectors_of_one_length_are_the_columns(tmp_path, compressed, nested):
    content = {"t": TIMES[:, None], "y": VALUES, "on": np.uint8([0, 1, 1, 0]), "u": np.arange(8).reshape(4, 2)}
    content |= {"gain": 3.0, "note": "rig 4", "poles": [1.0, 2.0]}
    savemat(tmp_path / "log.mat", {"run": {"data": content}} if nested else content, do_compression=compressed)
    log = files.read_log(tmp_path / "log.mat")
    assert log.index.tolist() == TIMES.tolist() and list(log.columns) == ["y", "on", "u_1", "u_2"]
    np.testing.assert_array_equal(log, np.column_stack([VALUES, [0, 1, 1, 0], [0, 2, 4, 6], [1, 3, 5, 7]]))


def test_fields_of_one_name_keep_their_structures(tmp_path):
    savemat(tmp_path / "log.mat", {"fit": {"y": TIMES}, "test": {"y": -TIMES}})
    assert list(files.read_log(tmp_path / "log.mat", period=2).columns) == ["fit.y", "test.y"]


def test_vectors_of_another_length_are_named_and_can_be_chosen(tmp_path):
    savemat(
        path := tmp_path / "log.mat",
        {"uEst": np.ones(40), "yEst": np.ones(40), "uVal": np.ones(30), "yVal": np.ones(30)},
    )
    with pytest.warns(sde.AccuracyWarning, match="left out uVal, yVal.*--sheet"):
        assert files.read_log(path, period=1).shape == (40, 2)
    assert list(files.read_log(path, period=1, sheet="yVal").columns) == ["uVal", "yVal"]


@pytest.mark.slow
def test_mat_files_that_cannot_be_read_say_why(tmp_path):
    savemat(path := tmp_path / "log.mat", {"gain": 3.0})
    header, packer = path.read_bytes()[:128], zlib.compressobj(1)
    huge = b"".join([*(packer.compress(bytes(2**24)) for _ in range(33)), packer.flush()])
    for content, message in [
        (path.read_bytes(), "no vectors"),
        (header[:124] + b"\0\2IM", "-v7"),
        (path.read_bytes()[:-5], "not a readable MAT file"),
        (header + np.uint32([15, len(huge)]).tobytes() + huge, "unpacks to more than 512 MiB"),
    ]:
        path.write_bytes(content)
        with pytest.raises(sde.InputError, match=message):
            files.read_log(path)


@pytest.mark.parametrize(("unit", "seconds"), [("ms", 0.3), ("us", 0.0003), ("min", 18_000), ("s", 300)])
def test_a_unit_of_time_gives_seconds(tmp_path, unit, seconds):
    (path := tmp_path / "log.csv").write_text("time,y\n0,1\n300,2\n")
    assert files.read_log(path, time_unit=unit).index.tolist() == [0, seconds]
    assert files.read_log(path, period=300, time_unit=unit).index[1] == pytest.approx(seconds)


def test_dates_keep_their_epoch_and_take_no_unit(tmp_path):
    (path := tmp_path / "log.csv").write_text("time,y\n2024-07-01 12:00:30.5,1\n2024-07-01 12:01:00,2\n")
    local = datetime.datetime(2024, 7, 1, 12, 0, 30, 500_000)
    assert files.read_log(path).attrs["epoch"] == local
    assert files.read_log(path, timezone="Europe/Paris").attrs["epoch"].isoformat() == f"{local.isoformat()}+02:00"
    with pytest.raises(sde.InputError, match="Drop --time-unit"):
        files.read_log(path, time_unit="ms")


def saved(variables):
    savemat(stream := io.BytesIO(), variables)
    return stream.getvalue()


def element(kind, data):
    return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)


def matlab_object(name, of_class):
    """Return the bytes of an object such as a string, which point to data that only MATLAB can read."""
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", of_class))
    pointer = saved({"p": np.ones((6, 1), "u4")})[128:]
    return element(14, element(6, struct.pack("=II", 17, 0)) + texts + pointer)


def test_strings_and_sparse_matrices_are_passed_over(read):
    content = saved({"t": TIMES, "A": sparse.eye(4, format="csc"), "y": -TIMES})
    log = read(content + matlab_object("title", "string") + matlab_object("author", "string"))
    assert log.to_dict() == {"y": dict(zip(TIMES, -TIMES))}


def test_what_may_hold_readings_and_cannot_be_read_is_named(read):
    with pytest.warns(sde.AccuracyWarning, match=r"left out rig \(timetable\).*plain vectors"):
        read(saved({"t": TIMES, "y": TIMES}) + matlab_object("rig", "timetable"))
    with pytest.raises(sde.InputError, match=r"It has rig \(timetable\)"):
        read(saved({}) + matlab_object("rig", "timetable"))
    with pytest.warns(sde.AccuracyWarning, match="left out z, which are complex"):
        read(saved({"t": TIMES, "y": TIMES, "z": 1j * TIMES}))


def simulink(signals, time=TIMES):
    """Return a Structure With Time. Each signal has its values, dimensions, label and block."""
    fields = [(name, object) for name in ("values", "dimensions", "label", "blockName")]
    array = np.empty((1, len(signals)), fields)
    for place, signal in enumerate(signals):
        array[0, place] = signal
    return {"time": np.reshape(time, (-1, 1)), "signals": array, "blockName": "rig/To Workspace"}


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("labels", "blocks", "names"),
    [
        (["speed", "<torque>"], ["", ""], ["speed", "torque"]),
        (["", ""], ["rig/Out\n1", "rig/Out2"], ["Out 1", "Out2"]),
        (["", ""], ["", ""], ["signals_1", "signals_2"]),
        (["y", "y"], ["", ""], ["y signals_1", "y signals_2"]),
    ],
)
def test_simulinks_signals_are_named_by_their_labels(read, labels, blocks, names, nested):
    structure = simulink([(gain * TIMES[:, None], 1, *texts) for gain, *texts in zip((2, 3), labels, blocks)])
    log = read(saved({"out": {"simout": structure}} if nested else {"simout": structure}))
    assert (log.index.tolist(), list(log.columns)) == (TIMES.tolist(), names)
    np.testing.assert_array_equal(log, np.outer(TIMES, [2, 3]))


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("shape", [(2,), (4,), (6,), (4, 1), (1, 6), (2, 3), (4, 2)], ids=str)
def test_simulinks_vectors_and_matrices_give_a_column_for_each_entry(read, shape, timed):
    expected = np.arange(4.0 * np.prod(shape)).reshape(4, -1)
    values = expected if len(shape) == 1 else np.stack([row.reshape(shape, order="F") for row in expected], axis=-1)
    structure = simulink([(values, shape, "x", ""), (TIMES[:, None], 1, "y", "")], TIMES if timed else [])
    log = read(saved({"simout": structure}), period=None if timed else 1)
    assert list(log.columns) == [*(f"x_{number + 1}" for number in range(expected.shape[1])), "y"]
    np.testing.assert_array_equal(log.iloc[:, :-1], expected)


def test_simulinks_only_signal_has_its_label_as_an_alias(read):
    log = read(saved({"simout": simulink([(-TIMES[:, None], 1, "speed", "")])}))
    assert (log["values"].tolist(), log.attrs["aliases"]) == ((-TIMES).tolist(), {"speed": "values"})


def test_vectors_in_cells_and_arrays_of_structures_join_the_others(read):
    cell = np.array(["note", 2 * TIMES, {"y": 3 * TIMES}, np.ones(19)], object)
    log = read(saved({"t": TIMES, "run": {"y": TIMES}, "c": cell, "ch": [{"y": 4 * TIMES}, {"y": 5 * TIMES}]}))
    assert list(log.columns) == ["y", "c_2", "c_3.y", "ch_1.y", "ch_2.y"]
    np.testing.assert_array_equal(log, np.outer(TIMES, range(1, 6)))
