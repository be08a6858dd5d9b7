"""Fit the EMPS positioning drive, and score a free simulation of its record with pulses.

The data are measured, from the nonlinear benchmark collection. Give the paths of its two MAT files.
"""

from common import MODELS, options, save

from itokit import files, filtering

PUBLISHED = {"M": 95.109, "Fv": 203.50, "Fc": 20.394, "offset": -3.165}

arguments = options("training", "test")
drive, training = files.load(MODELS / "emps.toml"), files.read_log(arguments.training)
filter = filtering.ExtendedKalmanFilter(
    drive.model, drive.sensors, drive.prior, tolerance=0.01 if arguments.quick else 1e-4
)
fit = filtering.fit(filter, training.loc[: 6.2 if arguments.quick else None], drive.free, progress=True)
print(fit.to_pandas(), f"mass {fit.params['M']:.1f} kg", sep="\n")

test = files.read_log(arguments.test)
score = filtering.validate(filter.with_params(**fit.params), test)
published = filtering.validate(filter.with_params(**fit.params | PUBLISHED), test)
print(f"free-simulation RMSE {1e3 * score.rmse['qm']:.2f} mm")
print(f"with the published values {1e3 * published.rmse['qm']:.2f} mm")
save(score.plot(), arguments.out)
