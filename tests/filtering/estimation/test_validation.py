"""`validate`, against the exact predictions of a linear model."""

import numpy as np
import pytest

from itokit import filtering, sde
from itokit.filtering import ExtendedKalmanFilter, Prior, Sensor

MODEL = sde.Model(lambda t, x, u, p: u - 0.5 * x, lambda t, x, u, p: 0.4, states=["x"], inputs=["u"])
PARTS = MODEL, [Sensor("y", lambda t, x, u, p: x[0], 0.3)], Prior(0, 1)


@pytest.fixture(scope="module")
def log():
    times = np.cumsum(np.random.default_rng(0).choice([0.1, 0.2, 0.5], 60))
    log = filtering.simulate_log(*PARTS, times, inputs={"u": np.sign(np.sin(times))}, seed=1)
    log.iloc[20:23, 1] = np.nan
    return log


def predicted(log, row, used):
    """The mean and sd of a row's reading, from the first rows."""
    mean, variance, times = 0, 1, log.index
    for k in range(row + 1):
        if k:
            kept = np.exp(-0.5 * (times[k] - times[k - 1]))
            mean, variance = (
                kept * mean + 2 * (1 - kept) * log["u"].iloc[k - 1],
                kept**2 * variance + 0.16 * (1 - kept**2),
            )
        if k < used and not np.isnan(y := log["y"].iloc[k]):
            gain = variance / (variance + 0.09)
            mean, variance = mean + gain * (y - mean), (1 - gain) * variance
    return mean, np.sqrt(variance + 0.09)


@pytest.mark.parametrize("ahead", [None, 0.01, 0.7])
def test_predictions_and_scores_are_the_kalman_filters(make, log, ahead):
    used = np.full(60, 6) if ahead is None else np.array([np.sum(log.index <= t - ahead + 1e-9) for t in log.index])
    rows = [row for row in range(6, 60) if used[row] >= 6 and not np.isnan(log["y"].iloc[row])]
    (mean, sd), readings = np.transpose([predicted(log, row, used[row]) for row in rows]), log["y"].iloc[rows]
    filter = make(*PARTS, **({} if make.exact else {"particles": 20_000, "step": 0.1}))
    result, error = filtering.validate(filter, log, ahead), 1e-6 if make.exact else 0.04
    table = result.to_pandas()
    assert table.index.tolist() == log.index[rows].tolist() and filter.time is None
    assert table["prediction"].to_numpy() == pytest.approx(mean, abs=error)
    assert table["sd"].to_numpy() == pytest.approx(sd, abs=error)
    assert result.rmse["y"] == pytest.approx(np.sqrt(np.mean((readings - mean) ** 2)), abs=error)
    assert result.explained["y"] == pytest.approx(1 - np.mean((readings - mean) ** 2) / readings.var(ddof=0), abs=error)
    assert result.coverage["y"] == pytest.approx(np.mean(abs(readings - mean) < 1.6449 * sd), abs=error)


def test_a_free_simulation_uses_no_reading_after_the_first_fifty():
    log = filtering.simulate_log(*PARTS, np.arange(1000) / 10, seed=1)
    spoilt = log.assign(y=log["y"] + 100 * (np.arange(1000) >= 50))
    clean, other = (filtering.validate(ExtendedKalmanFilter(*PARTS), each) for each in (log, spoilt))
    assert clean.readings == {"y": 950} and clean.coverage["y"] == pytest.approx(0.9, abs=0.08)
    assert other.to_pandas()["prediction"].to_numpy() == pytest.approx(clean.to_pandas()["prediction"], abs=1e-9)


def test_several_logs_are_scored_together_and_drawn_apart(log):
    filter = ExtendedKalmanFilter(*PARTS)
    logs = {"early": log.iloc[:30], "late": log.iloc[30:]}
    parts, both = [filtering.validate(filter, each) for each in logs.values()], filtering.validate(filter, logs)
    squares = np.average([each.rmse["y"] ** 2 for each in parts], weights=[each.readings["y"] for each in parts])
    assert both.rmse["y"] == pytest.approx(np.sqrt(squares))
    assert set(both.to_pandas()["experiment"]) == set(logs)
    assert [axis.get_ylabel() for axis in both.plot().axes] == ["y in early", "error", "y in late", "error"]


def test_an_angle_is_scored_the_short_way_round(table):
    turning = sde.Model(lambda t, x, u, p: 1, states=["angle"], wrap={"angle": 2 * np.pi})
    filter = ExtendedKalmanFilter(turning, [Sensor("y", lambda t, x, u, p: x[0], 0.2)], Prior(0))
    result = filtering.validate(filter, table(range(40), y=(np.arange(40) + 0.1) % (2 * np.pi)))
    assert result.rmse["y"] == pytest.approx(0.1) and result.explained["y"] > 0.99


def test_nothing_to_score_is_an_error(log):
    with pytest.raises(sde.InputError, match="No reading is left"):
        filtering.validate(ExtendedKalmanFilter(*PARTS), log, ahead=1000)


def test_a_prior_that_keeps_the_first_rows_from_setting_the_state_is_reported(table):
    decay = sde.Model(lambda t, x, u, p: -0.01 * x, states=1)
    filter = ExtendedKalmanFilter(decay, [Sensor("y", lambda t, x, u, p: x[0], 0.01)], Prior(1))
    with pytest.warns(sde.AccuracyWarning, match="may not have set the state"):
        filtering.validate(filter, table(range(50, 100), y=np.exp(-0.01 * np.arange(50, 100))))
