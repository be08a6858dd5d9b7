"""Small inputs on which simulators tend to go wrong."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from itokit import sde
from itokit.engine.compiler.llvm import jit

ORDERS = [0.5, 1.0, 1.5, 2.0]


def model(drift, diffusion=None, states=1, **options):
    noise = diffusion and (lambda t, x, u, p: diffusion(x))
    return sde.Model(lambda t, x, u, p: drift(x), noise, states=states, **options)


def assert_mean(samples, expected):
    assert abs(samples.mean() - expected) < 4 * samples.std() / np.sqrt(samples.size)


BROWNIAN = model(lambda x: 0, lambda x: 1)
INTEGRATOR = sde.Model(lambda t, x, u, p: u, states=1, inputs=["u"])


@pytest.mark.parametrize("order", [1.0, 1.5, 2.0])
def test_the_levy_area_has_its_full_variance_in_law(order):
    area = model(lambda x: [0, 0], lambda x: np.diag([1, x[0]]), states=2)
    paths = sde.simulate(area, [0, 0], [0, 1], order=order, step=1, paths=200_000, seed=1)
    assert paths.steps == 1
    assert_mean(paths.states[:, -1, 1] ** 2, 0.5)


@pytest.mark.parametrize("order", ORDERS)
def test_states_may_share_a_noise(order):
    shared = model(lambda x: [0, 0], lambda x: [[3, 0], [1, 0]], states=2)
    x = sde.simulate(shared, [0, 0], [0, 2], order=order, paths=50_000, seed=1).states[:, -1]
    assert_mean(x[:, 1] ** 2, 2)
    assert x[:, 0] == pytest.approx(3 * x[:, 1])


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("calculus", "mean"), [("ito", 1), ("stratonovich", np.exp(0.5))])
def test_the_model_decides_the_calculus(order, calculus, mean):
    growth = model(lambda x: 0, lambda x: x, calculus=calculus)
    assert_mean(sde.simulate(growth, 1, [0, 1], order=order, step=0.01, paths=50_000, seed=2).states[:, -1], mean)


@pytest.mark.parametrize(("states", "noises"), [(1, 3), (3, 1)])
def test_states_and_noises_may_differ_in_number(states, noises):
    gains = np.array([0.2, 0.3, 0.4]).reshape(states, noises)
    growth = model(lambda x: -x, lambda x: gains * x[:, None], states=states)
    x = sde.simulate(growth, np.ones(states), [0, 1], step=1 / 32, paths=100_000, seed=1).states[:, -1]
    for values, variance in zip(x.T, (gains**2).sum(axis=1)):
        assert_mean(values**2, np.exp(variance - 2))


def test_outputs_are_landed_on_not_interpolated():
    assert_mean(sde.simulate(BROWNIAN, 0, [0, 0.5, 1], step=1, paths=50_000, seed=1).states[:, 1] ** 2, 0.5)


@pytest.mark.parametrize(("step", "steps"), [(0.1, 10), (0.3, 4)])
def test_the_step_is_an_upper_bound(step, steps):
    paths = sde.simulate(model(lambda x: 1), 0, [0, 1], step=step)
    assert (paths.steps, paths.times[-1], paths.states[0, -1, 0]) == (steps, 1, pytest.approx(1, abs=1e-15))


@given(st.lists(st.floats(-1e3, 1e3).map(lambda t: round(t, 6)), min_size=1, max_size=8), st.floats(0.5, 100))
def test_a_clock_reads_every_requested_time(times, step):
    times = np.sort(times)
    paths = sde.simulate(INTEGRATOR, times[0], times, inputs={"u": 1}, step=step)
    assert paths.states[0, :, 0] == pytest.approx(times, abs=1e-9)
    assert paths.step <= step * (1 + 1e-9)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_the_default_step_works_at_any_time_scale(scale):
    paths = sde.simulate(model(lambda x: -x / scale), 1, [0, scale])
    assert paths.states[0, -1, 0] == pytest.approx(np.exp(-1), abs=2e-4)
    assert paths.step / scale == pytest.approx(1 / 8)


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [0.03, 0.003])
@pytest.mark.parametrize("order", [0.5, 1.5])
def test_the_default_step_meets_its_tolerance(order, tolerance):
    relaxing = model(lambda x: -x, lambda x: 0.2)
    x = sde.simulate(relaxing, 1, [0, 1], order=order, tolerance=tolerance, paths=10**6, seed=1).states[:, -1]
    assert np.hypot(x.mean() - np.exp(-1), x.std() - np.sqrt(0.02 * (1 - np.exp(-2)))) < tolerance * 0.2


def test_the_default_step_sees_fast_forcing():
    forced = sde.Model(lambda t, x, u, p: 200 * np.cos(200 * t), states=1)
    assert sde.simulate(forced, 0, [0, 1]).states[0, -1, 0] == pytest.approx(np.sin(200), abs=0.02)


def test_unix_times_give_the_same_result():
    relaxing = model(lambda x: -x, lambda x: 1)
    early, late = (sde.simulate(relaxing, 1, start + np.arange(11) / 10, step=0.1, seed=1) for start in (0, 1.7e9))
    assert late.steps == 10
    assert late.states == pytest.approx(early.states, abs=1e-5)


@pytest.mark.parametrize("times", [[0, 2, 1], [0, np.nan], [], [[0, 1]], "soon"])
def test_bad_times_are_refused(times):
    with pytest.raises(sde.InputError, match="times"):
        sde.simulate(BROWNIAN, 0, times)


@pytest.mark.parametrize(
    "options",
    [
        {"order": 3.5},
        {"step": 0},
        {"step": 1e-30},
        {"paths": 0},
        {"paths": 1e12},
        {"seed": -1},
        {"accuracy": "strong"},
    ],
)
def test_bad_options_are_refused(options):
    with pytest.raises(sde.InputError):
        sde.simulate(BROWNIAN, 0, [0, 1], **options)


def test_paths_differ_and_repeat_on_any_number_of_threads():
    one, three, other = (
        sde.simulate(BROWNIAN, 0, [0, 1], step=0.01, paths=20_001, seed=seed, threads=threads).states[:, -1, 0]
        for seed, threads in ((1, 1), (1, 3), (2, 3))
    )
    assert np.array_equal(one, three)
    assert len(np.unique([one, other])) == 2 * 20_001


@pytest.mark.parametrize("order", ORDERS)
def test_a_root_at_its_bound_stays_within_it_and_is_counted(order):
    root = model(lambda x: 0.3 - x, lambda x: np.sqrt(x), bounds={"x1": (0, None)})
    paths = sde.simulate(root, 0, [0, 1], order=order, step=0.002, paths=20_000, seed=1)
    assert paths.states.min() == 0 < paths.bounded_steps
    assert paths.states[:, -1].mean() == pytest.approx(0.3 * (1 - np.exp(-1)), rel=0.05)


def test_a_speed_of_zero_under_a_root_gives_no_nan():
    drag = model(lambda x: [1, 0] - np.sqrt(x @ x) * x, states=2)
    paths = sde.simulate(drag, [0, 0], [0, 1], step=0.01)
    assert (paths.states[0, -1, 0], paths.bounded_steps) == (pytest.approx(np.tanh(1), abs=1e-4), 1)


def test_an_unstable_step_is_explained():
    with pytest.raises(sde.NumericalError, match=r"time 0, state x1 = 1.*step below"):
        sde.simulate(model(lambda x: -1000 * x, lambda x: 1), 1, [0, 1], step=0.1)


@pytest.mark.parametrize(("step", "end"), [(None, 2), (0.01, 2), (0.1, 2), (0.1, 1.2)])
def test_a_blow_up_is_explained(step, end):
    with pytest.raises(sde.NumericalError, match=r"(?=.*time 1\.\d)(?=.*x1).*blows up"):
        sde.simulate(model(lambda x: x**2), 1, [0, end], step=step)


def test_a_noisy_blow_up_is_explained_at_its_time():
    """Without noise the state is infinite at 1 / 18. With it, a trial path and its shadow overflow at other steps."""
    escaping = sde.Model(lambda t, x, u, p: x**3, lambda t, x, u, p: 0.3, states=1)
    with pytest.raises(sde.NumericalError, match=r"time 0\.05.*256 of 256.*blows up"):
        sde.simulate(escaping, 3, [0, 3], paths=256)


def test_a_pulse_of_one_sample_acts_in_full():
    pulse = pd.DataFrame({"u": [0, 1000, 0]}, index=[0, 0.5, 0.501])
    assert sde.simulate(INTEGRATOR, 0, [0, 1], inputs=pulse, step=1).states[0, -1, 0] == pytest.approx(1)


@pytest.mark.parametrize("order", [1.5, 2.0])
def test_a_ramp_is_integrated_within_the_step(order):
    paths = sde.simulate(INTEGRATOR.with_hold("linear"), 0, [0, 1], inputs=[0, 1], order=order, step=1)
    assert paths.states[0, -1, 0] == pytest.approx(0.5)


def test_one_compilation_serves_all_parameters_inputs_and_steps():
    forced = sde.Model(lambda t, x, u, p: u - p["k"] * x, states=1, inputs=1, params={"k": 1})
    sde.simulate(forced, 0, [0, 1])
    sde.simulate(forced, 0, [0, 1], step=0.1)
    compiled = jit.machine_code.cache_info().misses
    sde.simulate(forced.with_params(k=3), 1, [0, 0.5, 2], inputs=[1], tolerance=1e-3)
    x = sde.simulate(forced.with_params(k=2), 0, [0, 0.3, 1], inputs=[4], step=0.001).states[0, -1, 0]
    assert (x, jit.machine_code.cache_info().misses) == (pytest.approx(2 - 2 * np.exp(-2)), compiled)


def test_results_carry_names():
    paths = sde.simulate(model(lambda x: -x, states=["a", "$b"]), {"$b": 2, "a": 1}, [0, 1], paths=30)
    assert paths.to_pandas().loc[(29, 0.0)].to_dict() == {"a": 1, "$b": 2}
    assert [axis.get_ylabel() for axis in paths.plot().axes] == ["a", r"\$b"]


def test_a_summary_is_the_statistics_of_the_same_paths():
    job = {"model": BROWNIAN, "x0": 1e6, "times": [0, 1, 2], "paths": 5001, "seed": 1}
    x, summary = sde.simulate(**job).states, sde.summarize(**job)
    ours = [summary.mean, summary.sd, summary.min, summary.max]
    assert np.array(ours) == pytest.approx(np.array([x.mean(0), x.std(0, ddof=1), x.min(0), x.max(0)]), rel=1e-10)
    above = sde.summarize(**job, observe=lambda x: x[..., 0] > 1e6 + 1)
    assert above.mean[1, 0] == pytest.approx(0.1587, abs=3 * above.se[1, 0])
    assert list(summary.to_pandas())[:2] == ["x1", "x1_sd"] and len(summary.plot().axes) == 1


@pytest.mark.parametrize("order", [1.5, 2.0])
def test_a_root_inside_the_state_space_gives_no_wild_kicks(order):
    valve = model(lambda x: -np.sign(x) * np.sqrt(abs(x)), lambda x: 1)
    ours, euler = (
        sde.simulate(valve, 0, [0, 1], order=g, step=h, paths=20_000, seed=1) for g, h in ((order, 0.01), (0.5, 0.001))
    )
    assert ours.states[:, -1].std() == pytest.approx(euler.states[:, -1].std(), rel=0.03)


def test_a_saturated_logistic_function_is_no_blow_up():
    paths = sde.simulate(model(lambda x: 1 / (1 + np.exp(-100 * x))), -10, [0, 1])
    assert paths.states[0, -1, 0] == -10


def test_noise_between_two_bounds_sets_a_time_scale():
    boxed = model(lambda x: 0, lambda x: 1, bounds={"x1": (0, 1)})
    paths = sde.simulate(boxed, 0.5, [0, 20], paths=4000, tolerance=0.001, seed=1)
    assert paths.states[:, -1].std() == pytest.approx(12**-0.5, rel=0.04)


def test_a_state_that_lives_at_its_bound_has_its_exponential_law():
    pressed = model(lambda x: -5, lambda x: 0.1, bounds={"x1": (0, None)})
    assert_mean(sde.simulate(pressed, 0, [0, 1], paths=20_000, seed=1).states[:, -1], 0.1**2 / (2 * 5))


@pytest.mark.parametrize(
    ("forcing", "area"),
    [
        (lambda t: np.exp(-(((t - 3.7) / 0.01) ** 2)), 0.01 * np.pi**0.5),
        (lambda t: np.where((t > 3.3) & (t < 3.4), 10, 0), 1),
    ],
)
def test_the_default_step_sees_a_short_pulse_in_time(forcing, area):
    paths = sde.simulate(sde.Model(lambda t, x, u, p: forcing(t), states=1), 0, [0, 10])
    assert paths.states[0, -1, 0] == pytest.approx(area, rel=0.01)
