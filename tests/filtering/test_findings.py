"""What the filters and the fits say when they doubt a result, and rules that every filter must share."""

import warnings

import numpy as np
import pytest
from scipy import stats

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor, diagnostics
from itokit.filtering.estimation import maximum_likelihood
from itokit.filtering.estimation.findings import FitDoubt
from itokit.filtering.findings import Doubt
from itokit.filtering.sensors import SensorBank

EKF = filtering.ExtendedKalmanFilter


def kinds(result):
    return {warning.kind for warning in result.warnings}


@pytest.mark.parametrize(
    "noise",
    [
        lambda x, u, p: 0.6 * np.sqrt(x * (p["K"] - x)),
        pytest.param(lambda x, u, p: 0.6 * np.sqrt(x * (u - x)), marks=pytest.mark.slow),
        pytest.param(lambda x, u, p: p["s"] * np.sqrt(x * (1 - x / p["K"])), marks=pytest.mark.slow),
    ],
)
def test_noise_that_vanishes_at_a_bound_does_so_however_it_is_written(sensor, noise):
    """The drift is linear, so the mean stays at 0.9."""
    model = sde.Model(
        lambda t, x, u, p: 0.5 * (0.9 - x),
        lambda t, x, u, p: noise(x[0], u[0], p),
        states=["x"],
        inputs=["u"],
        params={"K": 1, "s": 0.6},
        bounds={"x": (0, 1)},
    )
    filter = EKF(model, sensor(), Prior(0.9, start=0))
    assert filter.forecast([10], {"u": 1}).mean.item() == pytest.approx(0.9, abs=1e-6)
    assert [filter.update(time, inputs=[1]).item() for time in (0, 10)] == pytest.approx([0.9, 0.9], abs=1e-6)


def test_the_same_bound_is_a_wall_where_the_parameter_leaves_noise_there(sensor):
    model = sde.Model(
        lambda t, x, u, p: 0.5 * (0.9 - x),
        lambda t, x, u, p: 0.6 * np.sqrt(x * (p["K"] - x)),
        states=["x"],
        params={"K": 1},
        bounds={"x": (0, 1)},
    )
    filter = EKF(model, sensor(), Prior(0.9, start=0))
    assert filter.forecast([10]).mean.item() == pytest.approx(0.9, abs=1e-6)
    assert filter.with_params(K=1.5).forecast([10]).mean.item() < 0.8


