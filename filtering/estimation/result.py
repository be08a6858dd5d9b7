"""The result of `fit`."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...engine.checks import Array
from ...sde import Model
from ..charts import readings_figure
from ..estimate import Estimate

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Fitted parameters.

    Attributes
    ----------
    params, se : dict of str to float
        The values and standard errors. An error is infinite where the data do not determine the
        parameter, and NaN for one that ended on its bound. One experiment's own parameter is named as in "ka[3]".
    cov : ndarray
        Their covariance, from the curvature of the log-likelihood.
    intervals : dict of str to (low, high)
        95% intervals: from the profile likelihood where that was asked for, and otherwise from the curvature.
    log_likelihood : float
    readings : int
        How many readings that counts.
    mc_se : dict of str to float, or None
        Where the likelihood is noisy, as with particles: by how much each value would vary between seeds.
    log_likelihood_se : float or None
        The same for the log-likelihood.
    converged : bool
    model : sde.Model
        The model with these values. A parameter of each experiment has their median.
    estimate : Estimate
        The filter's run with them, on the first experiment.
    models, estimates : dict
        The same for every experiment, by its name.
    warnings : tuple of str
    """

    params: dict[str, float]
    se: dict[str, float]
    cov: Array = field(repr=False)
    log_likelihood: float
    converged: bool
    model: Model = field(repr=False)
    estimate: Estimate = field(repr=False)
    warnings: tuple[str, ...]
    intervals: dict[str, tuple[float, float]] = field(default_factory=dict, repr=False)
    readings: int = field(default=0, repr=False)
    mc_se: dict[str, float] | None = field(default=None, repr=False)
    log_likelihood_se: float | None = field(default=None, repr=False)
    models: dict[str, Model] = field(default_factory=dict, repr=False)
    estimates: dict[str, Estimate] = field(default_factory=dict, repr=False)

    @property
    def aic(self) -> float:
        """Akaike's criterion, ``2 k - 2 log_likelihood`` for k fitted values. On the same readings, less is better."""
        return 2 * len(self.params) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, ``k log(readings) - 2 log_likelihood``, which charges more for each value."""
        return len(self.params) * math.log(self.readings) - 2 * self.log_likelihood

    @property
    def correlation(self) -> Array:
        """The correlations of the parameters, in their order. NaN for one without a finite standard error."""
        return correlations(self.cov)

    def to_pandas(self) -> pandas.DataFrame:
        """Return the value and standard error of each parameter.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        return pandas.DataFrame({"value": self.params, "se": self.se}).rename_axis("parameter")

    def plot(self) -> Figure:
        """Return a figure of the readings beside the fitted model's predictions, and of the innovations' correlation.

        Returns
        -------
        matplotlib.figure.Figure
        """
        series = [
            each for name, run in self.estimates.items() for each in run.by_row.series(run.sensors, run.epoch, name)
        ]
        return readings_figure(series, "Readings and the fitted model's predictions", autocorrelation=True)


def correlations(cov: Array) -> Array:
    """Return the correlations of a covariance, with NaN where a variance is not finite."""
    sd = np.sqrt(np.diag(cov))
    sd = np.where((sd > 0) & (sd < np.inf), sd, np.nan)
    return cov / np.outer(sd, sd)
