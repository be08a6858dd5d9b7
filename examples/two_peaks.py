"""Planning from the particle cloud against planning from its mean, on simulated runs.

A boat knows its distance from the middle of a channel, but not its side. There are rocks at that
distance on both sides. The mean of the belief lies in open water, so a planner that trusts it stays put.
"""

import numpy as np
from common import options, save
from matplotlib import pyplot

from itokit import control, filtering, sde

arguments = options()
boat = sde.Model(
    lambda t, x, u, p: u, lambda t, x, u, p: 0.05, states=["offset"], inputs=["rudder"], bounds={"rudder": (-1, 1)}
)
sonar = filtering.Sensor("sonar", lambda t, x, u, p: abs(x[0]), sd=0.4)
prior = filtering.Prior.from_samples([-1, 1])
cost = control.Cost(lambda t, x, u, p: 10 * np.exp(-(((abs(x[0]) - 1) / 0.25) ** 2)) + u[0] ** 2, horizon=2)

filter = filtering.ParticleFilter(boat, [sonar], prior, particles=200)
cloud, mean = (
    control.evaluate(
        boat,
        cost,
        prior,
        control.mppi(boat, cost, prior, period=0.1, belief=belief),
        feedback=filter,
        paths=20 if arguments.quick else 400,
    )
    for belief in ("cloud", "mean")
)
saving, error = mean.minus(cloud)
print(f"cost from the cloud {cloud.cost:.2f}, from the mean {mean.cost:.2f}; saving {saving:.2f} +- {error:.2f}")

figure, axes = pyplot.subplots(1, 2, figsize=(8, 3.4), sharey=True, layout="constrained")
for axis, result, source in zip(axes, (mean, cloud), ("mean", "cloud")):
    for side in (-1, 1):
        axis.axhspan(side - 0.25, side + 0.25, color="C3", alpha=0.15, linewidth=0)
    axis.plot(result.times, result.states[:40, :, 0].T, color="C0", linewidth=0.6)
    axis.set(xlabel="time", title=f"From the {source}: cost {result.cost:.1f}")
axes[0].set_ylabel("simulated offset (rocks in red)")
save(figure, arguments.out)
