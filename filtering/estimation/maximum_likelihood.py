"""Maximum likelihood, with an honest verdict on the result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from ...engine import checks
from ...engine.checks import Array
from ...engine.errors import InputError, NumericalError, listing, warn
from ...engine.floats import TINY
from ...engine.progress import progress_bar
from ...sde import Model
from ..estimate import Estimate
from ..kalman.filters import GaussianFilter
from ..kalman.recursion import KalmanRecursion
from ..rows import LogRows, log_arrays
from .likelihood import Likelihood
from .parameters import Coordinates, Free

if TYPE_CHECKING:
    from matplotlib.figure import Figure


if TYPE_CHECKING:
    import pandas

# Converged means that a Newton step promises less than this gain in log-likelihood.
_GAIN = 1e-3
_GATING_ROUNDS = 4
# A parameter is on its bound if it is within this many standard errors of it, and still pressing.
_PINNED = 0.01
# Other starts lie about a factor of two from the guess.
_START_SD = 0.7
# Above this correlation, two parameters are reported as hard to tell apart.
_TIED = 0.999


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Fitted parameters.

    Attributes
    ----------
    params, se : dict of str to float
        The values and standard errors. An error is infinite where the data do not determine the
        parameter, and NaN for one that ended on its bound.
    cov : ndarray
        Their covariance, from the curvature of the log-likelihood.
    log_likelihood : float
    converged : bool
    model : sde.Model
        The model with these values.
    estimate : Estimate
        The filter's run with them.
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

    def to_pandas(self) -> pandas.DataFrame:
        """Return the value and standard error of each parameter.

        Returns
        -------
        pandas.DataFrame
        """
        import pandas

        return pandas.DataFrame({"value": self.params, "se": self.se}).rename_axis("parameter")

    def plot(self) -> Figure:
        """Return the figure of the fitted model's estimate and innovations.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return self.estimate.plot()


def fit(
    filter: GaussianFilter,
    log: pandas.DataFrame,
    free: Free,
    *,
    starts: int = 4,
    iterations: int = 200,
    progress: bool = False,
) -> Fit:
    """Find the parameters that make the log most likely.

    Gates are open during the search. Readings that they reject at the optimum are then left out, and the
    search goes on, so that no model can win by rejecting the data.

    Parameters
    ----------
    filter : ExtendedKalmanFilter or UnscentedKalmanFilter
        Its model's parameter values are the first guess.
    log : DataFrame
    free : sequence of str, or mapping of str to (min, max)
        The parameters to fit. Bound at zero those that are positive, as that also sets their scale.
    starts : int
        Searches to run: one from the guess, and the others from fixed points around it. The best wins.
    iterations : int
        The most steps of one search.
    progress : bool

    Returns
    -------
    Fit
    """
    recursion = getattr(filter, "recursion", None)
    if not isinstance(recursion, KalmanRecursion):
        raise InputError("fit needs an extended or unscented Kalman filter. With particles, use sample_posterior.")
    coordinates = Coordinates.of(filter.model, free)
    iterations = checks.count("iterations", iterations, least=0)
    rows = LogRows.after(filter.model, recursion.prior.time, None, *log_arrays(filter.model, recursion.sensors, log))
    if np.isnan(rows.readings).all():
        raise InputError("The log has no readings to fit. Check the sensors' columns and the range of times.")
    likelihood, found = Likelihood(recursion, rows, coordinates), []
    offsets = np.random.default_rng(0).normal(0, _START_SD, (checks.count("starts", starts), len(coordinates.names)))
    with progress_bar(progress, len(offsets), "Fitting") as tick:
        for offset in [0, *offsets[1:]]:
            found.append(
                _climb(likelihood, coordinates.start + offset, iterations, lambda z: likelihood(z).information)
            )
            tick(1)
    # Rounding keeps the user's own start when another merely ties with it.
    values = np.array([likelihood(z).value for z in found])
    z = found[int(np.argmax(values >= values.max() - _GAIN))] if iterations else coordinates.start
    if likelihood(z).value == -np.inf:
        filter.with_params().run(log)
        raise NumericalError("The likelihood has no finite gradient near the first guess. Try other values.")

    rejected = np.zeros(rows.readings.shape, dtype=bool)
    gating = 0
    while True:
        gating += 1
        z = _climb(likelihood, z, min(iterations, 30), likelihood.curvature)
        fitted = recursion.varied(coordinates.named(z))
        taken = fitted.take(fitted.first_memory(), rows.times, rows.inputs, rows.readings)
        if (taken.track.rejected == rejected).all() or gating == _GATING_ROUNDS:
            return _verdict(fitted.model, fitted.estimate(taken), likelihood, z)
        rejected = taken.track.rejected
        likelihood = Likelihood(
            recursion, rows._replace(readings=np.where(rejected, np.nan, rows.readings)), coordinates
        )


