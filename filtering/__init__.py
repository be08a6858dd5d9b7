"""Sensors, priors, filters, smoothers and fitting."""

from .estimate import Estimate
from .particle import ParticleFilter
from .prior import Prior
from .sensors import Sensor

__all__ = ["Estimate", "ParticleFilter", "Prior", "Sensor"]
