"""Fit the Silverbox on its multisines, choose a model by BIC, and score a free simulation of its test record.

The data are measured, by Wigren and Schoukens. Give the path of their CSV file, with the columns V1 and V2.
"""

from common import MODELS, options, save

from itokit import files, filtering

arguments = options("csv")
log = files.read_log(arguments.csv, period=1 / 610.35)
training = log.loc[67.2 : 70 if arguments.quick else 173.2]
test = log.loc[0.17 : 20 if arguments.quick else 66.4]

scores = {}
for name in ("silverbox", "silverbox_damped"):
    study = files.load(MODELS / f"{name}.toml")
    filter = filtering.ExtendedKalmanFilter(study.model, study.sensors, study.prior)
    fit = filtering.fit(filter, training, study.free, starts=1 if arguments.quick else 4, progress=True)
    scores[fit.bic] = score = filtering.validate(filter.with_params(**fit.params), test)
    print(
        f"{name}: BIC {fit.bic:.0f}, training sd {1e3 * fit.params['volt_sd']:.3f} mV, "
        f"test RMSE {1e3 * score.rmse['V2']:.3f} mV"
    )
save(scores[min(scores)].plot(), arguments.out)
