"""Models, Taylor-Ito schemes and simulation."""

from . import legendre
from .errors import AccuracyWarning, InputError, NumericalError
from .method import PathAccuracy
from .model import Model
from .paths import Paths
from .simulation import simulate

__all__ = [
    "AccuracyWarning",
    "InputError",
    "Model",
    "NumericalError",
    "PathAccuracy",
    "Paths",
    "legendre",
    "simulate",
]
