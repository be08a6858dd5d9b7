"""Fits whose peak is hard to reach: behind a switch, across a plateau, or among other peaks."""

import numpy as np
import pytest
from scipy import optimize, signal

from itokit import filtering, sde
from itokit.filtering import ExtendedKalmanFilter, Prior, Sensor, UnscentedKalmanFilter
from itokit.filtering.estimation import starts

POSITIVE = (0, None)
HOURS = np.array([0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8, 10, 12, 18, 24])


def first_state(t, x, u, p):
    return x[0]


def fitted(model, log, sd, prior=None, reading=first_state, kind=ExtendedKalmanFilter, bounds=POSITIVE, **options):
    filter = kind(model, [Sensor("y", reading, sd)], prior or Prior(np.zeros(len(model.states))))
    return filtering.fit(filter, log, dict.fromkeys(model.params, bounds), **options)


def assert_least_squares(result, curve, truth, readings, sd, within=0.02):
    """The values are within a share of a standard error of SciPy's from the truth, and so are the errors."""
    exact = optimize.least_squares(lambda p: (curve(*p) - readings) / sd, truth, jac="3-point", x_scale=np.abs(truth))
    se = np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)))
    assert result.converged
    assert (np.abs(list(result.params.values()) - exact.x) < within * se).all()
    assert list(result.se.values()) == pytest.approx(se, rel=max(within, 0.05))


def noisy(values, sd, seed=0):
    return values + sd * np.random.default_rng(seed).normal(size=len(values))


def lagged(inputs, tau):
    return signal.lfilter([0, -np.expm1(-1 / tau)], [1, -np.exp(-1 / tau)], inputs)


def absorption(t, x, u, p):
    absorbed = np.where(t > p["lag"], p["ka"] * x[1], 0)
    return [absorbed - p["ke"] * x[0], -absorbed]


def concentration(ka, ke, lag):
    since = np.maximum(HOURS - lag, 0)
    return 10 * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since))


@pytest.fixture(scope="module")
def dose():
    return sde.Model(absorption, states=2, params={"ka": 1, "ke": 0.2, "lag": 0.3})


@pytest.mark.slow
@pytest.mark.parametrize("guess", [0.3, 0.001, 100])
def test_absorption_that_starts_at_a_lag(table, dose, guess):
    readings = noisy(concentration(1.2, 0.15, 0.8), 0.1)
    result = fitted(dose.with_params(lag=guess), table(HOURS, y=readings), 0.1, Prior([0, 10], start=0))
    assert_least_squares(result, concentration, [1.2, 0.15, 0.8], readings, 0.1)


@pytest.mark.slow
def test_each_subject_gets_its_own_lag(table, dose):
    lags = [0.4, 2.5, 7]
    readings = [noisy(concentration(1.2, 0.15, lag), 0.1, seed) for seed, lag in enumerate(lags)]
    result = fitted(dose, [table(HOURS, y=each) for each in readings], 0.1, Prior([0, 10], start=0), each=["lag"])

    def curves(ka, ke, *lags):
        return np.concatenate([concentration(ka, ke, lag) for lag in lags])

    assert_least_squares(result, curves, [1.2, 0.15, *lags], np.concatenate(readings), 0.1)


