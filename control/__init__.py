"""Costs, controllers and their evaluation in closed loop."""

from .closed_loop.evaluation import Evaluation, evaluate
from .controller import Controller
from .cost import Cost
from .dynamic_programming.dp import dp
from .laws import Law
from .path_integral.mppi import mppi
from .policy_search.gradient import gradient
from .riccati import lqr
from .saved import load

__all__ = ["Controller", "Cost", "Evaluation", "Law", "dp", "evaluate", "gradient", "load", "lqr", "mppi"]
