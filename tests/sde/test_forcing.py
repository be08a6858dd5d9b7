"""Every method lands on the same switches in time. Each pulse here has an integral that is known in closed form."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import filtering, sde
from itokit.engine.compiler.enclosure import enclose
from itokit.engine.compiler.formula import Formula, ca, column, symbols

MINUTE = 1 / 60
# Each adds up to 1 between the times 0 and 24.
PULSES = {
    "dose": lambda t: np.where((t > 5.3) & (t < 5.3 + MINUTE), 60, 0),
    "about a time": lambda t: np.where(abs(t - 5.3) < MINUTE / 20, 600, 0),
    "every 6 hours": lambda t: np.where((t % 6 > 1.3) & (t % 6 < 1.3 + MINUTE), 15, 0),
    "crest of a sine": lambda t: np.where(np.sin(t / 4) > math.cos(MINUTE / 8), 60, 0),
    "triangle": lambda t: 600 * np.maximum(0, 1 - 600 * abs(t - 5.3)),
    "bell": lambda t: np.exp(-(((t - 5.3) / 1e-3) ** 2)) / (1e-3 * math.sqrt(math.pi)),
    "periodic bell": lambda t: np.exp(1e8 * (np.cos((t - 5.3) / 4) - 1)) * 2500 / math.sqrt(2 * math.pi),
    "soft edges": lambda t: 30 * (np.tanh((t - 5.3) * 2000) - np.tanh((t - 5.3 - MINUTE) * 2000)),
    "raised cosine": lambda t: np.where((t > 3) & (t < 4), 1 - np.cos(2 * np.pi * (t - 3)), 0),
}
GAUSSIAN = [filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter]
OTHERS = [filtering.MixtureFilter, filtering.ParticleFilter, filtering.GuidedFilter, filtering.EnsembleKalmanFilter]
LOG = pd.DataFrame({"y": [0, np.nan]}, index=[0.0, 24.0])


def dosed(pulse):
    return sde.Model(lambda t, x, u, p: PULSES[pulse](t), lambda t, x, u, p: 0.01, states=1)


def filtered(kind, model, **options):
    options |= {} if kind in GAUSSIAN else {"particles": 400, "seed": 1}
    return kind(model, filtering.Sensor("y", lambda t, x, u, p: x[0], 1), filtering.Prior(0), **options)


@pytest.mark.parametrize("kind", GAUSSIAN + OTHERS)
@pytest.mark.parametrize("step", [None, pytest.param(2.0, marks=pytest.mark.slow)])
def test_every_filter_sees_a_short_dose(kind, step):
    filter = filtered(kind, dosed("dose"), step=step)
    allowed = 1e-6 if kind in GAUSSIAN else 4 * 0.01 * math.sqrt(24 / 400)
    assert filter.run(LOG).mean[-1, 0] == pytest.approx(1, abs=allowed)
    filter.reset()
    assert [filter.update(time).item() for time in LOG.index] == pytest.approx([0, 1], abs=allowed)


@pytest.mark.slow
@pytest.mark.parametrize("pulse", PULSES)
def test_no_shape_of_pulse_is_missed(pulse):
    exact = sde.Model(lambda t, x, u, p: PULSES[pulse](t), states=1)
    assert sde.simulate(exact, 0, [0, 24], tolerance=1e-3).states[0, -1, 0] == pytest.approx(1, abs=1e-4)
    assert filtered(GAUSSIAN[0], dosed(pulse)).run(LOG).mean[-1, 0] == pytest.approx(1, abs=1e-4)


def test_a_given_step_lands_on_switches_too():
    exact = sde.Model(lambda t, x, u, p: PULSES["dose"](t), states=1)
    assert sde.simulate(exact, 0, [0, 24], step=1).states[0, -1, 0] == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("forcing", "integral"),
    [
        (lambda t: np.sqrt(np.maximum(t - 1.3, 0)), 2 / 3 * 2.7**1.5),
        (lambda t: np.where(t > 1.3, 1 - np.exp(-1e4 * (t - 1.3)), 0), 2.7),
        (lambda t: np.tanh(1e4 * (t - 1.3)), 1.4),
    ],
)
def test_a_given_step_does_not_follow_the_slope_at_a_steep_onset(forcing, integral):
    model = sde.Model(lambda t, x, u, p: forcing(t), states=1)
    # One step can miss a rise of 2 at most.
    assert sde.simulate(model, 0, [0, 4], step=1 / 16).states[0, -1, 0] == pytest.approx(integral, abs=2 / 16)


def test_a_given_step_does_not_hold_the_peak_of_a_narrow_bell():
    """It may miss the bell's area of 1, but the peak times the step is 70."""
    assert -0.1 < filtered(GAUSSIAN[0], dosed("bell"), step=1 / 8).run(LOG).mean[-1, 0] < 1.1
    assert -0.2 < sde.simulate(dosed("bell"), 0, [0, 24], step=1 / 8, seed=1).states[0, -1, 0] < 1.2


