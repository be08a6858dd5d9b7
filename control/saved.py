"""Open a saved controller."""

import numpy as np

from ..engine import archive, checks
from ..engine.storage import PathLike
from .controller import CONTROLLER_FORMAT, Controller
from .dynamic_programming.tabulated import Tabulated
from .laws import Feedback
from .path_integral.planner import Planner

_KINDS = {kind.kind: kind for kind in (Feedback, Tabulated, Planner)}


def load(path: PathLike) -> Controller:
    """Read a controller that `Controller.save` wrote. The file is data: it holds no code, and needs no model.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Controller
    """
    with archive.opened(path, "controller", CONTROLLER_FORMAT) as (content, version):
        scheme = None if version == 1 else content["scheme"]
        common = {name: tuple(map(str, content[name])) for name in ("states", "inputs", "warnings")}
        edges, limits, memory = checks.times("Its times", content["edges"]), content["limits"], content["memory"]
        if len(edges) < 2 or limits.shape != (2, len(common["inputs"]), 1) or not (limits[0] <= limits[1]).all():
            raise ValueError("its times or bounds are malformed")
        design = {
            "method": str(content["method"]),
            "period": checks.positive("Its period", content["period"]),
            "scheme": scheme and checks.choice("Its scheme", scheme, ("taylor", "exponential")),
            "converged": bool(content["converged"]),
            "times": edges,
            "bounds": limits,
        }
        controller = _KINDS[content["kind"]].restored(content, common | design)
        if memory is not None:
            expected = (
                (len(controller.first_memory), 1)
                if isinstance(controller, Feedback)
                else (max(len(memory), 1), len(controller.inputs), 1)
            )
            if memory.shape != expected or not np.isfinite(memory).all():
                raise ValueError("its memory is malformed")
            controller.memory = memory
    return controller
