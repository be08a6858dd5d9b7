"""Open a saved controller."""

import numpy as np

from ..sde import archive, checks
from ..sde.storage import PathLike
from .controller import CONTROLLER_FORMAT, Controller
from .laws import Feedback
from .planner import Planner
from .tabulated import Tabulated

_KINDS = {kind._kind: kind for kind in (Feedback, Tabulated, Planner)}


def load(path: PathLike) -> Controller:
    """Read a controller that `Controller.save` wrote. The file is data: it holds no code, and needs no model.

    Parameters
    ----------
    path : str or path-like

    Returns
    -------
    Controller
    """
    with archive.opened(path, "controller", CONTROLLER_FORMAT) as content:
        common = {name: tuple(map(str, content[name])) for name in ("states", "inputs", "warnings")}
        edges, limits, memory = checks.times("Its times", content["edges"]), content["limits"], content["memory"]
        if len(edges) < 2 or limits.shape != (2, len(common["inputs"]), 1) or not (limits[0] <= limits[1]).all():
            raise ValueError("its times or bounds are malformed")
        controller = _KINDS[content["kind"]]._restored(
            content,
            method=str(content["method"]),
            period=checks.positive("Its period", content["period"]),
            converged=bool(content["converged"]),
            _edges=edges,
            _limits=limits,
            **common,
        )
        if memory is not None:
            expected = (
                (len(controller._first_memory), 1)
                if isinstance(controller, Feedback)
                else (max(len(memory), 1), len(controller.inputs), 1)
            )
            if memory.shape != expected or not np.isfinite(memory).all():
                raise ValueError("its memory is malformed")
            controller._memory = memory
    return controller
