"""Linear algebra for covariances that may be singular, on symbols and on numbers."""

import math

import numpy as np

from ..engine.checks import Array
from ..engine.compiler.formula import Symbolic, ca, column

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def cholesky(covariance: Symbolic) -> tuple[Symbolic, Symbolic]:
    """Return the lower factor of a positive definite matrix, and the reciprocals of its diagonal."""
    size = covariance.shape[0]
    factor, reciprocals = ca.SX(size, size), ca.SX.zeros(size)
    for j in range(size):
        rest = covariance[j:, j] - factor[j:, :j] @ factor[j, :j].T if j else covariance[:, 0]
        reciprocals[j] = 1 / ca.sqrt(rest[0])
        factor[j:, j] = rest * reciprocals[j]
    return factor, reciprocals


def solve_lower(factor: Symbolic, reciprocals: Symbolic, right: Symbolic) -> Symbolic:
    """Solve ``factor @ result = right`` by forward substitution."""
    result = ca.SX.zeros(*right.shape)
    for i in range(right.shape[0]):
        result[i, :] = (right[i, :] - factor[i, :i] @ result[:i, :] if i else right[0, :]) * reciprocals[i]
    return result


def solve_upper(factor: Symbolic, reciprocals: Symbolic, right: Symbolic) -> Symbolic:
    """Solve ``factor.T @ result = right``."""
    back = list(range(right.shape[0]))[::-1]
    return solve_lower(factor.T[back, back], reciprocals[back], right[back, :])[back, :]


def masked(covariance: Symbolic, present: Symbolic) -> Symbolic:
    """Replace the rows and columns of absent readings by the identity's."""
    return ca.if_else(present @ present.T, covariance, 0) + ca.diag(1 - present)


def gaussian_log_density(residual: Symbolic, covariance: Symbolic, present: Symbolic) -> Symbolic:
    """Return the log-density of the residuals that are present."""
    factor, reciprocals = cholesky(masked(covariance, present))
    whitened = solve_lower(factor, reciprocals, ca.if_else(present, residual, 0))
    return ca.sum1(ca.log(reciprocals) - LOG_ROOT_TWO_PI * present) - ca.sumsqr(whitened) / 2


def pack(symmetric: Symbolic) -> Symbolic:
    """Return the lower triangle, row by row."""
    return column(*(symmetric[i, j] for i in range(symmetric.shape[0]) for j in range(i + 1)))


def unpack(packed: Symbolic, size: int) -> Symbolic:
    """Undo `pack`."""
    return ca.reshape(packed[packed_places(size).ravel().tolist()], size, size)


def packed_places(size: int) -> Array:
    """Return, for each entry of a symmetric matrix, its place in the packed triangle."""
    row, other = np.indices((size, size))
    return np.maximum(row, other) * (np.maximum(row, other) + 1) // 2 + np.minimum(row, other)


def standard_deviations(covariance: Array) -> Array:
    """Return the roots of the diagonal, stacked or not. Round-off below zero counts as zero."""
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))


def _to_correlation(covariance: Array) -> tuple[Array, Array]:
    """Divide out the standard deviations, so that the states' units cannot decide what is negligible."""
    sd = standard_deviations(covariance)
    sd = np.where(sd > 1e-120, sd, 1)[..., None]
    return covariance / sd / sd.mT, sd


def root(covariance: Array) -> Array:
    """Return the symmetric kind of S with ``S @ S.T == covariance``, diagonal if the covariance is."""
    correlation, sd = _to_correlation(covariance)
    values, vectors = np.linalg.eigh(correlation)
    return sd * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT


def lower_factor(covariance: Array) -> Array:
    """Return Cholesky's factor of a covariance that may be singular."""
    return lower_triangle_of(root(covariance))


def lower_triangle_of(columns: Array) -> Array:
    """Return the lower triangular L with ``L @ L.T == columns @ columns.T``."""
    factor = np.transpose(np.linalg.qr(columns.T, mode="r"))
    return factor * np.where(np.diag(factor) < 0, -1, 1)


def divide(left: Array, covariance: Array) -> Array:
    """Return ``left @ inverse(covariance)``, stacked or not, on the directions that have variance.

    Applying the factors one by one keeps the accuracy that forming the inverse would lose.
    """
    correlation, sd = _to_correlation(covariance)
    values, vectors = np.linalg.eigh(correlation)
    kept = np.abs(values) > 1e-14
    return (left / sd.mT @ vectors) * (kept / np.where(kept, values, 1))[..., None, :] @ vectors.mT / sd.mT


def is_covariance(matrix: Array) -> bool:
    """Tell whether a matrix is symmetric and positive semi-definite, up to round-off."""
    correlation, _ = _to_correlation(matrix)
    symmetric = np.allclose(correlation, correlation.T, rtol=0, atol=1e-6)
    return bool(symmetric and np.diag(matrix).min() >= 0 and np.linalg.eigvalsh(correlation).min() > -1e-8)


def weighted_moments(x: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """Return the mean and covariance of the columns of x."""
    return np.average(x, axis=1, weights=weights), np.atleast_2d(np.cov(x, ddof=0, aweights=weights))
