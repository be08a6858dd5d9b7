"""Sensors, priors, filters, smoothers and fitting."""

from typing import TYPE_CHECKING

from ..engine.importing import deferred

if TYPE_CHECKING or not deferred(__name__):
    from .estimate import Estimate
    from .estimation.maximum_likelihood import fit
    from .estimation.pmmh import Posterior, sample_posterior
    from .estimation.result import Fit
    from .estimation.validation import Validation, validate
    from .experiments.monte_carlo import Trials, monte_carlo
    from .experiments.simulated_logs import simulate_log
    from .filter import Filter
    from .kalman.filters import ExtendedKalmanFilter, UnscentedKalmanFilter
    from .mixture.filter import MixtureFilter
    from .particle.bootstrap import ParticleFilter
    from .particle.ensemble_kalman import EnsembleKalmanFilter
    from .particle.guided import GuidedFilter
    from .prior import Prior
    from .sensors import Sensor
    from .transition import Transition

__all__ = [
    "EnsembleKalmanFilter",
    "Estimate",
    "ExtendedKalmanFilter",
    "Filter",
    "Fit",
    "GuidedFilter",
    "MixtureFilter",
    "ParticleFilter",
    "Posterior",
    "Prior",
    "Sensor",
    "Transition",
    "Trials",
    "UnscentedKalmanFilter",
    "Validation",
    "fit",
    "monte_carlo",
    "sample_posterior",
    "simulate_log",
    "validate",
]
