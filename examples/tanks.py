"""Fit the cascaded tanks on one record, and score a free simulation of the other.

The data are measured, by Schoukens, Mattsson, Wigren and Noel. Give the path of their CSV file.
The model has no process noise, so the fit minimises the error of a free simulation too.
"""

import numpy as np
from common import MODELS, options, save
from matplotlib import pyplot

from itokit import files, filtering, sde

arguments = options("csv")
tanks, records = files.load(MODELS / "tanks.toml"), files.read_log(arguments.csv, period=4)
logs = {name: records[[f"u{name}", f"y{name}"]].set_axis(["u", "y"], axis=1) for name in ("Est", "Val")}

filter = filtering.ExtendedKalmanFilter(tanks.model, tanks.sensors, tanks.prior, step=0.5)
fit = filtering.fit(filter, logs["Est"], tanks.free, starts=1 if arguments.quick else 8, progress=True)
print(fit.to_pandas())

figure, axes = pyplot.subplots(2, figsize=(8, 4.5), sharex=True, layout="constrained")
for axis, (name, log) in zip(axes, logs.items()):
    # Both records start from the levels that were fitted on the first.
    levels = sde.simulate(fit.model, tanks.prior, log.index, inputs=log, step=0.1).states[0]
    predicted = levels[:, 1] + fit.params["offset"]
    print(f"{name}: free-simulation RMSE {np.sqrt(np.mean((predicted - log['y']) ** 2)):.3f}")
    axis.plot(log["y"], "k", linewidth=0.8, label="measured")
    axis.plot(log.index, predicted, linewidth=1.2, label="free simulation")
    axis.set(ylabel="level, V", title="Fitted on this record" if name == "Est" else "Scored on this record")
axes[1].set_xlabel("time, s")
axes[0].legend(frameon=False, ncols=2)
save(figure, arguments.out)
