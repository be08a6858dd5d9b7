"""Save and restore a filter's state."""

import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from ..engine import archive
from ..engine.errors import InputError
from ..engine.floats import HUGE
from ..engine.storage import PathLike
from .algebra import lower_factor
from .state import FilterState

FORMAT = 2

_State = TypeVar("_State", bound=FilterState)


def save(path: PathLike, identity: Mapping[str, object], state: FilterState) -> None:
    """Write the state, with what identifies the filter that it belongs to. What is not known yet is null."""
    unknown = {"time": math.isnan(state.time), "inputs": not state.begun}
    entries = {name: None if unknown.get(name) else value for name, value in state.named().items() if name != "begun"}
    archive.save(path, "filter", FORMAT, {"filter": identity, "memory": entries})


def load(path: PathLike, identity: Mapping[str, object], template: _State) -> _State:
    """Return the stored state, if it is this filter's and has the template's form."""
    with archive.opened(path, "filter", FORMAT) as (content, version):
        for setting, ours in identity.items():
            if (theirs := content["filter"][setting]) != ours:
                raise InputError(
                    f"It was saved with {setting} {str(theirs)[:200]}, but this filter has {ours}. "
                    "Construct the filter as it was then."
                )
        stored = _from_format_1(content["memory"], template) if version == 1 else content["memory"]
        if hasattr(template, "wild"):
            stored.setdefault("wild", template.named()["wild"])  # which 0.2.0 did not keep
        stored["begun"] = float(stored["inputs"] is not None)
        if not stored["begun"]:
            stored["inputs"] = np.zeros_like(template.inputs)
        # An entry that the setup has no use for need not be there.
        wanted = {name: value for name, value in template.named().items() if np.size(value) or name in stored}
        return template.replace(**{name: _like(name, stored[name], value) for name, value in wanted.items()})


def _from_format_1(stored: Mapping[str, Any], template: FilterState) -> dict[str, Any]:
    """A Gaussian filter of format 1 kept no factor. A cloud knew only one fixed step, so it chooses afresh."""
    if "doubts" not in stored:
        belief = np.vstack([stored["mean"], lower_factor(stored["cov"])])
        added = {"belief": belief, "steps": np.array([stored["next_step"], 0.0])}
    else:
        added = {
            "scheme": 0,
            "tolerance": 1.0,
            "scale": np.ones_like(template.mean),
            "first_step": np.inf,
            "step": np.inf,
            "budget": 1.0,
            "probed_gap": 0.0,
            "probed_steps": 0.0,
            "warnings": stored["doubts"],
        }
    return {**stored, **added, "strays": np.zeros_like(template.strays), "forced": 0}


def _like(key: str, stored: Any, template: Any) -> Any:
    """Return a checkpoint's entry, if it has the template's form."""
    if key == "time" and stored is None:
        return math.nan
    if isinstance(template, list):
        return [str(item) for item in stored]
    if isinstance(template, np.ndarray):
        sound = stored.shape == template.shape and (key == "innovations" or (stored < np.inf).all())
    elif isinstance(template, int):
        sound = type(stored) is int and 0 <= stored < 2**63
    elif key == "log_likelihood":
        sound = (stored := float(stored)) < HUGE
    else:
        stored = float(stored)
        signed = key in ("time", "log_total")
        sound = (
            abs(stored) < HUGE if signed else stored > 0 if key.endswith(("step", "budget")) else 0 <= stored < np.inf
        )
    if not sound:
        raise ValueError(f"the entry {key!r} is malformed")
    return stored
