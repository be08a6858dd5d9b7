"""Fits to several experiments, and what a fit says of itself."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.signal import lsim

from itokit import filtering, sde
from itokit.filtering import ExtendedKalmanFilter, Prior, Sensor

POSITIVE = (0, None)
FREE = {"a": (None, None), "b": (None, None), "s": POSITIVE}


def line(t, x, u, p):
    return p["a"] + p["b"] * p["dose"] * t


def scatter(t, x, u, p):
    return p["s"]


@pytest.fixture(scope="module")
def regression():
    """Readings a + b dose t, whose fit is a linear regression."""
    params = {"a": 1, "b": 1, "s": 1, "dose": None}
    model = sde.Model(lambda t, x, u, p: 0, states=1, params=params, columns={"dose": "Dose"})
    random, times = np.random.default_rng(0), np.tile(np.arange(10.0), 3)
    log = pd.DataFrame({"run": np.repeat(["x", "y", "z"], 10), "Dose": np.repeat([1.0, 2, 4], 10)}, times)
    log["y"] = np.repeat([2, 3, 2.5], 10) + 0.5 * log["Dose"] * times + 0.7 * random.normal(size=30)
    return ExtendedKalmanFilter(model, [Sensor("y", line, scatter)], Prior(0)), log


def least_squares(log, each):
    import statsmodels.api as sm

    levels = pd.get_dummies(log["run"]).to_numpy(float) if each else np.ones((len(log), 1))
    return sm.OLS(log["y"].to_numpy(), np.column_stack([levels, log["Dose"] * log.index])).fit()


@pytest.mark.slow
@pytest.mark.parametrize("each", [[], ["a"]])
def test_shared_own_and_logged_parameters_are_those_of_a_regression(regression, each):
    filter, log = regression
    result, exact = filtering.fit(filter, log.groupby("run"), FREE, each=each), least_squares(log, each)
    assert list(result.params) == [*(["a[x]", "a[y]", "a[z]"] if each else ["a"]), "b", "s"]
    assert list(result.params.values())[:-1] == pytest.approx(exact.params, abs=1e-6)
    assert result.cov[:-1, :-1] == pytest.approx(exact.cov_params() * exact.df_resid / 30, rel=1e-3)
    assert result.correlation[0, -2] == pytest.approx(
        exact.cov_params()[0, -1] / exact.bse[0] / exact.bse[-1], rel=1e-3
    )
    # statsmodels does not count the sd among the parameters.
    assert (result.log_likelihood, result.aic, result.bic) == pytest.approx(
        (exact.llf, exact.aic + 2, exact.bic + np.log(30))
    )
    assert result.converged and result.models["z"].params["dose"] == 4
    assert sum(each.log_likelihood for each in result.estimates.values()) == pytest.approx(exact.llf)


@pytest.mark.slow
def test_profile_intervals_have_their_closed_forms(regression):
    filter, log = regression
    result, exact = filtering.fit(filter, log.groupby("run"), FREE, profile=True), least_squares(log, [])
    limit = stats.chi2.ppf(0.95, 1)
    reach = exact.bse[1] * np.sqrt(exact.df_resid * np.expm1(limit / 30))
    assert result.intervals["b"] == pytest.approx(exact.params[1] + np.array([-reach, reach]), abs=2e-3 * reach)
    ratios = [optimize.brentq(lambda r: 30 * (2 * np.log(r) + r**-2 - 1) - limit, *ends) for ends in ((0.1, 1), (1, 9))]
    assert result.intervals["s"] == pytest.approx(result.params["s"] * np.array(ratios), rel=1e-3)


@pytest.mark.slow
def test_threads_and_processes_give_the_same_fit(regression):
    filter, log = regression
    logs = [group for _, group in log.groupby("run")]
    alone, threaded = (filtering.fit(filter, logs, FREE, each=["a"], threads=threads) for threads in (1, 3))
    with ProcessPoolExecutor(2, get_context("spawn")) as executor:
        spread = filtering.fit(filter, logs, FREE, each=["a"], executor=executor)
    assert alone.params == threaded.params == spread.params and "a[2]" in alone.params


def test_a_logged_parameter_must_come_from_somewhere_and_be_one_value(regression):
    filter, log = regression
    with pytest.raises(sde.InputError, match=r"Experiment 1: The column 'Dose' .* holds 1, 2, 4"):
        filtering.fit(filter, [log.iloc[:10], log.sort_index()], FREE)
    with pytest.raises(sde.InputError, match="cannot be fitted"):
        filtering.fit(filter, log.iloc[:10], ["dose"])
    with pytest.raises(sde.InputError, match="each cannot be 'a'"):
        filtering.fit(filter, log.groupby("run"), ["b"], each=["a"])
    for run in (lambda: sde.simulate(filter.model, 0, [0, 1]), lambda: filter.update(0, [1])):
        with pytest.raises(sde.InputError, match="'dose' has no value"):
            run()
    assert filter.with_params(a=2.5, b=0.5).run(log.iloc[20:]).diagnostics().loc["y", "rms"] < 1


def test_many_values_for_few_readings_are_reported(regression):
    filter, log = regression
    with pytest.warns(sde.AccuracyWarning, match="7 values were fitted to 15 readings"):
        filtering.fit(filter, log.iloc[::2].groupby("run"), FREE, each=["a", "b"])


@pytest.mark.parametrize(
    ("value", "bounds"),
    [(lambda t, x, u, p: 1e-13 * p["k"], (None, None)), (lambda t, x, u, p: np.exp(-p["k"] * t), POSITIVE)],
    ids=["too weak", "too fast to see"],
)
def test_a_parameter_that_the_data_do_not_determine_is_named(table, value, bounds):
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"k": 1})
    filter = ExtendedKalmanFilter(model, [Sensor("y", value, 1)], Prior(0))
    with pytest.warns(sde.AccuracyWarning, match="not determine k"):
        filtering.fit(filter, table(range(1, 5), y=[0.001, -0.5, 0.6, -0.09]), {"k": bounds})


def test_an_offset_near_zero_is_determined(regression):
    filter, log = regression
    result = filtering.fit(
        filter.with_params(a=0), log.assign(y=log["y"] - least_squares(log, []).params[0]).groupby("run"), FREE
    )
    assert abs(result.params["a"]) < 1e-5 and not result.warnings


def test_advice_after_a_fit_is_not_to_fit_or_to_go_on_in_vain(regression):
    filter, log = regression
    curved = log.assign(y=np.tile(np.arange(10.0) ** 2, 3)).groupby("run")
    with pytest.warns(sde.AccuracyWarning):
        finished, hurried = (filtering.fit(filter, curved, ["a", "b"], iterations=most) for most in (200, 0))
    advice = " ".join(finished.warnings).lower()
    assert "not white" in advice and "too narrow" in advice and "lost" not in advice
    assert not any(words in advice for words in ("fit the", "fit it", "go on"))
    assert "go on from the fitted values" in hurried.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [True, False])
def test_a_held_input_is_reported_only_if_it_was_smooth(table, smooth):
    times, fine = np.arange(200) / 2, np.arange(199 * 50 + 1) / 100
    signal = np.sin(fine) + np.sin(0.37 * fine) if smooth else np.sin(times).repeat(50)[: len(fine)]
    readings = lsim(([2], [1, 1]), signal, fine, interp=smooth)[1][::50] + 0.01 * np.random.default_rng(0).normal(
        size=200
    )
    model = sde.Model(
        lambda t, x, u, p: p["b"] * u - p["a"] * x, states=1, inputs=["u"], params={"a": 2, "b": 1, "s": 1}
    )
    log, parts = table(times, u=signal[::50], y=readings), ([Sensor("y", lambda t, x, u, p: x[0], scatter)], Prior(0))
    free = dict.fromkeys("abs", POSITIVE)
    if smooth:
        with pytest.warns(sde.AccuracyWarning) as caught:
            filtering.fit(ExtendedKalmanFilter(model, *parts), log, free)
        assert 'hold = "cubic"' in str(caught[0].message)
    result = filtering.fit(ExtendedKalmanFilter(model.with_hold("cubic" if smooth else "zero"), *parts), log, free)
    assert not result.warnings and (result.params["a"], result.params["b"]) == pytest.approx((1, 2), abs=0.01)


@pytest.mark.slow
def test_a_fast_state_does_not_hide_the_noise_of_a_slow_one():
    model = sde.Model(
        lambda t, x, u, p: [x[1] - 1e4 * x[0], -0.1 * x[1]],
        lambda t, x, u, p: [[0], [p["s"]]],
        states=2,
        params={"s": 0.1},
    )
    parts = model, [Sensor("y", lambda t, x, u, p: 1e4 * x[0], 0.01)], Prior([0, 0], sd=[0, 0.2])
    log = filtering.simulate_log(*parts, 2 * np.arange(200), seed=1)
    result = filtering.fit(ExtendedKalmanFilter(*parts).with_params(s=0.3), log, {"s": POSITIVE})
    assert result.converged and result.params["s"] == pytest.approx(0.1, abs=3 * result.se["s"])


@pytest.mark.slow
def test_a_drift_with_sign_is_fitted_where_its_derivative_is_zero(table):
    """The state rises at rate 1 to the level k, and at rate 3 from there. No derivative sees k."""
    model = sde.Model(lambda t, x, u, p: 2 + np.sign(x - p["k"]), states=1, params={"k": 1.7})
    times = np.arange(40) / 10
    readings = np.maximum(times, 3 * times - 2 * 2.03) + 0.1 * np.random.default_rng(0).normal(size=40)
    filter = ExtendedKalmanFilter(model, [Sensor("y", lambda t, x, u, p: x[0], 0.1)], Prior(0))
    result, after = filtering.fit(filter, table(times, y=readings), {"k": POSITIVE}), times > 2.03
    exact, se = np.mean(3 * times[after] - readings[after]) / 2, 0.05 / np.sqrt(after.sum())
    assert result.converged and result.params["k"] == pytest.approx(exact, abs=0.1 * se)
    assert result.se["k"] == pytest.approx(se, rel=0.1)


@pytest.mark.slow
def test_the_intervals_of_200_sets_of_20_short_experiments_hold_the_truth(table):
    """Each experiment has 8 readings of dx = -k x dt + q dW from its own dose, drawn from the exact transition."""
    truth, times, random = {"k": 0.5, "q": 0.3, "s": 0.2}, np.arange(8) / 2, np.random.default_rng(0)
    model = sde.Model(
        lambda t, x, u, p: -p["k"] * x,
        lambda t, x, u, p: p["q"],
        states=1,
        params={"k": 1, "q": 0.5, "s": 0.5, "dose": None},
        columns={"dose": "dose"},
    )
    filter = ExtendedKalmanFilter(model, [Sensor("y", lambda t, x, u, p: x[0], scatter)], Prior(lambda p: p["dose"]))
    held, kept = [], np.exp(-0.5 * truth["k"])
    for _ in range(200):
        states = [doses := random.uniform(1, 4, 20)]
        for _ in times[1:]:
            states.append(
                kept * states[-1] + truth["q"] * np.sqrt((1 - kept**2) / (2 * truth["k"])) * random.normal(size=20)
            )
        readings = np.transpose(states) + truth["s"] * random.normal(size=(20, 8))
        logs = [table(times, y=values, dose=dose) for values, dose in zip(readings, doses)]
        result = filtering.fit(filter, logs, dict.fromkeys(truth, POSITIVE), starts=1)
        held.append([result.intervals[name][0] < value < result.intervals[name][1] for name, value in truth.items()])
    print(np.mean(held, axis=0))
    assert np.mean(held, axis=0) == pytest.approx([0.95] * 3, abs=0.0301)


def test_the_progress_bar_moves_within_a_start(regression, monkeypatch):
    filter, log = regression
    shares = []
    monkeypatch.setattr("tqdm.tqdm.update", lambda bar, share: shares.append(share))
    filtering.fit(filter, log.groupby("run"), FREE, starts=1, progress=True)
    assert len(shares) > 3 and min(shares) > 0 and sum(shares) <= 1


def test_a_value_close_to_its_bound_keeps_a_narrow_interval(table):
    model = sde.Model(lambda t, x, u, p: 0, states=1, params={"share": 0.5})
    filter = ExtendedKalmanFilter(model, [Sensor("y", lambda t, x, u, p: p["share"], 0.02)], Prior(0))
    with pytest.warns(sde.AccuracyWarning, match="may well be on a bound"):
        result = filtering.fit(
            filter, table(range(4), y=0.998 + np.array([0.02, -0.02, -0.01, 0.01])), {"share": (0, 1)}
        )
    assert result.intervals["share"] == pytest.approx((0.998 - 0.0196, 1), abs=1e-4)


@pytest.mark.slow
def test_a_fit_says_in_which_experiment_one_gaussian_will_not_do():
    """A reading of x^2 leaves the sign open once x has been near zero. The first experiment stays far from there."""
    model = sde.Model(
        lambda t, x, u, p: p["centre"] - x,
        lambda t, x, u, p: p["q"],
        states=1,
        params={"q": 0.5, "centre": None},
        columns={"centre": "centre"},
    )
    square = Sensor("y", lambda t, x, u, p: x[0] ** 2, lambda t, x, u, p: p["centre"] / 3)
    parts = [square], Prior(lambda p: p["centre"], sd=0.1)
    logs = {
        name: filtering.simulate_log(model.with_params(centre=centre), *parts, np.arange(60) / 5, seed=1)
        for name, centre in (("far", 20), ("near", 0.3))
    }
    filter = ExtendedKalmanFilter(model, *parts)
    assert not filtering.fit(filter, logs["far"], {"q": POSITIVE}).warnings
    with pytest.warns(sde.AccuracyWarning) as caught:
        filtering.fit(filter, logs, {"q": POSITIVE})
    assert any(str(each.message).startswith("Experiment near: One Gaussian will not do") for each in caught)