def _climb(likelihood: Likelihood, z: Array, iterations: int, curvature: Callable[[Array], Array]) -> Array:
    """Maximise in a trust region, which keeps a poor guess from leaping to where the likelihood is flat."""
    radius, values = 0.5, []
    for _ in range(iterations):
        value, gradient, _ = likelihood(z)
        step = _step_within(radius, gradient, matrix := curvature(z))
        promised = gradient @ step - step @ matrix @ step / 2
        values.append(value)
        if promised < 1e-11 or (len(values) > 15 and value - values[-15] < _GAIN / 100):
            break
        share = (likelihood(z + step).value - value) / promised
        # The usual rule: shrink if the step gave under a quarter of its promise, and grow above three quarters.
        if share < 1 / 4:
            radius = float(np.linalg.norm(step)) / 4
        elif share > 3 / 4:
            radius = min(2 * radius, 2)
        z = z + step if share > 0 else z
    return z


def _step_within(radius: float, gradient: Array, curvature: Array) -> Array:
    """Return the least damped Newton step that stays in the region.

    Each system is equilibrated: SciPy's solver stalls when one parameter is known 1e9 times better than another.
    """
    step, damping = 0 * gradient, 2 * (np.linalg.norm(gradient) / radius + np.abs(curvature).sum()) + 1e-8
    while (damping := damping / 2) > 1e-9:
        damped = curvature + damping * np.eye(len(gradient))
        scale = 1 / np.sqrt(np.abs(np.diag(damped)) + TINY)
        strengths, directions = np.linalg.eigh(damped * np.outer(scale, scale))
        if strengths[0] < 1e-14:
            break
        if np.linalg.norm(trial := scale * (directions @ (scale * gradient @ directions / strengths))) > radius:
            break
        step = trial
    return step


def _verdict(model: Model, estimate: Estimate, likelihood: Likelihood, z: Array) -> Fit:
    coordinates, (_, gradient, information) = likelihood.coordinates, likelihood(z)
    names, (values, slopes) = np.array(coordinates.names), coordinates.values(z)
    sd = 1 / np.sqrt(np.diag(information) + TINY)
    room = np.where(gradient < 0, values - coordinates.lower, coordinates.upper - values)
    pinned = (np.diag(information) > 0) & (room < _PINNED * sd * slopes) & (np.abs(gradient) * sd > _PINNED)

    # In units of each parameter's own precision, a flat direction of the information is a trade-off.
    inner = np.ix_(~pinned, ~pinned)
    units = np.outer(sd, sd)[inner]
    strengths, directions = np.linalg.eigh(information[inner] * units)
    seen = directions[:, strengths > 1e-9]
    vague = np.zeros(len(z), dtype=bool)
    vague[~pinned] = np.sum(seen**2, axis=1) < 1 - 1e-4
    observed = seen.T @ (likelihood.curvature(z)[inner] * units) @ seen
    peaked = bool((np.linalg.eigvalsh(observed) > 0).all())
    inverse = np.linalg.inv(observed) if peaked else np.diag(1 / strengths[strengths > 1e-9])
    cov = np.full(information.shape, np.nan)
    cov[inner] = seen @ inverse @ seen.T * units
    gain = float(gradient[~pinned] @ cov[inner] @ gradient[~pinned] / 2)
    cov *= np.outer(slopes, slopes)
    cov[vague, vague] = np.inf

    converged, warnings = peaked and gain < _GAIN, []
    if not converged:
        reason = f"the log-likelihood can still rise by about {gain:.2g}" if peaked else "it stopped at no peak"
        warnings.append(
            f"The fit has not converged: {reason}. "
            "Go on from the fitted values, give better guesses, or free fewer parameters."
        )
    if pinned.any():
        warnings.append(
            f"{listing(names[pinned])} ended on a bound, and has no standard error. Fix it there, or move the bound."
        )
    warnings += _trade_offs(names, cov, vague)
    return Fit(
        params=coordinates.named(z),
        se=dict(zip(coordinates.names, np.sqrt(np.diag(cov)).tolist())),
        cov=cov,
        log_likelihood=estimate.log_likelihood,
        converged=converged,
        model=model,
        estimate=estimate,
        warnings=warn([*warnings, *estimate.warnings]),
    )


def _trade_offs(names: Array, cov: Array, vague: Array) -> list[str]:
    with np.errstate(all="ignore"):
        sd = np.sqrt(np.diag(cov))
        tied = (np.abs(cov / np.outer(sd, sd)) > _TIED).sum(axis=1) > 1
    remedy = "Fix one, or log an experiment that excites the system more."
    warnings = []
    if vague.any():
        warnings.append(f"The data cannot determine {listing(names[vague])}: other values fit equally well. {remedy}")
    if tied.any():
        warnings.append(f"The data can barely tell {listing(names[tied])} apart (correlation above {_TIED}). {remedy}")
    return warnings
