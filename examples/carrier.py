"""Carrier phase at -10 dB, where the posterior has peaks a whole cycle apart. All data are simulated."""

import numpy as np
from common import MODELS, options, save
from matplotlib import pyplot

from itokit import files, filtering

arguments = options()
carrier = files.load(MODELS / "carrier.toml")
parts, times = (carrier.model, carrier.sensors, carrier.prior), np.arange(600) / 10
cloud = filtering.ParticleFilter(*parts, particles=500 if arguments.quick else 4000, seed=1)
extended = filtering.ExtendedKalmanFilter(*parts, check=False)  # the truth shows its faults here


def track(log, edges):
    """Return the cloud's circular mean of the phase and its histogram, row by row."""
    cloud.reset()
    means, densities = [], []
    for time, readings in zip(log.index, log[["I", "Q"]].to_numpy()):
        cloud.update(time, readings)
        phases, weights = cloud.particles[:, 0], cloud.weights
        means.append(np.angle(weights @ np.exp(1j * phases)))
        densities.append(np.histogram(phases, edges, weights=weights)[0])
    return np.array(means), np.array(densities)


runs, squares, surprises = 20 if arguments.quick else 50, [], []
for seed in range(runs):
    log = filtering.simulate_log(*parts, times, seed=seed)
    linearised, truth = extended.run(log), log["true_phase"].to_numpy()
    errors = np.array([track(log, 1)[0], linearised.mean[:, 0]]) - truth
    squares.append(np.mean(np.angle(np.exp(1j * errors)) ** 2, axis=1))
    surprises.append(
        np.abs([cloud.mean[0] - truth[-1], errors[1, -1]]) > 3 * np.sqrt([cloud.cov[0, 0], extended.cov[0, 0]])
    )
for name, square, share in zip(("particle", "extended"), np.mean(squares, axis=0), np.mean(surprises, axis=0)):
    print(
        f"{name}: error within a cycle {np.sqrt(square):.3f} rad rms; ends over 3 sd off in {share:.0%} of {runs} runs"
    )

log = files.read_log(MODELS.parents[1] / "data" / "carrier_simulated.csv")
edges = np.linspace(log["true_phase"].min() - 12, log["true_phase"].max() + 12, 200)
figure, axis = pyplot.subplots(figsize=(8, 4), layout="constrained")
axis.pcolormesh(log.index, edges[1:], track(log, edges)[1].T ** 0.4, cmap="Blues", shading="nearest")
axis.plot(log["true_phase"], "k", linewidth=1, label="truth")
axis.plot(log.index, extended.run(log).mean[:, 0], "C1", linewidth=1, label="extended Kalman filter")
axis.set(xlabel="time", ylabel="phase, rad", title="The particle filter's posterior, on a simulated log")
axis.legend(frameon=False)
save(figure, arguments.out)
