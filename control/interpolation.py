"""Signals that are straight between a few knots in time."""

import numpy as np

from ..engine.checks import Array


def hat_functions(periods: int, knots: Array) -> Array:
    """Return the (period, knot) matrix that joins values at the knots by straight lines."""
    return np.column_stack([np.interp(np.arange(periods), knots, row) for row in np.eye(len(knots))])
