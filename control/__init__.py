"""Costs, controllers and their evaluation in closed loop."""

from typing import TYPE_CHECKING

from ..engine.importing import deferred

if TYPE_CHECKING or not deferred(__name__):
    from .closed_loop.evaluation import Evaluation, evaluate
    from .controller import Controller
    from .cost import Cost
    from .dynamic_programming.dp import dp
    from .equilibrium import OperatingPoint, trim
    from .laws import Law
    from .linear_quadratic.lqr import lqr
    from .path_integral.mppi import mppi
    from .policy_search.gradient import gradient
    from .predictive.mpc import mpc
    from .saved import load
    from .selection import design
    from .trajectory.ilqg import ilqg

__all__ = [
    "Controller",
    "Cost",
    "Evaluation",
    "Law",
    "OperatingPoint",
    "design",
    "dp",
    "evaluate",
    "gradient",
    "ilqg",
    "load",
    "lqr",
    "mpc",
    "mppi",
    "trim",
]