def test_a_transition_sees_a_short_dose():
    assert filtering.Transition(dosed("dose"))([0.0], 24) == pytest.approx([1], abs=1e-9)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize(
    ("shape", "integral"), [(lambda s: 1 - np.cos(2 * np.pi * s), 1), (lambda s: np.cos(s - 0.5), 2 * math.sin(0.5))]
)
def test_a_pulse_that_is_even_about_its_middle_meets_the_tolerance(shape, integral, tolerance):
    model = sde.Model(lambda t, x, u, p: np.where((t > 3) & (t < 4), shape(t - 3), 0), states=1)
    assert sde.simulate(model, 0, [0, 8], tolerance=tolerance).states[0, -1, 0] == pytest.approx(
        integral, abs=tolerance / 10
    )


def test_a_pulse_of_noise_is_not_missed():
    model = sde.Model(lambda t, x, u, p: 0, lambda t, x, u, p: PULSES["raised cosine"](t), states=1)
    variance = sde.summarize(model, 0, [0, 8], paths=20_000, seed=1).sd[-1, 0] ** 2
    assert variance == pytest.approx(1.5, rel=4 * math.sqrt(2 / 20_000))


def test_a_dose_is_seen_on_a_clock_of_unix_times():
    start = 1.7e9
    model = sde.Model(lambda t, x, u, p: np.where(abs(t - start - 53) < 0.5, 1, 0), lambda t, x, u, p: 0.01, states=1)
    log = pd.DataFrame({"y": [0, np.nan]}, index=[start, start + 3600])
    assert filtered(GAUSSIAN[0], model).run(log).mean[-1, 0] == pytest.approx(1, abs=1e-4)


@pytest.mark.slow
def test_a_gap_with_endless_switches_ends_in_an_error():
    model = sde.Model(lambda t, x, u, p: np.sign(np.sin(1e6 * t)), lambda t, x, u, p: 0.01, states=1)
    with pytest.raises(sde.NumericalError, match="needs over 100,000 steps"):
        filtered(GAUSSIAN[0], model).run(pd.DataFrame({"y": [0.0, 0.0]}, index=[0, 1e6]))


def test_a_switch_that_cannot_be_ruled_out_is_reported():
    model = sde.Model(lambda t, x, u, p: np.where((t + 1) ** 2 - t * (t + 2) > 1 + 1e-9, 1, 0), states=1)
    with pytest.warns(sde.AccuracyWarning, match="very short pulse"):
        sde.simulate(model, 0, [0, 1])


FUNCTIONS = """sin cos tan exp expm1 log log1p sqrt fabs sign floor ceil tanh erf atan asin acos sinh cosh asinh acosh
atanh logic_not""".split()  # noqa: SIM905
PAIRS = "plus minus times rdivide power fmod fmin fmax atan2 hypot copysign lt le eq ne logic_and logic_or".split()  # noqa: SIM905


def operations(a, b):
    single = [getattr(ca, name)(a) for name in FUNCTIONS]
    return column(
        *single, *(getattr(ca, name)(a, b) for name in PAIRS), a**2, 1 / a, -a, a + a, ca.if_else(a > 0, a, b)
    )


ARGUMENTS, ENDS = symbols(1, 1), symbols(2, 2)
OPERATIONS = Formula.of(ARGUMENTS, operations(*ARGUMENTS))
BOUNDS = Formula.of(ENDS, column(*enclose(OPERATIONS, ENDS[:1], ENDS[1:])))
NUMBERS = st.integers(-700, 700).map(lambda number: number / 100)


@given(st.tuples(NUMBERS, NUMBERS), st.tuples(NUMBERS, NUMBERS), st.sampled_from([1, 0.1]))
def test_an_enclosure_holds_every_value(start, widths, scale):
    low = scale * np.array(start)
    high = low + scale * np.abs(widths)
    lower, upper = BOUNDS(low, high).reshape(2, -1, 1)
    grid = np.meshgrid(*np.linspace(low, high, 41).T)
    values = OPERATIONS(*(axis.reshape(1, -1) for axis in grid))
    slack = 1e-12 * (1 + np.abs(values))
    assert (~np.isfinite(values) | ((values >= lower - slack) & (values <= upper + slack))).all()
