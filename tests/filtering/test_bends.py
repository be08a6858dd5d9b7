"""When one Gaussian will not do, and diagnostics that do not take a prediction to be Gaussian."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor
from itokit.filtering.findings import Doubt, Misfit
from itokit.filtering.mixture import second_opinion

EKF, UKF = filtering.ExtendedKalmanFilter, filtering.UnscentedKalmanFilter
WELLS = sde.Model(lambda t, x, u, p: 0.8 * x - x**3, lambda t, x, u, p: 0.6, states=["x"])
READ_AS = {"even": lambda x: x**2 + 0.2 * x, "cube": lambda x: x**3, "plain": lambda x: x}
START = Prior(0.5, sd=0.5)
TIMES = np.arange(60) / 10


def wells(name, sd=0.15):
    return WELLS, [Sensor("y", lambda t, x, u, p: READ_AS[name](x[0]), sd)], START


def on_a_grid(name, readings):
    """Return the exact means, sd and predictive quantiles, by central differences of the Fokker-Planck equation."""
    x, width = np.linspace(-3, 3, 401, retstep=True)
    drift = (0.8 * x - x**3) / (2 * width)
    spread = 0.6**2 / 2 / width**2
    generator = np.diag(spread + drift[:-1], -1) + np.diag(spread - drift[1:], 1)
    step = expm(0.1 * (generator - np.diag(generator.sum(axis=0))))
    mass = stats.norm.pdf(x, 0.5, 0.5)
    rows = []
    for reading in readings:
        errors = (reading - READ_AS[name](x)) / 0.15
        quantile = mass @ stats.norm.cdf(errors) / mass.sum()
        mass = mass * np.exp(-(errors**2) / 2)
        mass /= mass.sum()
        rows.append((mass @ x, np.sqrt(mass @ (x - mass @ x) ** 2), quantile))
        mass = step @ mass
    return np.transpose(rows)


def only(result, kind):
    (warning,) = (each for each in result.warnings if each.kind is kind)
    return warning


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "name"), [(EKF, "even"), (UKF, "cube")])
def test_a_gaussian_filter_that_is_off_states_its_true_error_and_names_the_mixture(kind, name):
    log = filtering.simulate_log(*wells(name), TIMES, seed=3)
    with pytest.warns(sde.AccuracyWarning):
        estimate = kind(*wells(name)).run(log)
    mean, sd, _ = on_a_grid(name, log.y)
    errors = np.maximum(np.abs(estimate.mean[:, 0] - mean) / sd, np.abs(np.log(estimate.sd[:, 0] / sd)))
    warning = only(estimate, Doubt.NOT_GAUSSIAN)
    assert float(re.search(r"by (\S+) sd rms", warning)[1]) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.2)
    assert "MixtureFilter" in warning


@pytest.mark.slow
def test_a_bend_that_does_no_harm_gets_a_second_opinion_and_no_warning(monkeypatch):
    asked = []
    measure = second_opinion.second_opinion
    monkeypatch.setattr(second_opinion, "second_opinion", lambda *given: asked.append(1) or measure(*given))
    log = filtering.simulate_log(*wells("plain"), TIMES, seed=3)
    log.iloc[20:25, 0] = np.nan
    assert not UKF(*wells("plain")).run(log).warnings and asked


@pytest.mark.slow
def test_the_bent_stretch_of_a_long_log_is_found(walk, table):
    """The sensor is a line until the state comes near zero, where it cannot tell the sign."""
    x = np.maximum(np.abs(np.arange(1000) - 650) * 0.8, 0.5)
    filter = EKF(walk, Sensor("y", lambda t, x, u, p: np.abs(x[0]), 0.3), Prior(x[0], sd=1))
    with pytest.warns(sde.AccuracyWarning):
        assert "from time 580 to 699" in only(filter.run(table(range(1000), y=x), smooth=True), Doubt.NOT_GAUSSIAN)


@pytest.mark.slow
def test_a_product_of_independent_states_is_a_bend(table):
    """It is zero along both axes, where sigma points lie."""
    still = sde.Model(lambda t, x, u, p: 0 * x, states=2)
    with pytest.warns(sde.AccuracyWarning, match="One Gaussian will not do"):
        UKF(still, Sensor("y", lambda t, x, u, p: x[0] * x[1], 0.5), Prior([0, 0], sd=1)).run(table([0], y=2))


@pytest.mark.slow
def test_a_forecast_into_two_wells_is_checked_too():
    with pytest.warns(sde.AccuracyWarning, match="One Gaussian will not do"):
        EKF(*wells("even")[:2], Prior(0.1, sd=0.1, start=0)).forecast([5])


@pytest.mark.slow
def test_a_state_whose_spread_comes_only_from_a_bend_is_not_taken_for_exact(sensor):
    """The second state ends as twice the square of a standard normal."""
    parts = sde.Model(lambda t, x, u, p: [0, x[0] ** 2], states=2), sensor(), Prior([0, 0], sd=[1, 0], start=0)
    assert filtering.MixtureFilter(*parts, seed=1).forecast([2]).sd[0, 1] == pytest.approx(8**0.5, rel=0.05)
    with pytest.warns(sde.AccuracyWarning, match="One Gaussian"):
        EKF(*parts).forecast([2])


def test_updates_say_once_that_they_are_bent_unless_the_check_is_off():
    checked, unchecked = (EKF(*wells("even"), check=check) for check in (True, False))
    with pytest.warns(sde.AccuracyWarning, match="may not do from time 0 on.*MixtureFilter") as caught:
        for time in TIMES[:5]:
            assert checked.update(time, [0.1]) == unchecked.update(time, [0.1])
    assert len(caught) == 1


@pytest.mark.slow
def test_a_second_opinion_that_fails_leaves_the_doubt_standing(monkeypatch):
    def failing(*given):
        raise sde.NumericalError

    monkeypatch.setattr(second_opinion, "_mixture_track", failing)
    with pytest.warns(sde.AccuracyWarning):
        estimate = EKF(*wells("even")).run(filtering.simulate_log(*wells("even"), TIMES, seed=3))
    assert "could not measure" in only(estimate, Doubt.BENT)


@pytest.mark.parametrize("name", ["even", pytest.param("cube", marks=pytest.mark.slow)])
def test_the_scores_of_a_cloud_are_the_exact_predictive_quantiles(make_particles, name):
    log = filtering.simulate_log(*wells(name), TIMES, seed=3)
    estimate = make_particles(*wells(name), default=True).run(log)
    *_, quantiles = on_a_grid(name, log.y)
    assert stats.norm.cdf(estimate.by_row.scores[:, 0]) == pytest.approx(quantiles, abs=0.03)
    assert estimate.diagnostics().rms["y"] == pytest.approx(np.sqrt(np.mean(stats.norm.ppf(quantiles) ** 2)), abs=0.03)


@pytest.mark.slow
def test_a_reading_in_the_long_tail_of_its_prediction_is_no_outlier(walk, table):
    """The reading is that of a state 2.7 sd out, but lies over 5 sd above the mean of its prediction."""
    sensor = Sensor("y", lambda t, x, u, p: np.exp(1.5 * x[0]), lambda t, x, u, p: 0.5 * np.exp(1.5 * x[0]), gate=5)
    estimate = filtering.ParticleFilter(walk, sensor, Prior(0, sd=1), particles=200_000, seed=1).run(table([0], y=60))
    assert estimate.innovations.item() > 5 and not estimate.rejected.any()


@pytest.mark.slow
def test_a_wrong_model_is_still_caught(make_particles):
    log = filtering.simulate_log(*wells("cube", sd=0.4), np.arange(200) / 10, seed=3)
    with pytest.warns(sde.AccuracyWarning):
        only(make_particles(*wells("cube"), default=True).run(log), Misfit.WRONG_SIZE)


def bearing(unit=1, **options):
    model = sde.Model(lambda t, x, u, p: -x, lambda t, x, u, p: 0.5, states=1)
    return (
        model,
        Sensor("y", lambda t, x, u, p: unit * np.arctan2(x[0], -10), unit * 0.05, **options),
        Prior(0.2, sd=0.3),
    )


def test_an_angle_without_wrap_that_is_read_near_its_jump_asks_for_wrap(make, table):
    log = table(range(3), y=[3.1, 3.13, 3.12])
    with pytest.warns(sde.AccuracyWarning):
        assert "Give it wrap" in only(make(*bearing(), default=True).run(log), Doubt.UNWRAPPED)


@pytest.mark.slow
def test_only_an_angle_that_jumps_where_it_is_read_asks_for_wrap(table):
    with pytest.warns(sde.AccuracyWarning) as caught:
        EKF(*bearing(180 / np.pi)).update(0, [178])
    assert any("Give it wrap" in str(each.message) for each in caught)
    EKF(*bearing(wrap=2 * np.pi)).run(table(range(3), y=[3.1, -3.13, 3.12]))
    model, _, prior = bearing()
    EKF(model, Sensor("y", lambda t, x, u, p: np.arctan2(x[0], 10), 0.05), prior).run(table([0], y=0))
    EKF(model, Sensor("y", lambda t, x, u, p: np.sin(np.arctan2(x[0], -10)), 0.05), prior).run(table([0], y=0))
