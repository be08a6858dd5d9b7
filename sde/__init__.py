"""Models, Taylor-Ito schemes and simulation."""

from typing import TYPE_CHECKING

from ..engine.importing import deferred

if TYPE_CHECKING or not deferred(__name__):
    from ..engine.errors import AccuracyWarning, InputError, NumericalError
    from . import legendre
    from .integrals.iterated import IteratedIntegrals
    from .integrals.wiener import WienerPath
    from .model import Model
    from .schemes.method import PathAccuracy
    from .simulation.convergence import Convergence, convergence
    from .simulation.paths import Paths
    from .simulation.planning import Plan, plan
    from .simulation.simulate import simulate
    from .simulation.summarize import Summary, summarize

__all__ = [
    "AccuracyWarning",
    "Convergence",
    "InputError",
    "IteratedIntegrals",
    "Model",
    "NumericalError",
    "PathAccuracy",
    "Paths",
    "Plan",
    "Summary",
    "WienerPath",
    "convergence",
    "legendre",
    "plan",
    "simulate",
    "summarize",
]
