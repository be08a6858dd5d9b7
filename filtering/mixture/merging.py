"""Undo the splits, once the particles cannot tell their mixture from one Gaussian.

Splits that have served their purpose only add sampling error, which builds up in states that change slowly.
"""

import numpy as np

from ...engine.checks import Array
from ..algebra import lower_triangle_of

# Skewness and kurtosis count as zero within this many of their standard errors.
_STANDARD_ERRORS = 3
# Fewer particles that count than this could not see two peaks.
_LEAST_ESS = 50
# A direction is not whitened if its variance is below this share of the states'.
_NO_VARIANCE = 1e-13


def merged(means: Array, factors: Array, weights: Array) -> Array | None:
    """Return the mean and then the factor of the one Gaussian that can stand for a mixture, or None.

    The particles lie along the last axis.
    """
    ess, mean = 1 / (weights @ weights), means @ weights
    offsets, states = means - mean[:, None], len(mean)
    if ess < min(_LEAST_ESS, 0.9 * len(weights)):
        return None
    columns = (np.concatenate([offsets[:, None], factors], axis=1) * np.sqrt(weights)).reshape(states, -1)
    directions = _directions(columns @ columns.T, offsets * weights @ offsets.T)
    centres = directions @ offsets
    variances = np.square(directions @ factors.reshape(states, -1)).reshape(-1, *factors.shape[1:]).sum(axis=1)
    squares = centres**2
    skewness = (centres * (squares + 3 * variances)) @ weights
    kurtosis = (squares * (squares + 6 * variances) + 3 * variances**2) @ weights - 3
    if (np.maximum(skewness**2 / 6, kurtosis**2 / 24) * max(ess, _LEAST_ESS) > _STANDARD_ERRORS**2).any():
        return None
    return np.vstack([mean, lower_triangle_of(columns)])


def _directions(cov: Array, between: Array) -> Array:
    """Return rows of unit variance: the states, and the axes along which the particles lie furthest apart."""
    sds = np.sqrt(cov.diagonal())
    states = np.diag(1 / np.where(sds, sds, 1))[sds > 0]
    variances, axes = np.linalg.eigh(states @ cov @ states.T)
    whitening = (axes[:, variances > _NO_VARIANCE] / np.sqrt(variances[variances > _NO_VARIANCE])).T @ states
    return np.vstack([states, np.linalg.eigh(whitening @ between @ whitening.T)[1].T @ whitening])
