"""The files in format_2 were written by release a4a8d40, and must never be written again.

Each checkpoint was saved after the first `SAVED` rows of a simulated log. `continued.json` holds the means and the
log-likelihood that the same release then found for the other rows.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from itokit import sde
from itokit.filtering import Prior, Sensor

FOLDER = Path(__file__).with_name("format_2")
SAVED = 6


def parts():
    """A checkpoint of this setup has every entry: a spline, stale repeats, an integral, an angle and a bound."""
    model = sde.Model(
        lambda t, x, u, p: [x[1], -p["k"] * np.sin(x[0]) - 0.3 * x[1] + u[0], 0.5 - x[2]],
        lambda t, x, u, p: np.diag([0.05, 0.3, 0.2]),
        states=["angle", "rate", "level"],
        inputs=["torque"],
        params={"k": 1.5},
        bounds={"level": (0, None)},
        wrap={"angle": 2 * np.pi},
        hold="cubic",
    )
    sensors = [
        Sensor("encoder", lambda t, x, u, p: x[0], 0.2, repeats="skip", gate=8),
        Sensor("meter", lambda t, x, u, p: x[2], 0.2, integrated=True),
    ]
    return model, sensors, Prior([1, 0, 0.5], sd=0.2)


def simulated_log():
    times = np.arange(12) / 4
    encoder = [1.05, 0.9, 0.9, 0.7, 0.45, 0.3, 0.3, -0.05, -0.1, np.nan, -0.3, -0.2]
    meter = [0, np.nan, 0.3, np.nan, 0.2, np.nan, 0.25, np.nan, 0.3, np.nan, 0.2, np.nan]
    return pd.DataFrame({"torque": 0.4 * np.sin(times), "encoder": encoder, "meter": meter}, times)


def small(make):
    return make(*parts(), **({} if make.exact else {"particles": 300}))


def test_a_checkpoint_goes_on_as_it_did_in_its_release(make):
    then = json.loads((FOLDER / "continued.json").read_text())[make.method]
    resumed = small(make).resume(FOLDER / f"{make.method}.filter")
    assert resumed.time == 1.25
    assert resumed.mean.tolist() == then["saved mean"]
    estimate = resumed.run(simulated_log().iloc[SAVED:], restart=False)
    # The Gaussians' steps keep a tolerance, and a cloud of points must draw the very same numbers.
    allowed = {"ekf": 1e-5, "ukf": 1e-5, "mixture": 1e-3}.get(make.method, 1e-9)
    assert estimate.mean == pytest.approx(np.array(then["means"]), abs=allowed)
    assert resumed.log_likelihood == pytest.approx(then["log_likelihood"], abs=10 * allowed)


def test_a_checkpoint_from_before_the_first_row_opens(make):
    resumed = small(make).resume(FOLDER / f"{make.method}_at_prior.filter")
    assert resumed.time is None
    assert resumed.run(simulated_log(), restart=False).mean == pytest.approx(small(make).run(simulated_log()).mean)
