"""Exact likelihoods from closed forms, and their highest peaks. Nothing here comes from itokit.

The readings are jointly Gaussian. A `Law` gives their mean and their covariance, or one variance for all, from the
parameters. All parameters are positive, and are searched by their logarithms.
"""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, signal, special

IMPOSSIBLE = -1e30


class Law(NamedTuple):
    moments: Callable
    names: tuple[str, ...]

    def at(self, logs):
        with np.errstate(all="ignore"):
            return self.moments(**dict(zip(self.names, np.exp(logs))))

    def draw(self, logs, random):
        mean, cov = self.at(logs)
        normals = random.standard_normal(len(mean))
        return mean + (np.linalg.cholesky(cov) @ normals if np.ndim(cov) else np.sqrt(cov) * normals)

    def log_likelihood(self, logs, readings):
        value = IMPOSSIBLE
        with contextlib.suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
            mean, cov = self.at(logs)
            if np.ndim(cov):
                factor = linalg.cholesky(cov, lower=True)
                sds = np.diag(factor)
                whitened = linalg.solve_triangular(factor, readings - mean, lower=True)
            else:
                sds = np.full(len(mean), np.sqrt(cov))
                whitened = (readings - mean) / sds
            value = -whitened @ whitened / 2 - np.log(np.sqrt(2 * np.pi) * sds).sum()
        return value if value > IMPOSSIBLE else IMPOSSIBLE

    def expected_information(self, logs):
        mean, cov = self.at(logs)
        slopes = [
            [(after - before) / 2e-6 for after, before in zip(self.at(logs + nudge), self.at(logs - nudge))]
            for nudge in 1e-6 * np.eye(len(logs))
        ]
        means, covs = map(np.array, zip(*slopes))
        if not np.ndim(cov):
            return means @ means.T / cov + len(mean) * np.outer(covs, covs) / (2 * cov**2)
        precision = np.linalg.inv(cov)
        return means @ precision @ means.T + np.einsum("aij,bji->ab", precision @ covs, precision @ covs) / 2

    def observed_information(self, logs, readings):
        sizes = 0.02 / np.sqrt(np.diag(self.expected_information(logs)) + 1)
        nudges = np.diag(sizes)
        total = np.zeros_like(nudges)
        for i, j in zip(*np.triu_indices(len(logs))):
            corners = [
                a * b * self.log_likelihood(logs + a * nudges[i] + b * nudges[j], readings)
                for a in (1, -1)
                for b in (1, -1)
            ]
            total[i, j] = total[j, i] = -sum(corners) / (4 * sizes[i] * sizes[j])
        return total

    def highest(self, truth, readings, random, starts=8):
        """Return the best log-likelihood that SciPy finds from the truth, from near it, and from decades around it."""
        # In these units the truth's standard errors are one.
        axes = np.linalg.cholesky(np.linalg.inv(self.expected_information(truth)))

        def loss(u):
            return -self.log_likelihood(truth + axes @ u, readings)

        near = 2 * random.standard_normal((starts // 2, len(truth)))
        far = np.linalg.solve(axes, 1.5 * random.standard_normal((len(truth), starts // 2))).T
        options = {"maxiter": 60, "ftol": 1e-8}
        ends = [optimize.minimize(loss, u, method="L-BFGS-B", options=options) for u in (0 * truth, *near, *far)]
        best = min(ends, key=lambda end: end.fun).x
        # A simplex also gets to a peak that lies on a kink.
        simplex = best + 0.2 * np.vstack([0 * best, np.eye(len(best))])
        options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": 1e-3}
        return -optimize.minimize(loss, best, method="Nelder-Mead", options=options).fun


def lagged(inputs, gap, tau):
    """Solve tau x' = u - x from zero, for inputs that are held over equal gaps."""
    return signal.lfilter([0, -np.expm1(-gap / tau)], [1, -np.exp(-gap / tau)], inputs)


def rise(times, tau):
    """Solve tau x' = 1 - x from zero at time zero. Before that, x is zero."""
    return -np.expm1(-np.maximum(times, 0) / tau)


def chain(times, *rates):
    """Bateman's solution for the last of a chain of compartments, with one unit in the first at time zero."""
    times = np.maximum(times, 0)
    others = [np.prod(np.delete(rates, index) - rate) for index, rate in enumerate(rates)]
    return np.prod(rates[:-1]) * sum(np.exp(-rate * times) / other for rate, other in zip(rates, others))


def ringing(times, w, zeta):
    """Solve x'' + 2 zeta w x' + w^2 x = 0 from rest at one. That is also the correlation of x under white noise."""
    root = w * np.sqrt(complex(zeta**2 - 1))
    slow, fast = -zeta * w + root, -zeta * w - root
    return ((slow * np.exp(fast * times) - fast * np.exp(slow * times)) / (slow - fast)).real


def driven(times, tau, w, phase):
    """Solve tau x' = sin(w t + phase) - x from zero."""
    steady = (np.exp(1j * (w * times + phase)) / (1 + 1j * w * tau)).imag
    return steady - (np.exp(1j * phase) / (1 + 1j * w * tau)).imag * np.exp(-times / tau)


def michaelis_menten(times, first, most, half):
    """Solve x' = -most x / (half + x)."""
    return half * special.wrightomega(np.log(first / half) + (first - most * times) / half)


def two_regimes(times, tau, level, below, above):
    """Solve tau x' = target - x from zero. The target is `below` up to the level, and `above` beyond it."""
    if level >= below:
        return below * rise(times, tau)
    crossing = -tau * np.log1p(-level / below)
    return np.where(
        times < crossing, below * rise(times, tau), level + max(above - level, 0) * rise(times - crossing, tau)
    )


def stationary(correlations, sd):
    """Return the covariance of evenly spaced readings of a process with this autocovariance."""
    return linalg.toeplitz(correlations) + sd**2 * np.eye(len(correlations))
