"""Sensors, priors, filters, smoothers and fitting."""

from .base import Filter
from .bridge import Transition
from .ensemble import EnsembleKalmanFilter
from .estimate import Estimate
from .fitting import Fit, fit
from .gaussian import ExtendedKalmanFilter, UnscentedKalmanFilter
from .guided import GuidedFilter
from .particle import ParticleFilter
from .posterior import Posterior, sample_posterior
from .prior import Prior
from .sensors import Sensor
from .synthetic import simulate_log
from .trials import Trials, monte_carlo

__all__ = [
    "EnsembleKalmanFilter",
    "Estimate",
    "ExtendedKalmanFilter",
    "Filter",
    "Fit",
    "GuidedFilter",
    "ParticleFilter",
    "Posterior",
    "Prior",
    "Sensor",
    "Transition",
    "Trials",
    "UnscentedKalmanFilter",
    "fit",
    "monte_carlo",
    "sample_posterior",
    "simulate_log",
]
