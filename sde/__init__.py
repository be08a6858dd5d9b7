"""Models, Taylor-Ito schemes and simulation."""

from . import legendre
from .errors import AccuracyWarning, InputError, NumericalError
from .integrals import IteratedIntegrals
from .method import PathAccuracy
from .model import Model
from .paths import Paths
from .planning import Plan, plan
from .simulation import simulate
from .study import Convergence, convergence
from .summary import Summary, summarize
from .wiener import WienerPath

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
