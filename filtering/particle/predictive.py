"""What a cloud predicts of a row's readings: their moments, and the quantile at which each reading lies.

The score of a reading is the standard normal number with the same quantile. On a right model an exact filter's scores
are independent standard normals, whatever the shape of its predictions.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Self

import numpy as np

from ...engine.compiler import Layout, Record, Value, entry
from ...engine.compiler.formula import Symbolic, ca, column
from ...engine.floats import LARGE, SMALL, TINY
from ..algebra import pack, packed_places
from ..sensors import SensorBank

# The normal distribution function is within 0.0002 of the logistic function of a z + b z**3. That vectorises, and has
# a plain inverse.
_A, _B = 1.5976, 0.070566
# A quantile this many sd out is too near to 1 to have digits left.
_EXACT_UP_TO = 6


class Residuals(NamedTuple):
    """Each reading less its mean prediction, the sd of that prediction, and the reading's score."""

    means: Value
    spreads: Value
    scores: Value

    @property
    def innovations(self) -> Value:
        """The residuals in standard deviations."""
        return self.means / self.spreads


class Prediction(Record):
    """Totals over the particles before they are weighed by a row's readings."""

    failed: Value = entry()
    weight: Value = entry()
    residuals: Value = entry("sensors")
    squares: Value = entry("sensors")  # of the residuals, with the variances of the errors
    below: Value = entry("sensors")  # the chance of a lower reading
    products: Value = entry("pairs")  # as the squares, but the whole lower triangle, if gates need it

    @classmethod
    def layout_for(cls, bank: SensorBank) -> Layout[Self]:
        """Return the layout for these sensors."""
        count = len(bank.names)
        return cls.layout({"sensors": count, "pairs": count * (count + 1) // 2 * bank.cross_checked})

    @classmethod
    def of(
        cls, sound: Symbolic, log_weight: Symbolic, residuals: Symbolic, variances: Symbolic, cov: Symbolic | None
    ) -> Prediction:
        """Return the share of one particle, whose own prediction is Gaussian. Only gates need its whole `cov`."""
        weight = ca.exp(log_weight)
        z = ca.fmin(ca.fmax(residuals * (1 / ca.sqrt(variances + SMALL)), -_EXACT_UP_TO - 1), _EXACT_UP_TO + 1)
        products = column() if cov is None else pack(residuals @ residuals.T + cov)
        parts = 1, residuals, residuals**2 + variances, 1 / (1 + ca.exp(-z * (_A + _B * z**2))), products
        return cls(1 - sound, *(ca.if_else(sound, weight * part, 0) for part in parts))

    def summary(self, library: Any, bank: SensorBank, particles: Value | None, round_off: Value) -> Residuals:
        """Return what the totals say of each reading. The `library` is CasADi or NumPy.

        The cloud cannot resolve quantiles beyond one over its particles. There a reading counts as no further out than
        its innovation says. So does that of a sensor whose errors are not Gaussian, everywhere. Without a number of
        `particles`, the prediction is one Gaussian.
        """
        mean = self.residuals / self.weight
        square = self.squares / self.weight
        sd = library.sqrt(library.fmax(square - mean**2, round_off * square + TINY))
        if particles is None:
            return Residuals(mean, sd, mean / sd)
        below = self.below / self.weight
        score = _from_log_odds(library, library.log(library.fmax(below, SMALL) / library.fmax(1 - below, SMALL)))
        score = score * (1 + LARGE * (library.fabs(score) > _EXACT_UP_TO))
        most = library.fmax(library.fabs(mean / sd), _from_log_odds(library, library.log(particles)))
        score = library.fmin(library.fmax(score, -most), most)
        if others := bank.others:
            score[others] = (mean / sd)[others]
        return Residuals(mean, sd, score)

    def covariance(self, means: Value) -> Value:
        """Return the covariance of the readings' prediction, row by row. It needs the `products`."""
        first, second = (places.ravel().tolist() for places in np.indices((means.shape[0],) * 2))
        products = self.products[packed_places(means.shape[0]).ravel().tolist()]
        return products / self.weight - means[first] * means[second]


def _from_log_odds(library: Any, odds: Value) -> Value:
    """Solve a z + b z**3 = odds."""
    scale = 2 * (_A / (3 * _B)) ** 0.5
    return scale * library.sinh(library.asinh(3 * odds / (_A * scale)) / 3)
