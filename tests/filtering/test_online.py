"""One reading at a time, forecasts and checkpoints."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from itokit import filtering, sde
from itokit.filtering import Prior, Sensor

FORCED = sde.Model(
    lambda t, x, u, p: [x[1], u[0] - np.sin(x[0]) - p["c"] * x[1]],
    lambda t, x, u, p: [[0], [0.3 + 0.1 * x[0]]],
    states=["angle", "rate"],
    inputs=["torque"],
    params={"c": 0.3},
    hold="linear",
)
PARTS = FORCED, [Sensor("y", lambda t, x, u, p: x[0], 0.3)], Prior([0, 0], sd=0.3, start=0)
LOG = pd.DataFrame(
    {"torque": [0, 0.2, 1, -1, 0, 0.5, 0], "y": [0.1, 0, np.nan, 0.4, 0.3, 0.2, 0.3]},
    index=[0.2, 0.5, 1, 1, 1.7, 2, 3],
)


def small(make, parts=PARTS, **options):
    return make(*parts, **({} if make.exact else {"particles": 300} | options))


def test_online_equals_the_run_over_the_log(make):
    estimate, online = small(make).run(LOG), small(make)
    means = {time: online.update(time, {"y": row.y}, [row.torque]) for time, row in LOG.iterrows()}
    np.testing.assert_array_equal(list(means.values()), estimate.mean)
    assert online.log_likelihood == pytest.approx(estimate.log_likelihood, rel=1e-14)


def test_a_resumed_filter_goes_on_exactly(make, tmp_path):
    whole, first = small(make).run(LOG), small(make)
    first.run(LOG.iloc[:4])
    first.save(tmp_path / "checkpoint")
    second = small(make, seed=99).resume(tmp_path / "checkpoint")
    np.testing.assert_array_equal(second.run(LOG.iloc[4:], restart=False).mean, whole.mean[3:])
    assert second.log_likelihood == pytest.approx(whole.log_likelihood, rel=1e-14)


def test_checkpoints_of_format_1_still_open(make):
    """These files were written after four rows of LOG. They must never be written again."""
    if make.method == "mixture":
        pytest.skip("the mixture filter came after format 1")
    stored = small(make).resume(Path(__file__).with_name("format_1") / f"{make.method}.filter")
    exact = filtering.UnscentedKalmanFilter(*PARTS).run(LOG)
    assert (stored.time, stored.mean) == (1, pytest.approx(exact.mean[2], abs=0.1))
    assert stored.run(LOG.iloc[4:], restart=False).mean == pytest.approx(exact.mean[3:], abs=0.15)


def test_a_checkpoint_of_another_filter_is_refused(make, tmp_path):
    small(make).save(tmp_path / "checkpoint")
    assert small(make).resume(tmp_path / "checkpoint").time == 0
    with pytest.raises(sde.InputError, match="saved with params"):
        small(make).with_params(c=1).resume(tmp_path / "checkpoint")


@pytest.mark.parametrize(
    ("inputs", "means"),
    [(None, [2, 6]), ({"u": -1}, [-1, -3]), ([1, 0], [2, 4]), (pd.DataFrame({"u": [0, 1]}, index=[0, 2.0]), [0, 1])],
)
def test_a_forecast_leaves_the_filter_where_it_is(make, sensor, inputs, means):
    driven = sde.Model(lambda t, x, u, p: u, lambda t, x, u, p: 0.5, states=1, inputs=["u"])
    online = make(driven, [sensor()], Prior(0))
    online.update(0, inputs=[2])
    ahead = online.forecast([1, 3], inputs)
    assert ahead.mean[:, 0] == pytest.approx(means, abs=make.error)
    assert ahead.cov[:, 0, 0] == pytest.approx(ahead.times / 4, abs=make.error)
    assert online.time == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((-1, [0], [0]), "before"), ((1, {"z": 0}, [0]), "'z'"), ((1, [0]), "torque"), ((1, [np.inf], [0]), "inf")],
)
def test_bad_updates_are_refused(arguments, message):
    with pytest.raises(sde.InputError, match=message):
        filtering.ExtendedKalmanFilter(*PARTS).update(*arguments)


def test_threads_do_not_change_the_result(make_particles):
    one, three = (make_particles(*PARTS, particles=30_001, threads=threads).run(LOG) for threads in (1, 3))
    np.testing.assert_array_equal(one.cov, three.cov)


@pytest.mark.parametrize("twin", [copy.copy, copy.deepcopy, lambda filter: pickle.loads(pickle.dumps(filter))])
def test_a_copy_goes_on_apart_from_its_original(make, twin):
    original, whole = small(make), small(make).run(LOG)
    for time, row in LOG.iloc[:4].iterrows():
        kept = original.update(time, [row.y], [row.torque])
    other, before = twin(original), kept.copy()
    original.update(1.5, [-0.5], [3])
    np.testing.assert_array_equal(kept, before)
    means = [other.update(time, [row.y], [row.torque]) for time, row in LOG.iloc[4:].iterrows()]
    np.testing.assert_array_equal(means, whole.mean[3:])


def test_a_refused_update_changes_nothing(make):
    online, means = small(make), {}
    for time, row in LOG.iterrows():
        means[time] = online.update(time, [row.y], [row.torque])
        for arguments in [
            (time - 0.1, [0]),
            (np.nan, [0]),
            (time + 1, [np.inf]),
            (time + 1, [0, 0]),
            (time + 1, ["a"]),
        ]:
            with pytest.raises(sde.InputError):
                online.update(*arguments)
    np.testing.assert_array_equal(list(means.values()), small(make).run(LOG).mean)


def test_filters_on_several_threads_share_nothing(make):
    def follow(shift):
        online = small(make)
        return [online.update(time, [row.y + shift], [row.torque]) for time, row in LOG.iterrows()]

    shifts = np.linspace(-0.1, 0.1, 6)
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_array_equal(list(pool.map(follow, shifts)), list(map(follow, shifts)))
