"""Tracking a turning aircraft as the radar's interval grows, with one step per interval. All data are simulated."""

import numpy as np
from common import options, save
from matplotlib import pyplot

from itokit import filtering, sde

arguments = options()
aircraft = sde.Model(
    drift=lambda t, x, u, p: [x[2] * np.cos(x[3]), x[2] * np.sin(x[3]), 0, x[4], 0],
    # Buffeting turns the aircraft, less so the faster it flies.
    diffusion=lambda t, x, u, p: [[0, 0, 0], [0, 0, 0], [1, 0, 0], [0, 1.5 / x[2], 0], [0, 0, 0.002]],
    states=["east", "north", "speed", "heading", "turn_rate"],
)
radar = [
    filtering.Sensor("range", lambda t, x, u, p: np.hypot(x[0], x[1]), sd=50),
    filtering.Sensor("bearing", lambda t, x, u, p: np.arctan2(x[1], x[0]), sd=0.005, wrap=2 * np.pi),
]
prior = filtering.Prior([-12_000, 1000, 150, np.pi / 2, np.radians(4)], sd=[100, 100, 5, 0.03, 0.005], start=0)

intervals, runs, particles = ([2, 8], 8, 1000) if arguments.quick else ([1, 2, 4, 6, 8], 60, 10_000)
figure, axis = pyplot.subplots(figsize=(7, 4), layout="constrained")
for name, kind, size in [
    ("unscented", filtering.UnscentedKalmanFilter, {}),
    ("particle", filtering.ParticleFilter, {"particles": particles}),
]:
    for order, style in ((0.5, "--"), (1.5, "-")):
        errors = []
        for interval in intervals:
            filter = kind(aircraft, radar, prior, order=order, step=interval, **size)
            trials = filtering.monte_carlo(filter, np.arange(interval, 97, interval), runs=runs)
            errors.append(np.hypot(*trials.rmse[:2]))
        print(f"{name}, order {order}: position RMSE {np.round(errors).tolist()} m at intervals of {intervals} s")
        axis.plot(intervals, errors, style, marker="o", color="C1" if size else "C0", label=f"{name}, order {order}")
axis.set(xlabel="radar interval, s", ylabel="position RMSE, m", title="A turn of 4 degrees a second, simulated")
axis.legend(frameon=False)
save(figure, arguments.out)
