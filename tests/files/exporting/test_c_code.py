"""What an export's header promises of the C code, and what is refused."""

import dataclasses
import math
import re
import shutil
import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import control, files, filtering, sde
from itokit.files.exporting.names import constants, remark
from itokit.filtering import Prior, Sensor

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
COMPILERS = [["gcc", "-std=c99"], ["clang", "-std=c99"], ["g++", "-x", "c++"], ["clang++", "-x", "c++"]]
MATHS = (
    "sin cos sincos tan exp expm1 log log1p sqrt cbrt pow floor ceil round fmin fmax fmod tanh erf erfc atan2 lgamma "
    "sinh asinh"
)
MODEL = sde.Model(
    lambda t, x, u, p: [x[1], u[0] - np.sin(x[0]) - p["c"] * x[1]],
    lambda t, x, u, p: [[0, 0.1 * x[1]], [0.3 + 0.1 * x[0], 0]],
    states=["angle", "rate"],
    inputs=["torque"],
    params={"c": 0.3},
    bounds={"torque": (-1, 1)},
)
PARTS = MODEL, [Sensor("y", lambda t, x, u, p: x[0], 0.1)], Prior([1, 0], sd=0.1)
COST = control.Cost(lambda t, x, u, p: x @ x + 0.1 * u[0] ** 2, horizon=1)
FILTERS = {
    "ekf": lambda: filtering.ExtendedKalmanFilter(*PARTS),
    "ukf": lambda: filtering.UnscentedKalmanFilter(*PARTS),
    "particle": lambda: filtering.ParticleFilter(*PARTS, particles=101, seed=1),
}
PAIRS = [("ekf", "lqr", False), ("ekf", "dp", True), ("ukf", "mpc", False), ("ukf", "mpc", True)]
PAIRS += [("particle", "ilqg", False), ("particle", "gradient", True)]
pytestmark = pytest.mark.filterwarnings("ignore::itokit.sde.AccuracyWarning")


@pytest.fixture(
    scope="module",
    params=[
        pytest.param(pair, marks=pytest.mark.slow if pair[1] != "lqr" else [], id="-".join(map(str, pair)))
        for pair in PAIRS
    ],
)
def exported(request, tmp_path_factory):
    kind, method, float32 = request.param
    options = {"iterations": 10, "paths": 32} if method == "gradient" else {}
    controller = getattr(control, method)(MODEL, COST, PARTS[2], period=0.1, **options)
    return files.export(tmp_path_factory.mktemp("c"), FILTERS[kind](), controller, float32=float32, prefix="rig")


@pytest.mark.slow
@pytest.mark.parametrize("compiler", COMPILERS, ids=lambda line: line[0])
def test_it_builds_without_warnings_and_passes_its_self_test(exported, run, tmp_path, compiler):
    run(*compiler, *STRICT, "-O2", exported.source, exported.selftest, "-lm", "-o", tmp_path / "selftest")
    assert "Passed" in run(tmp_path / "selftest")


@pytest.mark.slow
@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_it_is_clean_under_the_sanitizers(exported, run, sanitizers, tmp_path, compiler):
    run(compiler, *sanitizers(compiler), exported.source, exported.selftest, "-lm", "-o", tmp_path / "selftest")
    assert "Passed" in run(tmp_path / "selftest")


def test_it_needs_only_the_maths_library_and_has_no_global_state(exported, run, tmp_path):
    run("gcc", "-std=c99", "-fno-stack-protector", "-fno-pic", "-c", exported.source, "-o", tmp_path / "rig.o")
    symbols = [line.split()[-2:] for line in run("nm", tmp_path / "rig.o").splitlines()]
    assert {kind for kind, _ in symbols} <= set("TtrU")
    assert all(name.startswith("rig_") for kind, name in symbols if kind == "T")
    needed = {name for kind, name in symbols if kind == "U"}
    assert needed <= {name + end for name in MATHS.split() for end in ("", "f")}


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    return files.export(tmp_path_factory.mktemp("c"), FILTERS["ekf"](), float32=True)


@pytest.mark.parametrize(
    ("command", "reason"),
    [
        ("avr-gcc -mmcu=atmega2560", "Time needs a double of 64 bits"),
        ("gcc -U__DBL_MANT_DIG__ -D__DBL_MANT_DIG__=24", "Time needs a double of 64 bits"),
        ("gcc -Ddouble=float", "time_needs_a_double_of_64_bits"),
        ("gcc -fsingle-precision-constant", "without_fsingle_precision_constant"),
        ("gcc -ffinite-math-only", "without -ffast-math"),
        ("gcc -Ofast", "without -ffast-math"),
    ],
)
def test_a_build_that_would_go_wrong_stops_and_says_why(small, command, reason):
    if not shutil.which(compiler := command.split()[0]):
        pytest.skip(f"{compiler} is not installed")
    done = subprocess.run([*command.split(), "-std=c99", "-w", "-fsyntax-only", small.source], capture_output=True)
    assert done.returncode
    assert reason in done.stderr.decode()


@pytest.mark.slow
def test_the_self_test_notices_a_compiler_that_silently_assumes_no_nan(exported, run, tmp_path):
    run("clang", "-O1", "-fno-honor-nans", exported.source, exported.selftest, "-lm", "-o", tmp_path / "selftest")
    assert b"FAILED" in subprocess.run([tmp_path / "selftest"], capture_output=True).stdout


