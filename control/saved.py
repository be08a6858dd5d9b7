"""Open a saved controller."""

import math
from collections.abc import Callable
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from ..engine import archive, checks
from ..engine.checks import Array
from ..engine.storage import PathLike
from .controller import CONTROLLER_FORMAT, Attempt, Common, Controller, FilterChoice
from .dynamic_programming.tabulated import restored_tables
from .equilibrium import OperatingPoint
from .forecast import Forecast, SavedForecast
from .laws import restored_feedback
from .path_integral.planner import restored_planner
from .predictive.receding import restored_receding

_KINDS: dict[str, Callable[[Any, Common], Controller]] = {
    "feedback": restored_feedback,
    "tabulated": restored_tables,
    "planner": restored_planner,
    "receding": restored_receding,
}


class SavedController(TypedDict):
    """What every kind has in a file. Earlier releases did not write those that are not required."""

    kind: str
    method: str
    period: float
    states: list[str]
    inputs: list[str]
    converged: bool
    warnings: list[str]
    edges: Array
    limits: Array
    memory: Array | None
    notes: NotRequired[list[str]]
    tried: NotRequired[list[tuple[str, float | None, float | None, float | None, str]]]
    feedback: NotRequired[tuple[str, int | None] | None]
    scheme: NotRequired[str | None]
    about: NotRequired[list[Array] | None]
    endless: NotRequired[bool]
    slew: NotRequired[Array]
    held: NotRequired[Array | None]
    forecast: NotRequired[SavedForecast]
    revision: NotRequired[SavedForecast | None]


def load(path: PathLike) -> Controller:
    """Read a controller that `Controller.save` wrote. The file is data: it holds no code, and needs no model.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Controller
    """
    with archive.opened(path, "controller", CONTROLLER_FORMAT) as (document, _):
        content = cast(SavedController, document)
        controller = _KINDS[content["kind"]](content, _common(content))
        controller.converged = bool(content["converged"])
        controller.warnings = tuple(map(str, content["warnings"]))
        controller.notes = tuple(map(str, content.get("notes", ())))
        controller.tried = tuple(Attempt(*row) for row in content.get("tried", ()))
        if feedback := content.get("feedback"):
            method, particles = feedback
            controller.feedback = FilterChoice(str(method), particles and checks.count("Its particles", particles))
        if about := content.get("about"):
            controller.about = OperatingPoint(*(checks.array("Its operating point", part) for part in about))
        _resume(controller, content)
        return controller


def _common(content: SavedController) -> Common:
    inputs = tuple(map(str, content["inputs"]))
    edges = checks.times("Its times", content["edges"])
    bounds = content["limits"]
    slew = content.get("slew", np.full((len(inputs), 1), np.inf))
    if len(edges) < 2 or bounds.shape != (2, len(inputs), 1) or not (bounds[0] <= bounds[1]).all():
        raise ValueError("its times or bounds are malformed")
    if slew.shape != bounds.shape[1:] or not (slew > 0).all():
        raise ValueError("its slew limits are malformed")
    scheme = content.get("scheme")
    return Common(
        method=str(content["method"]),
        period=checks.positive("Its period", content["period"]),
        states=tuple(map(str, content["states"])),
        inputs=inputs,
        scheme=scheme and checks.choice("Its scheme", scheme, ("taylor", "exponential")),
        times=edges,
        endless=bool(content.get("endless")),
        bounds=bounds,
        slew=slew,
        forecast=Forecast.restored(content["forecast"]) if "forecast" in content else Forecast(),
    )


def _resume(controller: Controller, content: SavedController) -> None:
    """Give the controller what its run had left. Near the horizon, a saved plan is shorter than the room for it."""
    state = controller.state
    if (held := content.get("held")) is not None:
        if checks.array("held", held).shape != state.held.shape:
            raise ValueError("its last input is malformed")
        state.held[:] = held
    if (memory := content["memory"]) is not None:
        fits = memory.shape == state.memory.shape or (controller.replans and memory.shape[1:] == state.memory.shape[1:])
        if not (fits and np.isfinite(memory).all()):
            raise ValueError("its memory is malformed")
        state.memory[:] = memory.take(range(len(state.memory)), axis=0, mode="clip")
        # Only a plan of mpc tells when it was made.
        state.called_at[0] = memory.item(0) if controller.kind == "receding" else -math.inf
    if revision := content.get("revision"):
        controller.revision = Forecast.restored(revision)
        if controller.revision.names != controller.forecast.names:
            raise ValueError("its forecasts do not agree")
