"""Whatever is in a user's file, the only errors that come out are clear ones."""

import contextlib
import io
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from itokit import control, files, filtering, sde
from itokit.files.expressions import parse

ROOT = Path(__file__).parents[1]
fuzz = settings(max_examples=int(os.environ.get("ITOKIT_FUZZ", "150")))
pytestmark = pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")

FUNCTIONS = ["sin", "where", "interp", "min", "sqrt", "erf", "mod", "and", "not"]
WORDS = [*'xvt01+-*/^()[],<".²é', "pi", "2.5", "1e999", "1e-320", "==", *FUNCTIONS]
VALUES = [
    "0",
    "-1",
    "nan",
    "inf",
    "1e308",
    "9" * 400,
    "true",
    '""',
    '"x"',
    '"1/0"',
    "[]",
    "[1]",
    "{}",
    "{ a = 1 }",
    "1979-05-27",
]
MARKS = [*',;\t "#.-:/\n\r\0e', "", "\n\n", "1e999", "time", "2024-13-45", "12:61", "sep=", "ÿ", "0001-01-01 00:00"]
LOGS = [
    "time,y,u\n0,1.5,1200\n0.5,,1300\n2,-0.25,1400\n",
    "Title\nDate;Time;y\n;;K\n31.01.2024;23:59:59,5;1,5\n01.02.2024;00:00:01;2\n",
    "X,CH1,Start,Increment,\nSequence,Volt,-3e-07,5e-10\n0,3.2,\n1,3.3,\n",
    "# when y\n2024-03-05T08:00:00+01:00 1\n2024-03-05T09:00:00Z 2\n",
    "DATE,TIME,y\n20240131,2350,1\n20240201,0000,2\n",
    "when,y\n 12/31  24:00:00,1\n 01/01  00:15:00,2\n",
    "Date;Time;y\n10.03.04;18.00.00;2\n10.03.04;19.00.00;2\n",
    "#YY MM DD hh mm y\n#yr mo dy hr mn m\n2024 01 31 23 50 MM\n2024 02 01 00 00 1\n",
    "A\t1\n***End_of_Header***\nX0\t0\nDelta_X\t1\n***End_of_Header***\nX_Value\ty\tComment\n\t1\n\t2\n",
    "Record Length,2,,0,1,\nSource,CH1,,1,2,\n,,,2,3,\n",
    "14:03:20.000 -> a,b\n14:03:21.5 -> 1.5,2\n14:03:22.0 -> 2,3\n",
    ",L,,R,\ntime,x,y,x,y\n0,1,2,3,4\n1,1,2,3,4\n",
    "time,entity,value\n0,a,1\n0,b,2\n1,a,3\n0,a,1\n",
]
ODD_JSON = [None, True, -1, 0, 3, 2**70, 1.5, float("nan"), "x", [], [1], [[1]], {}, {"array": "0.bin", "shape": [-1]}]


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "file"

    def write(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@contextlib.contextmanager
def only_clear_errors():
    try:
        yield
    except (sde.InputError, sde.NumericalError) as error:
        assert 10 < len(str(error)) < 2000


def spliced(data, original, pieces):
    for _ in range(data.draw(st.integers(1, 4))):
        start = data.draw(st.integers(0, len(original)))
        original = original[:start] + data.draw(pieces) + original[start + data.draw(st.integers(0, 6)) :]
    return original


@fuzz
@given(st.text(max_size=30) | st.lists(st.sampled_from(WORDS), max_size=12).map(" ".join))
def test_expressions(text):
    with only_clear_errors():
        expression = parse(text)
        assert np.ndim(expression(dict.fromkeys(expression.names, 0.5))) == 0


@fuzz
@given(st.data(), st.sampled_from(["starter", "reactor"]))
def test_model_files(write, data, name):
    lines = (ROOT / "cli" / f"{name}.toml").read_text().splitlines()
    index = data.draw(st.sampled_from([index for index, line in enumerate(lines) if " = " in line and line[0] != "#"]))
    values = st.sampled_from(VALUES) | st.lists(st.sampled_from(WORDS), max_size=7).map(
        lambda words: repr(" ".join(words))
    )
    changed = st.just("") | values.map(lambda value: f"{lines[index].partition(' = ')[0]} = {value}")
    lines[index] = (
        data.draw(changed) if data.draw(st.booleans()) else spliced(data, lines[index], st.sampled_from(WORDS + VALUES))
    )
    with only_clear_errors():
        study = files.load(write("\n".join(lines)))
        assert np.isfinite(study.prior.draw(study.model, 2, 0)).all()


@fuzz
@given(st.data(), st.sampled_from(LOGS))
def test_logs(write, data, original):
    content = spliced(data, original.encode(), st.sampled_from(MARKS).map(str.encode) | st.binary(max_size=3))
    with only_clear_errors():
        log = files.read_log(write(content))
        assert np.isfinite(log.index).all() and log.index.is_monotonic_increasing and len(log)


@fuzz
@given(st.lists(st.tuples(st.integers(124, 700), st.sampled_from([0, 1, 2, 5, 8, 9, 14, 255])), min_size=1, max_size=3))
def test_mat_files(write, changes):
    from scipy.io import savemat

    savemat(
        stream := io.BytesIO(), {"s": {"t": np.arange(4.0), "n": "abc", "c": np.array([1, "a"], object)}, "y": [1] * 4}
    )
    content = bytearray(stream.getvalue())
    for place, value in changes:
        content[place % len(content)] = value
    with only_clear_errors():
        assert len(files.read_log(write(bytes(content))))


@fuzz
@given(st.data(), st.sampled_from(["gzip", "bz2", "xz", "zip", "parquet"]))
def test_packed_logs(write, data, kind):
    frame, stream = pandas.DataFrame({"time": [0, 1.5], "y": [1, 2], "note": ["a", "b"]}), io.BytesIO()
    if kind == "parquet":
        pytest.importorskip("pyarrow")
        frame.to_parquet(stream)
    else:
        frame.to_csv(stream, compression={"method": kind, **({"mtime": 0} if kind == "gzip" else {})})
    with only_clear_errors():
        assert len(files.read_log(write(spliced(data, stream.getvalue(), st.binary(max_size=6)))))


def forged(data, original):
    """Damage the bytes, or change one value of the document and keep the checksums right."""
    if data.draw(st.integers(0, 3)) == 0:
        return spliced(data, original, st.binary(max_size=4))
    with zipfile.ZipFile(io.BytesIO(original)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["document.json"])
    node, key = document, "content"
    while isinstance(node[key], dict | list) and node[key] and (node is document or data.draw(st.integers(0, 5))):
        node = node[key]
        key = data.draw(st.sampled_from(list(node) if isinstance(node, dict) else range(len(node))))
    node[key] = data.draw(st.sampled_from(ODD_JSON))
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, content in (members | {"document.json": json.dumps(document)}).items():
            archive.writestr(name, content)
    return stream.getvalue()


@fuzz
@given(st.data(), st.sampled_from(["lqr", "gradient", "dp", "mppi"]))
def test_saved_controllers(write, data, method):
    path = write(forged(data, (ROOT / "tests/control/format_1" / f"{method}.controller").read_bytes()))
    with only_clear_errors():
        assert np.isfinite(control.load(path)(0, [0.5])).all()


@pytest.fixture(scope="module")
def planners(write):
    """Saved controllers in mid-run, with a forecast, a slew limit and a constraint."""
    model = sde.Model(lambda t, x, u, p: u.sum() - x, lambda t, x, u, p: 0.1, states=1, inputs=["u", "w"], known=["w"])
    cost = control.Cost(
        lambda t, x, u, p: x[0] ** 2 + u[0] ** 2,
        horizon=1,
        rates={"u": 5},
        constraints=lambda t, x, u, p: x - 5,
        risk=0.5,
    )
    saved = []
    for designer in (control.ilqg, control.mpc, control.mppi):
        controller = designer(model, cost, 1, period=0.25, inputs={"w": 0})
        controller(0, [1], {"w": [0, 1]})
        controller.save(path := write(""))
        saved.append(path.read_bytes())
    return saved


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")
@fuzz
@given(st.data(), st.integers(0, 2))
def test_saved_planners(write, planners, data, which):
    path = write(forged(data, planners[which]))
    with only_clear_errors():
        assert np.isfinite(control.load(path)(0.25, [0.5])).all()


@pytest.fixture(scope="module")
def checkpoints(write):
    walk = sde.Model(lambda t, x, u, p: u - x, lambda t, x, u, p: 1, states=1, inputs=1)
    parts, saved = (walk, filtering.Sensor("y", lambda t, x, u, p: x[0], 1), filtering.Prior(0, 1, start=0)), []
    for filter in (filtering.ParticleFilter(*parts, particles=20, seed=1), filtering.ExtendedKalmanFilter(*parts)):
        filter.update(1, [0], [0])
        filter.save(path := write(""))
        saved.append((filter, path.read_bytes()))
    return saved


@fuzz
@given(st.data(), st.integers(0, 1))
def test_checkpoints(write, checkpoints, data, which):
    filter, original = checkpoints[which]
    with only_clear_errors():
        assert np.isfinite(filter.resume(write(forged(data, original))).update(2, [0], [0])).all()
