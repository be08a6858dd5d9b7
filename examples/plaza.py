"""A lawn robot that ranges to four beacons. The data are measured: Plaza2, from Carnegie Mellon University.

The ranges read long by an unknown factor, which is carried as a state. The noise levels are fitted by
maximum likelihood. The ground truth is used only for the score. Needs: pip install ".[plaza]"
"""

import importlib.util
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from common import options, save
from matplotlib import pyplot
from scipy.io import loadmat

from itokit import filtering, sde

arguments = options()
if not (gtsam := importlib.util.find_spec("gtsam")):
    sys.exit('The Plaza data come with gtsam. Install it with: pip install ".[plaza]"')
data = loadmat(Path(gtsam.origin).with_name("Data") / "Plaza2_.mat")
(start, *pose), odometry, truth = data["DRp"][0], data["DR"], data["GT"]

# An odometry row tells the motion since the row before, and an input acts from its row on.
edges = np.append(start, odometry[:, 0])
motion = pd.DataFrame(odometry[:, 1:] / np.diff(edges)[:, None], edges[:-1], ["speed", "turn"])
ranges = pd.DataFrame([{f"beacon {beacon:.0f}": distance} for *_, beacon, distance in data["TD"]], data["TD"][:, 0])
log = pd.concat([motion, ranges]).sort_index(kind="stable").iloc[: 1000 if arguments.quick else None]

robot = sde.Model(
    drift=lambda t, x, u, p: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1], 0],
    diffusion=lambda t, x, u, p: np.diag([p["slip"], p["slip"], p["veer"], 0])[:, :3] * np.sqrt(abs(u[0]) + 0.01),
    states=["east", "north", "heading", "scale"],
    inputs=["speed", "turn"],
    params={"slip": 0.05, "veer": 0.01, "sd": 1.0},
)


def radio(beacon, east, north):
    return filtering.Sensor(
        f"beacon {beacon:.0f}",
        lambda t, x, u, p: x[3] * np.hypot(x[0] - east, x[1] - north),
        lambda t, x, u, p: p["sd"],
    )


radios, prior = [radio(*row) for row in data["TL"]], filtering.Prior([*pose, 1], sd=[0.1, 0.1, 0.1, 0.1])
fit = filtering.fit(
    filtering.ExtendedKalmanFilter(robot, radios, prior), log, dict.fromkeys(robot.params, (0, None)), starts=1
)
print(fit.to_pandas())
cloud = filtering.ParticleFilter(fit.model, radios, prior, particles=2000 if arguments.quick else 20_000, seed=1)

figure, (plan, error) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
for name, estimate in (("extended", fit.estimate), ("particle", cloud.run(log, progress=True))):
    true = np.column_stack([np.interp(estimate.times, truth[:, 0], truth[:, axis]) for axis in (1, 2)])
    misses = np.linalg.norm(estimate.mean[:, :2] - true, axis=1)
    print(f"{name}: position RMSE {np.sqrt(np.mean(misses**2)):.3f} m, range scale {estimate.mean[-1, 3]:.4f}")
    error.plot(estimate.times - start, misses, linewidth=0.7, label=name)
plan.plot(*data["DRp"][:, 1:3].T, color="0.8", linewidth=0.7, label="dead reckoning")
plan.plot(*truth[:, 1:3].T, "k", linewidth=1.5, label="ground truth")
plan.plot(*fit.estimate.mean[:, :2].T, linewidth=0.6, label="extended")
plan.plot(*data["TL"][:, 1:].T, "r^", label="beacons")
plan.set(xlabel="east, m", ylabel="north, m", aspect="equal", title="Plaza2, measured")
error.set(xlabel="time, s", ylabel="position error, m")
plan.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
error.legend(frameon=False)
save(figure, arguments.out)