def test_many_skipped_readings_each_warn_but_in_few_different_words(walk, sensor):
    filter = EKF(walk, sensor(gate=5), Prior(0, sd=1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for row in range(1000):
            filter.update(row, [0.0 if row % 5 else 1000.0])
    texts = [str(each.message) for each in caught]
    assert len(texts) == 200
    assert all("skipped" in text and "'y'" in text for text in texts)
    # Python remembers each different text for good.
    assert len(set(texts)) == 11
    assert "at the times 45." in texts[9]


def test_an_update_says_once_that_steps_slid_along_a_switch(sensor):
    model = sde.Model(lambda t, x, u, p: -np.sign(x), lambda t, x, u, p: 1e-6, states=1)
    filter = EKF(model, sensor(), Prior(0.5, start=0), check=False)
    with pytest.warns(sde.AccuracyWarning, match="kept crossing a switch"):
        filter.update(1.0)
    filter.update(2.0)


def test_a_filter_reports_a_switch_that_it_cannot_rule_out(make, sensor, table):
    model = sde.Model(lambda t, x, u, p: np.where((t + 1) ** 2 - t * (t + 2) > 1 + 1e-9, 1, 0), states=1)
    with pytest.warns(sde.AccuracyWarning, match="very short pulse"):
        estimate = make(model, sensor(), Prior(0, sd=1), **({} if make.exact else {"particles": 64})).run(
            table([0, 1], y=0)
        )
    assert Doubt.UNSEEN_SWITCH in kinds(estimate)


def test_the_mixture_says_when_its_splits_were_not_enough(walk, sensor, table):
    """A Gaussian of 1e20 turns cannot become narrower than one turn in the rounds that it has."""
    filter = filtering.MixtureFilter(walk, sensor(wrap=1), Prior(0, sd=1e20), particles=50, seed=1)
    with pytest.warns(sde.AccuracyWarning):
        estimate = filter.run(table([0], y=0))
    assert Doubt.UNSPLIT in kinds(estimate)


@pytest.mark.parametrize("freedom", [1, 2, 7, 10, 501, 100_000])
def test_the_tail_of_chi_square_is_scipys(freedom):
    for chance in (1 - 1e-5, 0.5, 1e-4, 1e-30):
        tail = diagnostics.chi_square_tail(stats.chi2.isf(chance, freedom), freedom)
        assert tail == pytest.approx(chance, rel=1e-6)


def escaping(table):
    """The readings say little of the rate, and above 1 the state escapes before the second row."""
    model = sde.Model(lambda t, x, u, p: p["rate"] * x**2, lambda t, x, u, p: 1e-3, states=1, params={"rate": 0.5})
    return (model, Sensor("y", lambda t, x, u, p: np.tanh(x[0]), 0.3), Prior(1)), table([0, 1], y=[0.76, 1])


@pytest.mark.slow
def test_chains_say_that_the_filter_broke_down_at_plausible_values(table):
    setup, log = escaping(table)
    with pytest.warns(sde.AccuracyWarning):
        posterior = filtering.sample_posterior(EKF(*setup), log, {"rate": (0, 2)}, samples=100, chains=2, seed=1)
    assert FitDoubt.BREAKDOWNS in kinds(posterior)


@pytest.mark.slow
def test_a_fit_says_that_the_filter_broke_down_at_plausible_values(table):
    setup, log = escaping(table)
    filter = filtering.ParticleFilter(*setup, particles=50, step=0.002, seed=1)
    with pytest.warns(sde.AccuracyWarning):
        assert FitDoubt.BREAKDOWNS in kinds(filtering.fit(filter, log, {"rate": (0, 2)}))


def test_a_fit_says_when_its_gates_have_not_settled(walk, sensor, table, monkeypatch):
    monkeypatch.setattr(maximum_likelihood, "_GATING_ROUNDS", 1)
    y = np.random.default_rng(0).normal(size=100).cumsum() + 30 * (np.arange(100) == 50)
    with pytest.warns(sde.AccuracyWarning):
        fit = filtering.fit(EKF(walk, sensor(gate=4), Prior(0, sd=1)), table(range(100), y=y), {"q": (0, None)})
    assert FitDoubt.GATES_UNSETTLED in kinds(fit)


def test_a_long_log_is_simulated_in_one_piece_and_has_the_right_law(sensor, monkeypatch):
    """Over a row of 0.1, x goes to a x + (1 - a) u with a = exp(-0.1), and gains a variance of (1 - a^2) / 2."""
    calls = []
    noisy = SensorBank.noisy
    monkeypatch.setattr(SensorBank, "noisy", lambda *arguments: calls.append(1) or noisy(*arguments))
    model = sde.Model(lambda t, x, u, p: u - x, lambda t, x, u, p: 1, states=["x"], inputs=["u"])
    times = np.arange(10_000) / 10
    log = filtering.simulate_log(model, [sensor(sd=0.5)], Prior(0), times, inputs=np.sin(times), seed=1)
    x, a = log.true_x.to_numpy(), np.exp(-0.1)
    kicks = (x[1:] - a * x[:-1] - (1 - a) * np.sin(times[:-1])) / np.sqrt((1 - a * a) / 2)
    assert len(calls) == 1
    for normals in kicks, (log.y - log.true_x) / 0.5:
        assert stats.kstest(normals, "norm").pvalue > 1e-3


@pytest.mark.slow
def test_a_log_whose_plant_grows_stiff_after_the_first_rows_is_still_right(sensor):
    model = sde.Model(lambda t, x, u, p: -u * x, lambda t, x, u, p: np.sqrt(2 * u[0]), states=["x"], inputs=["u"])
    times = np.arange(1300.0)
    log = filtering.simulate_log(
        model, [sensor()], Prior(0, sd=1), times, inputs=np.where(times < 300, 0.1, 1e5), seed=1
    )
    assert stats.kstest(log.true_x.iloc[301:], "norm").pvalue > 1e-3