@pytest.mark.slow
def test_a_lag_that_switches_on_the_noise_has_its_closed_form(table):
    """Each experiment is one reading of a walk that began at the lag, so its variance is 5 - lag."""
    model = sde.Model(
        lambda t, x, u, p: 0, lambda t, x, u, p: np.where(t > p["lag"], 1, 0), states=1, params={"lag": 0.5}
    )
    readings = noisy(np.zeros(12), 1)
    logs = [table([5], y=[each]) for each in readings]
    result = fitted(model, logs, 1e-3, Prior(0, start=0), kind=UnscentedKalmanFilter, starts=1)
    variance = np.mean(readings**2)
    assert result.converged and result.params["lag"] == pytest.approx(5 - variance, abs=1e-3)
    assert result.se["lag"] == pytest.approx(variance * np.sqrt(2 / 12), rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("guess", [1, 40])
def test_a_switch_on_a_state_is_fitted_by_its_gradient(table, guess):
    times = np.arange(60) / 10

    def curve(tau, level):
        crossing = -tau * np.log1p(-level / 10)
        after = 20 + (level - 20) * np.exp((crossing - times) / tau)
        return np.where(times < crossing, -10 * np.expm1(-times / tau), after)

    model = sde.Model(
        lambda t, x, u, p: (np.where(x > p["level"], 20, 10) - x) / p["tau"],
        states=1,
        params={"tau": 5, "level": guess},
    )
    readings = noisy(curve(2, 6), 0.1)
    result = fitted(model, table(times, y=readings), 0.1)
    assert_least_squares(result, curve, [2, 6], readings, 0.1)
    assert result.mc_se is None


@pytest.mark.parametrize("bounds", [POSITIVE, (None, None)])
def test_a_cell_with_two_rc_pairs_from_capacitances_that_are_decades_off(table, bounds):
    current = np.random.default_rng(1).uniform(-5, 5, 30).repeat(40)

    def curve(r0, r1, c1, r2, c2):
        return -r0 * current - r1 * lagged(current, r1 * c1) - r2 * lagged(current, r2 * c2)

    model = sde.Model(
        lambda t, x, u, p: [(u[0] - x[0] / p["r1"]) / p["c1"], (u[0] - x[1] / p["r2"]) / p["c2"]],
        states=2,
        inputs=["i"],
        params={"r0": 0.01, "r1": 0.01, "c1": 1, "r2": 0.01, "c2": 10},
    )
    pairs = [[0.015, 800], [0.03, 9000]]
    readings = noisy(curve(0.02, *pairs[0], *pairs[1]), 1e-3)
    log = table(np.arange(1200), i=current, y=readings)
    result = fitted(model, log, 1e-3, reading=lambda t, x, u, p: -p["r0"] * u[0] - x[0] - x[1], bounds=bounds)
    # The pairs may change places.
    pairs.sort(reverse=result.params["c1"] > result.params["c2"])
    assert_least_squares(result, curve, [0.02, *pairs[0], *pairs[1]], readings, 1e-3)


@pytest.fixture(scope="module")
def tone():
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"a": 0.1, "w": 0.4})
    return model, lambda t, x, u, p: p["a"] * np.sin(p["w"] * t)


@pytest.mark.parametrize("rows", [200, 5000])
def test_a_frequency_is_found_among_its_side_lobes(table, tone, rows):
    model, reading = tone
    times = np.sort(np.random.default_rng(1).uniform(0, rows / 2, rows))
    readings = noisy(np.sin(1.1 * times), 0.5)
    result = fitted(model, table(times, y=readings), 0.5, reading=reading)
    assert_least_squares(result, lambda a, w: a * np.sin(w * times), [1, 1.1], readings, 0.5)


def test_a_search_whose_last_round_still_gains_has_not_converged(table, tone, monkeypatch):
    monkeypatch.setattr(starts, "ROUNDS", 1)
    model, reading = tone
    times = np.sort(np.random.default_rng(1).uniform(0, 30, 100))
    with pytest.warns(sde.AccuracyWarning) as caught:
        result = fitted(model, table(times, y=noisy(np.sin(1.1 * times), 0.5)), 0.5, reading=reading)
    assert not result.converged and "still found a higher peak" in str(caught[0].message)


def test_of_equal_peaks_that_nearest_the_guess_wins_and_of_nearly_equal_ones_both_are_named(table):
    """The readings tell a^2. A second sensor tells the sign of a, but barely."""
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"a": -1, "weight": 0})
    sensors = [
        Sensor("y", lambda t, x, u, p: p["a"] ** 2, 0.1),
        Sensor("z", lambda t, x, u, p: p["weight"] * p["a"], 1),
    ]
    filter = ExtendedKalmanFilter(model, sensors, Prior(0))
    log = table(range(4), y=[3.9, 4.1, 4.1, 3.9], z=[1.1, -0.9, 1.2, -0.4])
    assert filtering.fit(filter, log, ["a"]).params["a"] == pytest.approx(-2)
    with pytest.warns(sde.AccuracyWarning, match="Another peak fits almost as well, with a = -2"):
        result = filtering.fit(filter.with_params(weight=0.1), log, ["a"])
    assert result.converged and result.params["a"] == pytest.approx(2, abs=1e-3)


