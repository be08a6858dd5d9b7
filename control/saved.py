"""Open a saved controller."""

from typing import Any

import numpy as np

from ..engine import archive, checks
from ..engine.storage import PathLike
from .controller import CONTROLLER_FORMAT, Controller
from .dynamic_programming.tabulated import Tabulated
from .equilibrium import OperatingPoint
from .forecast import Forecast
from .laws import Feedback
from .path_integral.planner import Planner
from .predictive.receding import Receding

_KINDS = {kind.kind: kind for kind in (Feedback, Tabulated, Planner, Receding)}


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
        if memory is not None and not np.isfinite(memory).all():
            raise ValueError("its memory is malformed")
        design = {
            "method": str(content["method"]),
            "period": checks.positive("Its period", content["period"]),
            "scheme": scheme and checks.choice("Its scheme", scheme, ("taylor", "exponential")),
            "converged": bool(content["converged"]),
            "times": edges,
            "bounds": limits,
            "memory": memory,
        }
        return _KINDS[content["kind"]].restored(content, common | design | _since_format_1(content))


def _since_format_1(content: dict[str, Any]) -> dict[str, Any]:
    """Return the common fields that the first format lacks. Its controllers had no use for any of them."""
    shape = content["limits"].shape[1:]
    slew, held, about = content.get("slew", np.full(shape, np.inf)), content.get("held"), content.get("about")
    if slew.shape != shape or not (slew > 0).all() or (held is not None and checks.array("held", held).shape != shape):
        raise ValueError("its slew limits or its last input are malformed")
    forecast, revision = (content.get(name) and Forecast.restored(content[name]) for name in ("forecast", "revision"))
    if revision and revision.names != (forecast and forecast.names):
        raise ValueError("its forecasts do not agree")
    return {
        "slew": slew,
        "held": held,
        "about": about and OperatingPoint(*(checks.array("Its operating point", part) for part in about)),
        "endless": bool(content.get("endless")),
        "forecast": forecast or Forecast(),
        "revision": revision,
    }
