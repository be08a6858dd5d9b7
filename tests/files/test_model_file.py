from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import files, sde
from itokit.files.expressions import parse

SPRING = """
name = "Mass on a hardening spring"
start = 0
[params]
mass = 2.0
damping = { value = 0.3, fit = true, min = 0 }
[inputs.force]
min = -2
column = "F"
[define]
spring = "x + cube"
cube = "x^3"
[states.x]
drift = "v"
initial = { mean = "1/mass", sd = 0.1 }
[states.v]
drift = "(force - spring - damping*v) / mass"
noise = { load = "0.4*x", gust = 0.3 }
initial = { min = 1, max = 3 }
[sensors.y]
value = "x"
sd = 0.1
[cost]
running = "x**2 + 0.1*force**2"
horizon = 2
"""


@pytest.fixture
def load(tmp_path):
    def load(text, encoding="utf-8"):
        (tmp_path / "model.toml").write_text(text, encoding)
        return files.load(tmp_path / "model.toml")

    return load


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_gives_its_model(load, encoding):
    study = load(SPRING, encoding)
    assert study.model.drift(0, [2, 1], [5]) == pytest.approx([1, (5 - 10 - 0.3) / 2])
    assert dict(zip(study.model.noises, study.model.diffusion(0, [2, 1])[1])) == {"load": 0.8, "gust": 0.3}
    assert (study.free, study.model.bounds["force"]) == ({"damping": (0, np.inf)}, (-2, np.inf))
    draws = study.prior.draw(study.with_params(mass=4).model, 10_000, seed=1)
    assert draws.mean(axis=0) == pytest.approx([0.25, 2], abs=0.02)
    assert [draws[:, 1].min(), draws[:, 1].max()] == pytest.approx([1, 3], abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('drift = "v"', 'drfit = "v"', "states.x.drfit: unknown key. Did you mean 'drift'"),
        ("damping*v", "dampnig*v", "states.v.drift.*Did you mean 'damping'"),
        ('"x^3"', '"spring"', "circle"),
        ('"x^3"', '"__import__(1)"', "define.cube.*no function"),
        ('"x^3"', '"x.real"', "character 2"),
        ('"x^3"', '"2x"', r"2\*x"),
        ('"x^3"', '"0 < x < 1"', "chained"),
        ('"x^3"', f'"{"(" * 999}x"', "nested"),
        ('"x^3"', '"interp(x, [1, 0], [0, 1])"', "increasing"),
        ('"1/mass"', '"v"', "states.x.initial.mean"),
        ("mass = 2.0", "mass = nan", "params.mass"),
        ("mass = 2.0", "x = 2.0", "taken by states.x"),
        ("mass = 2.0", "mass = 2,0", "line 5"),
        ("sd = 0.1\n[cost", "sd = 0\n[cost", "sensors.y"),
        ("start = 0", "format = 2", "Upgrade"),
        ("min = -2", 'hold = "spline"', "inputs.force"),
    ],
)
def test_a_mistake_is_named_with_its_place(load, old, new, message):
    with pytest.raises(sde.InputError, match=f"model.toml: .*{message}"):
        load(SPRING.replace(old, new))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1 * 4", 2),
        ("1 + 2^2*3", 13),
        ("8/4/2 - 1 - 1", -1),
        ("where(1 < 2 and not 3 <= 2, 5, 6)", 5),
        ("(1 < 2) + (2 < 3)", 2),
        ("min(3, 1, 2) + max(1, 2) + abs(-1) + sign(-4)", 3),
        ("interp(1.5, [0, 1, 2], [0, 10, 30]) + interp(9, [0, 1], [0, 1])", 21),
        ("cos(pi) + 1.5e1 + .5", 14.5),
    ],
)
def test_expressions_follow_mathematics(text, value):
    assert parse(text)({}) == pytest.approx(value)


def _joined(parts):
    (left, a), sign, (right, b) = parts
    return f"({left} {sign} {right})", {"+": a + b, "-": a - b, "*": a * b}[sign]


LEAVES = st.integers(-9, 9).map(lambda n: (str(n), float(n)))


@given(st.recursive(LEAVES, lambda part: st.tuples(part, st.sampled_from("+-*"), part).map(_joined)))
def test_any_arithmetic_gives_its_value(case):
    assert parse(case[0])({}) == case[1]


def test_model_files_of_format_1_still_open():
    """This file uses every key of format 1. It must never be written again."""
    study = files.load(Path(__file__).with_name("format_1") / "every_key.toml")
    assert study.model.drift(0, [2, 1], [5]) == pytest.approx([1, (5 - 10 - 0.3) / 2])
    assert (study.model.columns, study.model.bounds["x"], study.prior.start) == ({"force": "F"}, (-9, 9), 1)
    assert [(s.gate, s.dof, s.wrap) for s in study.sensors] == [
        (5, None, 360),
        (None, None, None),
        (None, 4, None),
        (None,) * 3,
    ]
    assert (study.cost.discount, study.cost.risk, study.cost.constraints(0, [2, 1], [5], {})) == (0.1, 0.02, [-3])
