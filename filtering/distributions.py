"""The readings that are not Gaussian: Student's t, and counts."""

from __future__ import annotations

import math
from typing import Literal

import numpy as np

from ..engine.caching import built_once
from ..engine.checks import Array
from ..engine.compiler.formula import Formula, Symbolic, ca, symbols
from ..engine.compiler.special import gammaln

Distribution = Literal["gaussian", "poisson", "negative_binomial"]
DISTRIBUTIONS: tuple[Distribution, ...] = ("gaussian", "poisson", "negative_binomial")


def student_log_density(residual: Symbolic, scale: Symbolic, dof: float) -> Symbolic:
    """Return the log-density of an error."""
    constant = math.lgamma((dof + 1) / 2) - math.lgamma(dof / 2) - math.log(dof * math.pi) / 2
    return constant - ca.log(ca.fabs(scale)) - (dof + 1) / 2 * ca.log(1 + (residual / scale) ** 2 / dof)


@built_once
def count_formulas(value: Formula, dispersion: Formula | None) -> tuple[Formula, Formula]:
    """Return the sd and the log-density of a count: Poisson's, or the negative binomial with a dispersion k.

    The variance is mean + mean**2 / k. A mean below zero counts as zero.
    """
    y, *point = symbols(1, *value.sizes)
    mean = ca.fmax(value.symbolic(*point), 0)
    density = ca.if_else(y > 0, y * ca.log(mean), 0) - gammaln(y + 1)
    if dispersion is None:
        return Formula.of(point, ca.sqrt(mean)), Formula.of([y, *point], density - mean)
    k = dispersion.symbolic(*point)
    density += gammaln(y + k) - gammaln(k) - y * ca.log(k + mean) - k * ca.log1p(mean / k)
    return Formula.of(point, ca.sqrt(mean + mean**2 / k)), Formula.of([y, *point], density)


def drawn_counts(mean: Array, dispersion: Array | None, normals: Array) -> Array:
    """Turn standard normals into counts."""
    from scipy import special, stats

    mean, shares = np.maximum(mean, 0), special.ndtr(normals)
    if dispersion is None:
        return np.asarray(stats.poisson.ppf(shares, mean))
    return np.asarray(stats.nbinom.ppf(shares, dispersion, dispersion / (dispersion + mean)))
