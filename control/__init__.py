"""Costs, controllers and their evaluation in closed loop."""

from .controller import Controller
from .cost import Cost
from .dynamic_programming import dp
from .evaluation import Evaluation, evaluate
from .laws import Law
from .path_integral import mppi
from .policy_search import gradient
from .riccati import lqr
from .saved import load

__all__ = ["Controller", "Cost", "Evaluation", "Law", "dp", "evaluate", "gradient", "load", "lqr", "mppi"]