def test_every_loop_states_its_bound_and_no_function_recurs(exported):
    source = exported.source.read_text()
    loops = re.findall(r"^.*\b(?:for|while) \(.*$", source, re.MULTILINE)
    assert loops
    assert [line for line in loops if "round" not in line.partition("/*")[2]] == []
    # Without a declaration ahead of its definition, a function could recur only by calling itself.
    assert not re.search(r"^static [^={]*\);$", source, re.MULTILINE)
    for name, body in re.findall(r"^\w[^\n=(]* (\w+)\([^{]*\{\n(.*?)^\}", source, re.MULTILINE | re.DOTALL):
        assert not re.search(rf"\b{name}\(", body)


def test_a_program_in_cpp_links_to_it_and_finds_the_stated_size(exported, run, tmp_path):
    (tmp_path / "main.cpp").write_text(
        '#include <cstdio>\n#include "rig.h"\nstatic rig_state state;\nint main() {\n    rig_init(&state);\n'
        '    std::printf("%zu %g %g", sizeof state, state.params[RIG_PARAM_C], rig_mean(&state)[RIG_STATE_RATE]);\n}\n'
    )
    run("gcc", "-c", exported.source, "-o", tmp_path / "rig.o")
    run(
        "g++", *STRICT, "-I", exported.header.parent, tmp_path / "main.cpp", tmp_path / "rig.o", "-o", tmp_path / "main"
    )
    size, damping, rate = map(float, run(tmp_path / "main").split())
    assert (size, damping, rate) == (exported.state_bytes, 0.3, pytest.approx(0, abs=0.05))


@pytest.mark.slow
def test_the_self_test_notices_a_changed_parameter(machine):
    board = machine(FILTERS["ekf"]())
    board.params[0] += 1e-5
    assert board.selftest() <= 1  # it starts afresh
    source = board.exported.source
    source.write_text(re.sub(r"(data_params\[\] = \{\s*)0\.3", r"\g<1>0.30001", source.read_text()))
    assert board.rebuilt().selftest() > 10


def test_names_stay_inside_identifiers_and_comments(machine):
    names = ["a */ #error out /*", "a\\\n#error out", "a??/", "θ", "int", "A", "a", "$name ${real}", "//# closing"]
    model = sde.Model(
        lambda t, x, u, p: u[0] - p[names[0]] * x, states=names[1:3], inputs=names[3:5], params={names[0]: 1}
    )
    readers = [Sensor(name, lambda t, x, u, p: x[0], 1) for name in names[5:]]
    board = machine(filtering.ExtendedKalmanFilter(model, readers, Prior([0, 0], sd=1)))
    assert board.selftest() <= 1
    assert "ITOKIT_SENSOR_A_1," in board.exported.header.read_text()


@given(st.lists(st.text() | st.text("*/\\?_a1\n"), max_size=6))
def test_any_names_give_distinct_constants_and_harmless_comments(names):
    made = constants("RIG_STATE", names)
    assert len(set(made)) == len(names)
    assert all(re.fullmatch("RIG_STATE_[A-Z0-9_]+", constant) for constant in made)
    assert all(re.fullmatch("[ -~]*", remark(name)) and not set("*?\\") & set(remark(name)) for name in names)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {}, "nothing to export"),
        (lambda: {"filter": filtering.MixtureFilter(*PARTS)}, "splits and merges"),
        (lambda: {"filter": filtering.EnsembleKalmanFilter(*PARTS)}, "Use ekf, ukf or particle"),
        (lambda: {"filter": filtering.GuidedFilter(*PARTS)}, "no stated bound"),
        (lambda: {"filter": filtering.ParticleFilter(*PARTS, accuracy="path")}, "accuracy 'law'"),
        (lambda: {"filter": FILTERS["ekf"](), "prefix": "a;b"}, "no name in C"),
        (lambda: {"filter": FILTERS["ekf"](), "prefix": "math"}, "C library"),
        (lambda: {"controller": lambda t, x: 0}, "a designed one"),
        (lambda: {"controller": control.lqr(MODEL, COST, [1, 0], period=0.1)}, "give the model and the prior"),
        pytest.param(
            lambda: {"controller": control.mppi(MODEL, COST, [1, 0], period=0.1)}, "Use mpc", marks=pytest.mark.slow
        ),
    ],
)
def test_what_cannot_be_exported_is_refused_with_the_reason(tmp_path, arguments, message):
    with pytest.raises(sde.InputError, match=message):
        files.export(tmp_path, **arguments())
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_only_an_earlier_export_is_replaced(tmp_path):
    first = files.export(tmp_path, FILTERS["ekf"]())
    text = first.source.read_text()
    assert files.export(tmp_path, FILTERS["ekf"]()).source.read_text() == text
    first.selftest.write_text("int mine;")
    with pytest.raises(sde.InputError, match="not from an export"):
        files.export(tmp_path, FILTERS["ekf"](), float32=True)
    assert (first.source.read_text(), first.selftest.read_text()) == (text, "int mine;")


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "updates", "calls"), [(math.inf, 60, 60), (0.1, 10, 1)])
def test_the_self_test_is_long_enough_whatever_the_horizon(tmp_path, horizon, updates, calls):
    controller = control.lqr(MODEL, dataclasses.replace(COST, horizon=horizon), PARTS[2], period=0.1)
    text = files.export(tmp_path, FILTERS["ekf"](), controller).selftest.read_text()
    assert re.findall(r"row < (\d+);", text) == [str(updates), str(calls)]


def test_a_controller_may_not_exceed_the_models_bounds(tmp_path):
    weaker = sde.Model(
        lambda t, x, u, p: [x[1], u[0]], states=MODEL.states, inputs=["torque"], bounds={"torque": (-1, 0.5)}
    )
    with pytest.raises(sde.InputError, match=r"allows only \(-1, 0.5\)"):
        files.export(tmp_path, controller=control.lqr(MODEL, COST, [1, 0], period=0.1), model=weaker, prior=[1, 0])
