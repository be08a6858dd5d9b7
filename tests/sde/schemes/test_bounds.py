"""Walls, noise that vanishes at a bound, conserved totals and stops, against their closed forms."""

import numpy as np
import pytest
from scipy import stats

from itokit import sde

SCHEMES = ["auto", "exponential"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "level", "rho", "until", "price"), [(0.5, 0.04, -0.9, 10, 13.085), (2, 0.09, -0.3, 5, 24.15)]
)
def test_hestons_put(model, last, assert_mean, rate, level, rho, until, price):
    def noise(x):
        return np.sqrt(x[1]) * np.array([[rho * x[0], np.sqrt(1 - rho**2) * x[0]], [1, 0]])

    heston = model(lambda x: [0, rate * (level - x[1])], noise, 2, positive=[2])
    assert_mean(np.maximum(100 - last(heston, [100, level], until, 40_000)[:, 0], 0), price)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("until", [10, 1000])
def test_a_wall_reflects(model, last, assert_mean, until, scheme):
    assert_mean(last(model(lambda x: -1, lambda x: 1, positive=[1]), 0.5, until, 40_000, scheme=scheme), 0.5)


def test_a_wall_reflects_at_a_given_step_too(model, last, assert_mean):
    assert_mean(last(model(lambda x: -x, lambda x: 1, positive=[1]), 0.5, 5, 40_000, step=0.05), np.pi**-0.5)


def test_a_drift_between_two_walls_has_a_truncated_exponential_law(model, last, assert_mean):
    x = last(model(lambda x: 1, lambda x: 1, bounds={"x1": (0, 1)}), 0.5, 5, 40_000)
    assert_mean(x, 1 / (1 - np.exp(-2)) - 1 / 2, share=0.005)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_branching_population_keeps_its_mean_and_dies_out_as_often_as_it_should(model, last, assert_mean, scheme):
    x = last(model(lambda x: 0, np.sqrt, positive=[1]), 0.5, 2, 100_000, scheme=scheme)
    assert_mean(np.hstack([x, x**2, x == 0]), [0.5, 1.25, np.exp(-0.5)])


def test_a_share_with_noise_that_vanishes_at_both_ends_has_its_beta_law(model, last, assert_mean):
    share = model(lambda x: 0.2 * (1 - 2 * x), lambda x: np.sqrt(x * (1 - x)), bounds={"x1": (0, 1)})
    assert_mean((last(share, 0.5, 10, 40_000) - 0.5) ** 2, stats.beta(0.4, 0.4).var())


def test_an_epidemic_keeps_its_population(model):
    def rates(x):
        return np.array([1.85 * x[0] * x[1] / 763, 0.478 * x[1]])

    changes = np.array([[-1, 0], [1, -1], [0, 1]])
    epidemic = model(lambda x: changes @ rates(x), lambda x: changes * np.sqrt(rates(x)), 3, positive=[1, 2, 3])
    x = sde.simulate(epidemic, [762, 1, 0], np.arange(15), paths=2000, seed=1).states
    assert x.min() == 0 and abs(x.sum(axis=-1) - 763).max() < 1e-9


def test_an_empty_tank_feeds_nothing_whatever_its_area(last):
    def pumped(t, x, u, p):
        return [-p["pump"] / p["area"], (p["pump"] - x[1]) / 2, x[1]]

    tanks = sde.Model(pumped, states=3, params={"pump": 1, "area": 1}, bounds={"x1": (0, None)})
    middle = (1 - np.exp(-0.5)) * np.exp(-1)
    x = last(tanks.with_params(area=0.5), [2, 0, 0], 3)[0]
    assert x == pytest.approx([0, middle, 1 - 2 * middle], abs=2e-4)
    assert x @ [0.5, 2, 1] == pytest.approx(1, abs=1e-12)


def test_a_state_without_noise_needs_no_small_steps_at_its_bound_and_holds_back_no_clock(model):
    paths = sde.simulate(model(lambda x: [1, 1], states=2, bounds={"x1": (0, 1)}), [0, 0], [0, 100])
    assert paths.states[0, -1] == pytest.approx([1, 100]) and paths.steps < 20


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"step": 0.05}, {"scheme": "exponential"}])
def test_the_mean_time_to_leave_an_interval(model, assert_mean, options):
    drifting = model(lambda x: 1, lambda x: 1)
    paths = sde.simulate(drifting, 0, [0, 20], stop=lambda t, x, u, p: abs(x[0]) - 1, paths=50_000, seed=1, **options)
    assert_mean(paths.stop_times, 0.7616, share=0.005)
    assert abs(paths.states[:, -1]) == pytest.approx(1)


def test_one_step_gives_the_exact_law_of_a_first_passage(model):
    options = {"stop": lambda t, x, u, p: x[0] >= 1, "step": 50, "paths": 20_000, "seed": 1}
    times = sde.simulate(model(lambda x: 1, lambda x: 1), 0, [0, 50], **options).stop_times
    assert stats.kstest(times, stats.invgauss(1).cdf).pvalue > 0.001


def test_a_boundary_may_move_and_a_summary_counts_the_stops(model):
    job = {"model": model(lambda x: 0, lambda x: 1), "x0": 0, "times": [0, 1], "paths": 100_000, "seed": 1}
    job["stop"] = lambda t, x, u, p: x[0] - 1 - t
    times, summary = sde.simulate(**job).stop_times, sde.summarize(**job)
    assert summary.stopped == pytest.approx(stats.norm.sf(2) + np.exp(-2) / 2, abs=3 * np.sqrt(0.09 / 100_000))
    assert (summary.stopped, summary.stop_time) == pytest.approx((np.mean(~np.isnan(times)), np.nanmean(times)))


def test_a_throw_stops_at_the_ground_and_a_path_beyond_its_stop_never_starts(model):
    throw = model(lambda x: [x[1], -9.81], states=2)
    paths = sde.simulate(throw, [[0.1, 10], [-1, 3], [1000, 0]], [0, 10], stop=lambda t, x, u, p: -x[0])
    assert paths.stop_times == pytest.approx([(10 + np.sqrt(101.962)) / 9.81, 0, np.nan], rel=1e-3, nan_ok=True)
    assert paths.states[1, -1].tolist() == [-1, 3]


@pytest.mark.slow
def test_a_fast_state_does_not_miss_a_rare_stop(model, assert_mean):
    """The mean time for a stationary sd of 1 to reach 4 from 0 is 2018.4 time scales, by quadrature."""
    fast = model(lambda x: -1e4 * x, lambda x: np.sqrt(2e4))
    assert_mean(
        sde.simulate(fast, 0, [0, 10], stop=lambda t, x, u, p: x[0] > 4, paths=2000, seed=1).stop_times, 0.20184
    )


@pytest.mark.parametrize(("stop", "message"), [(1, "function of"), (lambda t, x, u, p: x[0] == 1, "inequality")])
def test_a_stop_that_could_never_work_is_refused(model, stop, message):
    with pytest.raises(sde.InputError, match=message):
        sde.simulate(model(lambda x: 1), 0, [0, 1], stop=stop)
