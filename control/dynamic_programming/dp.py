"""Design by dynamic programming, and check the result where its grid is in doubt."""

from __future__ import annotations

from collections.abc import Mapping

from ...engine.checks import Vector
from ...filtering import Filter
from ...sde import Model
from ...sde.schemes.method import Accuracy, SchemeName
from ...sde.simulation.ensemble import InitialState
from ...sde.timeline import Inputs
from ..closed_loop.baselines import TrialCosts
from ..cost import Cost
from ..draft import Draft
from ..options import DESIGN_TOLERANCE, ControlOptions
from ..portfolio import Portfolio
from ..problem import Problem
from .gridding import on_a_grid
from .tabulated import Tabulated


def dp(
    model: Model,
    cost: Cost,
    prior: InitialState,
    *,
    period: float,
    inputs: Inputs | None = None,
    about: tuple[Vector, Vector] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    points: int | None = None,
    feedback: Filter | None = None,
    scheme: SchemeName = "auto",
    order: float = 1.5,
    step: float | None = None,
    accuracy: Accuracy = "law",
    tolerance: float = DESIGN_TOLERANCE,
    seed: int = 0,
    threads: int | None = None,
    progress: bool = False,
) -> Tabulated:
    """Find the globally optimal feedback for one to three states and inputs, up to the grid's resolution.

    Breaking a constraint gets a penalty, which is raised until the risk on fresh paths is accepted.

    Parameters
    ----------
    model, cost, prior, period, inputs, about
        As for `lqr`.
    ranges : mapping of str to (min, max), optional
        The grid's extent for a state, or the search's for an input. By default trial runs set them,
        and they are widened if the designed loop leaves them.
    points : int, optional
        Grid points for each state: by default 301, 71 or 25 for one, two or three states.
    feedback, scheme, order, step, accuracy, tolerance, seed, threads, progress
        As for `gradient`.

    Returns
    -------
    Controller
        Its ``value(t, x)`` is the value function.
    """
    options = ControlOptions.checked(scheme, order, step, accuracy, tolerance, seed, threads, progress)
    draft = Draft("dp", Problem.of(model, cost, prior, period, options, inputs, about), feedback, needs_horizon=True)
    problem, controller, resolved = table = on_a_grid(draft, ranges, points)
    if not draft.warnings:
        ours = TrialCosts.of(problem, controller)
        draft.compare(ours, lqr=draft.regulator)
        if not resolved:
            Portfolio(draft, table=table).challenge(ours)
    return draft.finished(controller)
