"""MAT files, units of time, and the date of time 0."""

import datetime
import zlib

import numpy as np
import pytest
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