def test_a_stepped_likelihood_is_no_peak(table):
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"size": 3, "onset": 10})
    times = np.arange(50)
    readings = noisy(1.0 * (times > 30), 0.1)
    with pytest.warns(sde.AccuracyWarning, match="cannot determine onset.* flat or stepped"):
        result = fitted(
            model, table(times, y=readings), 0.1, reading=lambda t, x, u, p: np.where(t > p["onset"], p["size"], 0)
        )
    assert not result.converged and 30 <= result.params["onset"] < 31
    assert (result.params["size"], result.se["size"]) == pytest.approx((readings[31:].mean(), 0.1 / 19**0.5), rel=1e-3)


def test_a_kink_beside_the_peak_does_not_shrink_its_error(table):
    """The mean of y is 0.999. The readings of z count only from a = 1 on, which is a fiftieth of an error away."""
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"a": 0.5})
    sensors = [Sensor("y", lambda t, x, u, p: p["a"], 0.1), Sensor("z", lambda t, x, u, p: np.maximum(p["a"], 1), 0.2)]
    log = table(range(4), y=1 - 0.001 + np.array([0.1, -0.1, 0.1, -0.1]), z=[0.9, 0.7, 1.1, 0.7])
    result = filtering.fit(ExtendedKalmanFilter(model, sensors, Prior(0)), log, ["a"])
    assert result.converged and (result.params["a"], result.se["a"]) == pytest.approx((0.999, 0.05), rel=1e-3)


def test_a_peak_on_a_kink_has_converged(table):
    """y pulls a up, and from a = 1 on z pulls it down harder. The informations are 400 and 500."""
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"a": 0.5})
    sensors = [Sensor("y", lambda t, x, u, p: p["a"], 0.1), Sensor("z", lambda t, x, u, p: np.maximum(p["a"], 1), 0.2)]
    log = table(range(4), y=1.01 + np.array([0.1, -0.1, 0.1, -0.1]), z=[0.9, 0.7, 1.1, 0.7])
    result = filtering.fit(ExtendedKalmanFilter(model, sensors, Prior(0)), log, ["a"])
    assert result.converged and result.params["a"] == pytest.approx(1, abs=1e-4)
    assert result.se["a"] == pytest.approx(np.mean([400, 500]) ** -0.5, rel=1e-3)


def test_a_kink_that_cuts_a_hill_in_two_does_not_hide_the_higher_peak(table):
    """y alone peaks at 0.98. From a = 1 on z pulls up, to a peak at 1.054 that is higher by 0.65."""
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"a": 0.9})
    sensors = [
        Sensor("y", lambda t, x, u, p: p["a"], 0.1),
        Sensor("z", lambda t, x, u, p: np.clip(p["a"], 1, 1.1), 0.2),
    ]
    log = table(range(4), y=0.98 + np.array([0.1, -0.1, 0.1, -0.1]), z=[1.15, 1.55, 1.45, 1.25])
    result = filtering.fit(ExtendedKalmanFilter(model, sensors, Prior(0)), log, {"a": POSITIVE}, starts=2)
    assert result.params["a"] == pytest.approx((400 * 0.98 + 100 * 1.35) / 500)


def test_no_start_ends_at_a_negative_sd(table):
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"s": 1})
    # The likelihood has a higher peak where this sd is negative, as it sees only the square.
    sd = lambda t, x, u, p: np.minimum(p["s"], 0.9)  # noqa: E731
    readings = noisy(np.zeros(30), 1.2)
    with pytest.warns(sde.AccuracyWarning):
        result = fitted(model, table(range(30), y=readings), sd, bounds=(None, None))
    assert result.params["s"] >= 0.9
